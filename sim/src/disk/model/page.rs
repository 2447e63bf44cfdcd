//! Reference-counted buffers of up to one page, and a pool that reuses their memory.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

/// Only buffers of this size are pooled. It is the default page size, which allocators serve
/// slowly.
const POOLED_LEN: usize = 4096;
/// How many free pages a thread keeps.
const POOLED_MAX: usize = 512;

thread_local! {
    static POOL: RefCell<Vec<Arc<[u8]>>> = const { RefCell::new(Vec::new()) };
}

/// Does what `copy_from_slice` does, in chunks too short for `memcpy` to use `rep movsb`. On AMD
/// processors that instruction is many times slower when the target lies just past the source,
/// modulo 4096, as some pages will.
#[inline]
pub(crate) fn copy(target: &mut [u8], source: &[u8]) {
    const CHUNK: usize = 2048;
    assert_eq!(target.len(), source.len());
    for (target, source) in target.chunks_mut(CHUNK).zip(source.chunks(CHUNK)) {
        target.copy_from_slice(source);
    }
}

/// Whether `bytes` are all zero.
pub(crate) fn is_zeros(bytes: &[u8]) -> bool {
    // A piece at a time, which the compiler turns into vector instructions.
    bytes.chunks(64).all(|piece| piece.iter().fold(0, |any, byte| any | byte) == 0)
}

/// Bytes that caches, traces and images share until one of them changes its copy. The option is
/// `None` only during `drop`, which moves the buffer to the pool.
#[derive(Clone, Debug)]
pub(crate) struct Page(Option<Arc<[u8]>>);

impl Page {
    /// `len` bytes, of which `fill` must set every one.
    #[inline]
    pub(crate) fn filled(len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        let pooled = (len == POOLED_LEN).then(|| POOL.try_with(|pool| pool.borrow_mut().pop()));
        let mut bytes = match pooled {
            Some(Ok(Some(bytes))) => bytes,
            _ => std::iter::repeat_n(0, len).collect(),
        };
        fill(Arc::make_mut(&mut bytes));
        Self(Some(bytes))
    }

    #[inline]
    pub(crate) fn copy_of(bytes: &[u8]) -> Self {
        Self::filled(bytes.len(), |page| copy(page, bytes))
    }

    /// The bytes, first copied if anything else shares them.
    pub(crate) fn make_mut(&mut self) -> &mut [u8] {
        if self.0.as_ref().is_some_and(|bytes| Arc::strong_count(bytes) > 1) {
            *self = Self::copy_of(self);
        }
        self.0.as_mut().map_or(&mut [], Arc::make_mut)
    }
}

impl Deref for Page {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}

impl Hash for Page {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}

impl Drop for Page {
    #[inline]
    fn drop(&mut self) {
        let last =
            |bytes: &mut Arc<[u8]>| bytes.len() == POOLED_LEN && Arc::strong_count(bytes) == 1;
        if let Some(bytes) = self.0.take_if(last) {
            let _ = POOL.try_with(|pool| {
                let mut pool = pool.borrow_mut();
                if pool.len() < POOLED_MAX {
                    pool.push(bytes);
                }
            });
        }
    }
}
