//! ZRTP that no description mentions.

use anyhow::Result;
use serde_json::Value;
use testbed::{
    control::Control,
    phone::{audio, description, destination},
    softphone::Softphone,
    wait_until,
};
use translator_user::{
    Attach,
    control::{Reply, Request},
};

use crate::{
    Basic, share_machine,
    support::{expect_error, relay::pass},
    world,
};

/// RFC 6189, section 5, with no body and no CRC.
fn zrtp(name: &[u8; 8]) -> Vec<u8> {
    [&[0x10, 0, 0, 1][..], b"ZRTP", &[7; 4], &[0x50, 0x5a, 0, 3], name, &[0; 4]].concat()
}

/// A receiver report whose block reads as this loss.
fn report(loss: u32) -> Vec<u8> {
    [0x81c9_0007, 1, 2, loss << 24, 6, 7, 8, 9].map(u32::to_be_bytes).concat()
}

#[test]
fn a_call_that_turns_to_zrtp_is_not_pushed_and_its_reports_are_not_read() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
        world.device("alice", home.sip, "--device pc")
    })?;
    let Basic { world, home, alice, mobile, plain, .. } = &setup;
    let tv = world.device("alice", home.sip, "--device tv")?;
    let _at_tv = Softphone::on(&tv)?;
    let near = mobile.namespace.udp((mobile.address(), 4000))?;
    let far = plain.namespace.udp((plain.address(), 5000))?;
    mobile.phone.dial(
        &plain.phone.uri,
        alice.proxy(),
        description(mobile.address(), &[audio(4000)])?,
    );
    let for_far =
        destination(&plain.phone.pick_up(description(plain.address(), &[audio(5000)])?)?.1, 0)?;
    let for_near = destination(&mobile.phone.agreed()?.1, 0)?;
    let mut control = Control::connect(&home.host.namespace)?;
    let binding = home.calls()?[0].streams[0].anchor.id;
    let mut is_read = |loss| {
        pass(&far, for_far, &near, &report(loss))?;
        let Reply::Receptions(news) = control.ask(&Request::Receptions { after: 0 })? else {
            anyhow::bail!("no list")
        };
        Ok(news.iter().any(|entry| entry.reception.loss == loss as f32 / 256.0))
    };

    pass(&near, for_near, &far, &zrtp(b"Hello   "))?;
    assert!(is_read(64)?, "a Hello that nobody answers leaves the call in the clear");
    pass(&far, for_far, &near, &zrtp(b"HelloACK"))?;
    assert!(!is_read(128)?);
    wait_until("the AS to learn of it", || Ok(control.binding(binding)?.a.spec.rtp.is_none()))?;
    expect_error(alice.ctl::<Value>("push tv"), "488 Not Acceptable Here: the media is encrypted");
    pass(&near, for_near, &far, b"the call goes on").map(drop)
}
