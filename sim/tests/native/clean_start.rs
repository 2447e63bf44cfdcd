//! A crash leaves nothing of a process, and takes nothing from the test's own record.

#![expect(unsafe_code, reason = "state that only libc can reach")]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::sync::Mutex;
use std::{env, fmt, mem, ptr};

use wreckon_sim::vfs::Fs;
use wreckon_sim::{Ack, CrashTest, Dice, Result, Subject};

use crate::support::{
    assert_contains, passes, read_or_empty, reason, running, sync_dir, violation,
};

#[test]
fn handlers_masks_limits_variables_mappings_and_standard_error_do_not_survive() {
    // SAFETY: the process has one thread, and each value outlives its call.
    let test = running(|| unsafe {
        assert_eq!(libc::signal(libc::SIGUSR1, libc::SIG_IGN), libc::SIG_DFL);
        let (mut blocked, mut before, mut limit) = mem::zeroed();
        libc::sigaddset(&raw mut blocked, libc::SIGTERM);
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const blocked, &raw mut before);
        assert_eq!(libc::sigismember(&raw const before, libc::SIGTERM), 0);
        libc::kill(libc::getpid(), libc::SIGTERM);
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        assert_ne!(mem::replace(&mut limit.rlim_cur, 77), 77);
        libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
        assert_ne!(env::var("PATH").as_deref(), Ok("changed"));
        env::set_var("PATH", "changed");
        let place = ptr::without_provenance_mut(0x7000_0000);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        assert_eq!(libc::mmap(place, 4096, libc::PROT_READ, flags, -1, 0), place);
        let log = File::create("errors")?;
        std::io::stderr().write_all(b"lost")?;
        libc::dup2(log.as_raw_fd(), libc::STDERR_FILENO);
        std::io::stderr().write_all(b"kept")?;
        assert_eq!(fs::read("errors")?, b"kept");
        Ok(())
    });
    passes(&test.rounds(3).run());
}

#[test]
fn each_process_has_temporary_files_of_its_own_and_those_from_before_the_call() {
    let dir = tempfile::tempdir().unwrap();
    let fixture = dir.path().join("fixture");
    fs::write(&fixture, "given").unwrap();
    let test = running(move || {
        assert_eq!(fs::read(&fixture)?, b"given");
        File::create_new(env::temp_dir().join("spill"))?.write_all(b"own")?;
        assert_eq!(fs::read(env::temp_dir().join("spill"))?, b"own");
        Ok(())
    });
    passes(&test.seeds(40).jobs(2).run());
}

#[test]
fn a_store_in_a_temporary_directory_is_told_so_and_a_stray_file_hides_no_bug() {
    let test = |name: std::path::PathBuf| {
        let stored = name.clone();
        let workload = move |run: &wreckon_sim::Run<()>| {
            fs::write(env::temp_dir().join("debug.log"), "storing")?;
            fs::write(&name, "value")?;
            run.ack(());
            Ok(())
        };
        let check = move |after: &wreckon_sim::Aftermath<()>| {
            assert!(after.acked().is_empty() || fs::read(&stored)? == b"value");
            Ok(())
        };
        CrashTest::new(workload, check).native().unshrunk().run()
    };
    let dir = tempfile::tempdir().unwrap();
    let report = test(dir.path().join("value"));
    assert_contains(reason(&report), "outside its current directory");
    assert!(!report.control_failed);
    violation(&test("value".into()));
}

/// A word that is equal to another only if a table in a static has given both the same address.
#[derive(Clone, Copy, Debug)]
struct Interned(&'static u8);

impl From<u8> for Interned {
    fn from(byte: u8) -> Self {
        static TABLE: Mutex<BTreeSet<&u8>> = Mutex::new(BTreeSet::new());
        let mut table = TABLE.lock().unwrap();
        table.insert(Box::leak(Box::new(byte)));
        Self(table.get(&byte).unwrap())
    }
}

impl PartialEq for Interned {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self.0, other.0)
    }
}

/// A word that prints as every other does.
#[derive(Clone, PartialEq)]
struct Secret(u8);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("secret")
    }
}

/// A list of bytes, each of which its model holds as a `word`.
#[derive(Clone, Debug)]
struct Words<T> {
    word: fn(u8) -> T,
    /// Whether it syncs the length of its file before it writes there, and then not again.
    is_broken: bool,
}

impl<T: Clone + PartialEq + fmt::Debug + 'static> Subject for Words<T> {
    type Store = ();
    type Op = u8;
    type Model = Vec<T>;

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<T>) -> u8 {
        dice.pick(&[1, 2, 3]).to_owned()
    }

    fn predict(&self, model: &mut Vec<T>, byte: &u8) {
        model.push((self.word)(*byte));
    }

    fn open(&self, _: &Fs) -> Result<()> {
        Ok(sync_dir()?)
    }

    fn apply(&self, (): &mut (), byte: &u8) -> Result<Ack> {
        let (bytes, mut file) =
            ([read_or_empty("list")?, vec![*byte]].concat(), File::create("next")?);
        file.set_len(bytes.len() as u64).and_then(|()| file.sync_all())?;
        file.write_all(&bytes)?;
        if !self.is_broken {
            file.sync_all()?;
        }
        fs::rename("next", "list").and_then(|()| sync_dir())?;
        Ok(Ack::Durable)
    }

    fn read(&self, (): &mut ()) -> Result<Vec<T>> {
        Ok(read_or_empty("list")?.into_iter().map(self.word).collect())
    }
}

#[test]
fn a_model_is_compared_by_how_it_prints_only_if_a_crash_has_changed_its_equality() {
    let search = |test: CrashTest| test.native().steps(4).seeds(12).unshrunk().run();
    passes(&search(CrashTest::subject(Words { word: Interned::from, is_broken: false })));
    violation(&search(CrashTest::subject(Words { word: Interned::from, is_broken: true })));
    violation(&search(CrashTest::subject(Words { word: Secret, is_broken: true })));
}

#[test]
fn a_second_copy_that_comes_with_another_subject_gives_no_verdict() {
    let is_broken = env::var_os("WRECKON_NATIVE_SESSION").is_none();
    let report = CrashTest::subject(Words { word: Secret, is_broken }).native().run();
    assert_contains(reason(&report), "another subject");
}
