//! A call between two plain phones, with RTP and a TCP transfer in each direction.

use std::{
    fmt,
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
};

use anyhow::{Context, Result};
use sip_control::{syntax::Uri, user_agent::SessionId};
use socket2::{Domain, Socket, Type};

use crate::{
    Device, Namespace, WAIT_TIMEOUT,
    phone::{Phone, audio, description, destination, tcp_data},
    rtp::{Path, Stream, Tally, enlarge_buffer},
    transfer::{Outcome, Transfer},
};

const PHONE_PORT: u16 = 5062;

/// A phone, and the host that its media sockets are on.
pub struct Party {
    pub namespace: Namespace,
    pub phone: Phone,
    /// As a callee it is the TCP client all the same, because no connection passes its NAT inward.
    pub is_behind_nat: bool,
}

impl Party {
    pub fn new(namespace: &Namespace, user: &str, address: IpAddr) -> Result<Self> {
        Ok(Self {
            namespace: namespace.clone(),
            phone: Phone::start(namespace, user, SocketAddr::new(address, PHONE_PORT))?,
            is_behind_nat: false,
        })
    }

    /// A phone on a device, registered with its agent.
    pub fn on(device: &Device) -> Result<Self> {
        let party =
            Self::new(&device.namespace, device.user.user().unwrap_or_default(), device.internal)?;
        party.phone.register(&device.namespace, device.proxy())?;
        Ok(Self { is_behind_nat: device.wlan.is_behind_nat(), ..party })
    }

    pub fn address(&self) -> IpAddr {
        self.phone.address.ip()
    }
}

#[derive(Clone, Copy)]
pub struct Load {
    /// RTP packets a second, each way.
    pub packets: u32,
    /// TCP bits a second, each way.
    pub bits: f64,
}

pub struct Call {
    /// At the caller and at the callee.
    pub sessions: [SessionId; 2],
    /// From the caller and from the callee.
    streams: [Stream; 2],
    transfers: [Transfer; 2],
}

/// Each pair is what the caller sent, then what the callee sent.
#[derive(Debug)]
pub struct Report {
    pub rtp: [Tally; 2],
    pub tcp: [Outcome; 2],
}

fn connect(namespace: &Namespace, from: IpAddr, to: SocketAddr) -> Result<TcpStream> {
    namespace.enter(|| {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(from, 0).into())?;
        socket.connect_timeout(&to.into(), WAIT_TIMEOUT).context("cannot connect over TCP")?;
        Ok(socket.into())
    })
}

impl Call {
    /// The caller dials `target` through `proxy`, and is the TCP client if it can be. Returns when
    /// everything flows.
    pub fn start(
        caller: &Party,
        proxy: SocketAddr,
        target: &Uri,
        callee: &Party,
        load: Load,
    ) -> Result<Self> {
        let near = caller.namespace.udp((caller.address(), 0))?;
        let far = callee.namespace.udp((callee.address(), 0))?;
        [&near, &far].into_iter().try_for_each(enlarge_buffer)?;
        let (client, server) =
            if callee.is_behind_nat { (callee, caller) } else { (caller, callee) };
        let server_address = (server.address(), 0);
        let listener = server.namespace.enter(|| Ok(TcpListener::bind(server_address)?))?;
        let mut data = [tcp_data(9, "active"), tcp_data(listener.local_addr()?.port(), "passive")];
        data.rotate_left(callee.is_behind_nat.into());
        let [offered, answered] = data;
        let offer = description(caller.address(), &[audio(near.local_addr()?.port()), offered])?;
        let answer = description(callee.address(), &[audio(far.local_addr()?.port()), answered])?;

        caller.phone.dial(target, proxy, offer);
        let (at_callee, offer) = callee.phone.pick_up(answer)?;
        let (at_caller, answer) = caller.phone.agreed()?;

        let streams = [
            Path {
                sender: near.try_clone()?,
                destination: destination(&answer, 0)?,
                receiver: far.try_clone()?,
            },
            Path { sender: far, destination: destination(&offer, 0)?, receiver: near },
        ]
        .map(|path| Stream::start(vec![path], load.packets));
        let server_at = destination(if callee.is_behind_nat { &offer } else { &answer }, 1)?;
        let mut ends =
            [connect(&client.namespace, client.address(), server_at)?, listener.accept()?.0];
        ends.rotate_left(callee.is_behind_nat.into());
        let [near, far] = ends;
        let transfers = [
            Transfer::start(near.try_clone()?, far.try_clone()?, load.bits)?,
            Transfer::start(far, near, load.bits)?,
        ];
        let call = Self { sessions: [at_caller, at_callee], streams, transfers };
        call.wait_for(10)?;
        Ok(call)
    }

    /// Waits until so many more RTP packets, and some more of TCP, have arrived in each direction.
    pub fn wait_for(&self, packets: u64) -> Result<()> {
        self.streams.iter().try_for_each(|stream| stream.wait_for(packets))?;
        self.transfers.iter().try_for_each(|transfer| transfer.wait_for(1))
    }

    /// Stops the traffic. The call itself stays up.
    pub fn finish(self) -> Result<Report> {
        let [up, down] = self.streams;
        let [sent, fetched] = self.transfers;
        Ok(Report { rtp: [up.finish()?, down.finish()?], tcp: [sent.finish()?, fetched.finish()?] })
    }
}

impl Report {
    /// The transfers are whole, no socket gave an error, and each side heard one source only.
    pub fn is_unnoticed(&self) -> bool {
        self.tcp.iter().all(Outcome::is_intact)
            && self.rtp.iter().all(|tally| tally.errors == 0 && tally.sources.len() == 1)
    }

    pub fn is_complete(&self) -> bool {
        self.is_unnoticed() && self.rtp.iter().all(Tally::is_complete)
    }

    pub fn is_complete_and_in_order(&self) -> bool {
        self.is_unnoticed() && self.rtp.iter().all(Tally::is_complete_and_in_order)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "  RTP from the caller  {}\n  RTP to the caller    {}",
            self.rtp[0], self.rtp[1]
        )?;
        write!(f, "  TCP from the caller  {}\n  TCP to the caller    {}", self.tcp[0], self.tcp[1])
    }
}
