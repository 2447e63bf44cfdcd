//! Gets a second copy of the test's binary to the same call of `.native()`.
//!
//! Closures and subjects cannot be sent to another process. So the binary is started again, and
//! runs the same test function until it has built the same test. On the way it may meet earlier
//! crash tests of that function. It does not search those again: each thread keeps a journal of its
//! results, and the copy takes them from there.

use std::cell::RefCell;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::oracle::invariant::brief;

/// Tells the test's binary that it has been started to serve a native test. The value is the
/// session's directory.
pub(super) const SESSION_VARIABLE: &str = "WRECKON_NATIVE_SESSION";
/// The name of the file in a session's directory that holds the [`Rerun`].
pub(super) const RERUN_FILE: &str = "rerun.json";
/// A thread's journal keeps no more results once it holds this many bytes.
const JOURNAL_BYTES_MAX: usize = 64 << 20;

/// The result of one search, as JSON.
#[derive(Clone, Debug)]
struct JournalEntry {
    native: bool,
    result: Option<Arc<str>>,
}

#[derive(Debug, Default)]
struct Journal {
    native_tests: u64,
    entries: Vec<JournalEntry>,
    searches: usize,
    bytes: usize,
    /// Whether a search is under way. Those that it is made of get no entries of their own.
    searching: bool,
}

/// Marks the end of a search, even one that panics.
struct Searching;

impl Drop for Searching {
    fn drop(&mut self) {
        JOURNAL.with_borrow_mut(|journal| journal.searching = false);
    }
}

thread_local! {
    static JOURNAL: RefCell<Journal> = RefCell::default();
}

/// One call of `.native()`, and what its thread had done before.
#[derive(Clone, Debug)]
pub(crate) struct NativeCall {
    pub(super) thread: Option<String>,
    /// How many such calls the thread had made before.
    number: u64,
    pub(super) place: &'static Location<'static>,
    /// What the subject prints as, in a form that is the same in each copy.
    subject: String,
    earlier: Vec<JournalEntry>,
}

/// The call that a started binary is to stop at, and the results to use on the way.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Rerun {
    thread: Option<String>,
    number: u64,
    place: String,
    subject: String,
    results: Vec<Option<String>>,
}

/// If this process was started to serve a test: its session's directory, and where to stop.
fn assignment() -> Option<&'static (PathBuf, Rerun)> {
    static ASSIGNMENT: OnceLock<Option<(PathBuf, Rerun)>> = OnceLock::new();
    let load = || {
        let dir = PathBuf::from(std::env::var_os(SESSION_VARIABLE)?);
        let rerun = serde_json::from_slice(&std::fs::read(dir.join(RERUN_FILE)).ok()?).ok()?;
        Some((dir, rerun))
    };
    let on_this_thread =
        |(_, rerun): &&(_, Rerun)| rerun.thread.as_deref() == std::thread::current().name();
    ASSIGNMENT.get_or_init(load).as_ref().filter(on_this_thread)
}

impl NativeCall {
    #[track_caller]
    pub(super) fn here(subject: &str) -> Self {
        let (thread, place) =
            (std::thread::current().name().map(str::to_owned), Location::caller());
        JOURNAL.with_borrow_mut(|journal| {
            journal.native_tests += 1;
            Self {
                thread,
                number: journal.native_tests - 1,
                place,
                subject: comparable(subject),
                earlier: journal.entries.clone(),
            }
        })
    }

    /// The directory of the session, if this process was started in order to come to this call.
    ///
    /// # Panics
    ///
    /// If it has come to another call in its place.
    pub(super) fn awaited_in(&self) -> Option<&'static Path> {
        let (dir, rerun) = assignment().filter(|(_, rerun)| rerun.number == self.number)?;
        assert!(
            rerun.place == self.place.to_string(),
            "the test took another path this time: it came to `.native()` at {}, and not at {}",
            self.place,
            rerun.place
        );
        assert!(
            rerun.subject == self.subject,
            "the test came to `.native()` with another subject this time, as it does in a loop over \
             a `HashMap`: with {}, and not with {}",
            brief(&self.subject, 400),
            brief(&rerun.subject, 400)
        );
        Some(dir)
    }

    /// Whether searches that ran in process came before it.
    pub(super) fn follows_searches_in_process(&self) -> bool {
        self.earlier.iter().any(|entry| !entry.native)
    }

    /// How to get to this call. Searches that ran in process are run again if `repeats_those`,
    /// which a test needs if it looks at their side effects.
    pub(super) fn rerun(&self, repeats_those: bool) -> Rerun {
        let result = |entry: &JournalEntry| {
            entry.result.as_deref().filter(|_| entry.native || !repeats_those).map(str::to_owned)
        };
        Rerun {
            thread: self.thread.clone(),
            number: self.number,
            place: self.place.to_string(),
            subject: self.subject.clone(),
            results: self.earlier.iter().map(result).collect(),
        }
    }
}

/// The text of a `Debug`, without what differs between two copies of one value: the order within
/// braces, absolute paths, addresses and readings of a clock.
fn comparable(text: &str) -> String {
    // The items of each bracket that is open. The last of each is the one that is being read.
    let mut open = vec![vec![String::new()]];
    for letter in text.chars() {
        let mut piece = letter.to_string();
        if matches!(letter, '}' | ')' | ']')
            && let Some(mut items) = (open.len() > 1).then(|| open.pop()).flatten()
        {
            for item in &mut items {
                let varies = ["\"/", "0x", "tv_sec:", "tv_nsec:"]
                    .iter()
                    .filter_map(|it| item.find(it))
                    .min();
                *item = item[..varies.unwrap_or(item.len())].trim().to_owned();
            }
            if letter == '}' {
                items.sort();
            }
            piece.insert_str(0, &items.join(", "));
        }
        let Some(items) = open.last_mut() else { break };
        match items.last_mut() {
            Some(item) if letter != ',' => item.push_str(&piece),
            _ => items.push(String::new()),
        }
        if matches!(letter, '{' | '(' | '[') {
            open.push(vec![String::new()]);
        }
    }
    open.concat().concat()
}

/// Runs `search` and adds its result to the journal. A started binary takes it from there instead.
pub(super) fn journaled<R: Serialize + DeserializeOwned>(
    native: bool,
    search: impl FnOnce() -> R,
) -> R {
    if JOURNAL.with_borrow_mut(|journal| std::mem::replace(&mut journal.searching, true)) {
        return search();
    }
    let _searching = Searching;
    let index = JOURNAL.with_borrow_mut(|journal| {
        if journal.bytes < JOURNAL_BYTES_MAX {
            journal.entries.push(JournalEntry { native, result: None });
            journal.bytes += size_of::<JournalEntry>();
        }
        journal.searches += 1;
        journal.searches - 1
    });
    let known = assignment().and_then(|(_, rerun)| rerun.results.get(index)?.as_deref());
    let result = known.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_else(search);
    JOURNAL.with_borrow_mut(|journal| {
        if let Some(entry) = journal.entries.get_mut(index) {
            entry.result = serde_json::to_string(&result).ok().map(Arc::from);
            journal.bytes += entry.result.as_deref().map_or(0, str::len);
        }
    });
    result
}

#[cfg(test)]
mod tests {
    use super::comparable;

    #[test]
    fn only_what_differs_between_copies_is_left_out() {
        let same = |first, second| comparable(first) == comparable(second);
        assert!(same("S { map: {1: (2, 3), 4: (5, 6)} }", "S { map: {4: (5, 6), 1: (2, 3)} }"));
        assert!(same(r#"S { dir: "/tmp/a", f: 0x10 }"#, r#"S { dir: "/tmp/b", f: 0x20 }"#));
        assert!(!same("S { a: true, b: false }", "S { a: false, b: true }"));
        assert!(!same("S([1, 2])", "S([2, 1])"));
        assert!(!same(r#"S(")}", 1)"#, r#"S(")}", 2)"#));
    }
}
