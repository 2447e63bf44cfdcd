//! The command that crash-tests unmodified programs, and the replay of what it saves.

use std::time::Duration;

use clap::{ArgGroup, Args};
use wreckon_sim::{DiskSettings, Faults, Profile, Seed};

use crate::output::{AcceptArg, ReportArgs, SaveArg};
use crate::units;

pub(crate) use system::{exec, replay};

pub(crate) const HELP: &str = r#"Each command runs through `sh -c`, in a scratch directory that stands for the disk, with:
  WRECKON_ACKED    a file of the lines that --run printed before the crash
  WRECKON_FAULTS   for --check, the faults that were injected, with commas between
  WRECKON_ROUND    1 at first, and one more each time that --run starts again
  WRECKON_ORIGIN   the directory in which wreckon was started
  WRECKON_PORT     with --server, a free TCP port

Examples:
  wreckon exec --setup "cp $PWD/main.rs ." --run "rustfmt main.rs" --state "cat main.rs"

  wreckon exec --server 'redis-server --port $WRECKON_PORT --appendonly yes' \
    --ready 'redis-cli -p $WRECKON_PORT ping' \
    --run 'for i in 1 2 3; do redis-cli -p $WRECKON_PORT incr n; done' \
    --state 'redis-cli -p $WRECKON_PORT get n'

  wreckon exec --setup "sqlite3 db 'create table t(x)'" \
    --run "sqlite3 db 'insert into t values(1)' && echo saved" \
    --check '[ "$(sqlite3 db "select count(*) from t")" -ge "$(wc -l <"$WRECKON_ACKED")" ]'"#;

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("judge").args(["state", "check"]).required(true).multiple(true))]
pub(crate) struct ExecArgs {
    /// Fills the directory first. What it leaves is durable
    #[arg(long, value_name = "CMD")]
    setup: Option<String>,
    /// The program to trace. Each whole line that it prints is an acknowledgement, so flush them
    #[arg(long, value_name = "CMD", value_parser = command)]
    run: String,
    /// Prints what the program holds. After a crash it must print the state at the last
    /// acknowledgement, or at the next
    #[arg(long, value_name = "CMD", value_parser = command)]
    state: Option<String>,
    /// Judges a copy of each crash image, and exits 0 if all is well
    #[arg(long, value_name = "CMD", value_parser = command)]
    check: Option<String>,
    /// A program that keeps running. It is traced during --run, and started again on each image
    #[arg(long, value_name = "CMD", value_parser = command)]
    server: Option<String>,
    /// Succeeds once the server is up [default: a connection to its port]
    #[arg(long, value_name = "CMD", value_parser = command, requires = "server")]
    ready: Option<String>,
    /// How often --run starts in one history, each time on the crash image of the last [default: 1]
    #[arg(long, value_name = "N", value_parser = units::rounds)]
    rounds: Option<u32>,
    /// The most crash states to check [default: one for each kind of crash point, and 1000 more]
    #[arg(long, value_name = "N", value_parser = units::count)]
    max_states: Option<u64>,
    /// The first seed of the search's seeded phase [decimal or 0x hex]
    #[arg(long, value_name = "S", default_value_t)]
    seed: Seed,
    /// How many checks run at once [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = units::jobs)]
    jobs: Option<usize>,
    /// How long each command may take [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    timeout: Option<Duration>,
    /// The faults to inject, from kill, drop, tear, fsync, flip, eio, enospc, short, shred,
    /// erase and stale
    #[arg(long, value_name = "A,B,C", default_value_t = Faults::CRASHES)]
    faults: Faults,
    /// The file system to imitate: posix, ext4, xfs or btrfs
    #[arg(long, value_name = "NAME", default_value_t)]
    profile: Profile,
    /// The bytes that a power loss writes whole or not at all. With 1, it tears anywhere [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = units::sector_size)]
    sector_size: Option<DiskSettings>,
    /// Go on after a violation, and save one for each distinct cause
    #[arg(long)]
    keep_going: bool,
    #[command(flatten)]
    accept: AcceptArg,
    #[command(flatten)]
    save: SaveArg,
    #[command(flatten)]
    report: ReportArgs,
}

/// An empty command succeeds, so a check that came from an unset variable would pass anything.
fn command(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() { Err("the command is empty") } else { Ok(text.to_owned()) }
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod system {
    use std::path::Path;

    use anstyle::Style;
    use wreckon_sim::exec::{Exec, ExecReplay};

    use super::ExecArgs;
    use crate::output::{Outcome, ReportArgs, remark, unreadable};
    use crate::progress::observer;

    pub(crate) fn exec(args: &ExecArgs) -> Outcome {
        let mut test = match (&args.state, &args.check) {
            (Some(state), check) => {
                check.iter().fold(Exec::with_state(&args.run, state), Exec::check)
            }
            (None, Some(check)) => Exec::new(&args.run, check),
            (None, None) => return Err("give --state or --check".to_owned()),
        };
        test = test.save_to(args.save.prepare()?);
        test = args.server.iter().fold(test, Exec::server);
        test = args.ready.iter().fold(test, Exec::ready);
        test = args.sector_size.into_iter().fold(test, Exec::disk);
        test = test.faults(args.faults).profile(args.profile).first_seed(args.seed);
        test = args.setup.iter().fold(test, Exec::setup);
        test = args.rounds.into_iter().fold(test, Exec::rounds);
        test = args.max_states.into_iter().fold(test, Exec::max_states);
        test = args.jobs.into_iter().fold(test, Exec::jobs);
        test = args.timeout.into_iter().fold(test, Exec::timeout);
        test = args.accept.ids.iter().fold(test, Exec::accept);
        if args.keep_going {
            test = test.keep_going();
        }
        args.report.prepare()?;
        let report = test.run_with(observer("exec", false));
        args.report.emit(&report)
    }

    /// Replays the file if it is that of a traced program.
    pub(crate) fn replay(file: &Path, output: &ReportArgs) -> Option<Outcome> {
        ExecReplay::detect(file).then(|| {
            let replay = ExecReplay::load(file).map_err(|it| unreadable(file, &it))?;
            output.prepare()?;
            for (flag, command) in replay.commands() {
                let label = if flag == "--run" { "--run, as it was recorded" } else { flag };
                remark(Style::new().bold(), label, command);
            }
            let report = Exec::replay(replay).run_with(observer("exec", false));
            output.emit(&report)
        })
    }
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
mod system {
    use std::env::consts::{ARCH, OS};
    use std::path::Path;

    use super::ExecArgs;
    use crate::output::{Outcome, ReportArgs};

    pub(crate) fn exec(_: &ExecArgs) -> Outcome {
        Err(format!(
            "`wreckon exec` traces programs with ptrace and seccomp, and needs Linux on x86-64. \
             This is {OS} on {ARCH}"
        ))
    }

    pub(crate) fn replay(_: &Path, _: &ReportArgs) -> Option<Outcome> {
        None
    }
}
