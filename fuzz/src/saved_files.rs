//! The targets for the files that a search saves: reports, and the replay files of `exec`.

use wreckon_sim::Report;

use super::within_memory;

/// Parses a report. One that parses must show in every form, and its JSON must parse again.
pub fn parse_report(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let mut parsed = None;
    within_memory(8192 + 256 * text.len() as u64, || parsed = Report::from_json(&text).ok());
    let Some(report) = parsed else { return };
    let again = Report::from_json(&report.to_json()).expect("it was just printed");
    assert_eq!((again.verdict, again.violations.len()), (report.verdict, report.violations.len()));
    let _ = Report::merge([again]);
    for page in [report.to_html(), report.to_junit()] {
        assert!(!page.contains("<script"), "text has become markup");
    }
    assert!(!report.to_string().contains('\x1b'), "text has become a command to the terminal");
}

/// `text` with the checksums of its recorded lines made right, and with commands of our own.
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
fn resealed(text: &str) -> String {
    use std::fmt::Write;

    const COMMANDS: &str = r#"{"run":"true","check":"true","timeout":{"secs":30,"nanos":0}}"#;
    let (mut resealed, mut sum) = (format!("wreckon exec replay 2\n{COMMANDS}\n"), 0);
    let (recordings, history) = text.split_at(text.find("wreckon replay").unwrap_or(text.len()));
    for line in recordings.lines().filter_map(|line| line.get(9..).filter(|it| it.starts_with('{')))
    {
        sum = crc32c::crc32c_append(sum, line.trim_ascii_end().as_bytes());
        let _ = writeln!(resealed, "{sum:08x} {line}");
    }
    resealed + history
}

/// Parses the replay file of a traced program, and plays its recordings into a crash image. The
/// file's own commands are never run. Ours accept any image, so no replay may find a violation,
/// unless the file itself says that the program failed.
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
pub fn parse_exec_replay(bytes: &[u8]) {
    use wreckon_sim::Invariant;
    use wreckon_sim::exec::{Exec, ExecReplay};

    let text = String::from_utf8_lossy(bytes);
    within_memory((1 << 16) + 256 * text.len() as u64, || drop(text.parse::<ExecReplay>()));
    let Ok(replay) = resealed(&text).parse::<ExecReplay>() else { return };
    let report = Exec::replay(replay).jobs(1).run();
    assert!(report.violations.iter().all(|it| it.invariant != Invariant::Check), "{report}");
}
