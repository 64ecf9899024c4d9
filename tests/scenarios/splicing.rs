//! What the far end gets from the translator when another device takes a leg.

use std::{
    net::{SocketAddr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use sip_control::media::{LegSpec, Protocol, Rtp};
use testbed::control::leg;
use translator_user::Attach;

use crate::{share_machine, support::relay::Relay};

const OLD: u32 = 0x01d;
const NEW: u32 = 0x2e3;
const FAR: u32 = 0xfa2;
const PAYLOAD_WORDS: usize = 40;

/// One end's RTP and RTCP sockets, with where each must send.
struct End {
    sockets: [UdpSocket; 2],
    through: SocketAddr,
}

impl End {
    /// Sends these words, and returns those that reach `to`.
    fn send(&self, component: usize, words: &[u32], to: &Self) -> Result<Vec<u32>> {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        self.sockets[component]
            .send_to(&bytes, (self.through.ip(), self.through.port() + component as u16))?;
        let mut received = [0; 2048];
        let length = to.sockets[component].recv(&mut received)?;
        Ok(received[..length].as_chunks().0.iter().copied().map(u32::from_be_bytes).collect())
    }

    fn send_rtp(&self, sequence: u32, timestamp: u32, ssrc: u32, to: &Self) -> Result<Vec<u32>> {
        self.send(
            0,
            &[&[0x8000_0000 | sequence, timestamp, ssrc][..], &[0; PAYLOAD_WORDS]].concat(),
            to,
        )
    }
}

/// A binding whose leg A has sent 20 packets, up to the sequence number 119 and the timestamp
/// 3,040.
struct ActiveBinding {
    relay: Relay,
    binding: sip_control::media::BindingId,
    new: End,
    far: End,
}

fn rtp_leg(socket: &UdpSocket, device: u32) -> Result<LegSpec> {
    Ok(LegSpec {
        rtp: Some(Rtp { clock_rate: 8000, device, payload_types: Vec::new() }),
        ..leg(socket.local_addr()?)
    })
}

impl ActiveBinding {
    fn start() -> Result<Self> {
        let mut relay = Relay::new(Attach::Auto, "")?;
        let sockets = |peer: usize, port: u16| {
            let host = &relay.peers[peer];
            anyhow::Ok([
                host.namespace.udp((host.port.ipv4, port))?,
                host.namespace.udp((host.port.ipv4, port + 1))?,
            ])
        };
        let old = sockets(0, 4000)?;
        let new = sockets(0, 6000)?;
        let far = sockets(1, 5000)?;
        let anchor =
            relay.control.create(Protocol::Udp, rtp_leg(&old[0], 0)?, rtp_leg(&far[0], 0)?)?;
        let end = |sockets, side: usize| End {
            sockets,
            through: (relay.host.port.ipv4, anchor.ports[side]).into(),
        };
        let old = end(old, 0);
        let new = end(new, 0);
        let far = end(far, 1);
        for number in 0..20 {
            old.send_rtp(100 + number, number * 160, OLD, &far)?;
        }
        Ok(Self { relay, binding: anchor.id, new, far })
    }

    /// Returns the new device's first packet, of the sequence number 110, as the far end gets it.
    fn move_leg(&mut self) -> Result<Vec<u32>> {
        self.relay.control.set_leg_a(self.binding, rtp_leg(&self.new.sockets[0], 1)?)?;
        self.new.send_rtp(110, 777_000, NEW, &self.far)
    }
}

#[test]
fn the_timestamp_advances_by_the_silence_before_the_move() -> Result<()> {
    let _machine = share_machine();
    let began = Instant::now();
    let mut active = ActiveBinding::start()?;
    thread::sleep(Duration::from_secs(3));
    let first = active.move_leg()?;
    assert_eq!([first[0], first[2]], [0x8000_0000 | 120, OLD]);
    let advance = Duration::from_secs(u64::from(first[1] - 3040)) / 8000;
    assert!((Duration::from_secs(2)..began.elapsed()).contains(&advance), "{advance:?}");
    Ok(())
}

#[test]
fn rtcp_reaches_each_end_in_its_own_numbers_and_the_senders_counts_go_on() -> Result<()> {
    let _machine = share_machine();
    let mut active = ActiveBinding::start()?;
    let joint = active.move_leg()?[1];
    let ActiveBinding { new, far, .. } = &active;
    let sender_report = |ssrc, timestamp, packets: u32| {
        [0x80c8_0006, ssrc, 1, 2, timestamp, packets, packets * 160]
    };
    // The translator may count this packet only after the report has passed.
    new.send_rtp(111, 777_160, NEW, far)?;
    let first = new.send(1, &sender_report(NEW, 777_160, 2), far)?;
    assert!(
        (21..=22).any(|packets| first == sender_report(OLD, joint.wrapping_add(160), packets)),
        "{first:?}"
    );
    let later = new.send(1, &sender_report(NEW, 785_000, 51), far)?;
    assert_eq!(later, sender_report(OLD, joint.wrapping_add(8000), first[5] + 49));

    let feedback = |ssrc, highest: u32| {
        let report = [0x81c9_0007, FAR, ssrc, 0, highest, 0, 0, 0];
        let tmmbr = [0x83cd_0004, FAR, 0, ssrc, 1];
        let remb = [0x8fce_0005, FAR, 0, u32::from_be_bytes(*b"REMB"), 0x0100_0001, ssrc];
        let losses =
            [0x80cf_0005, FAR, 0x0100_0003, ssrc, (highest - 5) << 16 | highest & 0xffff, 0];
        [&report[..], &tmmbr, &remb, &losses].concat()
    };
    for (reported, sent) in [(0xffff, 0xfff5), (0x1_0004, 0xfffa), (0x1_000a, 0x1_0000)] {
        assert_eq!(far.send(1, &feedback(OLD, reported), new)?, feedback(NEW, sent));
    }
    Ok(())
}
