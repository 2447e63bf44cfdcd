//! `wreckon inspect`, `verify`, `salvage` and `backup`, as an operator runs them.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, PageNo, Pager, PagerOptions};

/// A directory with `log`, of three records, and `db`, of three pages.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let log = Log::open(&Fs::os(), dir.path().join("log"), LogOptions::new()).unwrap();
        let mut pager = Pager::open(&Fs::os(), dir.path().join("db"), PagerOptions::new()).unwrap();
        let mut transaction = pager.begin().unwrap();
        for data in [b"one", b"two", b"six"] {
            log.append(data).unwrap();
            transaction.push(data).unwrap();
        }
        transaction.commit().unwrap();
        pager.close().unwrap();
        log.close().unwrap();
        Self(dir)
    }

    fn set(&self, name: &str, offset: usize, byte: u8) {
        let mut bytes = self.read(name);
        bytes[offset] = byte;
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    /// The exit status, standard output and standard error. No command may change the data.
    fn run(&self, args: &str) -> (i32, String, String) {
        let data = || ["log", "db", "db-wal"].map(|name| self.read(name));
        let before = data();
        let mut command = Command::new(env!("CARGO_BIN_EXE_wreckon"));
        let output = command.args(args.split(' ')).current_dir(&self.0).output().unwrap();
        assert_eq!(data(), before);
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    fn json(&self, args: &str) -> (i32, Value) {
        let (status, out, _) = self.run(&format!("{args} --json -"));
        (status, serde_json::from_str(&out).unwrap())
    }
}

/// One test, because a child that another thread is starting would borrow this one's locks.
#[test]
fn operators_can_inspect_verify_and_salvage() {
    intact_files_are_described();
    a_damaged_page_is_named_and_salvaged_as_zeros();
    a_damaged_log_is_salvaged_up_to_the_damage_or_past_it();
    what_cannot_be_read_is_refused_with_its_cause();
}

fn intact_files_are_described() {
    let site = Site::new();
    let (status, out, _) = site.run("inspect log");
    assert_eq!(status, 0);
    assert!(out.ends_with("records   3, from LSN 0 to 81\nclosed    cleanly\nintact\n"), "{out}");
    let (status, report) = site.json("verify db");
    assert_eq!(
        (status, &report["verdict"], &report["pages"]["count"]),
        (0, &json!("intact"), &json!(3))
    );
}

fn a_damaged_page_is_named_and_salvaged_as_zeros() {
    let site = Site::new();
    site.set("db", 8192 + 4096, b'x');
    let (status, out, _) = site.run("verify db");
    assert_eq!(status, 1);
    assert!(out.contains("db at byte 12288: page 1 fails its checksum"), "{out}");
    let (status, out, _) = site.run("salvage db copy");
    assert_eq!(status, 1);
    assert!(out.ends_with("zeros in place of 1 damaged page\ncopied 2 pages to copy\n"), "{out}");
    let copy = Pager::open(&Fs::os(), site.0.path().join("copy"), PagerOptions::new()).unwrap();
    assert!(copy.read(PageNo(2)).unwrap().starts_with(b"six"));
    assert!(site.run("verify copy").2.contains("locked by another opener"));
}

fn a_damaged_log_is_salvaged_up_to_the_damage_or_past_it() {
    let site = Site::new();
    site.set("log", 12288 + 27 + 24, b'x');
    for (args, copied, left) in [("a", 1, 1), ("b --past-damage", 2, 0)] {
        let (status, report) = site.json(&format!("salvage log {args}"));
        assert_eq!((status, &report["damage"][0]["offset"]), (1, &json!(12315)));
        let out = &args[..1];
        assert_eq!(
            report["salvage"],
            json!({"out": out, "copied": copied, "left": left, "zeroed": 0})
        );
        assert_eq!(site.json(&format!("verify {out}")).1["log"]["records"], copied);
    }
    site.set("log", 4096, 0xff);
    site.set("log", 8192, 0xff);
    let (status, report) = site.json("verify log");
    assert_eq!((status, &report["verdict"]), (1, &json!("damaged")));
}

fn what_cannot_be_read_is_refused_with_its_cause() {
    let site = Site::new();
    let path = |name| site.0.path().join(name);
    fs::write(path("notes"), "Dear diary").unwrap();
    fs::create_dir(path("empty")).unwrap();
    fs::write(path("other"), Site::new().read("db")).unwrap();
    fs::write(path("other-wal"), site.read("db-wal")).unwrap();
    site.set("log", 8, 2);
    let segmented = Log::open(&Fs::os(), path("queue"), LogOptions::new().segment_size(64));
    segmented.unwrap().append(b"one").unwrap();
    for (args, cause) in [
        ("verify notes", "notes: not a Wreckon file"),
        ("inspect empty", "empty: is a directory"),
        ("inspect log", "format version 2 is newer"),
        ("verify other", "other-wal: this WAL belongs to another database"),
        ("inspect \u{1b}[2J", "\\u{1b}[2J: no such log or database"),
        ("salvage db notes", "notes: cannot salvage into it"),
        ("salvage db-wal out", "this is a database's WAL, not a database"),
        ("verify db --json ./db-wal", "would be written over the data"),
        ("verify --json log db", "log: the report would be written over binary data"),
        ("inspect queue/00000000000000000000.wal", "one segment of a log"),
        ("salvage db out --json out", "would be written over the data"),
    ] {
        let (status, _, error) = site.run(args);
        assert!(status == 2 && error.contains(cause), "{args}: {status}, {error}");
    }
    assert!(!path("out").exists());
}

#[test]
fn backup_copies_a_sound_store_once_and_a_damaged_one_never() {
    let site = Site::new();
    for (name, kind) in [("log", "log"), ("db", "database")] {
        let (status, out, _) = site.run(&format!("backup {name} {name}.copy"));
        assert_eq!((status, out.trim()), (0, &*format!("copied the {kind} to {name}.copy")));
        assert_eq!(site.run(&format!("verify {name}.copy")).0, 0);
        assert_eq!(site.run(&format!("backup {name} {name}.copy")).0, 2);
    }
    site.set("db", 8192 + 4096, b'X');
    let (status, out, _) = site.run("backup db second");
    assert!(
        status == 1 && out.contains("page 1 fails") && out.contains("no copy was made"),
        "{out}"
    );
    assert!(!site.0.path().join("second").exists());
}
