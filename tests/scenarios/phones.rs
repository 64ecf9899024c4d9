//! Phones that we did not write, through the core: baresip, and SIPp for the flows that it lacks.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use testbed::{
    Device, Namespace, Process,
    capture::{Capture, Captured},
    wait_until,
};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        baresip::Baresip,
        ims::{DOMAIN, Ims},
        in_repository,
    },
};

/// The RTP sequence numbers that reached `address`, counted from the first.
fn sequence(packets: &[Captured], address: IpAddr) -> Vec<u16> {
    let is_pcmu = |packet: &&Captured| {
        packet.destination.ip() == address && packet.head[0] == 0x80 && packet.head[1] & 0x7f == 0
    };
    let numbers: Vec<u16> = packets
        .iter()
        .filter(is_pcmu)
        .map(|packet| u16::from_be_bytes([packet.head[2], packet.head[3]]))
        .collect();
    numbers.iter().map(|number| number.wrapping_sub(numbers[0])).collect()
}

/// A call between two baresips with these account options, through a soft and an announced hard
/// handover.
fn baresip_call(
    attach: Attach,
    is_outgoing: bool,
    options: &str,
    on_the_wire: &[&str],
) -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(attach, "")?;
    let alice = ims.device("alice", "--reserve-command true")?;
    let outside = &ims.outside.port;
    let mut recording = ims.record(&alice)?;
    let captures = [Capture::start(&alice.wlan.sibling("trim0"))?, Capture::start(outside)?];

    let carol = format!("sip:carol@{}:5062", outside.ipv4);
    let mobile = |dial| {
        let account = format!("<{}>;outbound=\"sip:{}\"{options}", alice.user, alice.proxy());
        let mut phone = Baresip::start(&alice.namespace, alice.internal, &account, 440, dial)?;
        phone.process.wait_for_output("200 OK").map(|()| phone)
    };
    let fixed = |dial| {
        let account = format!("<{carol}>;regint=0;outbound=\"sip:{}\"{options}", ims.serving.sip());
        Baresip::start(&outside.host, outside.ipv4, &account, 1000, dial)
    };
    let mut phones = if is_outgoing {
        [fixed(None)?, mobile(Some(&carol))?]
    } else {
        [mobile(None)?, fixed(Some(alice.user.as_str()))?]
    };
    let listen = |milliseconds| phones.iter().try_for_each(|phone| phone.listen(milliseconds));
    listen(300)?;
    alice.hand_over(&alice.cellular)?;
    listen(300)?;
    alice.wlan.cut()?;
    alice.switch_radio(&alice.wlan, Duration::from_secs(1))?;
    listen(1000)?;

    let pitches = if is_outgoing { [440, 1000] } else { [1000, 440] };
    for (phone, pitch) in phones.iter().zip(pitches) {
        assert!(phone.last_pitch()?.abs_diff(pitch) < 30, "{} Hz for {pitch}", phone.last_pitch()?);
    }
    for (capture, address) in captures.into_iter().zip([alice.internal, outside.ipv4]) {
        let mut numbers = sequence(&capture.finish(), address);
        numbers.sort_unstable();
        assert!(
            numbers.len() > 100 && numbers.iter().copied().eq(0..numbers.len() as u16),
            "to {address}: {numbers:?}"
        );
    }
    phones[0].process.stop()?;
    phones[1].process.wait_for_output("terminated")?;
    ims.wait_until_freed()?;
    recording.stop()?;
    let of_any_call = [
        "sip.Replaces",
        "sip.Method == PRACK",
        "sip.Method == MESSAGE",
        "rtp && udp.checksum.status == 1",
    ];
    recording.assert_clean(&[&of_any_call, on_the_wire].concat())
}

#[test]
fn baresip_calls_out_and_misses_no_packet_of_a_tone() -> Result<()> {
    baresip_call(Attach::Xdp, true, "", &["rtcp"])
}

#[test]
fn baresip_is_called_with_sdes_and_misses_no_packet_of_a_tone() -> Result<()> {
    baresip_call(Attach::Tc, false, ";mediaenc=srtp-mand", &["sdp.crypto.tag"])
}

#[test]
fn baresip_is_called_with_dtls_and_misses_no_packet_of_a_tone() -> Result<()> {
    baresip_call(Attach::Tc, false, ";mediaenc=dtls_srtp", &["dtls.handshake"])
}

/// Runs a scenario of `tests/sipp` once.
fn sipp(host: &Namespace, address: IpAddr, scenario: &str, flags: &str) -> Result<Process> {
    let path = in_repository(&format!("tests/sipp/{scenario}.xml"));
    let mut command = host.command("sipp");
    command.args(
        "-m 1 -nostdin -timeout 18s -timeout_error -trace_err -error_file /dev/stderr -i"
            .split(' '),
    );
    Process::spawn(
        command.arg(address.to_string()).arg("-sf").arg(path).args(flags.split_whitespace()),
    )
}

fn sipp_callee(ims: &Ims, scenario: &str) -> Result<Process> {
    let callee = sipp(&ims.outside.namespace, ims.outside.port.ipv4, scenario, "-p 5070")?;
    wait_until("SIPp to listen", || ims.outside.namespace.is_listening(5070))?;
    Ok(callee)
}

fn sipp_caller(device: &Device, scenario: &str) -> Result<Process> {
    sipp(&device.namespace, device.internal, scenario, &format!("-p 5072 {}", device.proxy()))
}

#[test]
fn the_ims_call_model_forks_and_late_offers_pass_the_agent_and_the_core() -> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let alice = ims.device("alice", "")?;
    let mut recording = ims.record(&alice)?;
    for flow in ["preconditions", "forked-late-offer"] {
        let mut callee = sipp_callee(&ims, &format!("{flow}-callee"))?;
        let mut caller = sipp_caller(&alice, &format!("{flow}-caller"))?;
        assert!(caller.wait()?.success() && callee.wait()?.success(), "{flow}");
        ims.wait_until_freed()?;
    }
    recording.stop()?;
    recording.assert_clean(&["sip.Method == UPDATE", "sip.Method == INFO", "mime_multipart"])
}

#[test]
fn a_device_without_the_agent_hands_over_with_replaces_and_preconditions_and_no_other_user_can()
-> Result<()> {
    let _machine = share_machine();
    let ims = Ims::new(Attach::Auto, "")?;
    let device = ims.world.host()?;
    let mut callee = sipp_callee(&ims, "quiet-callee")?;
    let [first, second] = ims.proxies.each_ref().map(|proxy| proxy.sip().ip());
    let flags = format!(
        "-p 5072 -key domain {DOMAIN} -key second_proxy {second} -key core {} -auth_uri {DOMAIN} \
         {first}",
        ims.serving.sip()
    );
    assert!(
        sipp(&device.namespace, device.port.ipv4, "handover-device", &flags)?.wait()?.success()
            && callee.wait()?.success()
    );
    ims.wait_until_freed()
}
