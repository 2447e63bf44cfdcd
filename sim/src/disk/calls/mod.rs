//! The calls that a process makes.

pub(crate) mod errno;
pub(crate) mod failing;
pub(crate) mod file;
pub(crate) mod machine;
pub(crate) mod path;
pub(crate) mod sync;
pub(crate) mod trace;
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
pub(crate) mod traced;
pub(crate) mod vfs;
