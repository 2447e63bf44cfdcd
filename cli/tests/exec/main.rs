//! `wreckon exec`, on small programs that are caught when broken and cleared when fixed.

#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

mod budget;
mod calls;
mod contract;
mod differential;
mod faults;
mod images;
mod linux;
mod processes;
mod servers;
mod source_lines;
mod state;

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Mutex;

use serde_json::Value;

/// Whether `program` can be run. Without it a test is skipped, but never in CI.
fn has(program: &str) -> bool {
    let found = Command::new("sh").args(["-c", "command -v \"$0\"", program]).output().unwrap();
    assert!(found.status.success() || std::env::var_os("CI").is_none(), "{program} is missing");
    if !found.status.success() {
        eprintln!("skipped: {program} is not installed");
    }
    found.status.success()
}

/// A shell command that runs `code`, in which `save()` acknowledges and `d` is the directory.
fn python(code: &str) -> String {
    // A version manager's wrapper script would be traced too, and is slow.
    let python =
        if Path::new("/usr/bin/python3").exists() { "/usr/bin/python3" } else { "python3" };
    let prelude = "import os, mmap\nfrom os import *\nd = open('.', O_RDONLY)\nsave = lambda: print('saved', flush=True)";
    format!("{python} -I -S - <<'END'\n{prelude}\n{code}\nEND")
}

/// Builds `programs/NAME.c`, once for each set of `flags`, and gives its path.
fn c_program(name: &str, flags: &str) -> Option<String> {
    static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if !has("cc") {
        return None;
    }
    let source = format!("{}/tests/exec/programs/{name}.c", env!("CARGO_MANIFEST_DIR"));
    let program =
        format!("{}/{name}{}", env!("CARGO_TARGET_TMPDIR"), flags.replace([' ', '='], ""));
    let mut built = BUILT.lock().unwrap();
    if built.insert(program.clone()) {
        let mut compiler = Command::new("cc");
        compiler.args(["-w", "-pthread", "-o", &program, &source]).args(flags.split_whitespace());
        if !compiler.status().unwrap().success() {
            // A static C library and the sanitizers' libraries are often packaged apart.
            assert!(flags.contains("-static") || flags.contains("-fsanitize"), "{name}");
            eprintln!("skipped: cc cannot build with {flags}");
        }
    }
    Path::new(&program).exists().then_some(program)
}

/// Tests a variant of a program from [`c_program`].
fn exec_c(setup: &str, program: &str, variant: &str, options: &str) -> Ran {
    let [run, check] = ["run", "check"].map(|part| format!("'{program}' {part} {variant}"));
    exec(setup, &run, &check, options)
}

/// Whether the tests are run by root. A test that needs that is skipped otherwise.
fn is_root() -> bool {
    let is_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
    if !is_root {
        eprintln!("skipped: this needs root");
    }
    is_root
}

/// A check that `condition` holds once anything was acknowledged.
fn once_saved(condition: &str) -> String {
    format!(r#"[ ! -s "$WRECKON_ACKED" ] || {{ {condition}; }}"#)
}

/// A place to run the command from.
struct Home(tempfile::TempDir);

#[derive(Debug)]
struct Ran {
    status: i32,
    report: Value,
    text: String,
}

impl Home {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_wreckon"));
        command.args(arguments).args(["--json", "-"]).current_dir(self.0.path());
        // Garbage makes new images without end, so a pass would use all of the default budget.
        if arguments[0] == "exec" && !arguments.contains(&"--max-states") {
            command.args(["--max-states", "120"]);
        }
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, arguments: &[&str]) -> Ran {
        Ran::from(self.command(arguments).output().unwrap())
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let text = String::from_utf8_lossy(&output.stderr).into_owned();
        let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{text}"));
        Self { status: output.status.code().unwrap(), report, text }
    }
}

impl Ran {
    #[track_caller]
    fn expect(self, status: i32, words: &str) -> Self {
        assert!(
            self.status == status && self.text.contains(words),
            "{}: {}",
            self.status,
            self.text
        );
        self
    }

    #[track_caller]
    fn without(self, words: &str) -> Self {
        assert!(!self.text.contains(words), "{}", self.text);
        self
    }
}

fn exec(setup: &str, run: &str, check: &str, options: &str) -> Ran {
    let commands = ["exec", "--setup", setup, "--run", run, "--check", check];
    Home::new().run(&[&commands[..], &options.split_whitespace().collect::<Vec<_>>()].concat())
}
