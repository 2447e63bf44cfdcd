//! The four times of a node, on the simulated clock. Reading changes none, as under `noatime`.

use std::io;

use crate::disk::model::attributes::{Attributes, OtherTimes};
use crate::lockstep::threads::traced::Thread;
use crate::lockstep::time::instant::SimulatedTime;
use crate::supervisor::arch::sys;

const SECOND: i64 = 1_000_000_000;

/// What a call does to the times of a node.
#[derive(Clone, Copy, Debug)]
pub(super) enum Stamp {
    Born,
    Modified,
    /// Its status changes, and it may be given a time of access and one of modification.
    Changed([Option<i64>; 2]),
}

/// The times of access, modification, change and birth. What no call has touched is as old as can be.
pub(super) fn times_of(attributes: Attributes) -> [i64; 4] {
    let (OtherTimes { accessed, changed, born }, start) =
        (attributes.other_times, SimulatedTime::START.nanoseconds());
    if born == 0 {
        [start; 4]
    } else {
        [accessed, attributes.modified.unwrap_or(start), changed, born]
    }
}

/// `attributes` with the times of `before`, as a call at `now` leaves them.
pub(super) fn stamped(
    attributes: Attributes,
    before: Attributes,
    stamp: Stamp,
    now: SimulatedTime,
) -> Attributes {
    let ([accessed, modified, _, born], now) = (times_of(before), now.nanoseconds());
    let (accessed, modified, born) = match stamp {
        Stamp::Born => (now, now, now),
        Stamp::Modified => (accessed, now, born),
        Stamp::Changed([first, second]) => {
            (first.unwrap_or(accessed), second.unwrap_or(modified), born)
        }
    };
    let other_times = OtherTimes { accessed, changed: now, born };
    Attributes { modified: Some(modified), other_times, ..attributes }
}

/// The times of access and of modification that the call of `thread` sets, if it is one that does.
pub(super) fn requested(thread: &Thread, now: SimulatedTime) -> io::Result<[Option<i64>; 2]> {
    let (index, nanoseconds_each) = match thread.number() {
        sys::SYS_utime => (1, 0),
        sys::SYS_utimes => (1, 1000),
        sys::SYS_futimesat => (2, 1000),
        sys::SYS_utimensat => (2, 1),
        _ => return Ok([None; 2]),
    };
    let times = match (thread.arguments()[index], nanoseconds_each) {
        (0, _) => return Ok([Some(now.nanoseconds()); 2]),
        (address, 0) => thread.read_words(address)?.map(|seconds| [seconds, 0]),
        (address, _) => [thread.read_words(address)?, thread.read_words(address + 16)?],
    };
    Ok(times.map(|time| match time.map(u64::cast_signed) {
        [_, libc::UTIME_OMIT] => None,
        [_, libc::UTIME_NOW] => Some(now.nanoseconds()),
        [seconds, parts] => Some(
            seconds.saturating_mul(SECOND).saturating_add(parts.saturating_mul(nanoseconds_each)),
        ),
    }))
}

/// A time as a `timespec`.
pub(super) fn words_of(time: i64) -> [u64; 2] {
    [time.div_euclid(SECOND), time.rem_euclid(SECOND)].map(i64::cast_unsigned)
}
