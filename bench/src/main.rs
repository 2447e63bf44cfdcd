//! Measures Wreckon beside its peers and beside the machine's limit, interleaved in one run.
//!
//! `cargo run --release -p wreckon-bench -- [KEY]... [--json FILE]`. See docs/speed.md.

mod chart;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod exec;
mod log;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod native;
mod pager;
mod race;
mod scaling;
mod simulator;

use std::path::PathBuf;

use clap::Parser;

use race::{Basis, Key, Result};

const KEYS: &[Key] = &[
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("native-states", "states/s", "a bare fork", Basis::Peer, native::states),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("native-idle", "s/s", "real time", Basis::Peer, native::idle),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("exec-states", "states/s", "the check alone", Basis::Peer, exec::states),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("exec-large", "states/s", "no further files", Basis::Peer, exec::large),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("exec-trace", "writes/s", "strace -f", Basis::Peer, exec::trace),
    Key::new("sim-round", "rounds/s", "turmoil-fs", Basis::Peer, simulator::round),
    Key::new("sim-fork", "rounds/s", "a 1 MiB disk", Basis::Peer, simulator::fork),
    Key::new("sim-states", "states/s", "real files", Basis::Peer, simulator::states),
    Key::new("sim-jobs", "states/s", "one job", Basis::Peer, simulator::jobs),
    Key::new("commit-1", "commits/s", "the limit", Basis::Limit, log::commit_one),
    Key::new("commit-8", "commits/s", "okaywal", Basis::Peer, log::commit_eight),
    Key::new("append", "MB/s", "okaywal", Basis::Peer, log::append),
    Key::new("recover", "MB/s", "okaywal", Basis::Peer, log::recover),
    Key::new("reopen", "opens/s", "a log of 10 MiB", Basis::Peer, log::reopen),
    Key::new("log-get", "reads/s", "pread", Basis::Peer, log::get),
    Key::new("pager-commit", "commits/s", "SQLite", Basis::Peer, pager::commit),
    Key::new("pager-commit-full", "commits/s", "SQLite", Basis::Peer, pager::commit_full),
    Key::new("pager-stall", "1/s", "SQLite", Basis::Peer, pager::stall),
    Key::new("pager-read", "reads/s", "SQLite", Basis::Peer, pager::read),
];

/// Measures Wreckon beside its peers.
#[derive(Debug, Parser)]
struct Args {
    /// The workloads to measure [default: all]
    #[arg(value_parser = KEYS.iter().map(|key| key.name).collect::<Vec<_>>())]
    keys: Vec<String>,
    /// Measure how searches scale and how long commits stall, instead
    #[arg(long, conflicts_with_all = ["keys", "json", "chart"])]
    scaling: bool,
    /// Write the figures to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw the ratios in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Where to put the files. It should be on a real disk [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Run one round of one side of a native key, and print its rate
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    #[arg(long, hide = true)]
    native_side: Option<native::Side>,
    /// Run one row of `--scaling` for real processes, and print its figures
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    #[arg(long, hide = true)]
    scaling_row: Option<usize>,
}

fn main() -> Result {
    let args = Args::parse();
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    if let Some(side) = args.native_side {
        return native::run_side(side);
    }
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    if let Some(row) = args.scaling_row {
        return scaling::run_row(row, &args.dir.unwrap_or_default());
    }
    for path in args.json.iter().chain(&args.chart) {
        let probe = std::fs::File::options().append(true).create(true).open(path);
        probe.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let root = std::path::absolute(args.dir.unwrap_or_else(std::env::temp_dir))?;
    if args.scaling {
        scaling::simulator()?;
        #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
        scaling::supervised(tempfile::tempdir_in(&root)?.path())?;
        return pager::stalls(tempfile::tempdir_in(root)?.path());
    }
    println!(
        "{:18}{:>9}{:>9}{:>9}  {:10}{:>9}{:>7}  against",
        "key", "ours", "peer", "limit", "unit", "of limit", "ratio"
    );
    let mut results = Vec::new();
    for key in
        KEYS.iter().filter(|key| args.keys.is_empty() || args.keys.iter().any(|it| it == key.name))
    {
        let figures = key.measure(tempfile::tempdir_in(&root)?.path())?;
        let limit = figures.limit.map_or("-".to_owned(), |limit| format!("{limit:.0}"));
        let of_limit = figures.of_limit.map_or("-".to_owned(), |ratio| format!("{ratio:.2}"));
        println!(
            "{:18}{:>9.0}{:>9.0}{limit:>9}  {:10}{of_limit:>9}{:>7.2}  {}",
            key.name, figures.ours, figures.peer, key.unit, figures.ratio, key.against,
        );
        results.push((key, figures));
    }
    if let Some(path) = args.json {
        let entries = results.iter().map(|(key, it)| {
            let figures = serde_json::json!({
                "ours": it.ours, "peer": it.peer, "limit": it.limit,
                "ratio": it.ratio, "of_limit": it.of_limit,
            });
            (key.name.to_owned(), figures)
        });
        std::fs::write(path, format!("{:#}\n", serde_json::Value::Object(entries.collect())))?;
    }
    if let Some(path) = args.chart {
        std::fs::write(path, chart::draw(&results))?;
    }
    Ok(())
}
