//! The latest replies, so that a repeated command is answered again and not carried out twice.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    time::Duration,
};

use bytes::Bytes;
use sip_control::time::Time;

/// Longer than a proxy goes on repeating a command.
const LIFETIME: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 64 << 20;
/// About what a reply's entries in the two tables take.
const ENTRY_LEN: usize = 200;

/// What tells one command from another.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    sender: IpAddr,
    cookie: Bytes,
}

#[derive(Default)]
pub struct ReplyCache {
    replies: HashMap<Key, Bytes>,
    oldest_first: VecDeque<(Time, Key)>,
    bytes: usize,
}

impl ReplyCache {
    /// The reply that this command has had. Replies that are too old or too many are dropped first.
    pub fn get(&mut self, now: Time, sender: IpAddr, cookie: Bytes) -> Option<Bytes> {
        while let Some((_, key)) = self
            .oldest_first
            .pop_front_if(|(at, _)| now - *at >= LIFETIME || self.bytes > MAX_BYTES)
        {
            self.bytes -= self.replies.remove(&key).map_or(0, |reply| reply.len() + ENTRY_LEN);
        }
        self.replies.get(&Key { sender, cookie }).cloned()
    }

    /// The cookie is taken from the start of the reply, so that the command's datagram is not kept.
    pub fn insert(&mut self, now: Time, sender: IpAddr, cookie_len: usize, reply: Bytes) {
        let key = Key { sender, cookie: reply.slice(..cookie_len) };
        self.bytes += reply.len() + ENTRY_LEN;
        self.replies.insert(key.clone(), reply);
        self.oldest_first.push_back((now, key));
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const PROXY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

    #[test]
    fn a_reply_is_repeated_only_to_its_sender_and_only_for_a_while() {
        let mut cache = ReplyCache::default();
        cache.insert(Time::ZERO, PROXY, 2, "1 de".into());
        assert_eq!(cache.get(Time::ZERO, PROXY, "1 ".into()), Some("1 de".into()));
        assert_eq!(cache.get(Time::ZERO, Ipv4Addr::LOCALHOST.into(), "1 ".into()), None);
        assert_eq!(cache.get(Time::ZERO + LIFETIME, PROXY, "1 ".into()), None);
        assert_eq!(cache.bytes, 0);
    }

    #[test]
    fn beyond_the_limit_the_oldest_reply_goes() {
        let mut cache = ReplyCache::default();
        for cookie in [b'a', b'b'] {
            cache.insert(Time::ZERO, PROXY, 1, vec![cookie; MAX_BYTES / 2].into());
        }
        assert!(cache.get(Time::ZERO, PROXY, "a".into()).is_none());
        assert!(cache.get(Time::ZERO, PROXY, "b".into()).is_some());
    }
}
