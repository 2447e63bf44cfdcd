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
}

impl Attributes {
    pub(crate) const fn with_mode(mode: u32) -> Self {
        Self { mode, owner: None, modified: None, time_was_set: false }
    }

    /// Takes on `new`. A time that the program set stays marked so until something changes it.
    pub(crate) fn update(&mut self, new: Self) {
        let time_was_set = new.time_was_set || self.time_was_set && self.modified == new.modified;
        *self = Self { time_was_set, ..new };
    }
}
