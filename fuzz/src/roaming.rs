//! One message of a proactive handover. Whatever is read must read the same after it has been
//! written again.

use std::net::Ipv6Addr;

use access_router::message::{self, Announcement, Carrier};
use sip_control::{message_auth::Key, mih};

const KEY: Key = Key([1; 32]);

fn fast_handover(carrier: Carrier, input: &[u8]) -> Option<()> {
    let envelope = message::Unverified::read(carrier, input)?.unchecked;
    let again = message::Unverified::read(carrier, &envelope.sign(&KEY, Ipv6Addr::LOCALHOST))
        .expect("we read what we write");
    assert!(
        again.is_from(&KEY, Ipv6Addr::LOCALHOST) && again.unchecked.message == envelope.message
    );
    Some(())
}

fn context_transfer(input: &[u8]) -> Option<()> {
    let received = mih::Unverified::read(input)?;
    let bytes = received.unchecked().sign(&KEY, received.stamp);
    let again = mih::Unverified::read(&bytes)
        .and_then(|received| received.verify(&KEY))
        .expect("we read what we write");
    assert!((again.lease, &again.key) == (received.unchecked().lease, &received.unchecked().key));
    Some(())
}

pub fn run(input: &[u8]) -> bool {
    let announcement = Announcement::read(input)
        .map(|read| assert_eq!(Announcement::read(&read.write()), Some(read)));
    let [icmp, mobility] =
        [Carrier::Icmp, Carrier::Mobility].map(|carrier| fast_handover(carrier, input));
    [announcement, icmp, mobility, context_transfer(input)].contains(&Some(()))
}
