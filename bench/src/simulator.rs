//! The simulated disk and the search.

use std::fmt;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use turmoil_fs::shim::std::fs as turmoil;
use wreckon::vfs::{Fs, OpenOptions};
use wreckon_sim::disk::{Disk, Image};
use wreckon_sim::subjects;
use wreckon_sim::{Ack, CrashTest, Dice, DiskSettings, Faults, Subject, Verdict};

use crate::race::{Lap, Result, race, rate};

const BLOCK: usize = 4096;
const APPENDS: usize = 64;
const TRIALS: usize = 1000;

fn contents() -> Vec<u8> {
    (0..APPENDS * BLOCK).map(|at| (at / 7).to_le_bytes()[0]).collect()
}

/// Times [`TRIALS`] rounds, each of which must read back all that it appended.
fn trials(mut round: impl FnMut(u64, &[u8], &mut [u8]) -> Result) -> Result<f64> {
    let (data, mut back) = (contents(), contents());
    rate(TRIALS, || {
        for seed in 0..TRIALS as u64 {
            back.iter_mut().step_by(BLOCK).for_each(|byte| *byte ^= 1);
            round(seed, &data, &mut back)?;
            assert!(back == data, "what was read back differs");
        }
        Ok(())
    })
}

fn our_round(disk: &Disk, seed: u64, data: &[u8], back: &mut [u8]) -> Result {
    let fs = disk.fs();
    let file = fs.create("log")?;
    fs.sync_dir(".")?;
    for (index, block) in (0..).zip(data.chunks(BLOCK)) {
        file.write_all_at(block, index * BLOCK as u64)?;
        if index % 4 == 3 {
            file.sync_data()?;
        }
    }
    disk.crash(Faults::CRASHES, seed);
    Ok(disk.fs().open("log", OpenOptions::read_only())?.read_exact_at(back, 0)?)
}

fn turmoil_round(seed: u64, data: &[u8], back: &mut [u8]) -> Result {
    let fs = turmoil_fs::Fs::builder().seed(seed).block_size(512).build();
    let _entered = fs.enter();
    let file = turmoil::File::create("/log")?;
    turmoil::sync_dir("/")?;
    for (index, block) in (0..).zip(data.chunks(BLOCK)) {
        file.write_all_at(block, index * BLOCK as u64)?;
        if index % 4 == 3 {
            file.sync_data()?;
        }
    }
    drop(file);
    fs.crash();
    Ok(turmoil::File::open("/log")?.read_exact_at(back, 0)?)
}

pub(crate) fn round(_: &Path) -> Result<Vec<Lap>> {
    let mut stored = contents();
    let mut copy = |_, data: &[u8], back: &mut [u8]| {
        stored.copy_from_slice(black_box(data));
        back.copy_from_slice(black_box(&stored));
        Ok(())
    };
    race(
        15,
        &mut [
            &mut || trials(|seed, data, back| our_round(&Disk::new(), seed, data, back)),
            &mut || trials(turmoil_round),
            &mut || trials(&mut copy),
        ],
    )
}

fn holding(mebibytes: u64) -> Result<Image> {
    let disk = Disk::with(DiskSettings::new().write_limit(2 << 30));
    let (file, chunk) = (disk.fs().create("stored")?, vec![1; 1 << 20]);
    for index in 0..mebibytes {
        file.write_all_at(&chunk, index << 20)?;
        file.sync_data()?;
    }
    disk.fs().sync_dir(".")?;
    Ok(disk.snapshot())
}

pub(crate) fn fork(_: &Path) -> Result<Vec<Lap>> {
    let (large, small) = (holding(1024)?, holding(1)?);
    let from = |image| trials(|seed, data, back| our_round(&Disk::boot(image), seed, data, back));
    race(15, &mut [&mut || from(&large), &mut || from(&small)])
}

#[expect(clippy::cast_precision_loss, reason = "counts here are far below 2^53")]
fn states_per_second(test: &CrashTest) -> f64 {
    let report = test.run();
    assert_eq!(report.verdict, Verdict::Pass, "{report}");
    report.crash_states as f64 / report.seconds
}

/// The contents of each file, or `None` for an empty directory.
type Files = Vec<(PathBuf, Option<Vec<u8>>)>;
type Kept<S> = Vec<(S, Files, <S as Subject>::Model)>;

/// The pager's subject, keeping each image that it recovers and what it found there.
#[derive(Clone)]
struct Keeper<S: Subject> {
    pager: S,
    kept: Arc<Mutex<Kept<S>>>,
}

impl<S: Subject> fmt::Debug for Keeper<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pager.fmt(f)
    }
}

impl<S: Subject<Model: Send>> Subject for Keeper<S> {
    type Store = S::Store;
    type Op = S::Op;
    type Model = S::Model;

    fn open(&self, fs: &Fs) -> Result<Self::Store> {
        let read = |name| {
            let bytes = if fs.metadata(&name)?.is_dir() { None } else { Some(fs.read(&name)?) };
            Ok((PathBuf::from(name), bytes))
        };
        let files = fs.list(".")?.into_iter().map(read).collect::<Result<Files>>()?;
        let mut store = self.pager.open(fs)?;
        if !files.is_empty() {
            let found = self.pager.read(&mut store)?;
            self.kept.lock().map_err(|_| "poisoned")?.push((self.pager.clone(), files, found));
        }
        Ok(store)
    }

    fn generate(&self, dice: &mut Dice<'_>, model: &S::Model) -> Self::Op {
        self.pager.generate(dice, model)
    }

    fn predict(&self, model: &mut S::Model, op: &Self::Op) {
        self.pager.predict(model, op);
    }

    fn apply(&self, store: &mut Self::Store, op: &Self::Op) -> Result<Ack> {
        self.pager.apply(store, op)
    }

    fn read(&self, store: &mut Self::Store) -> Result<S::Model> {
        self.pager.read(store)
    }

    fn close(&self, store: Self::Store) -> Result<Ack> {
        self.pager.close(store)
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        self.pager.vary(dice, faults);
    }
}

pub(crate) fn states(dir: &Path) -> Result<Vec<Lap>> {
    const SEEDS: u64 = 300;
    const ROUNDS: usize = 9;
    // Real files cannot fail a call on demand, so both sides get the crashes alone.
    let search = |test: CrashTest| test.faults(Faults::CRASHES).seeds(SEEDS).jobs(1);
    let keeper = Keeper { pager: subjects::pager(), kept: Arc::default() };
    states_per_second(&search(CrashTest::subject(keeper.clone())));
    let kept = keeper.kept.lock().map_err(|_| "poisoned")?;
    let mut shares = kept.chunks(kept.len().div_ceil(ROUNDS + 1));
    let (ours, home) = (search(CrashTest::subject(subjects::pager())), std::env::current_dir()?);
    let mut on_real_files = || {
        let images = shares.next().ok_or("too few images")?;
        rate(images.len(), || {
            for (pager, files, found) in images {
                let scratch = tempfile::tempdir_in(dir)?;
                std::env::set_current_dir(&scratch)?;
                files.iter().try_for_each(|(name, bytes)| match bytes {
                    Some(bytes) => std::fs::write(name, bytes),
                    None => std::fs::create_dir(name),
                })?;
                assert_eq!(pager.read(&mut pager.open(&Fs::os())?)?, *found);
            }
            Ok(std::env::set_current_dir(&home)?)
        })
    };
    race(ROUNDS, &mut [&mut || Ok(states_per_second(&ours)), &mut on_real_files])
}

pub(crate) fn jobs(_: &Path) -> Result<Vec<Lap>> {
    let test = CrashTest::subject(subjects::pager()).seeds(1500);
    let with = |jobs| Ok(states_per_second(&test.clone().jobs(jobs)));
    let laps = race(7, &mut [&mut || with(2), &mut || with(1)])?;
    Ok(laps.into_iter().map(|lap| Lap { limit: Some(2.0 * lap.peer), ..lap }).collect())
}
