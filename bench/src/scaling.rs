//! How a search's cost grows with its crash states, its calls and its files.

use wreckon_sim::subjects;
use wreckon_sim::{CrashTest, Faults, Report, Verdict};

use crate::race::Result;

/// The most memory that this process has had resident.
fn peak_resident() -> Result<String> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .ok_or("no VmHWM")?
        .trim()
        .to_owned())
}

pub(crate) fn simulator() -> Result {
    let pager = CrashTest::subject(subjects::pager());
    let mut searches = Vec::from(
        [2000, 20_000].map(|seeds| (format!("pager, {seeds} seeds"), pager.clone().seeds(seeds))),
    );
    for test in subjects::all() {
        // With crashes alone, since a failed call would cut a long workload short.
        let test = test.faults(Faults::CRASHES).rounds(1).seeds(300);
        let long =
            |steps| (format!("{}, up to {steps} steps", test.name()), test.clone().steps(steps));
        searches.extend([400, 4000].map(long));
    }
    println!("{:44}{:>9}{:>14}{:>16}", "search", "seconds", "crash states", "peak resident");
    for (name, test) in searches {
        print_row(&name, &test.jobs(1).run())?;
    }
    Ok(())
}

fn print_row(name: &str, report: &Report) -> Result {
    assert_eq!(report.verdict, Verdict::Pass, "{report}");
    let (seconds, states, memory) = (report.seconds, report.crash_states, peak_resident()?);
    println!("{name:44}{seconds:>9.2}{states:>14}{memory:>16}");
    Ok(())
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub(crate) use processes::{run_row, supervised};

/// Searches of real processes. Each row is a process of its own, with its own peak of memory.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod processes {
    use std::fs::File;
    use std::path::Path;
    use std::process::Command;

    use wreckon_sim::exec::Exec;
    use wreckon_sim::{CrashTest, Run};

    use crate::race::Result;
    use crate::{exec, native};

    /// Synced appends, further files and crash states: a base, and ten times each.
    const SIZES: [(usize, usize, u64); 4] =
        [(300, 50, 400), (3000, 50, 400), (300, 500, 400), (300, 50, 4000)];

    /// About how many crash states one seed of the native workload checks.
    const STATES_PER_SEED: u64 = 20;

    pub(crate) fn supervised(dir: &Path) -> Result {
        for row in 0..2 * SIZES.len() {
            let mut command = Command::new(std::env::current_exe()?);
            command.args(["--scaling-row", &row.to_string(), "--dir"]).arg(dir);
            command.status()?.success().then_some(()).ok_or("a search failed")?;
        }
        Ok(())
    }

    pub(crate) fn run_row(row: usize, dir: &Path) -> Result {
        let (appends, files, states) = SIZES[row % SIZES.len()];
        let (way, report) = if row < SIZES.len() {
            let test = Exec::new(format!("'{}' log {appends}", exec::build(dir)?), exec::CHECK);
            let test = test.setup(format!("seq {files} | xargs touch"));
            ("exec", test.jobs(1).max_states(states).run())
        } else {
            let workload = move |run: &Run<u8>| {
                (0..files).try_for_each(|name| File::create(name.to_string()).map(drop))?;
                native::append(run, appends)
            };
            let test = CrashTest::new(workload, native::check).native();
            ("native", test.jobs(1).seeds(states / STATES_PER_SEED).run())
        };
        super::print_row(&format!("{way}, {appends} appends, {files} further files"), &report)
    }
}
