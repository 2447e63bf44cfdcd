//! After `stale`, a file that was shredded need not tell of the loss, and one that was not must.

use std::io::{self, ErrorKind};

use wreckon_sim::Fault::{Drop, Shred, Stale};
use wreckon_sim::vfs::{Fs, OpenOptions};
use wreckon_sim::{Ack, CrashTest, Dice, Invariant, Result, Subject};

use crate::fixtures::violation;

/// A count in one file. Each new count is also noted in place, in the next of so many `marks`. An
/// opener compares the count with the marks, unless any of them is garbage.
#[derive(Clone, Debug)]
struct MarkedCount {
    marks: u8,
}

const MARK_LEN: usize = 16;

fn read_or_empty(fs: &Fs, path: &str) -> Result<Vec<u8>> {
    Ok(if fs.exists(path)? { fs.read(path)? } else { Vec::new() })
}

impl Subject for MarkedCount {
    type Store = (Fs, u8);
    type Op = ();
    type Model = u8;

    fn generate(&self, _: &mut Dice<'_>, _: &u8) {}

    fn predict(&self, count: &mut u8, (): &()) {
        *count += 1;
    }

    fn open(&self, fs: &Fs) -> Result<(Fs, u8)> {
        fs.sync_dir(".")?;
        let count = read_or_empty(fs, "count")?.first().copied().unwrap_or(0);
        let marks = (0..self.marks).map(|number| read_or_empty(fs, &format!("mark-{number}")));
        let marks = marks.collect::<Result<Vec<_>>>()?;
        let is_sound = |mark: &Vec<u8>| mark.iter().all(|byte| *byte == mark[0]);
        if marks.iter().all(is_sound) && marks.iter().any(|mark| mark.first() > Some(&count)) {
            return Err(io::Error::new(ErrorKind::InvalidData, "the count is old").into());
        }
        Ok((fs.clone(), count))
    }

    fn apply(&self, (fs, count): &mut (Fs, u8), (): &()) -> Result<Ack> {
        *count += 1;
        fs.replace("count", [*count])?;
        let path = format!("mark-{}", *count % self.marks);
        if !fs.exists(&path)? {
            fs.replace(&path, [0; MARK_LEN])?;
        }
        let mark = fs.open(path, OpenOptions::read_write())?;
        mark.write_all_at(&[*count; MARK_LEN], 0).and_then(|()| mark.sync_data())?;
        Ok(Ack::Durable)
    }

    fn read(&self, (_, count): &mut (Fs, u8)) -> Result<u8> {
        Ok(*count)
    }
}

fn search(marks: u8) -> CrashTest {
    CrashTest::subject(MarkedCount { marks }).faults([Drop, Shred, Stale])
}

#[test]
fn a_store_whose_only_mark_is_shredded_is_forgiven() {
    let report = search(1).run();
    report.assert();
    assert!(report.faults[&Shred] > 0 && report.unvouched_losses > 0, "{report}");
}

#[test]
fn a_store_that_ignores_a_sound_mark_beside_a_shredded_one_is_caught() {
    assert_eq!(violation(search(2).run()).invariant, Invariant::Honest);
    search(2).faults([Drop, Stale]).run().assert();
}
