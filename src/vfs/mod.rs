//! A pluggable file system: the real one in production, a simulated one under test.
//!
//! Storage code takes an [`Fs`], a cheap handle to any [`Vfs`]. The interface is thin on purpose.
//! One method is one system call and errors are plain [`std::io::Error`]s, so a forgotten
//! [`Fs::sync_dir`] is as much a mistake here as it is on a real disk.
//!
//! ```
//! use wreckon::vfs::Fs;
//!
//! # let dir = tempfile::tempdir()?;
//! # let dir = dir.path();
//! let fs = Fs::os();
//! let file = fs.create(dir.join("config.tmp"))?;
//! file.write_all_at(b"answer = 42", 0)?;
//! file.sync_data()?;
//! fs.rename(dir.join("config.tmp"), dir.join("config"))?;
//! fs.sync_dir(dir)?;
//! assert_eq!(fs.read(dir.join("config"))?, b"answer = 42");
//! # Ok::<(), std::io::Error>(())
//! ```

mod cursor;
mod durable;
mod fs;
mod options;
mod os;
#[cfg(target_os = "linux")]
mod os_dir;
mod os_file;
mod traits;

pub use cursor::Cursor;
pub use fs::Fs;
pub use options::OpenOptions;
pub use os::OsVfs;
pub use traits::{File, Metadata, Vfs};
