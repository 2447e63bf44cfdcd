//! The command line's grammar.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use wreckon_sim::report::Shard;
use wreckon_sim::{CrashTest, DiskSettings, Faults, Profile, Seed};

use crate::exec::{self, ExecArgs};
use crate::operate::{BackupArgs, PathArgs, SalvageArgs};
use crate::output::{AcceptArg, JsonArg, ReportArgs, SaveArg};
use crate::units;

const EXAMPLES: &str = "\
Examples:
  wreckon run                              crash-test Wreckon's own pager, log and batch log
  wreckon run zoo/fsync-retry --html r.html   see a failure, shrunk and explained
  wreckon zoo                              score the search on 25 known bugs

Exit status: 0 pass, 1 violation or damage found, 2 bad usage or a failed control run,
3 inconclusive.";

/// Finds the crash that loses your data, and names the line to fix.
#[derive(Debug, Parser)]
#[command(name = "wreckon", version, after_help = EXAMPLES, arg_required_else_help = true)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Crash-test subjects on the simulated disk
    #[command(after_help = "Examples:
  wreckon run pager --seeds 100_000
  wreckon run --time 5m --faults kill,drop,tear --profile ext4
  wreckon run zoo/write-through --seed 7
  wreckon run --seeds 1m --shard 2/8 --json shard-2.json")]
    Run(RunArgs),
    /// Crash-test an unmodified program, by tracing it
    #[command(after_help = exec::HELP)]
    Exec(ExecArgs),
    /// Run a saved failure again. One from `exec` runs the commands that it holds
    #[command(after_help = "Example:\n  wreckon replay wreckon-failures/zoo-fsync-retry-0.replay")]
    Replay(ReplayArgs),
    /// Turn a fuzzer's crash input into a shrunk replay file
    #[command(
        after_help = "Example:\n  wreckon shrink pager fuzz/artifacts/schedule_pager/crash-1f0c"
    )]
    Shrink(ShrinkArgs),
    /// Score the search on known-broken protocols and their fixed twins
    #[command(after_help = "Example:\n  wreckon zoo --seeds 10_000")]
    Zoo(ZooArgs),
    /// Take out each sync in turn, to see whether the search notices
    #[command(after_help = "Example:\n  wreckon audit pager")]
    Audit(AuditArgs),
    /// Join the JSON reports of a search's shards
    #[command(after_help = "Example:\n  wreckon merge shard-*.json --html report.html")]
    Merge(MergeArgs),
    /// Describe a log or a database, without changing it
    #[command(after_help = "Example:\n  wreckon inspect app.db")]
    Inspect(PathArgs),
    /// Check every record and page of a log or a database, without changing it
    #[command(after_help = "Example:\n  wreckon verify app.db --json -")]
    Verify(PathArgs),
    /// Copy what is provably intact in a damaged log or database to a new path
    #[command(after_help = "Example:\n  wreckon salvage app.db rescued.db")]
    Salvage(SalvageArgs),
    /// Copy a log or database that no writer has open, verifying all of it
    #[command(after_help = "Example:\n  wreckon backup app.db copy.db")]
    Backup(BackupArgs),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  wreckon completions bash > wreckon.bash")]
    Completions { shell: clap_complete::Shell },
}

/// Which seeds to run, and on how many threads.
#[derive(Debug, Args)]
pub(crate) struct SeedArgs {
    /// Run this seed alone or, if more are asked for, start at it [decimal or 0x hex]
    #[arg(long, value_name = "S")]
    seed: Option<Seed>,
    /// How many seeds to run for each subject [such as 5000, 100k or 2m]
    #[arg(long, value_name = "N", value_parser = units::count)]
    seeds: Option<u64>,
    /// How many threads to search on [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = units::jobs)]
    jobs: Option<usize>,
}

impl SeedArgs {
    /// `default` is the number of seeds if neither they nor anything else limits the search.
    pub(crate) fn apply(&self, mut test: CrashTest, default: Option<u64>) -> CrashTest {
        if let Some(seeds) = self.seeds.or(default.map(|many| self.seed.map_or(many, |_| 1))) {
            test = test.seeds(seeds);
        }
        if let Some(jobs) = self.jobs {
            test = test.jobs(jobs);
        }
        test.first_seed(self.seed.unwrap_or_default())
    }
}

/// What goes wrong, and on what.
#[derive(Debug, Args)]
pub(crate) struct DiskArgs {
    /// The faults to inject, from kill, drop, tear, fsync, flip, eio, enospc, short, shred,
    /// misdirect and lie [default: those that the subject claims to survive]
    #[arg(long, value_name = "A,B,C")]
    pub(crate) faults: Option<Faults>,
    /// The file system to imitate: posix, ext4, xfs or btrfs
    #[arg(long, value_name = "NAME", default_value_t)]
    pub(crate) profile: Profile,
    /// The bytes that a power loss writes whole or not at all. With 1, it tears anywhere [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = units::sector_size)]
    sector_size: Option<DiskSettings>,
}

impl DiskArgs {
    pub(crate) fn apply(&self, test: CrashTest) -> CrashTest {
        let test = self.sector_size.into_iter().fold(test, CrashTest::disk).profile(self.profile);
        if let Some(faults) = self.faults { test.faults(faults) } else { test }
    }
}

#[derive(Debug, Args)]
pub(crate) struct RunArgs {
    /// pager, log, batch, zoo/NAME or zoo/NAME+fixed [default: pager log batch]
    #[arg(value_name = "SUBJECT")]
    pub(crate) subjects: Vec<String>,
    #[command(flatten)]
    pub(crate) seeds: SeedArgs,
    /// Stop after this long in all [such as 90s, 5m or 8h]
    #[arg(long, value_parser = units::duration)]
    pub(crate) time: Option<Duration>,
    /// Run only every Nth seed, starting with the Ith
    #[arg(long, value_name = "I/N")]
    pub(crate) shard: Option<Shard>,
    /// Check every crash point and image of each seed's workload [of 3 steps, unless --steps]
    #[arg(long)]
    pub(crate) exhaustive: bool,
    /// Give up an exhaustive search of one seed after this many crash states [default: 1m]
    #[arg(long, value_name = "N", value_parser = units::count, requires = "exhaustive")]
    pub(crate) max_states: Option<u64>,
    /// The most operations in a round [default: 16]
    #[arg(long, value_name = "N", value_parser = units::steps)]
    pub(crate) steps: Option<u32>,
    /// The most rounds of workload in a history [default: 3]
    #[arg(long, value_name = "N", value_parser = units::rounds)]
    pub(crate) rounds: Option<u32>,
    /// How many crash images are taken from each round [default: 3, and more from a long one]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) images: Option<u32>,
    /// Go on after a violation, and save one for each distinct cause
    #[arg(long)]
    pub(crate) keep_going: bool,
    #[command(flatten)]
    pub(crate) accept: AcceptArg,
    /// Report a failure as it was found, without shrinking or experiments
    #[arg(long)]
    pub(crate) no_shrink: bool,
    #[command(flatten)]
    pub(crate) disk: DiskArgs,
    #[command(flatten)]
    pub(crate) save: SaveArg,
    #[command(flatten)]
    pub(crate) report: ReportArgs,
}

#[derive(Debug, Args)]
pub(crate) struct ReplayArgs {
    /// The replay file
    pub(crate) file: PathBuf,
    #[command(flatten)]
    pub(crate) report: ReportArgs,
}

#[derive(Debug, Args)]
pub(crate) struct ShrinkArgs {
    /// The subject that was being fuzzed
    pub(crate) subject: String,
    /// The fuzzer's input
    pub(crate) input: PathBuf,
    #[command(flatten)]
    pub(crate) disk: DiskArgs,
    #[command(flatten)]
    pub(crate) save: SaveArg,
    #[command(flatten)]
    pub(crate) report: ReportArgs,
}

#[derive(Debug, Args)]
pub(crate) struct ZooArgs {
    #[command(flatten)]
    pub(crate) seeds: SeedArgs,
    /// The file system to imitate. Some specimens are sound on the real ones
    #[arg(long, value_name = "NAME", default_value_t)]
    pub(crate) profile: Profile,
    #[command(flatten)]
    pub(crate) json: JsonArg,
}

#[derive(Debug, Args)]
pub(crate) struct AuditArgs {
    /// pager, log, batch or zoo/NAME+fixed
    pub(crate) subject: String,
    #[command(flatten)]
    pub(crate) seeds: SeedArgs,
    #[command(flatten)]
    pub(crate) disk: DiskArgs,
    #[command(flatten)]
    pub(crate) json: JsonArg,
}

#[derive(Debug, Args)]
pub(crate) struct MergeArgs {
    /// The shards' JSON reports
    #[arg(value_name = "REPORT.json", required = true)]
    pub(crate) reports: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) report: ReportArgs,
}
