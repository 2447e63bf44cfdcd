//! Reads and writes the memory of a traced process.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};

use super::Tracee;
use crate::supervisor::arch::PAGE;

/// A range of a process's memory, as /proc lists it.
#[derive(Clone, Debug)]
pub(crate) struct MemoryRegion {
    pub(crate) addresses: Range<u64>,
    /// Such as `rw-p`.
    pub(crate) access: String,
    /// Where in its file it starts.
    pub(crate) offset: u64,
    pub(crate) path: PathBuf,
}

impl MemoryRegion {
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.splitn(6, ' ').collect();
        let [span, access, offset, _device, _inode, path] = fields[..] else { return None };
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (start, end) = span.split_once('-')?;
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            access: access.to_owned(),
            offset: hex(offset)?,
            path: path.trim_start().into(),
        })
    }
}

fn remote(address: u64, len: usize) -> [RemoteIoVec; 1] {
    [RemoteIoVec { base: usize::try_from(address).unwrap_or(0), len }]
}

impl Tracee {
    /// Its memory, in order of address. It has none once it has ended.
    pub(crate) fn regions(self) -> Vec<MemoryRegion> {
        let maps = fs::read(self.proc("maps")).unwrap_or_default();
        String::from_utf8_lossy(&maps).lines().filter_map(MemoryRegion::parse).collect()
    }

    /// The first `len` bytes of `buffers`.
    pub(crate) fn gather(self, buffers: &[RemoteIoVec], len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        if len > 0 && process_vm_readv(self.0, &mut [IoSliceMut::new(&mut bytes)], buffers)? < len {
            return Err(nix::Error::EFAULT.into());
        }
        Ok(bytes)
    }

    /// As many of the `len` bytes at `address` as can be read.
    pub(crate) fn readable(self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let count =
            process_vm_readv(self.0, &mut [IoSliceMut::new(&mut bytes)], &remote(address, len));
        bytes.truncate(count.unwrap_or(0));
        bytes
    }

    pub(crate) fn read(self, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (len, remote) = (bytes.len(), remote(address, bytes.len()));
        let read = process_vm_readv(self.0, &mut [IoSliceMut::new(bytes)], &remote)?;
        if read == len { Ok(()) } else { Err(nix::Error::EFAULT.into()) }
    }

    pub(crate) fn write(self, address: u64, bytes: &[u8]) -> io::Result<()> {
        self.scatter(&remote(address, bytes.len()), bytes)
    }

    /// Spreads `bytes` over `buffers`.
    pub(crate) fn scatter(self, buffers: &[RemoteIoVec], bytes: &[u8]) -> io::Result<()> {
        let written = process_vm_writev(self.0, &[IoSlice::new(bytes)], buffers)?;
        if written == bytes.len() { Ok(()) } else { Err(nix::Error::EFAULT.into()) }
    }

    pub(crate) fn read_words<const N: usize>(self, address: u64) -> io::Result<[u64; N]> {
        let mut bytes = [[0; 8]; N];
        self.read(address, bytes.as_flattened_mut()).map(|()| bytes.map(u64::from_ne_bytes))
    }

    pub(crate) fn write_words<const N: usize>(self, at: u64, words: [u64; N]) -> io::Result<()> {
        self.write(at, words.map(u64::to_ne_bytes).as_flattened())
    }

    pub(crate) fn read_u32(self, address: u64) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes).map(|()| u32::from_ne_bytes(bytes))
    }

    /// The buffers that are not empty, of the `count` that the `iovec`s at `address` name.
    pub(crate) fn buffers(self, address: u64, count: u64) -> io::Result<Vec<RemoteIoVec>> {
        const IOV_MAX: u64 = 1024;
        let mut words = vec![[0; 8]; 2 * count.min(IOV_MAX) as usize];
        self.read(address, words.as_flattened_mut())?;
        let buffer = |&pair: &[[u8; 8]; 2]| {
            let [base, len] = pair.map(usize::from_ne_bytes);
            (len > 0).then_some(RemoteIoVec { base, len })
        };
        Ok(words.as_chunks().0.iter().filter_map(buffer).collect())
    }

    /// A C string of a path's length. It may end just before memory that cannot be read.
    pub(crate) fn string(self, address: u64) -> io::Result<PathBuf> {
        const CHUNK: usize = PAGE / 8;
        let mut bytes = Vec::new();
        while bytes.len() <= PAGE {
            let base = usize::try_from(address).unwrap_or(0).wrapping_add(bytes.len());
            let len = CHUNK - base % CHUNK;
            bytes.extend(self.gather(&[RemoteIoVec { base, len }], len)?);
            if let Some(end) = bytes.iter().position(|&byte| byte == 0) {
                bytes.truncate(end);
                return Ok(OsString::from_vec(bytes).into());
            }
        }
        Err(nix::Error::ENAMETOOLONG.into())
    }

    /// The path in the socket address of `len` bytes at `address`, if that is a Unix socket's.
    pub(crate) fn socket_path(self, address: u64, len: u64) -> Option<PathBuf> {
        let len = usize::try_from(len).ok()?.min(size_of::<libc::sockaddr_un>());
        let bytes = self.readable(address, len);
        let (&family, path) = bytes.split_first_chunk()?;
        // A name that starts with a zero is abstract, and is in no directory.
        let path = path.split(|&byte| byte == 0).next().filter(|path| !path.is_empty())?;
        (i32::from(u16::from_ne_bytes(family)) == libc::AF_UNIX)
            .then(|| OsStr::from_bytes(path).into())
    }
}
