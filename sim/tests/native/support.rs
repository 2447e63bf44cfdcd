//! What the tests share.

use std::fs::{self, File};
use std::io::{self, ErrorKind};

use wreckon_sim::{CrashTest, Report, Result, Verdict, Violation};

pub(crate) fn sync_dir() -> io::Result<()> {
    File::open(".")?.sync_all()
}

/// The contents of a file, which are empty if it is missing.
pub(crate) fn read_or_empty(path: &str) -> io::Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        result => result,
    }
}

/// A native test of a few seeds, whose workload runs `body`, and whose check accepts anything.
#[track_caller]
pub(crate) fn running(body: impl Fn() -> Result + Send + Sync + 'static) -> CrashTest {
    let workload = move |run: &wreckon_sim::Run<()>| {
        fs::write("started", "yes")?;
        body()?;
        run.ack(());
        Ok(())
    };
    CrashTest::new(workload, |_| Ok(())).native().seeds(10).images(1)
}

#[track_caller]
pub(crate) fn passes(report: &Report) -> &Report {
    assert_eq!(report.verdict, Verdict::Pass, "{report}");
    report
}

#[track_caller]
pub(crate) fn violation(report: &Report) -> &Violation {
    assert_eq!(report.verdict, Verdict::Violation, "{report}");
    &report.violations[0]
}

/// Why the report is inconclusive.
#[track_caller]
pub(crate) fn reason(report: &Report) -> &str {
    assert_eq!(report.verdict, Verdict::Inconclusive, "{report}");
    report.reason.as_deref().unwrap()
}

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// The file and line of the statement in this test's source that ends with the comment `// MARK`.
macro_rules! line_of {
    ($file:literal, $mark:literal) => {{
        let marked = |line: &str| line.ends_with(concat!("// ", $mark));
        format!("{}:{}", $file, 1 + include_str!($file).lines().position(marked).unwrap())
    }};
}
pub(crate) use line_of;
