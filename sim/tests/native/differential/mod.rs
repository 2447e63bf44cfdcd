//! Generated programs get the same answers in lockstep as from the kernel that the test runs on.
//!
//! A program is a seeded order of all the operations in `files` and `process`. Each runs on the first
//! thread or on a second, through one of a few descriptors that are often copies of each other. What
//! differs between kernels and file systems, or between runs, is not compared.

#![expect(unsafe_code, reason = "bare system calls")]
#![allow(
    clippy::cast_sign_loss,
    clippy::cast_possible_truncation,
    clippy::cast_possible_wrap,
    clippy::cast_lossless,
    clippy::unnecessary_cast,
    clippy::wildcard_imports,
    reason = "every argument of a system call is a word"
)]

/// Makes a call, logs its result and gives it. With `?`, only success or the error is logged.
macro_rules! call {
    (@make $name:ident $(, $argument:expr)*) => {
        $crate::differential::make(libc::$name, &[$($argument as i64),*])
    };
    ($world:expr, $name:ident $(, $argument:expr)*) => {{
        let result = call!(@make $name $(, $argument)*);
        $world.log(stringify!($name), result, result)
    }};
    ($world:expr, ?$name:ident $(, $argument:expr)*) => {{
        let result = call!(@make $name $(, $argument)*);
        $world.log(stringify!($name), result, result.min(0))
    }};
}

mod files;
mod process;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::CString;
use std::fmt::Debug;
use std::process::Command;
use std::{env, fs, thread};

use wreckon_sim::{CrashTest, Fault, Run, Verdict, reached};

const PROGRAMS: u64 = 32;
/// Makes the test's binary run the programs on the kernel, in its current directory.
const ON_THE_KERNEL: &str = "ON_THE_KERNEL";

/// The calls of the table that no program makes by name, and why.
const LEFT_OUT: [(&str, &str); 5] = [
    ("fork vfork execve execveat exit_group", "they end the process or the search"),
    ("clone3 exit", "the standard library makes them for each second thread"),
    ("rseq futex_waitv io_uring_setup io_setup", "they are refused on purpose"),
    ("setsid", "it is only pretended"),
    ("sync", "it gives nothing to compare, and waits for the whole machine"),
];
/// The calls that are only ever made to fail, since they would need what not every machine has.
const FAILING: &str = "clone syncfs setxattr lsetxattr fsetxattr getxattr lgetxattr fgetxattr";

/// Makes a call, and gives its result or its error's number below zero.
fn make(number: i64, given: &[i64]) -> i64 {
    let word = |index| given.get(index).copied().unwrap_or(0);
    // SAFETY: each pointer is to memory of the right size that outlives the call, or is null.
    match unsafe { libc::syscall(number, word(0), word(1), word(2), word(3), word(4), word(5)) } {
        -1 => -i64::from(std::io::Error::last_os_error().raw_os_error().unwrap()),
        result => result,
    }
}

type Operation = fn(&World);

/// What a program has, and what it has been told.
struct World {
    root: std::path::PathBuf,
    random: Cell<u64>,
    descriptors: [Cell<i32>; 4],
    log: RefCell<Vec<String>>,
}

impl World {
    fn below(&self, bound: usize) -> usize {
        self.random.set(self.random.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        (self.random.get() >> 33) as usize % bound
    }

    fn pick<T: Copy>(&self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    fn log(&self, call: &'static str, result: i64, shown: i64) -> i64 {
        let name = &call["SYS_".len()..];
        // Not every kernel has every call.
        let is_answer = [libc::EINTR, libc::ENOSYS].contains(&(-result as i32));
        if result >= 0 || is_answer || FAILING.split(' ').any(|it| it == name) {
            reached(name);
        }
        self.log.borrow_mut().push(format!("{name} = {shown}"));
        result
    }

    /// Logs something else that a call has told.
    fn note(&self, value: impl Debug) {
        self.log
            .borrow_mut()
            .push(format!("{value:?}").replace(self.root.to_str().unwrap(), "ROOT"));
    }

    /// `name` as a relative path or an absolute one.
    fn path_of(&self, name: &str) -> CString {
        let root = if self.below(2) == 0 { self.root.clone() } else { "".into() };
        CString::new(root.join(name).into_os_string().into_encoded_bytes()).unwrap()
    }

    fn run(program: u64) -> Vec<String> {
        let descriptors = [-1; 4].map(Cell::new);
        let mut world = Self {
            root: env::current_dir().unwrap(),
            random: Cell::new(program),
            descriptors,
            log: RefCell::default(),
        };
        let mut operations = [files::OPERATIONS.repeat(3), process::OPERATIONS.to_vec()].concat();
        files::prepare(&world);
        while !operations.is_empty() {
            let operation = operations.swap_remove(world.below(operations.len()));
            if world.below(3) == 0 {
                world = thread::spawn(move || (operation(&world), world).1).join().unwrap();
            } else {
                operation(&world);
            }
            files::note_lengths(&world);
        }
        files::finish(&world);
        world.log.take()
    }
}

/// The log of each program, from another process of this binary.
fn logs_on_the_kernel() -> Vec<Vec<String>> {
    let dir = tempfile::tempdir().unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--ignored", "differential::runs_on_the_kernel"]);
    let output = command.env(ON_THE_KERNEL, "").current_dir(&dir).output().unwrap();
    let logs = fs::read(dir.path().join("logs")).unwrap_or_else(|_| panic!("{output:?}"));
    serde_json::from_slice(&logs).unwrap()
}

#[test]
#[ignore = "a part of the next test"]
fn runs_on_the_kernel() {
    let (Some(_), Ok(home)) = (env::var_os(ON_THE_KERNEL), env::current_dir()) else { return };
    let run = |program: u64| {
        let dir = home.join(program.to_string());
        fs::create_dir(&dir).and_then(|()| env::set_current_dir(dir)).unwrap();
        World::run(program)
    };
    let logs: Vec<_> = (0..PROGRAMS).map(run).collect();
    fs::write(home.join("logs"), serde_json::to_vec(&logs).unwrap()).unwrap();
}

/// The calls in the rows of the table that are not harmless.
fn calls_of_the_table() -> BTreeSet<&'static str> {
    let source = include_str!("../../../src/lockstep/syscall_table.rs");
    let (_, rows) = source.split_once("harmless(&[").unwrap().1.split_once(']').unwrap();
    let words = rows.split_once("\n];").unwrap().0.split([' ', ',', '[', ']', '\n']);
    words.filter_map(|word| word.strip_prefix("SYS_")).collect()
}

#[test]
fn every_call_is_answered_as_the_kernel_answers_it() {
    let expected = logs_on_the_kernel();
    let workload = move |run: &Run<()>| {
        let program = run.dice(|dice| dice.below(PROGRAMS));
        let (found, expected) = (World::run(program), &expected[program as usize]);
        if let Some(at) = (0..=found.len()).find(|&at| found.get(at) != expected.get(at)) {
            let (before, found, expected) =
                (&found[at.saturating_sub(4)..at], found.get(at), expected.get(at));
            // As a mark it needs no explaining, and hides no other difference.
            reached(
                format!("program {program} at {at}: {found:?}, not {expected:?}, after {before:?}")
                    .leak(),
            );
        }
        run.ack(());
        Ok(())
    };
    let test = CrashTest::new(workload, |_| Ok(())).faults(Fault::Kill);
    let report = test.native().seeds(PROGRAMS).images(1).unshrunk().run();
    assert_eq!(report.verdict, Verdict::Pass, "{report}");
    let differences: Vec<_> =
        report.reached.keys().filter(|it| it.starts_with("program")).collect();
    assert!(differences.is_empty(), "{differences:#?}");
    let left_out = LEFT_OUT.iter().flat_map(|(calls, _why)| calls.split(' '));
    let covered: BTreeSet<_> = report.reached.keys().map(String::as_str).chain(left_out).collect();
    let table = calls_of_the_table();
    assert!(table.len() > 150, "{table:?}");
    assert_eq!(table.difference(&covered).collect::<Vec<_>>(), [&""; 0]);
}
