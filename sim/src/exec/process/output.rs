//! Collects what a command prints, without ever letting it wait for us.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Mutex, MutexGuard};

use crate::report::text::count;
use crate::supervisor::locks::lock;

/// How many bytes of a command's output a report shows from its start, and from its end.
pub(super) const SHOWN: usize = 800;
/// No pipe holds more, and a writer that never stops must not keep a reader for ever.
const PIPE_MAX: u64 = 1 << 20;

/// What has come out of a pipe.
#[derive(Debug, Default)]
pub(crate) struct Captured {
    /// The first bytes, and then the latest.
    pub(crate) bytes: Vec<u8>,
    /// How many bytes were dropped between the two.
    pub(crate) dropped: usize,
    /// Whether every writer has closed the pipe.
    ended: bool,
}

/// The reading end of a pipe.
#[derive(Debug)]
pub(crate) struct OutputPipe {
    pipe: PipeReader,
    captured: Mutex<Captured>,
    /// How many of the first bytes are kept, and how many of the latest.
    head: usize,
    tail: usize,
}

impl OutputPipe {
    fn keeping(head: usize, tail: usize) -> io::Result<(Self, PipeWriter)> {
        let (pipe, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&pipe, true)?;
        // A command that changes its user may still open /dev/stdout.
        let _ = rustix::fs::fchmod(&writer, 0o666.into());
        Ok((Self { pipe, captured: Mutex::default(), head, tail }, writer))
    }

    /// For output that is needed whole, up to `limit` bytes.
    pub(crate) fn whole(limit: usize) -> io::Result<(Self, PipeWriter)> {
        Self::keeping(limit, 0)
    }

    /// For output that is only shown. A panic's message is at its start, and most errors at its end.
    pub(crate) fn both_ends() -> io::Result<(Self, PipeWriter)> {
        Self::keeping(SHOWN, SHOWN)
    }

    /// For a server's log.
    pub(crate) fn end_only() -> io::Result<(Self, PipeWriter)> {
        Self::keeping(0, SHOWN)
    }

    /// The pipe, unless nothing more can come out of it.
    pub(crate) fn open_end(&self) -> Option<BorrowedFd<'_>> {
        (!lock(&self.captured).ended).then(|| self.pipe.as_fd())
    }

    /// What has been written so far.
    pub(crate) fn pull(&self) -> MutexGuard<'_, Captured> {
        let mut captured = lock(&self.captured);
        let read = (&self.pipe).take(PIPE_MAX).read_to_end(&mut captured.bytes);
        captured.ended |= read.is_ok_and(|count| (count as u64) < PIPE_MAX);
        if let excess @ 1.. = captured.bytes.len().saturating_sub(self.head + self.tail) {
            captured.bytes.drain(self.head..self.head + excess);
            captured.dropped += excess;
        }
        captured
    }

    /// What has been written so far, as a report shows it.
    pub(crate) fn shown(&self) -> String {
        let captured = self.pull();
        if captured.dropped == 0 {
            return String::from_utf8_lossy(&captured.bytes).into_owned();
        }
        let (head, tail) = captured.bytes.split_at(self.head.min(captured.bytes.len()));
        let (head, tail) = (String::from_utf8_lossy(head), String::from_utf8_lossy(tail));
        // Only whole lines are shown at the gap, unless a line is all that there is.
        let first = head.rsplit_once('\n').map_or(&*head, |(lines, _)| lines);
        let last = tail.split_once('\n').map(|(_, lines)| lines).filter(|it| !it.is_empty());
        let last = last.unwrap_or(&tail);
        if first.is_empty() {
            return last.to_owned();
        }
        let left_out = captured.dropped + head.len() - first.len() + tail.len() - last.len();
        format!("{first}\n... {} left out ...\n{last}", count(left_out as u64, "byte"))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn long_output_is_shown_by_its_first_and_last_lines() {
        let (pipe, mut writer) = OutputPipe::both_ends().unwrap();
        (0..1000).for_each(|line| writeln!(writer, "line {line}").unwrap());
        let shown = pipe.shown();
        assert!(shown.starts_with("line 0\n") && shown.ends_with("line 999\n"), "{shown}");
        let odd: Vec<_> = shown.lines().filter(|line| !line.starts_with("line ")).collect();
        assert!(matches!(odd[..], [gap] if gap.contains("bytes left out")), "{shown}");
    }
}
