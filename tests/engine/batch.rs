//! The wire form of a batch, and replay.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use wreckon::vfs::Fs;
use wreckon::{BatchLog, Change, Error, WriteBatch};

use crate::support::{Dir, ONE_FILE, SEGMENTS};

fn open(dir: &Dir) -> (BatchLog, Vec<WriteBatch>) {
    dir.batch_log(SEGMENTS.spare(0))
}

fn batch(n: u8) -> WriteBatch {
    WriteBatch::new().put([n], [n; 100]).delete([n, n]).clone()
}

#[test]
fn replay_starts_after_the_last_checkpoint_whose_segments_are_gone() {
    let dir = Dir::new();
    let (log, _) = open(&dir);
    let lsns: Vec<_> = (0..6).map(|n| log.commit(&batch(n)).unwrap()).collect();
    log.checkpoint(lsns[3]).unwrap();
    log.checkpoint(lsns[1]).unwrap();
    assert!(!dir.store().join("00000000000000000000.wal").exists());
    assert_eq!(open(&dir.killed()).1, [batch(4), batch(5)]);
    assert!(matches!(log.checkpoint(wreckon::Lsn(lsns[4].0 + 1)), Err(Error::NotABoundary { .. })));
}

#[test]
fn a_replay_that_fails_consumes_nothing() {
    let dir = Dir::new();
    open(&dir).0.commit(&batch(1)).unwrap();
    let failed =
        BatchLog::open(&Fs::os(), dir.store(), SEGMENTS, |_, _| Err(std::io::Error::other("mine")));
    assert_eq!(failed.unwrap_err().to_string(), "mine");
    assert_eq!(open(&dir).1, [batch(1)]);
}

#[test]
fn a_length_that_lies_is_refused_with_its_offset() {
    let bytes = [2, 1, b'k', 1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    assert!(matches!(WriteBatch::decode(&bytes), Err(Error::MalformedBatch { offset: 3, .. })));
}

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 0..300)
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_batch_decodes_to_its_changes(
        pairs in prop::collection::vec((bytes(), prop::option::of(bytes())), 0..6),
    ) {
        let (mut batch, mut changes) = (WriteBatch::new(), Vec::new());
        for (key, value) in &pairs {
            changes.push(if let Some(value) = value {
                batch.put(key, value);
                Change::Put { key, value }
            } else {
                batch.delete(key);
                Change::Delete { key }
            });
        }
        let decoded = WriteBatch::decode(batch.encode()).unwrap();
        prop_assert_eq!(decoded.changes().collect::<Vec<_>>(), changes);
        prop_assert_eq!(decoded, batch);
    }
}

#[test]
fn a_reopened_one_file_log_gets_its_space_back_although_it_ends_in_padding() {
    for (len, syncs) in [(3900, false), (100, true)] {
        let dir = Dir::new();
        let mut last = None;
        for _ in 0..5 {
            let (log, _) = dir.batch_log(ONE_FILE.pad_to(512));
            if let Some(lsn) = last {
                log.checkpoint(lsn).unwrap();
                assert_eq!(log.stats().reuses, 1);
            }
            last = Some(log.commit(WriteBatch::new().put("key", vec![1; len])).unwrap());
            if syncs {
                log.sync().unwrap();
            }
        }
    }
}
