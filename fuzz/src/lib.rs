//! What the fuzz targets do with an input. `cargo test` runs the same code over `corpus/fuzz/`.
//!
//! Each function panics if the input shows a bug.

#![allow(clippy::missing_panics_doc, reason = "stated once, above")]

mod damage;
mod reseal;
mod saved_files;

use std::sync::LazyLock;

use arbitrary::Unstructured;
use wreckon::examine::{self, Keep};
use wreckon::vfs::Fs;
use wreckon::{BatchLog, Change, Log, LogOptions, PageNo, Pager, PagerOptions, WriteBatch};
use wreckon_sim::disk::Disk;
use wreckon_sim::{CrashTest, Replay, subjects, zoo};

use damage::{PATH, Store, damaged};
pub use saved_files::*;

/// No parser's input makes files of more than 1 MiB, so none needs more memory than this.
const MEMORY_MAX: u64 = 16 << 20;

static TESTS: LazyLock<Vec<CrashTest>> = LazyLock::new(|| {
    let specimens = zoo::specimens().iter().flat_map(|it| [it.broken(), it.fixed()]);
    subjects::all().into_iter().chain(specimens).map(CrashTest::unshrunk).collect()
});

fn find(name: &str) -> Option<&'static CrashTest> {
    TESTS.iter().find(|test| test.name() == name)
}

/// Runs the history of `subject` that `bytes` decide.
pub fn schedule(subject: &str, bytes: &[u8]) {
    find(subject).expect("the name of a subject").fuzz(bytes);
}

fn within_memory(limit: u64, parse: impl FnOnce()) {
    let used = allocation_counter::measure(parse).bytes_max;
    assert!(used <= limit, "{used} bytes were allocated at once");
}

/// Gives damaged files to each read-only tool.
fn examine(fs: &Fs) {
    let _ = examine::inspect(fs, PATH);
    let _ = examine::verify(fs, PATH);
    if examine::salvage(fs, PATH, "salvaged", Keep::Everything).is_ok() {
        let report = examine::verify(fs, "salvaged").expect("a salvage can be verified");
        assert_eq!(report.damage, [], "a salvage is damaged");
    }
}

/// The file system of a new process, which has used none of the disk's write limit.
fn restarted(disk: &Disk) -> Fs {
    disk.kill();
    disk.fs()
}

fn records(fs: &Fs, options: LogOptions) -> wreckon::Result<(Log, Vec<Vec<u8>>)> {
    let (log, mut records) = (Log::open(fs, PATH, options)?, Vec::new());
    let mut reader = log.read()?;
    while let Some(record) = reader.next_record()? {
        records.push(record.data.to_vec());
    }
    drop(reader);
    Ok((log, records))
}

/// Opens a damaged log. If that succeeds, the log must go on working.
pub fn parse_log(bytes: &[u8]) {
    let Ok(disk) = damaged(&mut Unstructured::new(bytes), Store::Log) else { return };
    let fs = disk.fs();
    within_memory(MEMORY_MAX, || {
        examine(&fs);
        let options = LogOptions::new().zero_ahead(0).create(false);
        let _ = BatchLog::open(&fs, PATH, options, |_, _| wreckon::Result::<()>::Ok(()));
        let _ = records(&fs, options.read_only(true));
        let Ok((log, mut before)) = records(&fs, options) else { return };
        if log.append_and_commit(b"more").and_then(|_| log.close()).is_ok() {
            before.push(b"more".to_vec());
            let after = records(&restarted(&disk), options).expect("it was just closed");
            assert_eq!(after.1, before);
        }
    });
}

fn pages(pager: &Pager) -> Vec<Option<Vec<u8>>> {
    let first = (0..pager.page_count().min(8)).map(PageNo);
    first.map(|page| pager.read(page).ok().map(|page| page.to_vec())).collect()
}

/// Opens a damaged database. If that succeeds, a checkpoint must keep each page that was readable.
pub fn parse_pager(bytes: &[u8]) {
    let Ok(disk) = damaged(&mut Unstructured::new(bytes), Store::Database) else { return };
    let fs = disk.fs();
    within_memory(MEMORY_MAX, || {
        examine(&fs);
        let options = PagerOptions::new().zero_ahead(0).cache_size(1 << 16).create(false);
        let _ = Pager::open(&fs, PATH, options.read_only(true)).map(|pager| pages(&pager));
        let Ok(pager) = Pager::open(&fs, PATH, options) else { return };
        let before = pages(&pager);
        if pager.close().is_ok() {
            let reopened = Pager::open(&restarted(&disk), PATH, options);
            let after = pages(&reopened.expect("it was just closed"));
            assert_eq!(before.len(), after.len());
            assert!(
                before
                    .iter()
                    .zip(&after)
                    .all(|(before, after)| before.is_none() || before == after)
            );
        }
    });
}

/// Decodes a batch. One that decodes must encode as the same bytes.
pub fn parse_batch(bytes: &[u8]) {
    within_memory(1024 + 8 * bytes.len() as u64, || {
        let Ok(batch) = WriteBatch::decode(bytes) else { return };
        let mut again = WriteBatch::new();
        for change in batch.changes() {
            match change {
                Change::Put { key, value } => again.put(key, value),
                Change::Delete { key } => again.delete(key),
            };
        }
        assert_eq!((again.encode(), again.len()), (bytes, batch.len()));
    });
}

/// Parses a replay file. One that parses must print as itself, and whatever it decides, it may not
/// make a sound store fail.
pub fn parse_replay(bytes: &[u8]) {
    let mut text = String::from_utf8_lossy(bytes).into_owned();
    // The count of decisions guards the file as a checksum would.
    if !text.contains("\nend") {
        let decisions =
            text.lines().filter(|line| line.starts_with(|it: char| it.is_ascii_digit()));
        text = format!("{text}\nend {}", decisions.filter(|line| !line.ends_with(" 0")).count());
    }
    let mut parsed = None;
    within_memory(4096 + 64 * text.len() as u64, || parsed = text.parse::<Replay>().ok());
    let Some(replay) = parsed else { return };
    let printed = replay.to_string();
    assert_eq!(printed.parse::<Replay>().expect("it was just printed").to_string(), printed);

    let name = replay.subject().strip_prefix("zoo/").unwrap_or_default();
    let Some(specimen) = zoo::specimens().iter().find(|it| it.name() == name) else { return };
    let claims = format!("faults {}\ndisk posix 512 4096 keeps-cache\n", specimen.needs());
    let (head, tail) =
        (printed.find("\nfaults ").unwrap() + 1, printed.find("\ncalls ").unwrap() + 1);
    let replay = format!("{}{claims}{}", &printed[..head], &printed[tail..]).parse().unwrap();
    let report = specimen.fixed().unshrunk().replay(&replay);
    assert!(report.violations.is_empty(), "{report}");
}
