//! Many running calls that all move at once, on a calm AS and on an overloaded one.

use std::{
    collections::HashMap,
    net::{SocketAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use sip_control::{
    flow::{Flow, Peer, Transport},
    user_agent::SessionId,
};
use testbed::{
    Home, Host, World,
    flood::Flood,
    phone::{Phone, audio, description, destination},
    rtp::{PACKET_LEN, enlarge_buffer},
    wait_until,
};
use translator_user::Attach;

use super::{
    Bench, Row,
    sipp::{large_home, state_folder},
};
use crate::trim;

/// Each way, over all calls. A full 50 for each of 10,000 calls would take more cores than the AS
/// does.
const PACKETS_A_SECOND: f64 = 20_000.0;
const MEDIA_PORT: u16 = 4000;

/// Calls from one phone with two addresses to another. Each address has one socket for all its
/// media.
struct RunningCalls {
    mobile: Phone,
    fixed: Phone,
    /// The mobile phone's two, and the fixed one's.
    sockets: [UdpSocket; 3],
    /// For each call, where the mobile and the fixed phone send.
    calls: Vec<(SessionId, [SocketAddr; 2])>,
    /// Which of its addresses the mobile phone uses.
    at: usize,
    home: Home,
    fixed_host: Host,
    _world: World,
    _state: tempfile::TempDir,
}

#[derive(Default)]
struct Count {
    sent: usize,
    /// At each of the sockets.
    received: [usize; 3],
}

impl RunningCalls {
    fn new(calls: usize) -> Result<Self> {
        let world = World::new(&trim()?, Attach::Auto)?;
        let state = state_folder()?;
        let home = large_home(&world, &state, "")?;
        let fixed_host = world.host()?;
        let radios = world.radios()?;
        let [old, new, far] = [&radios[0], &radios[1], &fixed_host.port].map(|port| {
            let socket = port.host.udp((port.ipv4, MEDIA_PORT))?;
            socket.set_nonblocking(true)?;
            enlarge_buffer(&socket).map(|()| socket)
        });
        let [here, there, far_sip] =
            [&radios[0], &radios[1], &fixed_host.port].map(|port| SocketAddr::new(port.ipv4, 5060));
        let mobile = Phone::start_with(&radios[0].host, "mobile", here, &[there])?;
        let fixed = Phone::start(&fixed_host.namespace, "fixed", far_sip)?;
        let [offer, answer] =
            [here, far_sip].map(|own| description(own.ip(), &[audio(MEDIA_PORT)]));
        let offer = offer?;
        let answer = answer?;
        let call = |_| {
            mobile.dial(&fixed.uri, home.sip, offer.clone());
            let offered = fixed.pick_up(answer.clone())?.1;
            let (session, answered) = mobile.agreed()?;
            Ok((session, [destination(&answered, 0)?, destination(&offered, 0)?]))
        };
        let calls: Vec<_> = (0..calls).map(call).collect::<Result<_>>()?;
        wait_until("the last ACK", || Ok(fixed.messages_received() >= 2 * calls.len()))?;
        Ok(Self {
            mobile,
            fixed,
            sockets: [old?, new?, far?],
            calls,
            at: 0,
            home,
            fixed_host,
            _world: world,
            _state: state,
        })
    }

    /// Moves every call, with media flowing. Returns the time until the last was answered, and the
    /// packets lost.
    fn hand_over(&mut self) -> Result<(Duration, usize)> {
        let from = self.at;
        let to = 1 - self.at;
        let address = self.sockets[to].local_addr()?.ip();
        let flow = Flow {
            local: SocketAddr::new(address, 5060),
            peer: Peer::new(Transport::Udp, self.home.sip),
        };
        let offer = description(address, &[audio(MEDIA_PORT)])?;
        let heard = self.fixed.messages_received();
        let sessions: Vec<SessionId> = self.calls.iter().map(|call| call.0).collect();
        let moved: HashMap<SessionId, AtomicBool> =
            sessions.iter().map(|id| (*id, AtomicBool::new(false))).collect();
        let calls = &self.calls;
        let sockets = &self.sockets;
        let is_done = AtomicBool::new(false);
        let socket_of = |session| if moved[&session].load(Relaxed) { to } else { from };
        let (time, during) = std::thread::scope(|scope| {
            let media = scope.spawn(|| talk(calls, sockets, socket_of, |_| is_done.load(Relaxed)));
            let start = Instant::now();
            self.mobile.act(move |agent, now| {
                sessions.into_iter().for_each(|session| {
                    agent.update(now, session, offer.clone(), Some(flow.clone()))
                });
            });
            let answers = calls.iter().try_for_each(|_| {
                self.mobile.agreed().map(|(id, _)| moved[&id].store(true, Relaxed))
            });
            let time = start.elapsed();
            is_done.store(true, Relaxed);
            answers
                .and(media.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .map(|count| (time, count))
        })?;
        let after = talk(calls, sockets, socket_of, |turns| turns >= calls.len())?;
        ensure!(after.received[from] == 0, "media still goes to the old address");
        ensure!(self.fixed.messages_received() == heard, "the far end saw a handover");
        self.at = to;
        Ok((
            time,
            [during, after]
                .iter()
                .map(|count| count.sent - count.received.iter().sum::<usize>())
                .sum(),
        ))
    }
}

/// Gives the calls turns at a packet each way, until `is_done` with the number of turns, and waits
/// for the packets.
fn talk(
    calls: &[(SessionId, [SocketAddr; 2])],
    sockets: &[UdpSocket; 3],
    socket_of: impl Fn(SessionId) -> usize,
    is_done: impl Fn(usize) -> bool,
) -> Result<Count> {
    let start = Instant::now();
    let mut count = Count::default();
    let mut packet = [0x80; PACKET_LEN];
    let mut last_sent = start;
    while !is_done(count.sent / 2)
        || count.received.iter().sum::<usize>() < count.sent && last_sent.elapsed().as_secs() < 1
    {
        while !is_done(count.sent / 2)
            && count.sent / 2 < (start.elapsed().as_secs_f64() * PACKETS_A_SECOND) as usize
        {
            let (session, [up, down]) = calls[count.sent / 2 % calls.len()];
            sockets[socket_of(session)].send_to(&packet, up)?;
            sockets[2].send_to(&packet, down)?;
            count.sent += 2;
            last_sent = Instant::now();
        }
        for (socket, received) in sockets.iter().zip(&mut count.received) {
            *received += std::iter::from_fn(|| socket.recv(&mut packet).ok()).count();
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(count)
}

pub fn handovers(bench: &Bench) -> Result<()> {
    let mut lost = 0;
    let rows =
        bench.interleave(&mut [RunningCalls::new(10_000)?], bench.long_runs(), |running| {
            let (time, missing) = running.hand_over()?;
            lost += missing;
            Ok(vec![("s until the last is answered".to_owned(), time.as_secs_f64())])
        })?;
    println!("\n10,000 handovers at once: {lost} packets lost");
    rows.iter().for_each(Row::print);
    Ok(())
}

pub fn overload(bench: &Bench) -> Result<()> {
    const OFFERED: u32 = 15_000;
    const HALF: Duration = Duration::from_secs(2);
    let mut lost = 0;
    let rows = bench.interleave(&mut [RunningCalls::new(1000)?], bench.long_runs(), |running| {
        let mut flood = Flood::new(&running.fixed_host, running.home.sip)?;
        flood.run(OFFERED, HALF)?;
        let (time, missing) = std::thread::scope(|scope| {
            let flooding = scope.spawn(|| flood.run(OFFERED, HALF).and_then(|()| flood.finish()));
            let outcome = running.hand_over();
            flooding.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
        })?;
        lost += missing;
        let share = |calls| calls as f64 * 100.0 / flood.sent as f64;
        Ok([
            ("% of new calls served", share(flood.served)),
            ("% given 503 with Retry-After", share(flood.turned_away)),
            ("s for 1,000 handovers meanwhile", time.as_secs_f64()),
        ]
        .map(|(name, value)| (name.to_owned(), value))
        .into())
    })?;
    println!("\n{OFFERED} new calls a second, beside 1,000 running ones: {lost} packets lost");
    rows.iter().for_each(Row::print);
    Ok(())
}
