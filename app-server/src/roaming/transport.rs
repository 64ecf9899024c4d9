//! Authenticates IEEE 802.21 messages on their way in and out.

use std::{collections::VecDeque, net::SocketAddr};

use sip_control::{
    message_auth::{Key, Replays, Stamp},
    mih::{Message, Unverified},
    time::{Time, WallClock},
};

/// One second, in the unit of a timestamp.
const SECOND: u64 = 1 << 32;

/// Gives each outgoing message a timestamp of its own and an HMAC, and accepts each incoming one
/// once.
#[derive(Default)]
pub struct MihTransport {
    wall_clock: WallClock,
    last_stamp: Stamp,
    replays: Replays,
    outbox: VecDeque<(SocketAddr, Vec<u8>)>,
}

impl MihTransport {
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    pub fn send(&mut self, now: Time, to: SocketAddr, message: &Message, key: &Key) {
        let stamp = Stamp::from(self.wall_clock.timestamp(now).0);
        // Timestamps must differ, however close together messages are sent. Only a clock that was
        // set back lies a whole second behind the last one.
        let is_taken = self.last_stamp.0.wrapping_sub(stamp.0) < SECOND;
        self.last_stamp = if is_taken { Stamp(self.last_stamp.0.wrapping_add(1)) } else { stamp };
        self.outbox.push_back((to, message.sign(key, self.last_stamp)));
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.outbox.pop_front()
    }

    /// The message, if `key` has made its HMAC and it is neither old nor a replay.
    pub fn accept(&mut self, now: Time, received: &Unverified<'_>, key: &Key) -> Option<Message> {
        let message = received.verify(key)?;
        let time_of_day = self.wall_clock.timestamp(now).0;
        self.replays.is_new(time_of_day, received.stamp, received.tag).then_some(message)
    }
}

#[cfg(test)]
mod tests {
    use sip_control::mih::Kind;

    use super::*;
    use crate::testing::{OWN, address, at_ms};

    #[test]
    fn equal_messages_of_one_moment_each_count_once_and_only_under_their_key() {
        let now = at_ms(1_000_000);
        let key = Key([1; 32]);
        let message = Message::request(Kind::Commit, "a", "b", Vec::new());
        let mut sender = MihTransport::default();
        let mut receiver = MihTransport::default();
        for _ in 0..3 {
            sender.send(now, address(OWN), &message, &key);
            let (_, bytes) = sender.poll_transmit().unwrap();
            let received = Unverified::read(&bytes).unwrap();
            assert_eq!(receiver.accept(now, &received, &Key([2; 32])), None);
            assert_eq!(receiver.accept(now, &received, &key).as_ref(), Some(&message));
            assert_eq!(receiver.accept(now, &received, &key), None);
        }
    }
}
