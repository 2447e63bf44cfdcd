//! What programs rely on besides behaviour.

use std::io::{self, ErrorKind};

use wreckon::log::{Follower, Reader};
use wreckon::pager::{Page, Snapshot, Snapshots, Transaction};
use wreckon::vfs::{Cursor, Fs};
use wreckon::{BatchLog, Error, Log, Lsn, Pager, WriteBatch};

use crate::support::{Dir, ONE_FILE};

const fn may_cross_threads<T: Send + Sync>() {}

const _: () = may_cross_threads::<(Log, Reader<'_>, BatchLog, WriteBatch, Error, Fs, Cursor)>();
const _: () = may_cross_threads::<(Pager, Transaction<'_>, Snapshot, Snapshots, Page, Follower)>();

#[test]
fn an_error_keeps_its_meaning_as_an_io_error() {
    let kind = |error: Error| io::Error::from(error).kind();
    let dir = Dir::new();
    assert_eq!(kind(dir.log(ONE_FILE.create(false)).unwrap_err()), ErrorKind::NotFound);
    let log = dir.log(ONE_FILE).unwrap();
    assert_eq!(kind(dir.log(ONE_FILE).unwrap_err()), ErrorKind::WouldBlock);
    assert_eq!(kind(log.read_from(Lsn(7)).unwrap_err()), ErrorKind::InvalidInput);
    drop(log);
    let refused = dir.log(ONE_FILE.read_only(true)).unwrap().append(b"x").unwrap_err();
    assert_eq!(kind(refused), ErrorKind::PermissionDenied);
    dir.edit("store", |bytes| bytes[20] ^= 1);
    assert_eq!(kind(dir.log(ONE_FILE).unwrap_err()), ErrorKind::InvalidData);
}
