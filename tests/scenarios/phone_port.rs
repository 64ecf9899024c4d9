//! A phone on a device that insists on SIP's own port.

use anyhow::Result;
use testbed::softphone::Softphone;
use translator_user::Attach;

use crate::{
    share_machine,
    support::{handset::Handset, linphone::Linphone},
    world,
};

const FLAGS: &str = "--internal-port 5070 --sip-port 5070";

#[test]
fn linphone_keeps_port_5060_with_the_flags_that_the_first_page_names() -> Result<()> {
    let _machine = share_machine();
    assert!(include_str!("../../README.md").contains(FLAGS));
    let world = world(Attach::Auto)?;
    let far_host = world.host()?;
    let home = world.home(world.host()?, &format!("--trust {}", far_host.port.ipv4), "")?;
    let alice = world.device("alice", home.sip, FLAGS)?;
    let proxy = (alice.internal, 5070).into();
    let phone = Linphone::register_from(
        5060,
        &alice.namespace,
        &alice.user.to_string(),
        "any",
        proxy,
        440,
    )?;
    assert!(alice.namespace.is_listening(5060)?);
    let far = Softphone::start(&far_host.namespace, "carol", far_host.port.ipv4, 0)?;
    phone.dial(&far.phone.uri.to_string())?;
    far.listen(10)?;
    alice.hand_over(&alice.cellular)?;
    far.listen(10)
}
