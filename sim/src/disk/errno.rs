//! The errors of simulated calls.

use std::io::{self, ErrorKind};

macro_rules! errnos {
    ($($errno:ident $name:ident $kind:ident,)*) => {
        /// Why a call failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub(crate) enum Errno {
            $($errno,)*
            /// The handle belongs to a process that has crashed.
            Dead,
            /// The process has written more than the simulator's limit, which is this many bytes.
            WriteLimit(u64),
        }

        impl Errno {
            /// The error that the system gives this number.
            #[cfg(unix)]
            pub(crate) const fn from_raw(number: i32) -> Option<Self> {
                match number {
                    $(libc::$name => Some(Self::$errno),)*
                    _ => None,
                }
            }

            pub(crate) const fn name(self) -> &'static str {
                match self {
                    $(Self::$errno => stringify!($name),)*
                    Self::Dead => "dead",
                    Self::WriteLimit(_) => "write limit",
                }
            }
        }

        impl From<Errno> for io::Error {
            fn from(errno: Errno) -> Self {
                match errno {
                    $(
                        #[cfg(unix)]
                        Errno::$errno => Self::from_raw_os_error(libc::$name),
                        #[cfg(not(unix))]
                        Errno::$errno => Self::new(ErrorKind::$kind, errno.name()),
                    )*
                    Errno::Dead => Self::other("this handle's simulated process has crashed"),
                    Errno::WriteLimit(limit) => Self::new(ErrorKind::QuotaExceeded, format!(
                        "one process wrote more than {limit} bytes, the simulated disk's limit; \
                         raise it with DiskSettings::write_limit"
                    )),
                }
            }
        }
    };
}

errnos! {
    Again EWOULDBLOCK WouldBlock,
    BadHandle EBADF Other,
    Busy EBUSY ResourceBusy,
    Exists EEXIST AlreadyExists,
    Interrupted EINTR Interrupted,
    Invalid EINVAL InvalidInput,
    Io EIO Other,
    IsDir EISDIR IsADirectory,
    Loop ELOOP Other,
    NameTooLong ENAMETOOLONG InvalidFilename,
    NoSpace ENOSPC StorageFull,
    NotDir ENOTDIR NotADirectory,
    NotEmpty ENOTEMPTY DirectoryNotEmpty,
    NotFound ENOENT NotFound,
    NotPermitted EPERM PermissionDenied,
    TooBig EFBIG FileTooLarge,
}
