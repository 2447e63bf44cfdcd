//! The contents of one page.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

/// The contents of a page: [`Pager::page_capacity`](super::Pager::page_capacity) bytes, shared with the cache.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Page(Arc<[u8]>);

impl Page {
    /// A page that starts with `data`, and is filled up to `capacity` with zeros.
    pub(super) fn padded(data: &[u8], capacity: usize) -> Self {
        if data.len() == capacity {
            return Self(data.into());
        }
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, capacity).collect();
        Arc::make_mut(&mut bytes)[..data.len()].copy_from_slice(data);
        Self(bytes)
    }
}

impl Deref for Page {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Page({} bytes, \"{}\"...)", self.len(), self[..16].escape_ascii())
    }
}
