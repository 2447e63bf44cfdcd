//! The code that runs in the test's own process, and supervises the real ones.
//!
//! | File | Job |
//! |---|---|
//! | `session` | starts the test's binary again, once for a search |
//! | `job` | what one thread of the search has: a directory, and the first fork server |
//! | `pinning` | keeps a job on one core |
//! | `fork_server` | gets new processes from a stopped one |
//! | `program` | shows all this to the search as a `Program` |
//! | `process` | follows one process from its start to its end |
//! | `requests`, `endings` | answers its oracle, and puts a deadlock or an abort into words |
//! | `files/` | makes its calls on the directory in the disk model too |

mod endings;
mod files;
mod fork_server;
pub(super) mod job;
mod pinning;
mod process;
pub(super) mod program;
mod requests;
pub(super) mod session;
