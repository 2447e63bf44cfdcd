//! Sorts crash points and calls into kinds.
//!
//! A long run repeats itself, and its bugs sit on the paths that it takes once. So the search spends
//! its budget by kind, and not by position. Two crash points are of one kind if their calls came
//! from the same place and the changes that were unsynced there came from the same places.
//!
//! ```text
//! write  sync  ack   write  sync  ack   write  ack   write  sync  ack
//!   A     B     C      A     B     C      A     D      A     B     C
//!                                               ^ an ack with a write unsynced: a new kind
//! ```

use std::hash::{Hash, Hasher};
use std::path::Path;

use rustc_hash::{FxHashMap, FxHasher};
use smallvec::SmallVec;

use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;

/// A hash that is equal for crash points, or calls, of one kind. It depends on source paths, so
/// nothing may be ordered by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PointKind(u64);

impl PointKind {
    pub(crate) fn of(value: impl Hash) -> Self {
        let mut hasher = FxHasher::default();
        value.hash(&mut hasher);
        Self(hasher.finish())
    }

    /// The kind of a call: where it came from, and which file it was for.
    pub(crate) fn of_call(event: &Event) -> Self {
        let mut hasher = FxHasher::default();
        (event.what, &event.site, event.stack).hash(&mut hasher);
        let path = event.path.as_deref().map_or(&[][..], |it| it.as_os_str().as_encoded_bytes());
        fold_numbers(path, |bytes| hasher.write(bytes));
        Self(hasher.finish())
    }
}

/// Hands `text` to `emit` in pieces, with `#` for each number and each random-looking word.
fn fold_numbers(text: &[u8], mut emit: impl FnMut(&[u8])) {
    /// Shorter words are more likely to be names, such as `db1`, than hexadecimal numbers.
    const HEX_LEN_MIN: usize = 4;
    for word in text.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric()) {
        let parts = || word.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        let numbers = parts().filter(|part| part[0].is_ascii_digit()).count();
        let is_hex =
            numbers > 0 && word.len() >= HEX_LEN_MIN && word.iter().all(u8::is_ascii_hexdigit);
        let capitals = word[1..].iter().filter(|byte| byte.is_ascii_uppercase()).count();
        let mixes_cases = capitals + numbers > 1 && word.iter().any(u8::is_ascii_lowercase);
        let is_temporary = word.len() > "tmpfile".len() && word.starts_with(b"tmp");
        if is_hex || numbers > 1 || mixes_cases || is_temporary {
            emit(b"#");
        } else {
            parts().for_each(|part| emit(if part[0].is_ascii_digit() { b"#" } else { part }));
        }
    }
}

/// `text` with `#` for each number and each random-looking word.
pub(crate) fn folded(text: &str) -> String {
    let mut bytes = Vec::new();
    fold_numbers(text.as_bytes(), |piece| bytes.extend(piece));
    String::from_utf8_lossy(&bytes).into_owned()
}

/// `path` as it is the same for all the files of one numbered series.
pub(crate) fn folded_path(path: &Path) -> String {
    folded(&path.strip_prefix(".").unwrap_or(path).to_string_lossy())
}

/// The kinds of the calls whose changes are unsynced, as a trace goes by.
#[derive(Debug, Default)]
struct UnsyncedKinds {
    /// By the file or directory whose sync makes them durable.
    by_node: FxHashMap<Ino, SmallVec<[PointKind; 4]>>,
    /// For each kind, in how many of those lists it is.
    counts: FxHashMap<PointKind, usize>,
    /// A hash of the set of kinds.
    sum: u64,
}

impl UnsyncedKinds {
    fn update(&mut self, event: &Event, kind: PointKind) {
        match &event.change {
            _ if !event.unsynced => {
                self.by_node.clear();
                self.counts.clear();
                self.sum = 0;
            }
            Some(DiskChange::Sync(ino, _)) => self.remove(*ino),
            Some(DiskChange::Create(_, Some(name)) | DiskChange::Name(name)) => {
                name.entries().take(1).for_each(|entry| self.add(entry.dir, kind));
            }
            Some(
                DiskChange::Edit(ino, _)
                | DiskChange::Reserve(ino, ..)
                | DiskChange::FailSync(ino, _),
            ) => self.add(*ino, kind),
            _ => {}
        }
    }

    fn add(&mut self, ino: Ino, kind: PointKind) {
        let kinds = self.by_node.entry(ino).or_default();
        if !kinds.contains(&kind) {
            kinds.push(kind);
            if *self.counts.entry(kind).and_modify(|count| *count += 1).or_insert(1) == 1 {
                self.sum = self.sum.wrapping_add(kind.0);
            }
        }
    }

    fn remove(&mut self, ino: Ino) {
        for kind in self.by_node.remove(&ino).into_iter().flatten() {
            if *self.counts.entry(kind).and_modify(|count| *count -= 1).or_default() == 0 {
                self.sum = self.sum.wrapping_sub(kind.0);
            }
        }
    }
}

/// The kind of each crash point of `trace`, from the event `first` on.
pub(crate) fn crash_point_kinds(trace: &[Event], first: usize) -> Vec<PointKind> {
    let (mut unsynced, mut last_call) = (UnsyncedKinds::default(), None);
    let (mut kind, mut kinds) = (PointKind::of(()), Vec::new());
    for (index, event) in trace.iter().enumerate() {
        let is_call = matches!(event.what, EventKind::Call(_));
        // A call that fails and changes nothing leaves a crash where it was.
        if event.change.is_some() || (event.is_crash_point() && !is_call) {
            let own = PointKind::of_call(event);
            unsynced.update(event, own);
            // An acknowledgement says little of itself, so it is told by the call that it follows.
            last_call = if is_call { Some(own) } else { last_call };
            kind = PointKind::of((own, last_call, event.unsynced, unsynced.sum));
        }
        if index >= first && event.is_crash_point() {
            kinds.push(kind);
        }
    }
    kinds
}

/// The indices into `kinds` of each kind, the rarest kind first. Among equally rare ones, the one
/// that occurs first comes first.
pub(crate) fn group_by_kind(kinds: &[PointKind]) -> Vec<Vec<usize>> {
    let (mut groups, mut places) = (Vec::<Vec<usize>>::new(), FxHashMap::default());
    for (index, kind) in kinds.iter().enumerate() {
        let place = *places.entry(kind).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(index);
    }
    groups.sort_by_key(Vec::len);
    groups
}

/// The `items` in an order of which every prefix is spread over all of them: the middle one, the
/// middles of the two halves, and so on.
fn spread(items: &[usize]) -> Vec<usize> {
    let (mut order, mut parts) = (Vec::new(), std::collections::VecDeque::from([items]));
    while let Some(part) = parts.pop_front() {
        let (before, rest) = part.split_at(part.len() / 2);
        if let Some((middle, after)) = rest.split_first() {
            order.push(*middle);
            parts.extend([after, before]);
        }
    }
    order
}

/// The order in which to try things of these `kinds`, as indices: one of every kind before a second
/// of any, the rarest first, and at most `per_kind` of each.
pub(crate) fn order_by_kind(kinds: &[PointKind], per_kind: usize) -> Vec<usize> {
    let groups = group_by_kind(kinds).into_iter();
    let turns = groups.flat_map(|group| spread(&group).into_iter().take(per_kind).enumerate());
    let mut turns: Vec<_> = turns.collect();
    turns.sort_by_key(|&(turn, _)| turn);
    turns.into_iter().map(|(_, index)| index).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbered_and_random_names_fold_and_other_names_stay() {
        for (name, expected) in [
            ("wal/000017.log", "wal/#.log"),
            ("segment12", "segment#"),
            ("db1", "db#"),
            ("00000a3f.seg", "#.seg"),
            (".tmpqwxzab", ".#"),
            ("sedXaB9kq", "#"),
            ("MANIFEST-000004", "MANIFEST-#"),
            ("userData", "userData"),
            ("db.tmp", "db.tmp"),
            ("größe", "größe"),
        ] {
            assert_eq!(folded(name), expected);
        }
    }

    #[test]
    fn every_kind_comes_once_before_any_comes_twice_and_repeats_are_spread() {
        let kinds: Vec<_> = "aaaaaaabcc".chars().map(PointKind::of).collect();
        assert_eq!(order_by_kind(&kinds, 3), [7, 9, 3, 8, 5, 1]);
        let mut all = order_by_kind(&kinds, usize::MAX);
        all.sort_unstable();
        assert_eq!(all, (0..kinds.len()).collect::<Vec<_>>());
    }
}
