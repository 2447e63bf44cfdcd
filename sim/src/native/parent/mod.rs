//! The code that runs in the test's own process, and supervises the real ones.
//!
//! | File | Job |
//! |---|---|
//! | `second_copy`, `session` | start the test's binary again, and share it among the jobs of a search |
//! | `job` | what one thread of the search has: a directory, and the first fork server |
//! | `pinning` | keeps a job on one core |
//! | `fork_server` | gets new processes from a stopped one |
//! | `program` | shows all this to the search as a `Program` |
//! | `process` | follows one process from its start to its end |
//! | `requests`, `endings` | answers its oracle, and puts a deadlock or an abort into words |

mod endings;
mod fork_server;
pub(crate) mod job;
mod pinning;
mod process;
pub(crate) mod program;
mod requests;
mod second_copy;
pub(crate) mod session;
