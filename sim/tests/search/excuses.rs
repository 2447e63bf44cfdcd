//! What each fault excuses and what it does not: the table in `docs/testing.md`, row by row. Each
//! row has a store that is sound although it fails, and one that is broken in just that way.

use std::io::{self, ErrorKind};

use wreckon_sim::Ack::{Durable, Sealed, Written};
use wreckon_sim::Fault::{Eio, Enospc, Flip, Fsync, Lie, Misdirect, Short, Shred};
use wreckon_sim::Invariant::{self, Alive, Atomic, Honest, Opens};
use wreckon_sim::vfs::{File, Fs, OpenOptions};
use wreckon_sim::{Ack, CrashTest, Dice, Fault, Faults, Result, Run, Subject};

use crate::fixtures::{SOUND, save, specimen, violation};
use crate::notebook::{Habit, notebook};

#[track_caller]
fn passes(test: CrashTest) {
    test.seeds(300).run().assert();
}

#[track_caller]
fn breaks(test: &CrashTest, invariant: Invariant) {
    let violation = violation(test.run());
    assert_eq!(violation.invariant, invariant, "{violation}");
}

#[test]
fn a_failed_call_excuses_its_own_operation_and_a_store_that_has_stopped() {
    use Habit::{GivesUpOnBackups, ReportsTheErrorNextTime, StopsAfterAcknowledging};
    for habit in [
        Habit::None,
        Habit::Stops,
        Habit::StopsUntilReopened,
        GivesUpOnBackups,
        StopsAfterAcknowledging,
        ReportsTheErrorNextTime,
    ] {
        passes(notebook(habit, Durable, [Eio, Enospc, Fsync]));
    }
}

#[test]
fn a_failed_call_excuses_no_error_from_a_store_that_works_again() {
    for fault in [Eio, Enospc, Fsync] {
        for habit in [Habit::RefusesOnce, Habit::RefusesAfterWorkingAgain] {
            breaks(&notebook(habit, Durable, fault), Alive);
        }
    }
}

#[test]
fn a_failed_call_does_not_excuse_the_error_of_a_healthy_one_in_a_later_operation() {
    breaks(&notebook(Habit::OpensAMissingFile, Durable, Eio), Alive);
}

#[test]
fn a_failure_may_roll_back_what_was_buffered_and_nothing_that_was_saved() {
    for promise in [Written, Durable] {
        passes(notebook(Habit::DropsDrafts, promise, [Eio, Enospc]));
        violation(notebook(Habit::DropsAll, promise, Eio).run());
    }
}

#[test]
fn no_failed_call_excuses_a_stale_read() {
    for fault in [Eio, Enospc, Fsync] {
        passes(notebook(Habit::None, Written, fault));
        breaks(&notebook(Habit::StopsShowingChanges, Written, fault), Atomic);
    }
}

#[test]
fn a_read_settles_whether_a_failed_operation_happened() {
    for habit in [Habit::ShowsTheFailureOnce, Habit::StoresTheFailureButHidesIt] {
        violation(notebook(habit, Durable, Enospc).run());
    }
}

#[test]
fn a_process_goes_on_after_many_failures() {
    violation(notebook(Habit::ClaimsSuccessTheSixthTime, Durable, Enospc).run());
}

#[test]
fn a_failed_sync_excuses_the_loss_of_what_was_written_and_not_of_what_was_durable() {
    // This twin acknowledges appends as written, and loses them when their pages are evicted.
    passes(specimen("fsync-retry").fixed());
    violation(specimen("fsync-retry").broken().run());
}

#[test]
fn a_short_read_or_write_excuses_nothing() {
    passes(notebook(Habit::None, Durable, Short));
    breaks(&notebook(Habit::TakesShortReadForTheEnd, Durable, Short), Opens);
    breaks(&notebook(Habit::TakesShortWriteForAnError, Durable, Short), Alive);
}

#[test]
fn damage_excuses_a_corruption_error_and_nothing_else() {
    for fault in [Flip, Misdirect] {
        passes(notebook(Habit::None, Durable, fault));
        breaks(&notebook(Habit::ReportsDamageVaguely, Durable, fault), Honest);
        breaks(&notebook(Habit::StartsAfreshOnDamage, Durable, fault), Honest);
    }
}

#[test]
fn shredded_sectors_and_lying_syncs_excuse_nothing() {
    passes(notebook(Habit::None, Durable, Shred));
    violation(specimen("shared-sector").broken().run());
    violation(notebook(Habit::None, Durable, Lie).run());
}

/// A count, as one checksummed mark for each in a file. It cuts off a last mark that is bad.
#[derive(Clone, Debug)]
struct Tally {
    closes_as: Ack,
    /// How many good marks it cuts off along with a bad one.
    overcuts: usize,
}

const MARK: &[u8; 4] = b"mark";

impl Subject for Tally {
    type Store = (Box<dyn File>, usize, bool);
    type Op = ();
    type Model = usize;

    fn generate(&self, _: &mut Dice<'_>, _: &usize) {}

    fn predict(&self, count: &mut usize, (): &()) {
        *count += 1;
    }

    fn open(&self, fs: &Fs) -> Result<Self::Store> {
        let file = fs.open("tally", OpenOptions::read_write().create(true))?;
        let bytes = file.read_all()?;
        let good = bytes.chunks(MARK.len()).take_while(|mark| mark == MARK).count();
        let rest = bytes.len() - good * MARK.len();
        if rest > MARK.len() || bytes != file.read_all()? {
            return Err(io::Error::from(ErrorKind::InvalidData).into());
        }
        file.sync_data()?;
        fs.sync_dir(".")?;
        let count = good.saturating_sub(if rest == MARK.len() { self.overcuts } else { 0 });
        Ok((file, count, rest > 0))
    }

    fn apply(&self, (file, count, _): &mut Self::Store, (): &()) -> Result<Ack> {
        file.write_all_at(MARK, (*count * MARK.len()) as u64)?;
        file.sync_data()?;
        *count += 1;
        Ok(Durable)
    }

    fn read(&self, (_, count, _): &mut Self::Store) -> Result<usize> {
        Ok(*count)
    }

    fn close(&self, _: Self::Store) -> Result<Ack> {
        Ok(self.closes_as)
    }

    fn cut_unvouched_tail(&self, (.., cut): &Self::Store) -> bool {
        *cut
    }
}

#[test]
fn a_flip_excuses_the_loss_of_the_last_commit_unless_that_was_sealed() {
    let tally = |closes_as, overcuts| {
        CrashTest::subject(Tally { closes_as, overcuts }).faults([Fault::Kill, Flip])
    };
    let sound = tally(Durable, 0).run();
    sound.assert();
    assert!(sound.unvouched_losses > 0, "{sound}");
    breaks(&tally(Sealed, 0), Honest);
    breaks(&tally(Durable, 1), Honest);
}

/// A workload that saves three times and then does `last`, with the first error that it met.
fn saves_and_then(last: fn(&Fs, Option<io::Error>) -> Result) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let first = save(run.fs(), "optional", b"x", SOUND).err();
        for number in 1..=3 {
            save(run.fs(), "db", &[number], SOUND)?;
            run.ack(number);
        }
        last(run.fs(), first)
    };
    CrashTest::new(workload, |_| Ok(())).faults(Faults::CRASHES | Eio)
}

#[test]
fn a_workload_may_keep_a_calls_error_for_the_end_but_not_fail_in_another_way() {
    passes(saves_and_then(|_, first| first.map_or(Ok(()), |error| Err(error.into()))));
    breaks(&saves_and_then(|fs, _| Ok(fs.remove_file("optional")?)), Alive);
    breaks(&saves_and_then(|_, first| first.map_or(Ok(()), |_| Err("gave up".into()))), Alive);
}

#[test]
fn after_damage_a_workload_may_end_only_with_a_corruption_error() {
    let reloading = |complaint: fn() -> wreckon_sim::Error| {
        let workload = move |run: &Run<()>| {
            if run.fs().exists("db")? && run.fs().read("db")? != b"hello" {
                return Err(complaint());
            }
            Ok(save(run.fs(), "db", b"hello", SOUND).map(|()| run.ack(()))?)
        };
        CrashTest::new(workload, |_| Ok(())).faults(Faults::CRASHES | Flip).rounds(2)
    };
    passes(reloading(|| io::Error::from(ErrorKind::InvalidData).into()));
    passes(reloading(|| "the checksum of db is wrong".into()));
    breaks(&reloading(|| io::Error::from(ErrorKind::NotFound).into()), Honest);
}
