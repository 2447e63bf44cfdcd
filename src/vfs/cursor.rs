//! The standard stream traits over a positioned file.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};

use super::traits::File;

/// A [`File`] with a position, for code written on [`Read`], [`Write`] and [`Seek`].
///
/// It buffers nothing, and [`flush`](Write::flush) syncs nothing.
#[derive(Debug)]
pub struct Cursor {
    file: Box<dyn File>,
    position: u64,
}

impl Cursor {
    /// A cursor at the start of `file`.
    #[must_use]
    pub fn new(file: Box<dyn File>) -> Self {
        Self { file, position: 0 }
    }

    /// The file, to sync or lock it.
    #[must_use]
    pub fn file(&self) -> &dyn File {
        &*self.file
    }

    /// Gives the file back.
    #[must_use]
    pub fn into_inner(self) -> Box<dyn File> {
        self.file
    }
}

impl Read for Cursor {
    #[track_caller]
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buf, self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Write for Cursor {
    #[track_caller]
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        let count = self.file.write_at(buf, self.position)?;
        self.position += count as u64;
        Ok(count)
    }

    // The provided method would name a line of the standard library as the caller.
    #[track_caller]
    fn write_all(&mut self, buf: &[u8]) -> io::Result<()> {
        let end = self.position.saturating_add(buf.len() as u64);
        while self.position < end {
            let left = usize::try_from(end - self.position).unwrap_or(buf.len());
            match self.write(&buf[buf.len() - left..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    #[track_caller]
    fn write_fmt(&mut self, args: std::fmt::Arguments<'_>) -> io::Result<()> {
        // One write for each piece, as `std::fs::File` makes: a crash can fall between them.
        struct Pieces(Vec<String>);
        impl std::fmt::Write for Pieces {
            fn write_str(&mut self, piece: &str) -> std::fmt::Result {
                self.0.push(piece.to_owned());
                Ok(())
            }
        }
        let mut pieces = Pieces(Vec::new());
        std::fmt::write(&mut pieces, args).map_err(io::Error::other)?;
        for piece in pieces.0 {
            self.write_all(piece.as_bytes())?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Cursor {
    #[track_caller]
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
            SeekFrom::End(delta) => self.file.len()?.checked_add_signed(delta),
        };
        self.position = position
            .filter(|&position| i64::try_from(position).is_ok())
            .ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, "seek outside any file"))?;
        Ok(self.position)
    }
}
