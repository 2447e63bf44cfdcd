//! Where reports go: standard output, JSON, HTML and JUnit files, and the exit status.

use std::fmt::Display;
use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anstyle::{AnsiColor, Style};
use clap::Args;
use wreckon_sim::{ReplayError, Report, Verdict};

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Pass = 0,
    Violation = 1,
    Usage = 2,
    Inconclusive = 3,
}

impl From<Verdict> for Status {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Pass => Self::Pass,
            Verdict::Violation => Self::Violation,
            Verdict::Inconclusive => Self::Inconclusive,
        }
    }
}

/// How a command ends. An error is a message for the user, and exit status 2.
pub(crate) type Outcome<T = Status> = Result<T, String>;

/// Says which file an error is about.
pub(crate) fn about(path: &Path, error: impl Display) -> String {
    format!("{}: {error}", path.display())
}

/// Says why the replay file at `path` could not be loaded.
pub(crate) fn unreadable(path: &Path, error: &ReplayError) -> String {
    match error {
        ReplayError::Read { .. } => error.to_string(),
        _ => about(path, error),
    }
}

fn write_stream(mut stream: impl Write, text: &str) -> Outcome<()> {
    match stream.write_all(text.as_bytes()).and_then(|()| stream.flush()) {
        // A reader such as `head` has seen enough, and the exit status still tells the verdict.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot print: {error}"))
        }
        _ => Ok(()),
    }
}

/// Writes to standard output.
pub(crate) fn print(text: &str) -> Outcome<()> {
    write_stream(anstream::stdout(), text)
}

/// Writes a line to standard error, with anything that a terminal would act on escaped.
pub(crate) fn remark(style: Style, label: &str, message: &str) {
    let escape = |letter: char| {
        if letter.is_control() && letter != '\n' {
            letter.escape_default().to_string()
        } else {
            letter.to_string()
        }
    };
    let message: String = message.chars().map(escape).collect();
    let _ = write_stream(anstream::stderr(), &format!("{style}{label}:{style:#} {message}\n"));
}

pub(crate) fn complain(message: &str) {
    remark(AnsiColor::Red.on_default().bold(), "error", message);
}

/// `text` with its last line in the colour of `status`. A stream that is no terminal strips it.
fn painted(text: &str, status: Status) -> String {
    let colour = match status {
        Status::Pass => AnsiColor::Green,
        Status::Violation => AnsiColor::Red,
        Status::Usage | Status::Inconclusive => AnsiColor::Yellow,
    };
    let (style, (body, last)) =
        (colour.on_default().bold(), text.split_at(text.rfind('\n').map_or(0, |it| it + 1)));
    format!("{body}{style}{last}{style:#}\n")
}

/// Whether `path` is a file with a zero byte near its start, as logs and databases are.
fn holds_binary_data(path: &Path) -> bool {
    let mut head = Vec::new();
    let read = |file: std::fs::File| file.take(4096).read_to_end(&mut head);
    path.is_file() && std::fs::File::open(path).and_then(read).is_ok() && head.contains(&0)
}

/// Fails now if `path` could not be written later, and leaves it as it was.
fn check_writable(path: &Path) -> Outcome<()> {
    if holds_binary_data(path) {
        return Err(about(path, "the report would be written over binary data"));
    }
    let probe = || match OpenOptions::new().write(true).create_new(true).open(path) {
        Ok(_) => std::fs::remove_file(path),
        // Opening a pipe would wait for its reader, and closing it would end what that reads.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => match path.metadata() {
            Ok(it) if it.is_file() || it.is_dir() => {
                OpenOptions::new().write(true).open(path).map(drop)
            }
            _ => Ok(()),
        },
        Err(error) => Err(error),
    };
    probe().map_err(|error: io::Error| format!("cannot write {}", about(path, error)))
}

fn write_file(path: &Path, text: &str) -> Outcome<()> {
    std::fs::write(path, text).map_err(|error| format!("cannot write {}", about(path, error)))
}

/// The known bugs that are not to fail a search.
#[derive(Debug, Args)]
pub(crate) struct AcceptArg {
    /// Count the violation with this id, and do not fail on it. May be given several times
    #[arg(long = "accept", value_name = "ID", value_delimiter = ',')]
    pub(crate) ids: Vec<String>,
}

#[derive(Debug, Args)]
pub(crate) struct JsonArg {
    /// Write the report as JSON to this file, or with - to standard output
    #[arg(long, value_name = "FILE|-", num_args = 0..=1, default_missing_value = "-")]
    json: Option<PathBuf>,
}

impl JsonArg {
    pub(crate) fn file(&self) -> Option<&Path> {
        self.json.as_deref().filter(|path| *path != Path::new("-"))
    }

    /// Refuses an unwritable path before the work is done.
    pub(crate) fn prepare(&self) -> Outcome<()> {
        self.file().map_or(Ok(()), check_writable)
    }

    /// Prints `text`, on standard error if the JSON takes standard output, and writes the JSON.
    pub(crate) fn emit(
        &self,
        text: &impl Display,
        json: impl FnOnce() -> String,
        status: Status,
    ) -> Outcome {
        let text = painted(&text.to_string(), status);
        if self.json.is_some() && self.file().is_none() {
            write_stream(anstream::stderr(), &text)?;
            write_stream(io::stdout(), &json())?;
        } else {
            let printed = print(&text);
            self.file().map_or(Ok(()), |path| write_file(path, &json())).and(printed)?;
        }
        Ok(status)
    }
}

#[derive(Debug, Args)]
pub(crate) struct SaveArg {
    /// The directory for replay files [default: wreckon-failures]
    #[arg(long, value_name = "DIR")]
    save_to: Option<PathBuf>,
}

impl SaveArg {
    /// The directory. One that was asked for is refused now if it is unwritable. The default is
    /// not, so that a search can be run from anywhere: a report holds what it could not save.
    pub(crate) fn prepare(&self) -> Outcome<PathBuf> {
        let Some(dir) = &self.save_to else { return Ok("wreckon-failures".into()) };
        std::fs::create_dir_all(dir).map_err(|it| format!("cannot write {}", about(dir, it)))?;
        check_writable(&dir.join(format!(".{}", std::process::id()))).map(|()| dir.clone())
    }
}

#[derive(Debug, Args)]
pub(crate) struct ReportArgs {
    #[command(flatten)]
    pub(crate) json: JsonArg,
    /// Write the report as one self-contained page to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the report as JUnit XML, which CI systems display, to this file
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

impl ReportArgs {
    /// Refuses an unwritable path before the work is done.
    pub(crate) fn prepare(&self) -> Outcome<()> {
        self.json.prepare()?;
        self.html.iter().chain(&self.junit).try_for_each(|path| check_writable(path))
    }

    pub(crate) fn emit(&self, report: &Report) -> Outcome {
        let broken_test = report.control_failed && report.violations.is_empty();
        let status = if broken_test { Status::Usage } else { report.verdict.into() };
        let emitted = self.json.emit(report, || report.to_json(), status);
        let html = self.html.as_deref().map_or(Ok(()), |path| write_file(path, &report.to_html()));
        let junit =
            self.junit.as_deref().map_or(Ok(()), |path| write_file(path, &report.to_junit()));
        html.and(junit).and(emitted)
    }
}
