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
    Key::new("native-states", "states/s", "a bare fork", Basis::Peer, 0.4, native::states),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("exec-states", "states/s", "the check alone", Basis::Peer, 0.7, exec::states),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("exec-large", "states/s", "no further files", Basis::Peer, 0.5, exec::large),
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    Key::new("exec-trace", "writes/s", "strace -f", Basis::Peer, 1.5, exec::trace),
    Key::new("sim-round", "rounds/s", "turmoil-fs", Basis::Peer, 2.0, simulator::round),
    Key::new("sim-fork", "rounds/s", "a 1 MiB disk", Basis::Peer, 0.8, simulator::fork),
    Key::new("sim-states", "states/s", "real files", Basis::Peer, 20.0, simulator::states),
    Key::new("sim-jobs", "states/s", "one job", Basis::Peer, 1.8, simulator::jobs),
    Key::new("commit-1", "commits/s", "the limit", Basis::Limit, 0.95, log::commit_one),
    Key::new("commit-8", "commits/s", "okaywal", Basis::Peer, 1.5, log::commit_eight),
    Key::new("append", "MB/s", "okaywal", Basis::Peer, 1.7, log::append),
    Key::new("recover", "MB/s", "okaywal", Basis::Peer, 4.0, log::recover),
    Key::new("reopen", "opens/s", "a log of 10 MiB", Basis::Peer, 0.5, log::reopen),
    Key::new("log-get", "reads/s", "pread", Basis::Peer, 0.5, log::get),
    Key::new("pager-commit", "commits/s", "SQLite", Basis::Peer, 1.25, pager::commit),
    Key::new("pager-commit-full", "commits/s", "SQLite", Basis::Peer, 1.2, pager::commit_full),
    Key::new("pager-stall", "1/s", "SQLite", Basis::Peer, 4.0, pager::stall),
    Key::new("pager-read", "reads/s", "SQLite", Basis::Peer, 3.0, pager::read),
];

/// Measures Wreckon beside its peers.
#[derive(Debug, Parser)]
struct Args {
    /// The workloads to measure [default: all]
    #[arg(value_parser = KEYS.iter().map(|key| key.name).collect::<Vec<_>>())]
    keys: Vec<String>,
    /// Measure how the simulator scales and how long commits stall, instead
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
    /// Run one round of one side of `native-states`, and print its rate
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    #[arg(long, hide = true)]
    native_side: Option<native::Side>,
}

fn main() -> Result {
    let args = Args::parse();
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    if let Some(side) = args.native_side {
        return native::run_side(side);
    }
    for path in args.json.iter().chain(&args.chart) {
        let probe = std::fs::File::options().append(true).create(true).open(path);
        probe.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let root = std::path::absolute(args.dir.unwrap_or_else(std::env::temp_dir))?;
    if args.scaling {
        scaling::simulator()?;
        return pager::stalls(tempfile::tempdir_in(root)?.path());
    }
    println!(
        "{:13}{:>11}{:>11}{:>11}  {:10}{:>7}  target",
        "key", "ours", "peer", "limit", "unit", "ratio"
    );
    let mut results = Vec::new();
    for key in
        KEYS.iter().filter(|key| args.keys.is_empty() || args.keys.iter().any(|it| it == key.name))
    {
        let figures = key.measure(tempfile::tempdir_in(&root)?.path())?;
        let limit = figures.limit.map_or("-".to_owned(), |limit| format!("{limit:.0}"));
        println!(
            "{:13}{:>11.0}{:>11.0}{limit:>11}  {:10}{:>7.2}  {} x {}{}",
            key.name,
            figures.ours,
            figures.peer,
            key.unit,
            figures.ratio,
            key.target,
            key.against,
            if figures.ratio < key.target { ": MISSED" } else { "" },
        );
        results.push((key, figures));
    }
    if let Some(path) = args.json {
        let entries = results.iter().map(|(key, it)| {
            let figures = serde_json::json!({"ours": it.ours, "peer": it.peer, "limit": it.limit, "ratio": it.ratio});
            (key.name.to_owned(), figures)
        });
        std::fs::write(path, format!("{:#}\n", serde_json::Value::Object(entries.collect())))?;
    }
    if let Some(path) = args.chart {
        std::fs::write(path, chart::draw(&results))?;
    }
    Ok(())
}
