//! Picks from a stack the frames that a user wants to see.

use std::hash::{Hash, Hasher};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use crate::disk::calls::trace::{CallSite, SourceLine, SourceSite};
use crate::oracle::invariant::brief;

/// How many frames outside the system's libraries tell one stack from another. The outer ones are
/// left out because an interpreter or a recursion gives endless variations of them.
const FRAMES_TOLD_APART: usize = 8;
/// The longest name of a function that is shown.
const FUNCTION_LEN_MAX: usize = 60;

/// Parts of the paths of standard libraries, and of crates that do nothing but make system calls.
const SYSTEM_PATHS: &[&str] = &[
    "/rustc/",
    "/rustlib/",
    "/rust/deps/",
    "/usr/include/",
    "/include/c++/",
    "/sysdeps/",
    "/musl",
    "/libsanitizer/",
    "/compiler-rt/",
    "/rustix-",
    "/libc-0",
    "/nix-0",
    "/memmap2-",
    "/fs-err-",
];
/// How the functions of the standard libraries of Rust, C++ and Go begin.
const SYSTEM_FUNCTIONS: &[&str] = &[
    "std::",
    "core::",
    "alloc::",
    "rustix::",
    "syscall.",
    "os.",
    "io.",
    "io/",
    "bufio.",
    "fmt.",
    "runtime.",
    "runtime/",
    "internal/",
    "golang.org/x/sys/",
    "__",
    "_IO_",
];
/// The functions of a C library that is linked statically, which has no file name to tell it by.
/// Those that are named after a system call need not be listed.
const LIBC_FUNCTIONS: &str = "dprintf fclose fflush fopen fprintf fputs fwrite new_do_write \
    posix_fallocate pwrite remove syscall";
/// The directories in which package managers keep dependencies, and how many of the directories
/// below them come before the package's own.
const DEPENDENCY_DIRS: &[(&str, usize)] = &[
    ("/registry/src/", 1),
    ("/git/checkouts/", 0),
    ("/pkg/mod/", 0),
    ("/vendor/", 0),
    ("/third_party/", 0),
    ("/_deps/", 0),
];

/// One function on a stack.
#[derive(Clone, Debug)]
pub(super) struct Frame {
    /// The name of its executable or library.
    pub(super) binary: String,
    pub(super) address: u64,
    pub(super) function: Option<String>,
    pub(super) line: Option<SourceLine>,
}

/// Where in a program a call was made, as far as its binaries tell.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CodeLocation {
    /// The innermost line outside the C library and the standard library.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) line: Option<SourceLine>,
    /// The name of that function, if it has no line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) function: Option<String>,
    /// The user's own line, if the call was made in a dependency.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) caller: Option<SourceLine>,
    /// A hash of the inner frames, which is the same in each run of a binary.
    pub(crate) stack: u64,
}

impl SourceLine {
    /// The file's path from the directory of its package, if it belongs to a dependency.
    fn within_dependency(&self) -> Option<&str> {
        DEPENDENCY_DIRS.iter().find_map(|&(dir, skipped)| {
            self.file.rsplit_once(dir)?.1.splitn(skipped + 1, '/').last()
        })
    }

    /// With the file's path as short as it can be while the user can still find it.
    fn shortened(&self) -> Self {
        let mut path = PathBuf::new();
        for part in Path::new(&*self.file).components() {
            if part == Component::ParentDir && path.file_name().is_some() {
                path.pop();
            } else {
                path.push(part);
            }
        }
        let here = std::env::current_dir().unwrap_or_default();
        // `cargo test` runs in a package's directory, and the compiler in the workspace's.
        let workspace = here.ancestors().find(|dir| dir.join("Cargo.lock").exists());
        let mut relative =
            workspace.into_iter().chain([&*here]).filter(|dir| dir.parent().is_some());
        let own = relative.find_map(|dir| path.strip_prefix(dir).ok()).unwrap_or(&path);
        let file = self.within_dependency().map_or_else(|| own.to_string_lossy(), Into::into);
        Self { file: file.into(), line: self.line }
    }
}

impl Frame {
    fn is_system(&self) -> bool {
        let function = self.function.as_deref().unwrap_or_default();
        let function = function.trim_start_matches(['<', '&']);
        let Some(SourceLine { file, .. }) = &self.line else {
            let plain = function.trim_end_matches("64");
            return SYSTEM_FUNCTIONS.iter().any(|prefix| function.starts_with(prefix))
                || LIBC_FUNCTIONS.split(' ').any(|name| name == plain)
                || plain.parse::<syscalls::Sysno>().is_ok();
        };
        let is_go = Path::new(&**file).extension().is_some_and(|it| it == "go" || it == "s");
        SYSTEM_PATHS.iter().any(|part| file.contains(part))
            || is_go && SYSTEM_FUNCTIONS.iter().any(|prefix| function.starts_with(prefix))
            || is_wreckon(file)
    }
}

/// Whether `file` is part of the harness, or of the code behind `Fs`. In process, too, a report
/// names the caller of `Fs`.
fn is_wreckon(file: &str) -> bool {
    const RELEASED_VFS: &str = concat!("/wreckon-", env!("CARGO_PKG_VERSION"), "/src/vfs/");
    let (own, path) = (Path::new(env!("CARGO_MANIFEST_DIR")), Path::new(file));
    ["src/native", "src/oracle"].iter().any(|dir| path.starts_with(own.join(dir)))
        || path.starts_with(own.with_file_name("src").join("vfs"))
        || file.contains(RELEASED_VFS)
}

/// The last two parts of a function's name in Rust or C++, without a trait or any parameters.
fn short_name(function: &str) -> String {
    let of_trait = function
        .strip_prefix('<')
        .and_then(|it| Some((it.split_once(" as ")?.0, it.rsplit_once(">::")?.1)));
    let function =
        of_trait.map_or_else(|| function.to_owned(), |(own, method)| format!("{own}::{method}"));
    let mut depth = 0_u32;
    let outside_brackets = function.chars().filter(|letter| {
        depth += u32::from(matches!(letter, '<' | '('));
        let is_outside = depth == 0;
        depth = depth.saturating_sub(matches!(letter, '>' | ')').into());
        is_outside
    });
    let plain: String = outside_brackets.collect();
    let parts: Vec<_> = plain.split("::").filter(|part| !part.is_empty()).collect();
    parts[parts.len().saturating_sub(2)..].join("::")
}

impl CodeLocation {
    /// The site of a call from here. Without a line, it is told by the program and system call that
    /// it was made `by`, and by its `path`.
    pub(crate) fn site(&self, by: &str, path: &Path) -> CallSite {
        if let Some(line) = self.line.clone() {
            return CallSite::Source(Arc::new(SourceSite { line, caller: self.caller.clone() }));
        }
        let function = self.function.iter().map(|name| format!(" in {name}"));
        let caller = self.caller.iter().map(|caller| format!(" (from {caller})"));
        let place: String = function.chain(caller).collect();
        CallSite::Named(format!("{by}({}){place}", path.display()).into())
    }

    /// `frames` start with the innermost.
    pub(super) fn of(frames: impl Iterator<Item = Frame>) -> Self {
        let frames: Vec<_> = frames.filter(|frame| !frame.is_system()).collect();
        let Some((inner, outermost)) = frames.first().zip(frames.last()) else {
            return Self::default();
        };
        // A shared library is a dependency of the program that calls it.
        let is_users = |frame: &&Frame| {
            frame.line.as_ref().is_some_and(|line| line.within_dependency().is_none())
                && (frame.binary == outermost.binary || !frame.binary.contains(".so"))
        };
        let caller = frames.iter().find(is_users).filter(|_| !is_users(&inner));
        let mut hasher = Xxh3Default::new();
        for frame in frames.iter().take(FRAMES_TOLD_APART) {
            (&frame.binary, frame.address).hash(&mut hasher);
        }
        let function = inner.function.as_ref().filter(|_| inner.line.is_none());
        Self {
            line: inner.line.as_ref().map(SourceLine::shortened),
            function: function.map(|name| brief(short_name(name), FUNCTION_LEN_MAX)),
            caller: caller.and_then(|frame| frame.line.as_ref()).map(SourceLine::shortened),
            stack: hasher.finish(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(binary: &str, function: &str, file: &str) -> Frame {
        let line = (!file.is_empty()).then(|| SourceLine { file: file.into(), line: 7 });
        Frame { binary: binary.into(), address: 0, function: Some(function.into()), line }
    }

    fn shown(frames: &[Frame]) -> [Option<String>; 3] {
        let found = CodeLocation::of(frames.iter().cloned());
        let file = |line: Option<SourceLine>| line.map(|line| line.file.to_string());
        [file(found.line), found.function, file(found.caller)]
    }

    #[test]
    fn a_call_in_a_dependency_names_that_line_and_the_users() {
        let found = shown(&[
            frame("app", "write", "/rustc/0123/library/std/src/fs.rs"),
            frame("app", "flush", "/h/.cargo/registry/src/index-1/store-1.2.0/src/log.rs"),
            frame("app", "commit", "/h/.cargo/registry/src/index-1/store-1.2.0/src/db.rs"),
            frame("app", "main", "/app/main.rs"),
        ]);
        assert_eq!(
            found,
            [Some("store-1.2.0/src/log.rs".into()), None, Some("/app/main.rs".into())]
        );
    }

    #[test]
    fn long_names_are_cut_to_their_last_two_parts() {
        assert_eq!(short_name("<app::files::Emitter<W> as app::Emit>::emit"), "Emitter::emit");
        assert_eq!(short_name("db::Log<int>::Append(std::string const&)"), "Log::Append");
        assert_eq!(short_name("flush"), "flush");
    }

    #[test]
    fn a_library_without_lines_is_named_by_its_function() {
        let found = shown(&[frame("libdb.so.1", "db_put", ""), frame("app", "main", "/app/a.c")]);
        assert_eq!(found, [None, Some("db_put".into()), Some("/app/a.c".into())]);
    }

    #[test]
    fn a_static_c_library_and_gos_standard_library_are_passed_over() {
        let found = shown(&[frame("app", "pwrite64", ""), frame("app", "save", "")]);
        assert_eq!(found, [None, Some("save".into()), None]);
        let found = shown(&[
            frame("app", "os.(*File).Write", "/usr/lib/go/src/os/file.go"),
            frame("app", "main.save", "/app/main.go"),
        ]);
        assert_eq!(found, [Some("/app/main.go".into()), None, None]);
    }
}
