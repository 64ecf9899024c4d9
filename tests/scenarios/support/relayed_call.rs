//! One audio call, set up through the AS or over `ng`, so that a scenario can hold both to the same
//! result.

use std::{
    cell::Cell,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result};
use sip_control::{sdp::Sdp, user_agent::SessionId};
use testbed::{
    Home, Host, WAIT_TIMEOUT, World,
    ng::{self, Client, list, sdp_of},
    phone::{Phone, audio, description, destination},
    wait_until,
};
use translator_user::Attach;

use crate::world;

pub const SIP_PORT: u16 = 5062;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Signalling {
    As,
    Ng,
}

/// Each with another hook, since neither depends on the other.
pub const BOTH: [(Signalling, Attach); 2] =
    [(Signalling::As, Attach::Xdp), (Signalling::Ng, Attach::Tc)];

/// A home network that trusts everybody and serves `ng` too, and two hosts.
pub struct RelayedCall {
    pub home: Home,
    pub near: Host,
    pub far: Host,
    signalling: Signalling,
    calls: Cell<u32>,
    _world: World,
}

/// Where one end's SIP comes from.
pub struct SipSource {
    phone: Phone,
    /// As a proxy sees it.
    pub source: IpAddr,
}

pub struct AudioCall<'a> {
    relayed: &'a RelayedCall,
    ends: [&'a SipSource; 2],
    described: [SocketAddr; 2],
    id: String,
    session: Option<SessionId>,
    /// Where the caller and the callee must send.
    pub targets: [SocketAddr; 2],
}

impl SipSource {
    pub fn on(host: &Host, address: IpAddr) -> Result<Self> {
        Ok(Self {
            phone: Phone::start(&host.namespace, "phone", (address, SIP_PORT).into())?,
            source: address,
        })
    }
}

fn sdp(at: SocketAddr, attribute: &str) -> Result<Sdp> {
    description(at.ip(), &[format!("{}\n{attribute}", audio(at.port()))])
}

impl RelayedCall {
    pub fn new((signalling, attach): (Signalling, Attach), translator_flags: &str) -> Result<Self> {
        let world = world(attach)?;
        let flags = format!("--ng {} {translator_flags}", ng::ADDRESS);
        let home = world.home(world.host()?, "--trust 0.0.0.0/0", &flags)?;
        Ok(Self {
            near: world.host()?,
            far: world.host()?,
            home,
            signalling,
            calls: Cell::new(0),
            _world: world,
        })
    }

    /// The caller's and the callee's SDP name `described`.
    pub fn call<'a>(
        &'a self,
        ends: [&'a SipSource; 2],
        described: [SocketAddr; 2],
    ) -> Result<AudioCall<'a>> {
        let id = self.calls.replace(self.calls.get() + 1).to_string();
        let mut call =
            AudioCall { relayed: self, ends, described, id, session: None, targets: described };
        call.offer("")?;
        Ok(call)
    }

    /// Sends one packet, and waits until the translator has dropped it for `reason`.
    pub fn expect_drop(
        &self,
        reason: &str,
        from: &UdpSocket,
        to: SocketAddr,
        payload: &[u8],
    ) -> Result<()> {
        let before = self.home.stats()?.drops[reason];
        from.send_to(payload, to)?;
        wait_until(reason, || Ok(self.home.stats()?.drops[reason] > before))
    }
}

impl AudioCall<'_> {
    /// The caller makes an offer with the same address and port as ever, and the callee answers it.
    pub fn offer(&mut self, attribute: &str) -> Result<()> {
        let offer = sdp(self.described[0], attribute)?;
        let answer = sdp(self.described[1], "")?;
        let [offered, answered] = match self.relayed.signalling {
            Signalling::As => self.through_as(offer, answer)?,
            Signalling::Ng => self.over_ng(&offer, &answer)?,
        };
        self.targets = [destination(&answered, 0)?, destination(&offered, 0)?];
        Ok(())
    }

    fn through_as(&mut self, offer: Sdp, answer: Sdp) -> Result<[Sdp; 2]> {
        let [caller, callee] = self.ends.map(|end| &end.phone);
        let offered = if let Some(session) = self.session {
            caller.act(move |agent, now| agent.update(now, session, offer, None));
            callee.agreed()?.1
        } else {
            caller.dial(&callee.uri, self.relayed.home.sip, offer);
            callee.pick_up(answer)?.1
        };
        let (session, answered) = caller.agreed()?;
        self.session = Some(session);
        Ok([offered, answered])
    }

    fn over_ng(&self, offer: &Sdp, answer: &Sdp) -> Result<[Sdp; 2]> {
        let client = Client::connect(&self.relayed.home.host.namespace)?;
        let source =
            |end: usize| [("received-from", list(&format!("IP,{}", self.ends[end].source)))];
        Ok([
            sdp_of(&client.describe("offer", &self.id, ["a", ""], offer, &source(0))?)?,
            sdp_of(&client.describe("answer", &self.id, ["a", "b"], answer, &source(1))?)?,
        ])
    }
}

/// A socket and the RTP stream that it sends.
pub struct RtpSender {
    pub socket: UdpSocket,
    ssrc: u32,
    sequence: u16,
}

impl RtpSender {
    pub fn on(host: &Host, address: IpAddr, port: u16) -> Result<Self> {
        Ok(Self {
            socket: host.namespace.udp((address, port))?,
            ssrc: rand::random(),
            sequence: 65_530,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().expect("it is bound")
    }

    pub fn begin_new_stream(&mut self) {
        self.ssrc = self.ssrc.wrapping_add(1);
    }

    pub fn next_packet(&mut self) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        [
            &[0x80, 0][..],
            &self.sequence.to_be_bytes(),
            &[0; 4],
            &self.ssrc.to_be_bytes(),
            &[0xff; 160],
        ]
        .concat()
    }

    /// Sends one packet, which must be the next that `listener` gets.
    pub fn say(&mut self, through: SocketAddr, listener: &Self) -> Result<()> {
        let packet = self.next_packet();
        super::relay::pass(&self.socket, through, &listener.socket, &packet)
            .map(drop)
            .context("a packet is lost")
    }

    /// Sends until `listener` hears the stream, and then takes all that is on its way there.
    pub fn talk_until_heard(&mut self, through: SocketAddr, listener: &Self) -> Result<()> {
        let mut heard = [0; 172];
        listener.socket.set_read_timeout(Some(Duration::from_millis(20)))?;
        wait_until("the stream to get through", || {
            let packet = self.next_packet();
            self.socket.send_to(&packet, through)?;
            Ok(listener.socket.recv(&mut heard).is_ok() && heard[8..12] == packet[8..12])
        })?;
        listener.socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
        let last = self.next_packet();
        self.socket.send_to(&last, through)?;
        while heard[..] != last {
            listener.socket.recv(&mut heard)?;
        }
        Ok(())
    }
}
