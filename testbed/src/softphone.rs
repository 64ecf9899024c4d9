//! A phone that answers by itself, and talks with numbers of its own and RTCP for as long as it has
//! a call.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex, MutexGuard, Weak},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use sip_control::{
    sdp::Sdp,
    syntax::Uri,
    user_agent::{Event, UserAgent},
};

use crate::{
    Device, Namespace,
    phone::{Phone, description, destination},
    rtp::{PACKET_LEN, enlarge_buffer},
    wait_until,
};

const SIP_PORT: u16 = 5062;
const RTP_PORT: u16 = 40_000;
pub const SPACING: Duration = Duration::from_millis(1);
/// The timestamp's step, at 8,000 Hz.
const TICKS: u32 = 8;
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// Ten minutes' worth. It sends and keeps no more.
const MAX_PACKETS: usize = 600_000;

#[derive(Clone, Copy, Debug)]
pub struct Heard {
    pub at: Instant,
    pub from: SocketAddr,
    pub source: u32,
    pub sequence: u16,
    pub timestamp: u32,
    /// Its place among those that its phone has sent, from the payload.
    pub number: u32,
}

#[derive(Default)]
pub struct Log {
    peer: Option<SocketAddr>,
    pub sent: u32,
    pub heard: Vec<Heard>,
    /// Of each RTCP report that came: the sender's SSRC, and the one that it is about.
    pub reports: Vec<[u32; 2]>,
}

pub struct Softphone {
    pub phone: Phone,
    pub source: u32,
    description: Sdp,
    log: Arc<Mutex<Log>>,
}

fn lock(log: &Mutex<Log>) -> MutexGuard<'_, Log> {
    log.lock().expect("no holder panics")
}

fn word(packet: &[u8], at: usize) -> u32 {
    packet.as_chunks().0.get(at).copied().map_or(0, u32::from_be_bytes)
}

/// A receiver report on the packets that have come since the last one.
fn report(own: u32, heard: &[Heard]) -> Option<Vec<u8>> {
    let first = heard.first()?;
    let last = heard.last()?;
    let expected = usize::from(last.sequence.wrapping_sub(first.sequence)) + 1;
    let fraction = (expected.saturating_sub(heard.len()) * 256 / expected) as u32;
    Some(
        [0x81c9_0007, own, last.source, fraction << 24, last.sequence.into(), 0, 0, 0]
            .map(u32::to_be_bytes)
            .concat(),
    )
}

fn talk(log: &Weak<Mutex<Log>>, [rtp, rtcp]: &[UdpSocket; 2], source: u32) {
    let (first_sequence, first_timestamp): (u16, u32) = rand::random();
    let mut due = Instant::now();
    let mut report_at = Instant::now();
    let mut reported = 0;
    let mut packet = [0xff; PACKET_LEN];
    while let Some(log) = log.upgrade() {
        let mut log = lock(&log);
        let now = Instant::now();
        while let Ok((PACKET_LEN, from)) = rtp.recv_from(&mut packet)
            && log.heard.len() < MAX_PACKETS
        {
            let [start, timestamp, source, number] = [0, 1, 2, 3].map(|at| word(&packet, at));
            log.heard.push(Heard {
                at: now,
                from,
                source,
                sequence: start as u16,
                timestamp,
                number,
            });
        }
        while rtcp.recv(&mut packet).is_ok() {
            log.reports.push([1, 2].map(|at| word(&packet, at)));
        }
        if let Some(peer) = log.peer.filter(|_| (log.sent as usize) < MAX_PACKETS) {
            let start = 0x8000_0000 | u32::from(first_sequence.wrapping_add(log.sent as u16));
            let header = [start, first_timestamp.wrapping_add(log.sent * TICKS), source, log.sent];
            packet[..16].copy_from_slice(header.map(u32::to_be_bytes).as_flattened());
            log.sent += u32::from(rtp.send_to(&packet, peer).is_ok());
            if let Some(report) =
                (now >= report_at).then(|| report(source, &log.heard[reported..])).flatten()
            {
                let _ = rtcp.send_to(&report, (peer.ip(), peer.port() + 1));
                report_at = now + REPORT_INTERVAL;
                reported = log.heard.len();
            }
        }
        drop(log);
        due += SPACING;
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}

impl Softphone {
    /// It has one codec, of this static payload type.
    pub fn start(
        namespace: &Namespace,
        user: &str,
        address: IpAddr,
        payload_type: u8,
    ) -> Result<Self> {
        let sockets =
            [namespace.udp((address, RTP_PORT))?, namespace.udp((address, RTP_PORT + 1))?];
        sockets
            .iter()
            .try_for_each(|socket| enlarge_buffer(socket).and(Ok(socket.set_nonblocking(true)?)))?;
        let source = rand::random();
        let log = Arc::new(Mutex::new(Log::default()));
        let text = description(address, &[format!("m=audio {RTP_PORT} RTP/AVP {payload_type}")])?;
        let own =
            Sdp::parse(str::from_utf8(text.bytes())?.replace("o=phone", &format!("o={source}")))?;
        let for_media = Arc::downgrade(&log);
        let for_calls = log.clone();
        let answer = own.clone();
        thread::spawn(move || talk(&for_media, &sockets, source));
        let on_event = move |event: &Event, agent: &mut UserAgent, now| match event {
            Event::Offered { session, .. } => agent.answer(now, *session, answer.clone()),
            Event::Agreed { remote, .. } => lock(&for_calls).peer = destination(remote, 0).ok(),
            Event::Ended { .. } => lock(&for_calls).peer = None,
            Event::UpdateRefused { .. } => {}
        };
        let phone = Phone::start_with_handler(
            namespace,
            user,
            SocketAddr::new(address, SIP_PORT),
            &[],
            Box::new(on_event),
        )?;
        Ok(Self { phone, source, description: own, log })
    }

    /// With G.711, and registered with the device's agent.
    pub fn on(device: &Device) -> Result<Self> {
        let softphone = Self::start(
            &device.namespace,
            device.user.user().unwrap_or_default(),
            device.internal,
            0,
        )?;
        softphone.phone.register(&device.namespace, device.proxy()).map(|()| softphone)
    }

    pub fn log(&self) -> MutexGuard<'_, Log> {
        lock(&self.log)
    }

    /// Returns when it hears the other end.
    pub fn dial(&self, target: &Uri, proxy: SocketAddr) -> Result<()> {
        self.phone.dial(target, proxy, self.description.clone());
        self.phone.agreed().and_then(|_| self.listen(10))
    }

    /// Waits until so many more packets have come.
    pub fn listen(&self, packets: usize) -> Result<()> {
        let goal = self.log().heard.len() + packets;
        wait_until(&format!("{} to hear its peer", self.phone.uri), || {
            Ok(self.log().heard.len() >= goal)
        })
    }

    pub fn has_call(&self) -> bool {
        self.log().peer.is_some()
    }

    /// Stops sending. Returns how many of its packets none of `listeners` has had, once no more
    /// come.
    pub fn count_lost(&self, listeners: &[&Self]) -> usize {
        self.log().peer = None;
        let sent = self.log().sent;
        let missing = || {
            let numbers = |listener: &&Self| {
                listener.log().heard.iter().map(|heard| heard.number).collect::<Vec<_>>()
            };
            sent as usize - listeners.iter().flat_map(numbers).collect::<BTreeSet<u32>>().len()
        };
        let _ = wait_until("the last packets", || Ok(missing() == 0));
        missing()
    }

    /// Checks that all it has heard is one RTP stream from one address. Returns the packets missing
    /// in it.
    pub fn check_one_stream(&self) -> Result<usize> {
        let mut heard = self.log().heard.clone();
        let first = *heard.first().context("it has heard nothing")?;
        // A packet may overtake another at a handover. The sequence number wraps too soon to sort
        // by.
        heard.sort_by_key(|packet| packet.timestamp.wrapping_sub(first.timestamp));
        heard.windows(2).try_fold(0, |missing, pair| {
            let steps = pair[1].sequence.wrapping_sub(pair[0].sequence);
            let ticks = pair[1].timestamp.wrapping_sub(pair[0].timestamp);
            let is_same = (pair[1].source, pair[1].from) == (first.source, first.from);
            ensure!(
                is_same && (1..3000).contains(&steps) && (1..24_000).contains(&ticks),
                "the stream breaks: {pair:?}"
            );
            Ok(missing + usize::from(steps - 1))
        })
    }
}
