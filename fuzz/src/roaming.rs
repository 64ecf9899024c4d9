//! One message of a proactive handover. Whatever is read must read the same after it has been
//! written again.

use std::net::Ipv6Addr;

use access_router::message::{self, Announcement, Carrier};
use sip_control::{message_auth::Key, mih};

const KEY: Key = Key([1; 32]);

fn fast_handover(carrier: Carrier, input: &[u8]) -> Option<()> {
    let letter = message::Sealed::read(carrier, input)?.unchecked;
    let again = message::Sealed::read(carrier, &letter.seal(&KEY, Ipv6Addr::LOCALHOST))
        .expect("we read what we write");
    assert!(again.is_from(&KEY, Ipv6Addr::LOCALHOST) && again.unchecked.message == letter.message);
    Some(())
}

fn context_transfer(input: &[u8]) -> Option<()> {
    let sealed = mih::Sealed::read(input)?;
    let bytes = sealed.unchecked().seal(&KEY, sealed.stamp);
    let again = mih::Sealed::read(&bytes)
        .and_then(|sealed| sealed.open(&KEY))
        .expect("we read what we write");
    assert!((again.lease, &again.key) == (sealed.unchecked().lease, &sealed.unchecked().key));
    Some(())
}

pub fn run(input: &[u8]) -> bool {
    let announcement = Announcement::read(input)
        .map(|read| assert_eq!(Announcement::read(&read.write()), Some(read)));
    let [icmp, mobility] =
        [Carrier::Icmp, Carrier::Mobility].map(|carrier| fast_handover(carrier, input));
    [announcement, icmp, mobility, context_transfer(input)].contains(&Some(()))
}
