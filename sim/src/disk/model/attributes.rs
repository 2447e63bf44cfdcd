//! What an inode has besides its contents and its names.
//!
//! Real programs look at modes, owners and times, so the disk carries them along from the calls of
//! a traced program to its crash images. It never enforces them, and a crash never takes them back.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) user: u32,
    pub(crate) group: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Attributes {
    /// The permission bits.
    pub(crate) mode: u32,
    /// `None` for the user who runs the test, so that another user can replay its failures.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) owner: Option<Owner>,
    /// The time of the last modification, in nanoseconds since 1970, if a real kernel gave it one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) modified: Option<i64>,
    /// Whether the program set that time itself. Only then does it tell two images apart: a time
    /// that merely follows the clock would make every image differ from every other.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) time_was_set: bool,
    /// Whether a hole has been punched in the file. The model keeps one as pages of zeros.
    #[serde(skip)]
    pub(crate) has_holes: bool,
    #[serde(skip)]
    pub(crate) other_times: OtherTimes,
}

/// The times of a node besides that of modification, which only a native test keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct OtherTimes {
    pub(crate) accessed: i64,
    /// When its contents, its attributes or its names last changed.
    pub(crate) changed: i64,
    /// It is 0 while the times are not known.
    pub(crate) born: i64,
}

impl Attributes {
    pub(crate) const fn with_mode(mode: u32) -> Self {
        let other_times = OtherTimes { accessed: 0, changed: 0, born: 0 };
        Self {
            mode,
            owner: None,
            modified: None,
            time_was_set: false,
            has_holes: false,
            other_times,
        }
    }

    /// Takes on `new`. A time that the program set stays marked so until something changes it.
    pub(crate) fn update(&mut self, new: Self) {
        let time_was_set = new.time_was_set || self.time_was_set && self.modified == new.modified;
        *self = Self { time_was_set, ..new };
    }
}
