//! Bounds the memory that peers tie up by sending or reading slowly.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use trim_core::rate::source_of;

/// Counts the bytes that are kept for peers, in all and for each source. Its clones count together.
#[derive(Clone)]
pub struct ByteQuota {
    total: usize,
    per_source: usize,
    usage: Arc<Mutex<Usage>>,
}

#[derive(Default)]
struct Usage {
    total: usize,
    by_source: HashMap<IpAddr, usize>,
}

/// Bytes that count against a [`ByteQuota`] until this is dropped.
pub struct ByteShare {
    quota: ByteQuota,
    source: IpAddr,
    bytes: usize,
}

impl ByteQuota {
    /// A quota of so many bytes in all, and so many for one source.
    pub fn new(total: usize, per_source: usize) -> Self {
        Self { total, per_source, usage: Arc::default() }
    }

    /// An empty share for the peer at `address`.
    pub fn share(&self, address: IpAddr) -> ByteShare {
        ByteShare { quota: self.clone(), source: source_of(address), bytes: 0 }
    }

    fn usage(&self) -> MutexGuard<'_, Usage> {
        self.usage.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ByteShare {
    /// Counts further bytes, and returns whether both limits had any room before. So one message of
    /// any size passes.
    #[must_use]
    pub fn grow(&mut self, bytes: usize) -> bool {
        let usage = &mut *self.quota.usage();
        let of_source = usage.by_source.entry(self.source).or_default();
        let had_room = usage.total < self.quota.total && *of_source < self.quota.per_source;
        *of_source += bytes;
        usage.total += bytes;
        self.bytes += bytes;
        had_room
    }
}

impl Drop for ByteShare {
    fn drop(&mut self) {
        let mut usage = self.quota.usage();
        usage.total -= self.bytes;
        if let Some(of_source) = usage.by_source.get_mut(&self.source) {
            *of_source -= self.bytes;
            if *of_source == 0 {
                usage.by_source.remove(&self.source);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_fills_only_its_own_part_and_gets_it_back() {
        let quota = ByteQuota::new(250, 100);
        let share = |host: u8| quota.share([192, 0, 2, host].into());
        let mut first = share(1);
        assert!(first.grow(150));
        assert!(!share(1).grow(1));
        let mut second = share(2);
        assert!(second.grow(100));
        assert!(!share(3).grow(1));
        drop(first);
        assert!(share(1).grow(1) && share(3).grow(1));
        drop(second);
        assert!(quota.usage().by_source.is_empty());
    }
}
