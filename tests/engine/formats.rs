//! Files that version 1 of the format wrote must open, and say the same, for good.

use std::path::{Path, PathBuf};

use wreckon::vfs::Fs;
use wreckon::{BatchLog, LogOptions, PageNo, PagerOptions, SyncLevel, WriteBatch, examine};

use crate::support::{
    Dir, ONE_FILE, SEGMENTS, SMALL_PAGES, commit_fills, files_under, fills, records,
};

/// The fixtures with `linked` in their names have the links, watermarks and intents that release
/// 0.1.0 did not write.
const LOGS: [(&str, LogOptions); 4] = [
    ("log-file", ONE_FILE),
    ("log-segments", SEGMENTS),
    ("log-padded", ONE_FILE.pad_to(512)),
    ("log-linked", SEGMENTS.segment_size(200)),
];
const DATABASES: [&str; 2] = ["database", "database-linked"];
const RECORDS: [&[u8]; 3] = [b"", &[b'x'; 200], b"last"];
/// Pages that end in zeros. In the fixtures, the commit of the first is padded to a block.
const SHORT_PAGES: [&[u8]; 2] = [&[b'x'; 4000], b"\0short"];
/// The payload of the write that the crash tears.
const TORN: [u8; 16] = [0xEE; 16];

fn fixture(name: &str, state: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("corpus/formats/v1/{name}-{state}"))
}

fn batches() -> [WriteBatch; 2] {
    [
        WriteBatch::new().put("a", [b'x'; 200]).clone(),
        WriteBatch::new().delete("a").put("", "").clone(),
    ]
}

fn open_batches(dir: &Dir) -> (BatchLog, Vec<WriteBatch>) {
    dir.batch_log(SEGMENTS.segment_size(1024))
}

fn each_state(name: &str, check: impl Fn(&Dir)) {
    for state in ["clean", "crashed"] {
        let dir = Dir::holding(&files_under(&fixture(name, state)));
        let report = examine::verify(&Fs::os(), dir.store()).unwrap();
        let recovery = report.log.unwrap().recovery;
        assert_eq!(report.damage, []);
        assert_eq!(
            (recovery.closed_cleanly, recovery.cut_tail()),
            (state == "clean", state != "clean")
        );
        check(&dir);
    }
}

#[test]
fn version_1_logs_open() {
    for (name, _) in LOGS {
        each_state(name, |dir| assert_eq!(records(&dir.log(ONE_FILE).unwrap()).unwrap(), RECORDS));
    }
}

#[test]
fn version_1_batch_logs_open() {
    each_state("batch", |dir| assert_eq!(open_batches(dir).1, batches()));
}

#[test]
fn version_1_databases_open() {
    for name in DATABASES {
        each_state(name, |dir| {
            assert_eq!(fills(&dir.pager(SMALL_PAGES).unwrap()).unwrap(), [1, 4, 0, 5]);
        });
    }
}

#[test]
fn stores_that_the_first_release_left_when_it_was_killed_open_at_any_level() {
    let killed = |name: String| Dir::holding(&files_under(&fixture(&name, "killed")));
    for level in [SyncLevel::Off, SyncLevel::Normal, SyncLevel::Full, SyncLevel::Extra] {
        for name in ["off", "normal", "extra", "padded-patching"] {
            let dir = killed(format!("log-{name}"));
            assert_eq!(
                records(&dir.log(ONE_FILE.sync(level).lazy(true)).unwrap()).unwrap(),
                RECORDS
            );
        }
        for name in ["off", "normal", "extra", "checkpointing"] {
            let dir = killed(format!("database-{name}"));
            assert_eq!(fills(&dir.pager(SMALL_PAGES.sync(level)).unwrap()).unwrap(), [1, 4, 0, 5]);
        }
    }
}

#[test]
fn what_the_second_release_left_opens_whole_and_takes_more() {
    let holding = |name, state| {
        let dir = Dir::holding(&files_under(&fixture(name, state)));
        assert_eq!(examine::verify(&Fs::os(), dir.store()).unwrap().damage, [], "{name}");
        dir
    };
    for options in [ONE_FILE, ONE_FILE.lazy(true).pad_to(512)] {
        for (name, state, held) in [
            ("log-block-filler", "killed", &RECORDS[..]),
            ("log-spares", "killed", &RECORDS),
            ("log-padded-segments-patching", "killed", &RECORDS),
            ("log-untrimmed", "clean", &RECORDS),
            ("log-backup", "clean", &RECORDS),
            ("log-emptied-backup", "clean", &[]),
        ] {
            let dir = holding(name, state);
            dir.log(options).unwrap().append_and_commit(b"more").unwrap();
            assert_eq!(records(&dir.log(options).unwrap()).unwrap(), [held, &[b"more"]].concat());
        }
    }
    // In the last, the first release took over, checkpointed, and tore its next stamp.
    for name in
        ["database-stepping", "database-old-pages", "database-abandoned", "database-rolled-back"]
    {
        let dir = holding(name, "killed");
        for _ in 0..2 {
            assert_eq!(fills(&dir.pager(SMALL_PAGES).unwrap()).unwrap(), [1, 4, 0, 5], "{name}");
        }
        dir.pager(SMALL_PAGES).unwrap().close().unwrap();
        assert_eq!(fills(&dir.pager(SMALL_PAGES).unwrap()).unwrap(), [1, 4, 0, 5], "{name}");
    }
}

#[test]
fn version_1_databases_with_short_pages_open() {
    each_state("database-short", |dir| {
        let pager = dir.pager(PagerOptions::new()).unwrap();
        assert_eq!(pager.page_count(), 2);
        for (page, data) in (0..).map(PageNo).zip(SHORT_PAGES) {
            assert_eq!(*pager.read(page).unwrap(), [data, &vec![0; 4092 - data.len()]].concat());
        }
    });
}

/// Saves what `dir` holds now, with the last write torn if it is `crashed`.
fn save(dir: &Dir, name: &str, state: &str) {
    if fixture(name, state).exists() {
        return;
    }
    for (file, mut bytes) in dir.files() {
        if let Some(at) = bytes.windows(TORN.len()).position(|window| window == TORN) {
            bytes[at + 8..].fill(0);
        }
        let path = fixture(name, state).join(file);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
}

#[test]
#[ignore = "writes the fixtures that are missing from the corpus"]
fn write_missing_fixtures() {
    for state in ["clean", "crashed"] {
        let crashed = state == "crashed";
        for (name, options) in LOGS {
            let dir = Dir::new();
            let log = dir.log(options).unwrap();
            log.append(&[b'-'; 150]).unwrap();
            log.truncate_before(log.end()).unwrap();
            for record in RECORDS {
                log.append_and_commit(record).unwrap();
            }
            if crashed {
                log.append(&TORN).and_then(|_| log.flush()).unwrap();
                save(&dir, name, state);
            }
            drop(log);
            save(&dir, name, state);
        }

        let dir = Dir::new();
        let (log, _) = open_batches(&dir);
        log.checkpoint(log.commit(WriteBatch::new().put("old", "")).unwrap()).unwrap();
        for batch in batches() {
            log.commit(&batch).unwrap();
        }
        if crashed {
            log.commit(WriteBatch::new().put(TORN, "")).unwrap();
            save(&dir, "batch", state);
        }
        drop(log);
        save(&dir, "batch", state);

        let dir = Dir::new();
        let mut pager = dir.pager(SMALL_PAGES).unwrap();
        commit_fills(&mut pager, &[1, 2, 3]);
        pager.checkpoint().unwrap();
        commit_fills(&mut pager, &[1, 4]);
        commit_fills(&mut pager, &[1, 4, 0, 5]);
        if crashed {
            commit_fills(&mut pager, &[TORN[0]]);
            for name in DATABASES {
                save(&dir, name, state);
            }
        }
        pager.close().unwrap();
        for name in DATABASES {
            save(&dir, name, state);
        }

        let dir = Dir::new();
        let mut pager = dir.pager(PagerOptions::new().zero_ahead(0)).unwrap();
        for data in SHORT_PAGES.into_iter().chain(crashed.then_some(&TORN[..])) {
            let mut transaction = pager.begin().unwrap();
            transaction.push(data).and_then(|_| transaction.commit()).unwrap();
        }
        if crashed {
            save(&dir, "database-short", state);
        }
        pager.close().unwrap();
        save(&dir, "database-short", state);
    }
}
