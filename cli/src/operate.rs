//! `inspect`, `verify`, `salvage` and `backup`: the engine's files, for operators.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};
use wreckon::examine::{self, Keep, LogSummary, Report, Salvage};
use wreckon::vfs::Fs;
use wreckon::{Damage, Error, FORMAT_VERSION, Kind};

use crate::output::{JsonArg, Outcome, Status, about};

/// How many damaged places the terminal gets. The JSON has more.
const LINES_MAX: usize = 20;

#[derive(Debug, Args)]
pub(crate) struct PathArgs {
    /// A log's file or directory, or a database's main file
    path: PathBuf,
    #[command(flatten)]
    json: JsonArg,
}

#[derive(Debug, Args)]
pub(crate) struct SalvageArgs {
    #[command(flatten)]
    source: PathArgs,
    /// Where to make the copy, which must not exist
    out: PathBuf,
    /// Copy a log's intact records from after the damage too, closing up the gaps
    #[arg(long)]
    past_damage: bool,
}

#[derive(Debug, Args)]
pub(crate) struct BackupArgs {
    #[command(flatten)]
    source: PathArgs,
    /// Where to make the copy, which must not exist
    out: PathBuf,
}

pub(crate) fn backup(args: &BackupArgs) -> Outcome {
    args.source.run(Some(&args.out), |fs| {
        let kind = match examine::backup(fs, &args.source.path, &args.out) {
            Err(Error::Corrupt { path, offset, damage, .. }) => {
                let advice = "damaged: no copy was made; `wreckon salvage` copies what is intact";
                return Ok(describe_refusal(&path, offset, damage, advice));
            }
            kind => kind?,
        };
        Ok(Account {
            lines: vec![format!("copied the {kind} to {}", shown(&args.out))],
            json: json!({ "kind": kind.to_string(), "backup": { "out": args.out.to_string_lossy() } }),
            damaged: false,
        })
    })
}

pub(crate) fn inspect(args: &PathArgs) -> Outcome {
    args.run(None, |fs| Ok(describe(&examine::inspect(fs, &args.path)?, false)))
}

pub(crate) fn verify(args: &PathArgs) -> Outcome {
    args.run(None, |fs| Ok(describe(&examine::verify(fs, &args.path)?, true)))
}

pub(crate) fn salvage(args: &SalvageArgs) -> Outcome {
    let keep = if args.past_damage { Keep::Everything } else { Keep::Prefix };
    args.source.run(Some(&args.out), |fs| {
        let salvage = examine::salvage(fs, &args.source.path, &args.out, keep)?;
        Ok(describe_salvage(&salvage, &args.out))
    })
}

/// What a command has to say, in both forms.
struct Account {
    lines: Vec<String>,
    json: Value,
    damaged: bool,
}

impl PathArgs {
    fn run(&self, out: Option<&Path>, work: impl FnOnce(&Fs) -> Result<Account, Error>) -> Outcome {
        // Opening a pipe would wait for its writer.
        if self.path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
            return Err(about(&self.path, "neither a file nor a directory"));
        }
        if let Some(file) = self.json.file()
            && [Some(&*self.path), out].into_iter().flatten().any(|store| is_part_of(file, store))
        {
            return Err(about(file, "the report would be written over the data"));
        }
        self.json.prepare()?;
        let Account { lines, mut json, damaged } = match work(&Fs::os()) {
            Ok(account) => account,
            Err(Error::Corrupt { path, offset, damage, .. }) => {
                describe_refusal(&path, offset, damage, "damaged: nothing can be read")
            }
            Err(Error::Foreign { path, .. })
                if path.with_file_name("head").is_file()
                    && path.extension().is_some_and(|it| it == "wal") =>
            {
                return Err(about(&path, "this is one segment of a log: give its directory"));
            }
            Err(error) => return Err(error.to_string()),
        };
        json["version"] = 1.into();
        json["path"] = self.path.to_string_lossy().into();
        json["verdict"] = if damaged { "damaged" } else { "intact" }.into();
        let status = if damaged { Status::Violation } else { Status::Pass };
        self.json.emit(&lines.join("\n"), || format!("{json:#}\n"), status)
    }
}

/// Whether `file` is the log or database at `store`, its WAL, or in its directory of segments.
fn is_part_of(file: &Path, store: &Path) -> bool {
    let resolve = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let mut wal = store.as_os_str().to_owned();
    wal.push("-wal");
    let parts = [store, wal.as_ref()].map(resolve);
    resolve(file).is_some_and(|file| parts.iter().flatten().any(|part| file.starts_with(part)))
}

/// A path, with nothing in it that a terminal would act on.
fn shown(path: &Path) -> String {
    let quoted = path.to_string_lossy();
    if quoted.contains(char::is_control) {
        quoted.escape_debug().to_string()
    } else {
        quoted.into()
    }
}

fn row(label: &str, value: impl std::fmt::Display) -> String {
    format!("{label:<10}{value}")
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn finding_line(path: &Path, offset: u64, damage: Damage) -> String {
    row("damage", format_args!("{} at byte {offset}: {damage}", shown(path)))
}

fn finding_json(path: &Path, offset: u64, damage: Damage) -> Value {
    json!({ "path": path.to_string_lossy(), "offset": offset, "cause": damage.to_string() })
}

/// Damage that stopped a command.
fn describe_refusal(path: &Path, offset: u64, damage: Damage, outcome: &str) -> Account {
    Account {
        lines: vec![finding_line(path, offset, damage), outcome.into()],
        json: json!({ "damage": [finding_json(path, offset, damage)], "damage_count": 1 }),
        damaged: true,
    }
}

fn describe(report: &Report, pages_read: bool) -> Account {
    let (id, count) = (format!("{:016x}", report.id), report.damage_count);
    let kind = format!("{}, format {FORMAT_VERSION}, id {id}", report.kind);
    let mut lines = vec![row("kind", kind)];
    let damage = report.damage.iter().map(|it| finding_json(&it.path, it.offset, it.damage));
    let mut json = json!({
        "kind": report.kind.to_string(),
        "format": FORMAT_VERSION,
        "id": id,
        "damage_count": count,
        "damage": damage.collect::<Value>(),
    });
    if let Some(pages) = report.pages {
        lines.push(row("pages", format_args!("{} of {} bytes", pages.page_count, pages.page_size)));
        lines.push(row("WAL", counted(pages.commits_in_wal, "commit") + " to checkpoint"));
        json["pages"] = json!({
            "size": pages.page_size,
            "count": pages.page_count,
            "commits_in_wal": pages.commits_in_wal,
            "verified": pages_read,
        });
    }
    if let Some(log) = &report.log {
        json["log"] = describe_log(log, &mut lines);
    }
    let listed = report.damage.iter().take(LINES_MAX);
    lines.extend(listed.map(|found| finding_line(&found.path, found.offset, found.damage)));
    lines.push(match count {
        0 if report.pages.is_some() && !pages_read => {
            "no damage in the headers or the WAL; `wreckon verify` reads the pages too".to_owned()
        }
        0 => "intact".to_owned(),
        _ if report.damage.len() > LINES_MAX => {
            format!("damaged in {count} places, of which these are the first {LINES_MAX}")
        }
        _ => format!("damaged in {}", counted(count, "place")),
    });
    Account { lines, json, damaged: count > 0 }
}

fn describe_log(log: &LogSummary, lines: &mut Vec<String>) -> Value {
    let found = log.recovery;
    lines.extend(log.segment_size.map(|size| row("segments", format_args!("{size} bytes each"))));
    lines.push(row(
        "records",
        format_args!("{}, from LSN {} to {}", found.records, found.start, found.end),
    ));
    lines.push(row("closed", if found.closed_cleanly { "cleanly" } else { "not cleanly" }));
    if found.cut_tail() {
        let bytes = counted(found.bytes_cut, "byte");
        lines.push(row("torn tail", bytes + " of an unfinished write, which opening cuts"));
    }
    if !log.both_markers_valid {
        lines.push(row("note", "one of two head markers is invalid; the next writer replaces it"));
    }
    json!({
        "segment_size": log.segment_size,
        "records": found.records,
        "start": found.start.0,
        "end": found.end.0,
        "closed_cleanly": found.closed_cleanly,
        "bytes_unvouched": found.bytes_unvouched,
        "bytes_cut": found.bytes_cut,
        "both_markers_valid": log.both_markers_valid,
    })
}

fn describe_salvage(salvage: &Salvage, out: &Path) -> Account {
    let Salvage { copied, left, zeroed, .. } = *salvage;
    let mut account = describe(&salvage.source, true);
    let (item, stranded, hint) = match salvage.source.kind {
        Kind::Database => ("page", "intact commit", ""),
        _ => ("record", "intact record", "; --past-damage takes them too"),
    };
    if left > 0 {
        account.lines.push(format!("left {} after the damage{hint}", counted(left, stranded)));
    }
    if zeroed > 0 {
        account.lines.push(format!("put zeros in place of {}", counted(zeroed, "damaged page")));
    }
    account.lines.push(format!("copied {} to {}", counted(copied, item), shown(out)));
    account.json["salvage"] =
        json!({ "out": out.to_string_lossy(), "copied": copied, "left": left, "zeroed": zeroed });
    account
}
