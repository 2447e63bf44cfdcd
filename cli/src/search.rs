//! The commands that search the simulated disk, and those that work on what a search saved.

use std::io::Read;
use std::path::Path;

use wreckon_sim::zoo::Scores;
use wreckon_sim::{CrashTest, Replay, Report, subjects};

use crate::args::{AuditArgs, MergeArgs, ReplayArgs, RunArgs, ShrinkArgs, ZooArgs};
use crate::catalog;
use crate::output::{Outcome, about, unreadable};
use crate::progress::observer;

/// How many seeds a subject gets unless told otherwise.
const RUN_SEEDS: u64 = 2000;
const ZOO_SEEDS: u64 = 1000;
const AUDIT_SEEDS: u64 = 5000;
const EXHAUSTIVE_STEPS: u32 = 3;
/// The largest fuzzer input, in bytes.
const INPUT_MAX: u64 = 1 << 20;

fn configure(test: CrashTest, args: &RunArgs, subjects: u32) -> CrashTest {
    let default = (args.time.is_none() && !args.exhaustive).then_some(RUN_SEEDS);
    let mut test = args.disk.apply(args.seeds.apply(test, default));
    if args.exhaustive {
        test = test.exhaustive().steps(EXHAUSTIVE_STEPS);
    }
    if args.keep_going {
        test = test.keep_going();
    }
    if args.no_shrink {
        test = test.unshrunk();
    }
    test = args.time.into_iter().fold(test, |test, time| test.time(time / subjects));
    test = args.accept.ids.iter().fold(test, CrashTest::accept);
    test = args.shard.into_iter().fold(test, CrashTest::shard);
    test = args.max_states.into_iter().fold(test, CrashTest::max_states);
    test = args.steps.into_iter().fold(test, CrashTest::steps);
    test = args.images.into_iter().fold(test, CrashTest::images);
    args.rounds.into_iter().fold(test, CrashTest::rounds)
}

pub(crate) fn run(args: &RunArgs) -> Outcome {
    let mut tests = Vec::<CrashTest>::new();
    for name in &args.subjects {
        if tests.iter().all(|test| test.name() != name) {
            tests.push(catalog::find(name)?);
        }
    }
    let json = args.report.json.file().and_then(Path::to_str);
    if let Some(name) = json.filter(|name| catalog::find(name).is_ok()) {
        return Err(format!(
            "`--json {name}` names a subject: write `{name} --json -`, or `--json ./{name}`"
        ));
    }
    if tests.is_empty() {
        tests = subjects::all();
    }
    args.report.prepare()?;
    let save_to = args.save.prepare()?;
    let subjects = u32::try_from(tests.len()).unwrap_or(u32::MAX);
    let reports = tests.into_iter().map(|test| {
        let test = configure(test, args, subjects).save_to(&save_to);
        test.run_with(observer(test.name(), args.keep_going))
    });
    args.report.emit(&reports.reduce(Report::and).ok_or("there is no subject to run")?)
}

pub(crate) fn replay(args: &ReplayArgs) -> Outcome {
    let replay = Replay::load(&args.file).map_err(|error| unreadable(&args.file, &error))?;
    let test = catalog::find(replay.subject()).map_err(|_| {
        let hint = "is no subject of this command. If it is a test of yours, run `cargo test` with \
                    WRECKON_REPLAY set to this file";
        about(&args.file, format_args!("{:?} {hint}", replay.subject()))
    })?;
    args.report.prepare()?;
    args.report.emit(&test.replay(&replay))
}

pub(crate) fn shrink(args: &ShrinkArgs) -> Outcome {
    let test = args.disk.apply(catalog::find(&args.subject)?).save_to(args.save.prepare()?);
    let mut bytes = Vec::new();
    std::fs::File::open(&args.input)
        .and_then(|file| file.take(INPUT_MAX + 1).read_to_end(&mut bytes))
        .map_err(|error| about(&args.input, error))?;
    if bytes.len() as u64 > INPUT_MAX {
        return Err(about(&args.input, "it is over 1 MiB, the limit for a fuzzer's input"));
    }
    args.report.prepare()?;
    args.report.emit(&test.run_bytes(&bytes))
}

pub(crate) fn zoo(args: &ZooArgs) -> Outcome {
    args.json.prepare()?;
    let scores = Scores::measure(|test| {
        let test = args.seeds.apply(test, Some(ZOO_SEEDS)).profile(args.profile);
        test.run_with(observer(test.name(), false))
    });
    args.json.emit(&scores, || scores.to_json(), scores.verdict.into())
}

pub(crate) fn audit(args: &AuditArgs) -> Outcome {
    let test = args.disk.apply(args.seeds.apply(catalog::find(&args.subject)?, Some(AUDIT_SEEDS)));
    args.json.prepare()?;
    let audit = test.audit_with(observer(test.name(), false));
    args.json.emit(&audit, || audit.to_json(), audit.verdict.into())
}

pub(crate) fn merge(args: &MergeArgs) -> Outcome {
    let reports = args.reports.iter().map(|path| Report::load(path).map_err(|it| about(path, it)));
    let merged =
        Report::merge(reports.collect::<Outcome<Vec<_>>>()?).map_err(|it| it.to_string())?;
    args.report.prepare()?;
    args.report.emit(&merged)
}
