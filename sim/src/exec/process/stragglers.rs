//! Ends the processes that an untraced command leaves behind outside its process group.
//!
//! The directory is about to show another image, which such a process must not write to. Only the
//! processes that were born while the command ran are looked at, so this costs next to nothing.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use super::launch::ShellCommand;
use crate::supervisor::tracee::Tracee;

/// The variable by which a command's descendants are known.
const MARK: &str = "WRECKON_COMMAND";
/// If more numbers than this were given out meanwhile, it is quicker to list the live processes.
const NUMBERS_TRIED_MAX: i32 = 500;
/// How often it looks again while processes keep appearing or take their time to end.
const SWEEPS_MAX: u32 = 1000;

/// Knows the descendants of one command.
#[derive(Debug)]
pub(super) struct Lineage {
    /// The mark as it stands in a process's environment.
    mark: Vec<u8>,
    /// The command's directory as it sees it, and as we do. A daemon may wipe its environment.
    dirs: Option<(PathBuf, PathBuf)>,
}

impl Lineage {
    /// Marks `command`. `real_dir` is its directory, if no other command's processes are in that.
    pub(crate) fn mark(command: &mut ShellCommand, real_dir: Option<&Path>) -> Self {
        static COMMANDS: AtomicU64 = AtomicU64::new(0);
        let value = format!("{}.{}", std::process::id(), COMMANDS.fetch_add(1, Ordering::Relaxed));
        command.variables.insert(MARK.into(), OsString::from(&value));
        let dirs = real_dir.map(|real| (command.dir.clone(), real.to_owned()));
        Self { mark: format!("{MARK}={value}").into_bytes(), dirs }
    }

    fn includes(&self, pid: i32) -> bool {
        let proc = PathBuf::from(format!("/proc/{pid}"));
        let environment = fs::read(proc.join("environ")).unwrap_or_default();
        let works_there = |(seen, real): &(PathBuf, PathBuf)| {
            let identity = |path: PathBuf| path.metadata().map(|it| (it.dev(), it.ino())).ok();
            let its_own = proc.join("root").join(seen.strip_prefix("/").unwrap_or(seen));
            fs::read_link(proc.join("cwd")).is_ok_and(|cwd| cwd.starts_with(seen))
                && identity(its_own).is_some_and(|it| Some(it) == identity(real.clone()))
        };
        environment.split(|&byte| byte == 0).any(|variable| variable == self.mark)
            || self.dirs.as_ref().is_some_and(works_there)
    }

    /// Kills what is left of the command whose shell was `shell`, and waits until that has ended.
    pub(crate) fn kill_all(&self, shell: Pid) {
        let mut killed = Vec::new();
        for _ in 0..SWEEPS_MAX {
            let born = born_since(shell.as_raw()).into_iter().map(Pid::from_raw);
            let found: Vec<_> =
                born.filter(|&pid| exists(pid) && self.includes(pid.as_raw())).collect();
            killed.extend(found.into_iter().filter(|&pid| kill(pid, Signal::SIGKILL).is_ok()));
            killed.retain(|&pid| {
                // It is ours to reap if this process takes in orphans.
                let _ = waitpid(pid, Some(WaitPidFlag::WNOHANG));
                Tracee(pid).descriptors().next().is_some()
            });
            if killed.is_empty() {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn exists(pid: Pid) -> bool {
    kill(pid, None).is_ok()
}

/// The numbers that may have been given to processes since `first` was.
fn born_since(first: i32) -> Vec<i32> {
    let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let last = load.split_whitespace().next_back().and_then(|it| it.parse().ok()).unwrap_or(first);
    if (0..=NUMBERS_TRIED_MAX).contains(&(last - first)) {
        return (first + 1..=last).collect();
    }
    let live = fs::read_dir("/proc").into_iter().flatten().flatten();
    let live = live.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    // The numbers may have wrapped around.
    live.filter(
        |&pid| if first <= last { first < pid && pid <= last } else { first < pid || pid <= last },
    )
    .collect()
}
