//! The replay file of a traced program: its commands, its recordings, and then an ordinary replay.
//!
//! Each recorded line starts with a checksum of it and of those before it. The commands have none,
//! so that they can be edited. Version 2 only adds to version 1, so one reader takes both.

use std::fmt::Write;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::lines::StreamedLines;
use crate::exec::commands::Commands;
use crate::exec::process::failure::CommandFailure;
use crate::exec::recorder::recording::Recording;
use crate::search::replay::file::Replay;
use crate::search::replay::lines::ReplayError;
use crate::supervisor::files::escaped::BYTES_MAX;
use crate::supervisor::files::steps::{RecordedStep, STEPS_MAX};

const MAGIC: &str = "wreckon exec replay";
const VERSION: u32 = 2;
/// The largest file, and the most memory that its recordings may take, in bytes.
const SIZE_MAX: usize = 4 * BYTES_MAX;
const HEADER_LEN_MAX: usize = 100;
/// Linux takes 128 KiB for each command, and an escape may take six bytes for one.
const COMMANDS_LEN_MAX: usize = 8 << 20;
const HISTORY_LEN_MAX: u64 = 16 << 20;
/// The setup and 100 rounds.
const RECORDINGS_MAX: usize = 101;
/// Eight hex digits and a space.
const CHECKSUM_LEN: usize = 9;

/// A saved failure of a traced program. [`Exec::replay`](crate::exec::Exec::replay) runs it.
///
/// It parses from the text of a replay file.
#[derive(Clone, Debug)]
pub struct ExecReplay {
    pub(in crate::exec) commands: Commands,
    /// By round. That of round 0 builds what `--setup` left.
    pub(crate) recordings: Vec<Arc<Recording>>,
    pub(crate) history: Replay,
    pub(crate) path: Option<PathBuf>,
}

/// A recorded line that is no step.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Marker {
    Recordings(usize),
    End(Option<CommandFailure>),
    /// Ends a recording of the round without its fault. The round's own comes next.
    EndWithoutFault(Option<CommandFailure>),
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("there are only text keys")
}

/// Writes recorded lines, each with the running checksum.
struct RecordingWriter {
    text: String,
    sum: u32,
}

impl RecordingWriter {
    fn line(&mut self, value: &impl Serialize) {
        let line = json(value);
        self.sum = crc32c::crc32c_append(self.sum, line.as_bytes());
        let _ = writeln!(self.text, "{:08x} {line}", self.sum);
    }

    fn recording(
        &mut self,
        title: &str,
        recording: &Recording,
        end: fn(Option<CommandFailure>) -> Marker,
    ) {
        let _ = writeln!(self.text, "\n# {title}");
        recording.steps.iter().for_each(|step| self.line(step));
        self.line(&end(recording.failure.clone()));
    }
}

/// The text of a file, with `history` as an ordinary replay file has it.
pub(crate) fn text(commands: &Commands, recordings: &[Arc<Recording>], history: &str) -> String {
    let text = format!("{MAGIC} {VERSION}\n# Replaying runs these commands.\n{}\n", json(commands));
    let mut writer = RecordingWriter { text, sum: 0 };
    writer.line(&Marker::Recordings(recordings.len()));
    for (round, recording) in recordings.iter().enumerate() {
        if let Some(plain) = &recording.without_fault {
            writer.recording(
                &format!("Round {round} without its fault"),
                plain,
                Marker::EndWithoutFault,
            );
        }
        let title =
            if round == 0 { "What the setup left".into() } else { format!("Round {round}") };
        writer.recording(&title, recording, Marker::End);
    }
    writer.text + "\n" + history
}

/// Reads the first line, and gives the version that it names.
fn header(lines: &mut StreamedLines<'_>) -> Result<String, ReplayError> {
    lines.advance()?;
    let line = String::from_utf8_lossy(&lines.take(HEADER_LEN_MAX)?).into_owned();
    let version = line.strip_prefix(MAGIC).filter(|rest| rest.starts_with([' ', '\t']));
    let version =
        version.ok_or_else(|| lines.damaged("this is not the replay file of a traced program"));
    version.map(|version| version.trim().to_owned())
}

/// Reads the next recorded line, and checks it against the running checksum `sum`.
fn recorded_line(lines: &mut StreamedLines<'_>, sum: &mut u32) -> Result<Vec<u8>, ReplayError> {
    const CHANGED: &str = "this line was changed, or the one before it is missing";
    lines.advance()?;
    // The start is looked at first, since a line may be hundreds of megabytes long.
    let start = lines.take(CHECKSUM_LEN)?;
    let digits = str::from_utf8(&start).ok().and_then(|start| start.strip_suffix(' '));
    let stated = digits
        .and_then(|it| u32::from_str_radix(it, 16).ok())
        .ok_or_else(|| lines.damaged(CHANGED))?;
    let line = lines.rest_of_line(SIZE_MAX)?;
    *sum = crc32c::crc32c_append(*sum, &line);
    if *sum == stated { Ok(line) } else { Err(lines.damaged(CHANGED)) }
}

fn recordings(lines: &mut StreamedLines<'_>) -> Result<Vec<Arc<Recording>>, ReplayError> {
    let mut sum = 0;
    let first = serde_json::from_slice(&recorded_line(lines, &mut sum)?);
    let Ok(Marker::Recordings(count @ 1..=RECORDINGS_MAX)) = first else {
        return Err(lines.damaged("expected the number of recordings"));
    };
    let (mut recordings, mut recording, mut weight) = (Vec::new(), Recording::default(), 0_usize);
    while recordings.len() < count {
        let line = recorded_line(lines, &mut sum)?;
        match serde_json::from_slice(&line) {
            Ok(Marker::End(failure)) => {
                recordings.push(Arc::new(Recording { failure, ..std::mem::take(&mut recording) }));
            }
            Ok(Marker::EndWithoutFault(failure)) => {
                let steps = std::mem::take(&mut recording.steps);
                recording.without_fault =
                    Some(Arc::new(Recording { steps, failure, ..Recording::default() }));
            }
            Ok(Marker::Recordings(_)) => return Err(lines.damaged("expected a step")),
            Err(_) => {
                let step: RecordedStep =
                    serde_json::from_slice(&line).map_err(|it| lines.damaged(it))?;
                weight =
                    weight.saturating_add(step.weight()).saturating_add(size_of::<RecordedStep>());
                recording.steps.push(step);
            }
        }
        if weight > SIZE_MAX || recording.steps.len() > STEPS_MAX {
            return Err(lines.damaged("the recordings are larger than any run can make them"));
        }
    }
    Ok(recordings)
}

impl FromStr for ExecReplay {
    type Err = ReplayError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::read(text.as_bytes(), None)
    }
}

impl ExecReplay {
    fn read(source: impl Read, path: Option<&Path>) -> Result<Self, ReplayError> {
        let path = path.map(Path::to_owned);
        let mut lines = StreamedLines::new(source, path.clone().unwrap_or_default())?;
        let version = header(&mut lines)?;
        if !version.parse().is_ok_and(|version| (1..=VERSION).contains(&version)) {
            return Err(lines.damaged(format_args!(
                "version {version} of the format needs another release of wreckon"
            )));
        }
        lines.advance()?;
        let commands = lines.rest_of_line(COMMANDS_LEN_MAX)?;
        let commands = serde_json::from_str(&String::from_utf8_lossy(&commands))
            .map_err(|it| lines.damaged(it))?;
        let recordings = recordings(&mut lines)?;
        Ok(Self { commands, recordings, history: lines.parse_rest(HISTORY_LEN_MAX)?, path })
    }

    /// Whether `path` is a regular file that starts as the replay file of a traced program does.
    #[must_use]
    pub fn detect(path: impl AsRef<Path>) -> bool {
        let starts = |file| {
            StreamedLines::new(file, PathBuf::new()).and_then(|mut it| header(&mut it)).is_ok()
        };
        path.as_ref().is_file() && File::open(path).is_ok_and(starts)
    }

    /// Reads a replay file: UTF-8, or UTF-16 with a byte-order mark, of at most 1 GiB. It is read a
    /// line at a time, and is refused at the first line that is wrong.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or is damaged.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ReplayError> {
        let path = path.as_ref();
        let open = || {
            let file = File::open(path)?;
            if file.metadata()?.len() > SIZE_MAX as u64 {
                return Err(io::Error::other(
                    "it is over 1,024 MiB, the limit for such a replay file",
                ));
            }
            // A pipe has no length, and only reading it tells.
            Ok(file.take(SIZE_MAX as u64))
        };
        Self::read(
            open().map_err(|source| ReplayError::Read { path: path.into(), source })?,
            Some(path),
        )
    }

    /// The command that was traced. A replay runs it only in experiments on later rounds.
    #[must_use]
    pub fn run_command(&self) -> &str {
        &self.commands.run
    }

    /// The command that judges a crash image. It is empty if the test had none.
    #[must_use]
    pub fn check_command(&self) -> &str {
        self.commands.check.as_deref().unwrap_or_default()
    }

    /// Each command that a replay may run, with the flag that it was given by.
    pub fn commands(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let Commands { run, check, state, server, ready, .. } = &self.commands;
        let optional =
            [("--server", server), ("--ready", ready), ("--state", state), ("--check", check)];
        let given =
            optional.into_iter().filter_map(|(flag, command)| Some((flag, command.as_deref()?)));
        std::iter::once(("--run", run.as_str())).chain(given)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives `start`, and then `filler` without end. It counts what has been taken.
    fn bytes_read_before_refusal(start: &str, filler: u8) -> u64 {
        let mut endless = io::repeat(filler).take(u64::MAX);
        assert!(ExecReplay::read(start.as_bytes().chain(&mut endless), None).is_err());
        u64::MAX - endless.limit()
    }

    #[test]
    fn rubbish_is_refused_after_a_few_megabytes_at_most() {
        let head = format!("{MAGIC} 2\n");
        let commands = format!("{head}{}\n", json(&Commands::new("true".into())));
        let whole = text(&Commands::new("true".into()), &[Arc::default()], "");
        for start in ["", &head, &commands, &whole] {
            for filler in [0, b'x', b'\n', b'#', 0xff] {
                assert!(bytes_read_before_refusal(start, filler) < 17 << 20, "{start} {filler}");
            }
        }
    }
}
