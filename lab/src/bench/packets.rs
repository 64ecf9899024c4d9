//! What a packet costs. One pinned thread sends, and the relay works on the same core, so elapsed
//! time is the whole cost.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use sip_control::media::Protocol;
use testbed::{
    quantile,
    rtp::{PACKET_LEN, enlarge_buffer},
};
use translator_user::Attach::{Tc, Xdp};

use super::{
    Bench, Row,
    baselines::BaselineProgram,
    rig::{RECEIVER_PORT, Rig, System, cores, pin},
};

const ROUND: Duration = Duration::from_millis(200);
/// Packets on their way at once. Rtpengine gives up on a socket that has more than 50 waiting.
const BATCH: usize = 48;
/// What has not arrived by then is lost.
const DELIVERY_TIMEOUT: Duration = Duration::from_millis(50);
const COST: &str = "µs for each delivered packet";

enum Receiver {
    Socket(UdpSocket),
    Sink(BaselineProgram),
}

struct Traffic {
    senders: Vec<UdpSocket>,
    /// For each call, its destination. Calls take the senders in turn.
    calls: Vec<SocketAddr>,
    /// Packets in one system call.
    segments: usize,
    receiver: Receiver,
    sent: usize,
    delivered: usize,
}

impl Traffic {
    fn new(rig: &mut Rig, senders: usize, calls: usize, port: u16) -> Result<Self> {
        let senders: Vec<UdpSocket> = (0..senders)
            .map(|_| rig.from.namespace.udp((rig.from.port.ipv4, 0)))
            .collect::<Result<_>>()?;
        let calls = senders
            .iter()
            .cycle()
            .take(calls)
            .map(|sender| rig.call(Protocol::Udp, sender.local_addr()?, port));
        let calls = calls.collect::<Result<Vec<_>>>()?;
        let receiver = rig.to.namespace.udp((rig.to.port.ipv4, port))?;
        enlarge_buffer(&receiver)?;
        receiver.set_read_timeout(Some(DELIVERY_TIMEOUT))?;
        if senders.len() == calls.len() {
            senders.iter().zip(&calls).try_for_each(|(sender, call)| sender.connect(call))?;
        }
        Ok(Self {
            senders,
            calls,
            segments: 1,
            receiver: Receiver::Socket(receiver),
            sent: 0,
            delivered: 0,
        })
    }

    /// Sends so many packets, and waits for them.
    fn batch(&mut self, packets: usize, buffer: &mut [[u8; PACKET_LEN]]) -> Result<()> {
        for _ in 0..packets / self.segments {
            let turn = self.sent / self.segments;
            for (packet, number) in
                buffer.iter_mut().zip(turn / self.calls.len() * self.segments..).take(self.segments)
            {
                packet[..4].copy_from_slice(&(0x8000_0000 | number as u32 & 0xffff).to_be_bytes());
            }
            let sender = &self.senders[turn % self.senders.len()];
            let payload = buffer[..self.segments].as_flattened();
            match self.senders.len() == self.calls.len() {
                true => sender.send(payload),
                false => sender.send_to(payload, self.calls[turn % self.calls.len()]),
            }?;
            self.sent += self.segments;
        }
        match &self.receiver {
            Receiver::Socket(socket) => {
                self.delivered +=
                    (0..packets).take_while(|_| socket.recv(&mut buffer[0]).is_ok()).count()
            }
            Receiver::Sink(sink) => {
                let goal = self.delivered + packets;
                let start = Instant::now();
                self.delivered = sink.counted()? as usize;
                while self.delivered < goal && start.elapsed() < DELIVERY_TIMEOUT {
                    std::thread::yield_now();
                    self.delivered = sink.counted()? as usize;
                }
            }
        }
        Ok(())
    }

    /// Returns the microseconds for each delivered packet.
    fn round(&mut self) -> Result<f64> {
        let start = Instant::now();
        let before = self.delivered;
        let mut buffer = [[1; PACKET_LEN]; BATCH];
        while start.elapsed() < ROUND {
            self.batch(BATCH, &mut buffer)?;
        }
        ensure!(self.delivered > before, "nothing was delivered");
        Ok(start.elapsed().as_secs_f64() * 1e6 / (self.delivered - before) as f64)
    }
}

struct Case {
    name: String,
    traffic: Traffic,
    rig: Rig,
}

impl Case {
    fn new(system: System, for_xdp: bool, senders: usize, calls: usize) -> Result<Self> {
        let mut rig = Rig::new(system, for_xdp, calls)?;
        Ok(Self {
            name: system.name().to_owned(),
            traffic: Traffic::new(&mut rig, senders, calls, RECEIVER_PORT)?,
            rig,
        })
    }
}

fn check(cases: &mut [Case]) -> Result<()> {
    for Case { name, traffic: Traffic { sent, delivered, .. }, rig } in cases {
        rig.check_hook()?;
        if delivered < sent {
            println!("{name} lost {} of {sent} packets", *sent - *delivered);
        }
    }
    Ok(())
}

fn costs(bench: &Bench, cases: impl IntoIterator<Item = Result<Case>>) -> Result<Vec<Row>> {
    pin(cores()?[0])?;
    let mut cases = cases.into_iter().collect::<Result<Vec<_>>>()?;
    let rows = bench.interleave(&mut cases, bench.runs, |case| {
        Ok(vec![(case.name.clone(), case.traffic.round().context(case.name.clone())?)])
    })?;
    check(&mut cases).map(|()| rows)
}

pub fn sockets(bench: &Bench) -> Result<()> {
    let systems = [System::Routing, System::Nftables, System::Rtpengine, System::Trim(Tc)];
    let rows =
        costs(bench, systems.into_iter().map(|system| Case::new(system, false, 1000, 1000)))?;
    bench.report(
        "sockets",
        "Ordinary sockets, default offloads, 1,000 calls, one core",
        COST,
        &rows,
    )
}

pub fn xdp(bench: &Bench) -> Result<()> {
    let systems = [
        System::BareRedirect,
        System::SenderAlone,
        System::Nftables,
        System::Rtpengine,
        System::Trim(Xdp),
    ];
    let case = |system| {
        let mut case = Case::new(system, true, 1, 1)?;
        setsockopt(&case.traffic.senders[0], UdpGsoSegment, &(PACKET_LEN as i32))?;
        case.traffic.segments = BATCH;
        case.traffic.receiver = Receiver::Sink(case.rig.sink()?);
        Ok(case)
    };
    let rows = costs(bench, systems.into_iter().map(case))?;
    let own_share = |row: usize| rows[row].median() - rows[1].median();
    println!(
        "\nLess the sender's share, trim takes {:.2} µs: nftables {:.1} times that, rtpengine \
         {:.1} times",
        own_share(4),
        own_share(2) / own_share(4),
        own_share(3) / own_share(4)
    );
    bench.report("xdp", "GSO sender, XDP counting sink, one call, one core", COST, &rows)
}

/// One sender and the sink, so that nothing but the translator's own tables grows and little else
/// dilutes it.
pub fn scale(bench: &Bench) -> Result<()> {
    for hook in [Xdp, Tc] {
        let case = |calls| {
            let mut case = Case::new(System::Trim(hook), hook == Xdp, 1, calls)?;
            // Two entries keep one call on the same system call as many.
            case.traffic.calls = case.traffic.calls.repeat(2);
            case.traffic.calls[..calls].shuffle(&mut StdRng::seed_from_u64(1));
            case.traffic.receiver = Receiver::Sink(case.rig.sink()?);
            Ok(Case {
                name: format!("{}, {calls} calls", case.name).replace(" 1 calls", " one call"),
                ..case
            })
        };
        let rows = costs(bench, [1, 50_000].into_iter().map(case))?;
        bench.report(
            &format!("scale-{hook:?}").to_lowercase(),
            "Each packet for another call, to a counting sink",
            COST,
            &rows,
        )?;
    }
    Ok(())
}

pub fn latency(bench: &Bench) -> Result<()> {
    pin(cores()?[0])?;
    let systems =
        [System::Routing, System::Nftables, System::Rtpengine, System::Trim(Tc), System::Trim(Xdp)];
    let mut cases = systems
        .into_iter()
        .map(|system| Case::new(system, true, 1, 1))
        .collect::<Result<Vec<_>>>()?;
    let rows = bench.interleave(&mut cases, bench.runs, |case| {
        let one = |_| {
            // Rtpengine stops reading a socket that it never finds empty.
            std::thread::sleep(Duration::from_micros(100));
            let start = Instant::now();
            case.traffic.batch(1, &mut [[1; PACKET_LEN]])?;
            ensure!(case.traffic.delivered == case.traffic.sent, "{} lost a packet", case.name);
            Ok(start.elapsed().as_secs_f64() * 1e6)
        };
        let times = (0..1000).map(one).collect::<Result<Vec<f64>>>()?;
        Ok([("median", 0.5), ("99th percentile", 0.99)]
            .map(|(name, at)| (format!("{}, {name}", case.name), quantile(&times, at)))
            .into())
    })?;
    check(&mut cases)?;
    bench.report("latency", "One packet at a time, from socket to socket", "µs", &rows)
}

/// Gigabits a second over one connection, with a core for each end.
fn bulk_round(ends: &mut [TcpStream; 2]) -> Result<f64> {
    let [from, to] = ends;
    let start = Instant::now();
    let cores = cores()?;
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            pin(cores[0])?;
            let chunk = vec![0; 1 << 17];
            while start.elapsed() < ROUND {
                from.write_all(&chunk)?;
            }
            anyhow::Ok(from.write_all(&[1])?)
        });
        pin(cores[cores.len() - 1])?;
        let mut chunk = vec![0; 1 << 17];
        let mut bytes = 0;
        while let length @ 1.. = to.read(&mut chunk)?
            && chunk[length - 1] == 0
        {
            bytes += length;
        }
        sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok(bytes as f64 * 8e-9 / start.elapsed().as_secs_f64())
    })
}

pub fn throughput(bench: &Bench) -> Result<()> {
    let cores = cores()?;
    let connect = |(system, for_xdp)| {
        let mut rig = Rig::new(system, for_xdp, 1)?;
        let listener =
            rig.to.namespace.enter(|| Ok(TcpListener::bind(("0.0.0.0", RECEIVER_PORT))?))?;
        let through =
            rig.call(Protocol::Tcp, SocketAddr::new(rig.from.port.ipv4, 0), RECEIVER_PORT)?;
        let name = format!("{}{}", system.name(), if for_xdp { ", no offloads" } else { "" });
        anyhow::Ok((
            name,
            [rig.from.namespace.enter(|| Ok(TcpStream::connect(through)?))?, listener.accept()?.0],
            rig,
        ))
    };
    let plan = [
        (System::Routing, false),
        (System::Trim(Tc), false),
        (System::Routing, true),
        (System::Trim(Xdp), true),
    ];
    let mut connections = plan.into_iter().map(connect).collect::<Result<Vec<_>>>()?;
    let rows = bench.interleave(&mut connections, bench.runs, |(name, ends, _)| {
        Ok(vec![(name.clone(), bulk_round(ends)?)])
    })?;
    connections.iter_mut().try_for_each(|(_, _, rig)| rig.check_hook())?;
    bench.report("tcp", "One TCP connection", "Gbit/s", &rows)?;

    let two_senders = |system| {
        let mut case = Case::new(system, false, 500, 500)?;
        anyhow::Ok((Traffic::new(&mut case.rig, 500, 500, RECEIVER_PORT + 2)?, case))
    };
    let mut pairs = [System::Routing, System::Trim(Tc)]
        .into_iter()
        .map(two_senders)
        .collect::<Result<Vec<_>>>()?;
    let rows = bench.interleave(&mut pairs, bench.runs, |(second, first)| {
        let rate = |traffic: &mut Traffic, core| {
            pin(core).and_then(|()| traffic.round()).map(|cost| 1e3 / cost)
        };
        let alone = rate(&mut first.traffic, cores[0])?;
        let together = std::thread::scope(|scope| {
            let other = scope.spawn(|| rate(second, cores[cores.len() - 1]));
            anyhow::Ok(
                rate(&mut first.traffic, cores[0])?
                    + other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
            )
        })?;
        Ok(vec![
            (format!("{}, one core", first.name), alone),
            (format!("{}, two cores", first.name), together),
        ])
    })?;
    bench.report(
        "cores",
        "Ordinary sockets, 500 calls on each core",
        "thousand packets a second",
        &rows,
    )
}
