//! How a command went wrong.

use std::fmt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The status with which a shell exits when it cannot find a command.
pub(crate) const NOT_FOUND_STATUS: i32 = 127;

/// One of the commands of a test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CommandRole {
    Setup,
    /// The default, because it is the only one whose failures are in files of version 1.
    #[default]
    Run,
    Check,
    State,
    Server,
    Ready,
}

impl fmt::Display for CommandRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Setup => "--setup",
            Self::Run => "--run",
            Self::Check => "--check",
            Self::State => "--state",
            Self::Server => "--server",
            Self::Ready => "--ready",
        })
    }
}

/// A command that did not succeed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CommandFailure {
    #[serde(default)]
    pub(crate) role: CommandRole,
    /// Completes a sentence such as "--check ...".
    pub(crate) how: String,
    pub(crate) hung: bool,
    pub(crate) output: String,
    /// What the server printed, if another command failed while one was running.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) server_output: String,
}

/// How a process ended, to complete a sentence.
pub(crate) fn describe_ending(status: ExitStatus) -> String {
    match status.code() {
        Some(code) => format!("exited with status {code}"),
        None => format!("was killed by signal {}", status.signal().unwrap_or(0)),
    }
}

/// `text` on lines of its own, set off from the message that it follows.
pub(crate) fn quoted(text: &str) -> String {
    text.lines().flat_map(|line| ["\n  | ", line]).collect()
}

/// The part of a message that shows what a server printed, if it printed anything.
pub(crate) fn quoted_server_output(text: &str) -> String {
    if text.is_empty() {
        String::new()
    } else {
        format!("\nThe server's output ends:{}", quoted(text))
    }
}

impl CommandFailure {
    /// What is wrong with a command that ended with `status`, or had none after `timeout`.
    pub(crate) fn of(
        role: CommandRole,
        status: Option<ExitStatus>,
        timeout: Duration,
        output: impl FnOnce() -> String,
    ) -> Option<Self> {
        let how = match status {
            Some(status) if status.success() => return None,
            Some(status) => describe_ending(status),
            None => format!("did not end within {timeout:?}, the time-out"),
        };
        Some(Self {
            role,
            how,
            hung: status.is_none(),
            output: output(),
            server_output: String::new(),
        })
    }

    /// As a message, with `context` after the first clause.
    pub(crate) fn message(&self, context: &str) -> String {
        let server = quoted_server_output(&self.server_output);
        format!("{} {}{context}{}{server}", self.role, self.how, quoted(&self.output))
    }
}

/// Whether a message about a failed command shows that a program or a script was not found.
pub(crate) fn shows_missing_command(message: &str) -> bool {
    // The words of dash, bash, Python and Node.js.
    const WORDS: [&str; 5] = [
        ": not found",
        ": command not found",
        ": cannot open ",
        "can't open file",
        "Cannot find module",
    ];
    message.contains(&format!("exited with status {NOT_FOUND_STATUS}"))
        || WORDS.iter().any(|words| message.contains(words))
}
