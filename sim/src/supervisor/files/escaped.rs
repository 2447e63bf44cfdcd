//! Bytes as they stand in a replay file.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// The most bytes that one run may write, and that `--setup` may leave.
pub(crate) const BYTES_MAX: usize = 256 << 20;

/// Data or a path. As text, `%xx` is a byte and `%{n}` is n zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct EscapedBytes(pub(crate) Vec<u8>);

impl EscapedBytes {
    pub(crate) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<&Path> for EscapedBytes {
    fn from(path: &Path) -> Self {
        Self(path.as_os_str().as_bytes().to_vec())
    }
}

impl From<EscapedBytes> for String {
    fn from(bytes: EscapedBytes) -> Self {
        let mut text = Self::new();
        for run in bytes.0.chunk_by(|&a, &b| a == 0 && b == 0) {
            let _ = match *run {
                [byte @ b' '..=b'~'] if !b"%\"\\".contains(&byte) => text.write_char(byte.into()),
                [byte] => write!(text, "%{byte:02x}"),
                _ => write!(text, "%{{{}}}", run.len()),
            };
        }
        text
    }
}

impl TryFrom<String> for EscapedBytes {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const BAD: &str = "a % must be followed by two hex digits, or by a count in braces";
        let mut parts = text.split('%');
        let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
        for part in parts {
            let rest = if let Some(counted) = part.strip_prefix('{') {
                let (count, rest) = counted.split_once('}').ok_or(BAD)?;
                let len = bytes.len().saturating_add(count.parse().map_err(|_| BAD)?);
                if len > BYTES_MAX {
                    return Err("this is more than a run may write");
                }
                bytes.resize(len, 0);
                rest
            } else {
                let (hex, rest) = part.split_at_checked(2).ok_or(BAD)?;
                bytes.push(u8::from_str_radix(hex, 16).map_err(|_| BAD)?);
                rest
            };
            bytes.extend_from_slice(rest.as_bytes());
        }
        Ok(Self(bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn bytes_come_back_from_their_text(
            bytes in prop::collection::vec(prop_oneof![Just(0), Just(b'%'), any::<u8>()], 0..60),
        ) {
            let bytes = EscapedBytes(bytes);
            prop_assert_eq!(EscapedBytes::try_from(String::from(bytes.clone())), Ok(bytes));
        }
    }

    #[test]
    fn bad_escapes_and_endless_zeros_are_refused() {
        for text in ["%", "%4", "%zz", "%é0", "%{", "%{x}", "%{99999999999}"] {
            assert!(EscapedBytes::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
