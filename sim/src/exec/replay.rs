//! The replay file of a traced program: its commands, its recordings, and then an ordinary replay.
//!
//! Each recorded line starts with a checksum of it and of those before it. The commands have none,
//! so that they can be edited.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::commands::Commands;
use crate::report::text::{decode_text, read_head};
use crate::search::lines::{LineReader, ReplayError, load};
use crate::search::replay::Replay;
use crate::supervisor::escaped::BYTES_MAX;
use crate::supervisor::failure::CommandFailure;
use crate::supervisor::recording::{RecordedStep, Recording, STEPS_MAX};

const MAGIC: &str = "wreckon exec replay";
const VERSION: u32 = 1;
/// The largest file, and the most data that its recordings may hold, in bytes.
const SIZE_MAX: usize = 4 * BYTES_MAX;

/// A saved failure of a traced program. [`Exec::replay`](crate::exec::Exec::replay) runs it.
///
/// It parses from the text of a replay file.
#[derive(Clone, Debug)]
pub struct ExecReplay {
    pub(super) commands: Commands,
    /// By round. That of round 0 builds what `--setup` left.
    pub(super) recordings: Vec<Arc<Recording>>,
    pub(super) history: Replay,
    pub(super) path: Option<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum RecordedLine {
    Recordings(usize),
    End(Option<CommandFailure>),
    #[serde(untagged)]
    RecordedStep(RecordedStep),
}

/// The text of a file, with `history` as an ordinary replay file has it.
pub(super) fn text(commands: &Commands, recordings: &[Arc<Recording>], history: &str) -> String {
    fn json(value: &impl Serialize) -> String {
        serde_json::to_string(value).expect("there are only text keys")
    }
    let mut text = format!("{MAGIC} {VERSION}\n# Replaying runs these commands.\n");
    let _ = writeln!(text, "{}", json(commands));
    let mut sum = 0;
    let mut add = |text: &mut String, line: String| {
        sum = crc32c::crc32c_append(sum, line.as_bytes());
        let _ = writeln!(text, "{sum:08x} {line}");
    };
    add(&mut text, json(&RecordedLine::Recordings(recordings.len())));
    for (round, recording) in recordings.iter().enumerate() {
        let _ = match round {
            0 => writeln!(text, "\n# What the setup left"),
            _ => writeln!(text, "\n# Round {round}"),
        };
        recording.steps.iter().for_each(|step| add(&mut text, json(step)));
        add(&mut text, json(&RecordedLine::End(recording.failure.clone())));
    }
    text + "\n" + history
}

/// Reads the recorded lines, and checks their running checksum.
struct RecordingReader<'a> {
    lines: LineReader<'a>,
    sum: u32,
}

impl RecordingReader<'_> {
    fn recorded(&mut self) -> Result<RecordedLine, ReplayError> {
        let (sum, line) = self.lines.next()?.split_once(' ').unwrap_or_default();
        self.sum = crc32c::crc32c_append(self.sum, line.as_bytes());
        if u32::from_str_radix(sum, 16) != Ok(self.sum) {
            return Err(self
                .lines
                .damaged("this line was changed, or the one before it is missing"));
        }
        serde_json::from_str(line).map_err(|error| self.lines.damaged(error))
    }

    fn recordings(&mut self) -> Result<Vec<Arc<Recording>>, ReplayError> {
        let RecordedLine::Recordings(count @ 1..) = self.recorded()? else {
            return Err(self.lines.damaged("expected the number of recordings"));
        };
        let (mut recordings, mut steps, mut weight) = (Vec::new(), Vec::new(), 0);
        while recordings.len() < count {
            match self.recorded()? {
                RecordedLine::RecordedStep(step) => {
                    weight += step.weight();
                    steps.push(step);
                }
                RecordedLine::End(failure) => {
                    let steps = std::mem::take(&mut steps);
                    recordings.push(Arc::new(Recording { steps, failure, ..Default::default() }));
                }
                RecordedLine::Recordings(_) => return Err(self.lines.damaged("expected a step")),
            }
            if weight > SIZE_MAX || steps.len() > STEPS_MAX {
                return Err(self
                    .lines
                    .damaged("the recordings are larger than any run can make them"));
            }
        }
        Ok(recordings)
    }
}

impl FromStr for ExecReplay {
    type Err = ReplayError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut lines = LineReader::new(text);
        lines.header(MAGIC, VERSION, "the replay file of a traced program")?;
        let commands = serde_json::from_str(lines.next()?).map_err(|it| lines.damaged(it))?;
        let mut reader = RecordingReader { lines, sum: 0 };
        let recordings = reader.recordings()?;
        Ok(Self { commands, recordings, history: Replay::read(&mut reader.lines)?, path: None })
    }
}

impl ExecReplay {
    /// Whether `path` is a regular file that starts as the replay file of a traced program does.
    #[must_use]
    pub fn detect(path: impl AsRef<Path>) -> bool {
        let starts = |bytes: Vec<u8>| LineReader::new(&decode_text(&bytes)).field(MAGIC).is_ok();
        path.as_ref().is_file() && read_head(path.as_ref(), 1 << 16).is_ok_and(starts)
    }

    /// Reads a replay file: UTF-8, or UTF-16 with a byte-order mark, of at most 1 GiB.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or is damaged.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ReplayError> {
        let path = path.as_ref();
        Ok(Self { path: Some(path.into()), ..load(path, SIZE_MAX as u64)?.parse()? })
    }

    /// The command that was traced. A replay runs it only in experiments on later rounds.
    #[must_use]
    pub fn run_command(&self) -> &str {
        &self.commands.run
    }

    /// The command that judges a crash image.
    #[must_use]
    pub fn check_command(&self) -> &str {
        &self.commands.check
    }
}
