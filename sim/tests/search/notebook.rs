//! A store that can be given one habit at a time, sound or broken, for the tests of what a fault
//! excuses. It is a list of numbers in a checksummed file, which is replaced on each save.

use std::io::{self, ErrorKind};

use wreckon_sim::vfs::{Fs, OpenOptions};
use wreckon_sim::{Ack, CrashTest, Dice, Faults, Result, Subject};

use crate::fixtures::{Syncs, save};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Habit {
    None,
    // What it does after a save has failed.
    Stops,
    StopsUntilReopened,
    RefusesOnce,
    RefusesAfterWorkingAgain,
    GivesUpOnBackups,
    OpensAMissingFile,
    DropsDrafts,
    DropsAll,
    StopsShowingChanges,
    ShowsTheFailureOnce,
    StoresTheFailureButHidesIt,
    ClaimsSuccessTheSixthTime,
    // What it does if the backup that follows a save fails.
    StopsAfterAcknowledging,
    ReportsTheErrorNextTime,
    // How it reads and writes.
    TakesShortReadForTheEnd,
    TakesShortWriteForAnError,
    ReportsDamageVaguely,
    StartsAfreshOnDamage,
}

#[derive(Clone, Debug)]
pub(crate) struct Notebook {
    habit: Habit,
    promise: Ack,
}

/// The notebook with `habit`, whose saves promise `promise`, under crashes and `more` faults.
pub(crate) fn notebook(habit: Habit, promise: Ack, more: impl Into<Faults>) -> CrashTest {
    CrashTest::subject(Notebook { habit, promise }).faults(Faults::CRASHES | more)
}

#[derive(Debug)]
pub(crate) enum Op {
    /// Adds a number, and saves.
    Add(u8),
    /// Adds a number in memory only.
    Draft(u8),
    Backup,
    Reopen,
}

#[derive(Default)]
pub(crate) struct Memory {
    notes: Vec<u8>,
    saved: Vec<u8>,
    failures: u32,
    saves_since_failure: u32,
    stopped: bool,
    backup_error: Option<io::Error>,
    /// What reads show in place of `notes`.
    shown: Option<Vec<u8>>,
    hidden: Vec<usize>,
}

fn encode(notes: &[u8]) -> Vec<u8> {
    [notes, &crc32c::crc32c(notes).to_le_bytes()].concat()
}

impl Notebook {
    fn load(&self, fs: &Fs) -> Result<Vec<u8>> {
        fs.sync_dir(".")?;
        if !fs.exists("notes")? {
            return Ok(Vec::new());
        }
        let file = fs.open("notes", OpenOptions::read_only())?;
        let mut bytes = vec![0; usize::try_from(file.len()?)?];
        if self.habit == Habit::TakesShortReadForTheEnd {
            let count = file.read_at(&mut bytes, 0)?;
            bytes.truncate(count);
        } else {
            file.read_exact_at(&mut bytes, 0)?;
        }
        let notes = bytes[..bytes.len().saturating_sub(4)].to_vec();
        match self.habit {
            _ if encode(&notes) == bytes => Ok(notes),
            Habit::ReportsDamageVaguely => Err("cannot load".into()),
            Habit::StartsAfreshOnDamage => Ok(Vec::new()),
            _ => Err(io::Error::from(ErrorKind::InvalidData).into()),
        }
    }

    fn write(&self, fs: &Fs, notes: &[u8]) -> io::Result<()> {
        let bytes = encode(notes);
        if self.habit == Habit::TakesShortWriteForAnError
            && fs.create("scratch")?.write_at(&bytes, 0)? < bytes.len()
        {
            return Err(ErrorKind::WriteZero.into());
        }
        save(fs, "notes", &bytes, Syncs { file: true, dir: true })
    }

    fn refuses(&self, memory: &mut Memory) -> bool {
        let once = self.habit == Habit::RefusesOnce && std::mem::take(&mut memory.stopped);
        let relapses = self.habit == Habit::RefusesAfterWorkingAgain
            && memory.failures > 0
            && memory.saves_since_failure > 0;
        once || relapses || memory.stopped
    }

    fn add(&self, fs: &Fs, memory: &mut Memory, number: u8) -> Result<Ack> {
        use Habit::{ReportsTheErrorNextTime, StopsAfterAcknowledging};
        if self.refuses(memory) {
            return Err("the notebook has stopped".into());
        } else if self.habit == Habit::OpensAMissingFile && memory.failures > 0 {
            fs.read("failures")?;
        } else if let Some(error) =
            memory.backup_error.take_if(|_| self.habit == ReportsTheErrorNextTime)
        {
            return Err(error.into());
        }
        let next = [&memory.notes[..], &[number]].concat();
        if let Err(error) = self.write(fs, &next) {
            return self.fail(memory, next, error);
        }
        (memory.saved, memory.notes) = (next.clone(), next);
        memory.saves_since_failure += 1;
        if matches!(self.habit, StopsAfterAcknowledging | ReportsTheErrorNextTime) {
            memory.backup_error = fs.write("backup", &memory.notes).err();
            memory.stopped = memory.backup_error.is_some() && self.habit == StopsAfterAcknowledging;
        }
        Ok(self.promise)
    }

    fn fail(&self, memory: &mut Memory, next: Vec<u8>, error: io::Error) -> Result<Ack> {
        (memory.failures, memory.saves_since_failure) = (memory.failures + 1, 0);
        match self.habit {
            Habit::Stops | Habit::StopsUntilReopened | Habit::RefusesOnce => memory.stopped = true,
            Habit::DropsDrafts => memory.notes.clone_from(&memory.saved),
            Habit::DropsAll => memory.notes.clear(),
            Habit::StopsShowingChanges => drop(memory.shown.get_or_insert(memory.notes.clone())),
            Habit::ShowsTheFailureOnce => memory.shown = Some(next),
            Habit::StoresTheFailureButHidesIt => {
                memory.hidden.push(memory.notes.len());
                memory.notes = next;
            }
            Habit::ClaimsSuccessTheSixthTime if memory.failures == 6 => {
                memory.notes = next;
                return Ok(self.promise);
            }
            _ => {}
        }
        Err(error.into())
    }
}

impl Subject for Notebook {
    type Store = (Fs, Memory);
    type Op = Op;
    type Model = Vec<u8>;

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<u8>) -> Op {
        let number = dice.pick(&[1, 2, 3, 4, 5]);
        match self.habit {
            Habit::DropsDrafts | Habit::DropsAll if dice.one_in(2) => Op::Draft(number),
            Habit::GivesUpOnBackups if dice.one_in(3) => Op::Backup,
            Habit::StopsUntilReopened if dice.one_in(4) => Op::Reopen,
            _ => Op::Add(number),
        }
    }

    fn predict(&self, notes: &mut Vec<u8>, op: &Op) {
        if let Op::Add(number) | Op::Draft(number) = op {
            notes.push(*number);
        }
    }

    fn open(&self, fs: &Fs) -> Result<Self::Store> {
        let notes = self.load(fs)?;
        Ok((fs.clone(), Memory { saved: notes.clone(), notes, ..Memory::default() }))
    }

    fn apply(&self, (fs, memory): &mut Self::Store, op: &Op) -> Result<Ack> {
        match *op {
            Op::Add(number) => {
                memory.shown.take_if(|_| self.habit == Habit::ShowsTheFailureOnce);
                return self.add(fs, memory, number);
            }
            Op::Draft(number) => memory.notes.push(number),
            Op::Backup if memory.backup_error.is_some() => return Err("backups are off".into()),
            Op::Backup => {
                memory.backup_error = fs.write("backup", &memory.notes).err();
                memory.backup_error.as_ref().map_or(Ok(()), |error| Err(error.to_string()))?;
            }
            Op::Reopen => memory.stopped = false,
        }
        Ok(Ack::Buffered)
    }

    fn read(&self, (_, memory): &mut Self::Store) -> Result<Vec<u8>> {
        let once = memory.shown.take_if(|_| self.habit == Habit::ShowsTheFailureOnce);
        let notes = once.or(memory.shown.clone()).unwrap_or(memory.notes.clone());
        let shown = notes.into_iter().enumerate().filter(|(at, _)| !memory.hidden.contains(at));
        Ok(shown.map(|(_, number)| number).collect())
    }
}
