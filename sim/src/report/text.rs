//! Text on its way in from a file, or out to a terminal.

use std::fmt::Write;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

/// `text` with everything that a terminal would act on written out as an escape.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for letter in text.chars() {
        let reorders = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if letter.is_control() || reorders {
            let _ = write!(safe, "{}", letter.escape_default());
        } else {
            safe.push(letter);
        }
    }
    safe
}

/// As [`printable`], but keeping the breaks between lines.
pub(crate) fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// `word` as one argument of a POSIX shell command.
pub(crate) fn shell_word(word: &str) -> String {
    let plain = |letter: char| letter.is_ascii_alphanumeric() || "/._-+:,=@".contains(letter);
    if !word.is_empty() && word.chars().all(plain) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

/// A name that is safe as one component of a path.
pub(crate) fn file_name(name: &str) -> String {
    let safe = |letter: char| letter.is_ascii_alphanumeric() || "_+".contains(letter);
    let parts: Vec<_> = name.split(|letter| !safe(letter)).filter(|it| !it.is_empty()).collect();
    let name = parts.join("-");
    if name.is_empty() {
        "test".to_owned()
    } else {
        name[name.len().saturating_sub(150)..].to_owned()
    }
}

/// The first `limit` bytes of a file.
pub(crate) fn read_head(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The [decoded](decode_text) text of a file. `what` it is may take `limit` bytes.
pub(crate) fn read_text(path: &Path, what: &str, limit: u64) -> io::Result<String> {
    // A pipe has no length, and only reading it tells.
    let bytes =
        (path.metadata()?.len() <= limit).then(|| read_head(path, limit + 1)).transpose()?;
    let too_long = || format!("it is over {} MiB, the limit for {what}", grouped(limit >> 20));
    let bytes = bytes.filter(|bytes| bytes.len() as u64 <= limit);
    Ok(decode_text(&bytes.ok_or_else(|| io::Error::other(too_long()))?))
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark as Windows shells write it.
pub(crate) fn decode_text(bytes: &[u8]) -> String {
    let mut text = Vec::new();
    // Reading from memory cannot fail.
    let _ = decoding(bytes).and_then(|mut source| source.read_to_end(&mut text));
    String::from_utf8_lossy(&text).into_owned()
}

/// Makes a unit of UTF-16 of its two bytes.
type ByteOrder = fn([u8; 2]) -> u16;

/// Turns UTF-16 into UTF-8.
struct Utf16Reader<R> {
    source: R,
    unit: ByteOrder,
    decoded: Cursor<Vec<u8>>,
}

impl<R: Read> Read for Utf16Reader<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        const CHUNK: u64 = 16 << 10;
        if self.decoded.fill_buf()?.is_empty() {
            let mut bytes = Vec::new();
            (&mut self.source).take(CHUNK).read_to_end(&mut bytes)?;
            // The second half of a surrogate pair must be decoded with the first.
            if bytes.last_chunk().is_some_and(|&last| (0xd800..0xdc00).contains(&(self.unit)(last)))
            {
                (&mut self.source).take(2).read_to_end(&mut bytes)?;
            }
            let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(self.unit).collect();
            self.decoded = Cursor::new(String::from_utf16_lossy(&units).into_bytes());
        }
        self.decoded.read(buf)
    }
}

/// `source` as UTF-8 without a byte-order mark. With such a mark it may be UTF-16.
pub(crate) fn decoding<'a>(mut source: impl Read + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut mark = Vec::new();
    (&mut source).take(3).read_to_end(&mut mark)?;
    let (skipped, unit): (_, Option<ByteOrder>) = match mark[..] {
        [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
        [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
        [0xef, 0xbb, 0xbf] => (3, None),
        _ => (0, None),
    };
    let (source, decoded) = (Cursor::new(mark.split_off(skipped)).chain(source), Cursor::default());
    Ok(match unit {
        Some(unit) => Box::new(BufReader::new(Utf16Reader { source, unit, decoded })),
        None => Box::new(BufReader::new(source)),
    })
}

/// `12,345`.
pub(crate) fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// `1 call`, `2 calls`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}
