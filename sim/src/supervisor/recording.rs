//! What one run of a program did to its directory, in a form that needs no program to repeat.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::faults::FaultTargets;
use super::shell::CommandFailure;
use crate::disk::call::Call;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::{DiskState, NodeContent};

/// The most bytes that one run may write, and that `--setup` may leave.
pub(crate) const BYTES_MAX: usize = 256 << 20;
/// The most calls and acknowledgements in one run.
pub(crate) const STEPS_MAX: usize = 400_000;

/// A file, directory or symbolic link. The directory itself is 0, the paths that the run found in
/// it follow in sorted order, and then comes what the run created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct NodeId(pub(crate) usize);

/// Data or a path. As text, `%xx` is a byte and `%{n}` is n zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct EscapedBytes(pub(crate) Vec<u8>);

impl EscapedBytes {
    pub(crate) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    fn is_empty(&self) -> bool {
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

/// What a step does. Those that make or remove a name do so at the step's path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RecordedOp {
    Open(NodeId),
    Create { mode: u32 },
    CreateUnnamed { mode: u32 },
    CreateDir { mode: u32 },
    Symlink(EscapedBytes),
    Link(NodeId),
    Rename(EscapedBytes),
    Unlink,
    RemoveDir,
    Write { node: NodeId, offset: u64, synced: bool, data: EscapedBytes },
    // A change found in a mapping. Nobody knows in which order a run of these was made.
    Store { node: NodeId, offset: u64, data: EscapedBytes },
    SetLen { node: NodeId, len: u64 },
    Allocate { node: NodeId, end: u64 },
    Chmod { node: NodeId, mode: u32 },
    Sync { node: NodeId, bytes: Option<Range<u64>> },
    SyncAll,
    ShortRead(Range<u64>),
    Refused(Call),
    Ack(EscapedBytes),
}

/// One call or acknowledgement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecordedStep {
    /// The program and its system call.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) by: String,
    #[serde(default, skip_serializing_if = "EscapedBytes::is_empty")]
    pub(crate) path: EscapedBytes,
    /// The fault that was injected into it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fault: Option<Fault>,
    pub(crate) op: RecordedOp,
}

impl RecordedStep {
    pub(crate) fn new(path: &Path, op: RecordedOp) -> Self {
        Self { by: String::new(), path: path.into(), fault: None, op }
    }

    /// How many bytes of data it holds.
    pub(crate) fn weight(&self) -> usize {
        match &self.op {
            RecordedOp::Write { data, .. }
            | RecordedOp::Store { data, .. }
            | RecordedOp::Ack(data) => data.0.len(),
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Recording {
    pub(crate) steps: Vec<RecordedStep>,
    /// What was wrong with the way that the program ended.
    pub(crate) failure: Option<CommandFailure>,
    /// The calls that a fault could have struck. A replay file does not keep them.
    pub(crate) fault_targets: FaultTargets,
}

impl Recording {
    /// The steps that make `state` of an empty disk.
    pub(crate) fn building(state: &DiskState) -> Self {
        let mut steps = Vec::new();
        let mut nodes = BTreeMap::new();
        for (path, ino) in state.tree() {
            let mut add = |op| steps.push(RecordedStep::new(&path, op));
            let next = NodeId(nodes.len() + 1);
            let (node, mode) = (*nodes.entry(ino).or_insert(next), state.node(ino).mode);
            match &state.node(ino).content {
                _ if node != next => add(RecordedOp::Link(node)),
                NodeContent::Dir(_) => add(RecordedOp::CreateDir { mode }),
                NodeContent::Symlink(target) => add(RecordedOp::Symlink((&**target).into())),
                NodeContent::File(file) => {
                    add(RecordedOp::Create { mode });
                    add(RecordedOp::SetLen { node, len: file.len() });
                    file.visit(state.geometry(), |offset, bytes| {
                        add(RecordedOp::Write {
                            node,
                            offset,
                            synced: false,
                            data: EscapedBytes(bytes.to_vec()),
                        });
                    });
                }
            }
        }
        Self { steps, ..Self::default() }
    }

    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        self.steps.iter().map(|step| size_of::<RecordedStep>() + step.weight()).sum()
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
