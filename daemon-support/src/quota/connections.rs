//! Bounds the connections of each source.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Weak},
};

use nix::sys::resource::{Resource, getrlimit};
use trim_core::rate::source_of;

/// How many descriptors this process may have. Listeners share them out, so that one cannot starve
/// another.
pub fn open_file_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE)
        .ok()
        .and_then(|(soft, _)| soft.try_into().ok())
        .unwrap_or(usize::MAX)
}

/// Keeps one source from taking all of a listener's connections.
pub struct Quota {
    per_source: usize,
    shares: HashMap<IpAddr, Weak<()>>,
    purge_at_len: usize,
}

/// One connection's place. Dropping it gives the place back.
pub struct Share {
    _counted: Arc<()>,
}

impl Quota {
    /// A quota of so many connections for each source.
    pub fn new(per_source: usize) -> Self {
        Self { per_source, shares: HashMap::new(), purge_at_len: 0 }
    }

    /// Takes a place for a connection from `address`, unless its source has used all of its own.
    pub fn take(&mut self, address: IpAddr) -> Option<Share> {
        if self.shares.len() >= self.purge_at_len {
            self.shares.retain(|_, share| share.strong_count() > 0);
            self.purge_at_len = 2 * self.shares.len() + 64;
        }
        let known = self.shares.entry(source_of(address)).or_default();
        let counted = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&counted);
        (known.strong_count() <= self.per_source).then_some(Share { _counted: counted })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_source_has_so_many_places_and_gets_them_back() {
        let mut quota = super::Quota::new(2);
        let one = [192, 0, 2, 1].into();
        let other = [192, 0, 2, 2].into();
        let mut taken: Vec<_> = (0..5).filter_map(|_| quota.take(one)).collect();
        assert!(taken.len() == 2 && quota.take(other).is_some());
        taken.pop();
        assert!(quota.take(one).is_some());
    }
}
