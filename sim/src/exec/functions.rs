//! Two Rust functions in place of two commands: the test's own binary is started to run them.

use std::cell::Cell;
use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::{env, fs, io, process, thread};

use super::builder::Exec;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::Result;
use crate::report::text::shell_word;

/// Tells a new process which of the two it is.
const PART: &str = "WRECKON_PART";
/// The status with which a Rust program exits after a panic.
const PANIC_STATUS: i32 = 101;

thread_local! {
    static USED: Cell<bool> = const { Cell::new(false) };
}

/// What the check of [`Exec::functions`] gets. The crashed disk is its current directory.
#[derive(Clone, Debug)]
pub struct ExecAftermath {
    acked: Vec<String>,
    faults: Faults,
    round: u32,
}

impl ExecAftermath {
    fn from_environment() -> Result<Self> {
        let acked = fs::read(env::var_os("WRECKON_ACKED").unwrap_or_default())?;
        let acked = String::from_utf8_lossy(&acked).lines().map(str::to_owned).collect();
        let faults = env::var("WRECKON_FAULTS")?;
        let faults = if faults.is_empty() { Faults::NONE } else { faults.parse()? };
        Ok(Self { acked, faults, round: env::var("WRECKON_ROUND")?.parse()? })
    }

    /// The lines that were printed before the crash, in this round and earlier ones.
    #[must_use]
    pub fn acked(&self) -> &[String] {
        &self.acked
    }

    /// The faults that struck on the way here.
    #[must_use]
    pub fn faults(&self) -> Faults {
        self.faults
    }

    /// The round that crashed, counted from 1.
    #[must_use]
    pub fn round(&self) -> u32 {
        self.round
    }
}

/// Runs one of the functions and then ends this process.
fn play_part(part: impl FnOnce() -> Result) -> ! {
    let play = || {
        // What the test harness printed went to /dev/null. From here on, output is the function's.
        io::stdout().flush()?;
        nix::unistd::dup2_stdout(fs::File::options().write(true).open("/proc/self/fd/3")?)?;
        part()
    };
    // If a panic reached the harness, what that printed would be taken for acknowledgements.
    let status = match panic::catch_unwind(AssertUnwindSafe(play)) {
        Ok(result) => result.inspect_err(|error| eprintln!("{error}")).is_err().into(),
        Err(_) => PANIC_STATUS,
    };
    let _ = io::stdout().flush();
    process::exit(status)
}

impl Exec {
    /// A test of two functions, for code on `std::fs`. Call it once, at the start of a `#[test]`:
    /// the test is started again in a new process for each run and each check, and gets no further.
    ///
    /// The current directory of both is the disk. Each line that `run` prints is an
    /// acknowledgement, and `check` gets those from before the crash. It fails with an error or a
    /// panic.
    ///
    /// ```no_run
    /// use std::fs;
    /// use wreckon_sim::exec::Exec;
    ///
    /// Exec::functions(
    ///     || {
    ///         fs::write("config", "new")?;
    ///         println!("saved");
    ///         Ok(())
    ///     },
    ///     |after| {
    ///         assert!(after.acked().is_empty() || fs::read("config")? == b"new");
    ///         Ok(())
    ///     },
    /// )
    /// .assert();
    /// ```
    ///
    /// # Panics
    ///
    /// Outside the thread of a `#[test]`, or on a second call in one.
    #[track_caller]
    pub fn functions(
        run: impl FnOnce() -> Result,
        check: impl FnOnce(&ExecAftermath) -> Result,
    ) -> Self {
        match env::var(PART).as_deref() {
            Ok("run") => play_part(run),
            Ok("check") => play_part(|| check(&ExecAftermath::from_environment()?)),
            _ => {}
        }
        assert!(!USED.replace(true), "Exec::functions may be called only once in a test");
        let thread = thread::current();
        let test = thread.name().filter(|&name| name != "main");
        let test = test.expect("Exec::functions must be called on the thread of a #[test]");
        let binary = env::current_exe().expect("a test should be able to find its own binary");
        let command = |part| {
            let (binary, test) = (shell_word(&binary.to_string_lossy()), shell_word(test));
            // With more threads, the harness would print a line about a test that takes long.
            let flags = "--exact --nocapture --include-ignored --test-threads=1";
            format!("{PART}={part} exec {binary} {flags} {test} 3>&1 >/dev/null")
        };
        Self::new(command("run"), command("check"))
    }
}
