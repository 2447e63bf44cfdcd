//! Real processes: killed, started beside an open store, and changing their directory.
//!
//! The current directory belongs to the whole process, so these tests have a binary of their own,
//! and take turns.
#![cfg(unix)]

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use wreckon::vfs::Fs;
use wreckon::{Error, Log, LogOptions, PageNo, Pager, PagerOptions, SyncLevel};

static TURN: Mutex<()> = Mutex::new(());

/// Small enough that commits spill and checkpoints are frequent.
const OPTIONS: PagerOptions =
    PagerOptions::new().page_size(512).cache_size(4096).checkpoint_after(10_000);

fn page_count(commit: u64) -> u32 {
    u32::try_from(commit % 7).unwrap() + 1
}

/// The number of the commit that the database shows. Every page must agree.
fn commit_shown(pager: &Pager) -> u64 {
    let number =
        |page| u64::from_le_bytes(pager.read(PageNo(page)).unwrap()[..8].try_into().unwrap());
    if pager.page_count() == 0 {
        return 0;
    }
    assert_eq!(pager.page_count(), page_count(number(0)));
    assert!((0..pager.page_count()).all(|page| number(page) == number(0)));
    number(0)
}

#[test]
#[ignore = "the child process of the other tests here"]
fn child() {
    let Some(path) = std::env::var_os("WRECKON_TEST_DATABASE") else { return };
    let read_only = std::env::var_os("WRECKON_TEST_READ_ONLY").is_some();
    println!("\nstarted");
    let mut pager = Pager::open(&Fs::os(), path, OPTIONS.read_only(read_only)).unwrap();
    println!("opened");
    if read_only {
        std::io::stdin().lines().for_each(drop);
        return;
    }
    // Printing fails, and ends this loop, if the parent has gone.
    for commit in commit_shown(&pager) + 1..u64::MAX {
        let mut transaction = pager.begin().unwrap();
        transaction.resize(page_count(commit)).unwrap();
        for page in 0..page_count(commit) {
            transaction.write(PageNo(page), &commit.to_le_bytes()).unwrap();
        }
        transaction.commit().unwrap();
        println!("{commit}");
    }
}

struct Process(Child, Lines<BufReader<ChildStdout>>);

impl Process {
    /// Starts [`child`], and waits until it prints `until`.
    fn start(path: &Path, read_only: bool, until: &str) -> Self {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "child", "--ignored", "--nocapture"])
            .env("WRECKON_TEST_DATABASE", path)
            .envs(read_only.then_some(("WRECKON_TEST_READ_ONLY", "1")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == until));
        Self(child, lines)
    }

    /// Sends SIGKILL, and gives the last commit that was acknowledged.
    fn kill(mut self) -> Option<u64> {
        self.0.kill().unwrap();
        assert_eq!(self.0.wait().unwrap().code(), None, "it had ended by itself");
        self.1.filter_map(|line| line.unwrap().parse().ok()).last()
    }
}

#[test]
fn every_acknowledged_commit_survives_sigkill() {
    let _turn = TURN.lock();
    let dir = tempfile::tempdir().unwrap();
    let (path, mut shown) = (dir.path().join("db"), 0);
    for round in 0..40 {
        let process =
            Process::start(&path, false, if round % 2 == 0 { "started" } else { "opened" });
        std::thread::sleep(Duration::from_micros(round * round * 20));
        let acknowledged = process.kill().unwrap_or(shown);
        // Reading only leaves the next child a recovery to do, and to be killed in.
        shown = match Pager::open(&Fs::os(), &path, OPTIONS.read_only(true)) {
            Err(Error::NotFound { .. }) => 0,
            pager => commit_shown(&pager.unwrap()),
        };
        assert!((acknowledged..=acknowledged + 1).contains(&shown), "{acknowledged}, {shown}");
    }
    Process::start(&path, false, &(shown + 1).to_string()).kill();
}

#[test]
fn locks_hold_between_processes_and_die_with_them() {
    let _turn = TURN.lock();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let locked = |read_only| match Pager::open(&Fs::os(), &path, OPTIONS.read_only(read_only)) {
        Err(Error::Locked { .. }) => true,
        result => result.map(|_| false).unwrap(),
    };
    let writer = Process::start(&path, false, "opened");
    assert!(locked(false) && locked(true));
    writer.kill();
    let reader = Process::start(&path, true, "opened");
    assert!(locked(false) && !locked(true));
    reader.kill();
    assert!(!locked(false));
}

#[test]
fn closing_releases_the_lock_while_other_threads_start_programs() {
    let _turn = TURN.lock();
    let dir = tempfile::tempdir().unwrap();
    std::thread::scope(|scope| {
        let spawner = scope.spawn(|| (0..100).all(|_| Command::new("true").status().is_ok()));
        while !spawner.is_finished() {
            let options = OPTIONS.sync(SyncLevel::Off);
            Pager::open(&Fs::os(), dir.path().join("db"), options).unwrap().close().unwrap();
        }
    });
}

#[test]
fn a_log_stays_where_it_was_opened_when_the_process_changes_directory() {
    let _turn = TURN.lock();
    let (home, dirs) =
        (std::env::current_dir().unwrap(), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let options = LogOptions::new().segment_size(64);
    let logs = dirs.each_ref().map(|dir| {
        std::env::set_current_dir(dir).unwrap();
        Log::open(&Fs::os(), "log", options).unwrap()
    });
    let lsns = [0, 1].map(|index| logs[usize::from(index)].append_and_commit(&[index; 200]));
    drop(logs);
    std::env::set_current_dir(home).unwrap();
    for ((index, dir), lsn) in (0..).zip(dirs).zip(lsns) {
        let log = Log::open(&Fs::os(), dir.path().join("log"), options).unwrap();
        assert_eq!(log.get(lsn.unwrap()).unwrap(), [index; 200]);
    }
}
