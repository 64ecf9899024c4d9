//! The story of the CATMISS paper: a call follows its user from the office to the living room.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use context_server::model::{Issued, UserContext};
use serde::de::DeserializeOwned;
use serde_json::Value;
use sip_control::media::Protocol;

use crate::{
    Device, Home, Host, MemoryFile, Namespace, Port, Process, World,
    capture::{Capture, Captured},
    rtp::PACKET_LEN,
    softphone::Softphone,
    wait_until,
};

const CONTEXT_PORT: u16 = 8463;

/// A home network with a context server, and a correspondent.
pub struct ContextHome {
    pub world: World,
    pub home: Home,
    pub context: Process,
    pub carol: Softphone,
    pub far_host: Host,
    pub operator: MemoryFile,
    /// The AS's, and Alice's.
    pub tokens: [MemoryFile; 2],
}

fn ask<T: DeserializeOwned>(
    world: &World,
    host: &Namespace,
    token: &MemoryFile,
    arguments: &str,
) -> Result<T> {
    world.ctl(
        host,
        &format!(
            "--api 127.0.0.1:{CONTEXT_PORT} --token-file {} context {arguments}",
            token.path()
        ),
    )
}

impl ContextHome {
    pub fn new(world: World, context_flags: &str) -> Result<Self> {
        let host = world.host()?;
        let far_host = world.host()?;
        let operator = MemoryFile::new(format!("{:032x}", rand::random::<u128>()))?;
        let flags = format!(
            "context --listen 0.0.0.0:{CONTEXT_PORT} --token-file {} {context_flags}",
            operator.path()
        );
        let context = world.daemon(&host.namespace, &flags)?;
        let issue = |whom: &str| {
            let issued: Issued = ask(&world, &host.namespace, &operator, &format!("token {whom}"))?;
            MemoryFile::new(issued.token.context("no token came")?)
        };
        let tokens = [issue("--detector")?, issue("--user alice")?];
        let link = format!(
            "--context http://127.0.0.1:{CONTEXT_PORT} --context-token-file {}",
            tokens[0].path()
        );
        let home = world.home(host, &format!("--trust {} {link}", far_host.port.ipv4), "")?;
        let carol = Softphone::start(&far_host.namespace, "carol", far_host.port.ipv4, 0)?;
        Ok(Self { world, home, context, carol, far_host, operator, tokens })
    }

    /// Runs `trim ctl context` at the server.
    pub fn ctl<T: DeserializeOwned>(&self, token: &MemoryFile, arguments: &str) -> Result<T> {
        ask(&self.world, &self.home.host.namespace, token, arguments)
    }

    /// As a detector of location.
    pub fn set_near(&self, devices: &str) -> Result<()> {
        self.ctl::<Value>(&self.tokens[0], &format!("--user alice near {devices}")).map(drop)
    }

    pub fn wait_for_context(&self, what: &str, holds: impl Fn(&UserContext) -> bool) -> Result<()> {
        wait_until(what, || Ok(holds(&self.ctl(&self.tokens[1], "show")?)))
    }

    /// One of Alice's, once it has subscribed.
    pub fn device(
        &self,
        name: &str,
        flags: &str,
        prepare: impl FnOnce(&Port, &Port) -> Result<()>,
    ) -> Result<(Device, Softphone)> {
        let server = SocketAddr::new(self.home.sip.ip(), CONTEXT_PORT);
        let token = self.tokens[1].path();
        let flags = format!(
            "--device {name} --context http://{server} --context-token-file {token} {flags}"
        );
        let device = self.world.device_with("alice", self.home.sip, &flags, prepare)?;
        self.wait_for_context("a subscription", |context| {
            context.devices.iter().any(|device| *device.name == *name && device.is_subscribed)
        })?;
        Softphone::on(&device).map(|softphone| (device, softphone))
    }
}

/// What was measured of one commute.
pub struct Commute {
    /// From a trigger's arrival at a device to the first packet of the call in its new place, in
    /// milliseconds.
    pub push: f64,
    pub handover: f64,
    pub pull: f64,
    /// The same from the registration trigger, which comes before the pull's.
    pub registration_and_pull: f64,
    pub downlink_lost: usize,
    /// SIP messages that reached the correspondent after the call's set-up.
    pub far_signalling: usize,
    /// The seconds at which packets arrived at the PC, the phone on Wi-Fi and on cellular, and the
    /// TV.
    pub arrivals: [Vec<f64>; 4],
}

fn times(packets: &[Captured], link: &Port, is_wanted: impl Fn(&Captured) -> bool) -> Vec<f64> {
    let arriving =
        packets.iter().filter(|packet| packet.destination.ip() == link.ipv4 && is_wanted(packet));
    arriving.map(|packet| packet.at.as_secs_f64()).collect()
}

fn is_media(packet: &Captured) -> bool {
    packet.protocol == Protocol::Udp && packet.payload_len == PACKET_LEN
}

/// A chunk of a subscription that is longer than a keep-alive.
fn is_trigger(packet: &Captured) -> bool {
    packet.source.port() == CONTEXT_PORT
        && packet.payload_len > 100
        && !packet.head.starts_with(b"HTTP/")
}

/// Nothing but context moves the call: where Alice is, and what her peer's RTCP says.
pub fn play(world: World) -> Result<Commute> {
    let site = ContextHome::new(world, "--settle 200ms --dwell 2s")?;
    let (pc, at_pc) = site.device("pc", "--device-type pc --screen 24", |_, _| Ok(()))?;
    let (phone, at_phone) =
        site.device("phone", "--device-type smartphone --screen 6.1", |_, _| Ok(()))?;
    let (tv, at_tv) = site.device("tv", "--device-type tv --screen 55 --standby", |_, _| Ok(()))?;
    phone.ctl::<Value>(
        "context prefer --mode automatic --devices tv,pc,phone --network-types wifi,cellular",
    )?;
    site.set_near("pc phone")?;
    let links = [&pc.wlan, &phone.wlan, &phone.cellular, &tv.wlan];
    let captures = links.into_iter().map(Capture::start).collect::<Result<Vec<_>>>()?;
    at_pc.dial(&site.carol.phone.uri, pc.proxy())?;
    at_pc.listen(500)?;
    let signalling = site.carol.phone.messages_received();
    let started = Instant::now();

    site.set_near("phone")?;
    at_phone.listen(1000)?;
    phone.wlan.limit_uplink(1200, Duration::from_millis(20))?;
    wait_until("the handover", || Ok(phone.agent.output().contains("on cell0 as")))?;
    at_phone.listen(700)?;
    site.set_near("phone tv")?;
    at_tv.listen(700)?;

    let downlink_lost = site.carol.count_lost(&[&at_pc, &at_phone, &at_tv]);
    site.carol.check_one_stream()?;
    ensure!(
        !at_pc.has_call() && !at_phone.has_call(),
        "an old device still has the call after {:?}",
        started.elapsed()
    );
    let packets: Vec<Vec<Captured>> = captures.into_iter().map(Capture::finish).collect();
    let [media, triggers] = [is_media, is_trigger]
        .map(|kind| std::array::from_fn::<_, 4, _>(|at| times(&packets[at], links[at], kind)));
    ensure!(
        triggers.each_ref().map(Vec::len) == [1, 1, 0, 2],
        "other triggers than the story's: {triggers:?}"
    );
    let delay = |trigger: f64, place: usize| {
        media[place].first().map(|first| (first - trigger) * 1e3).context("no media")
    };
    let start = *media[0].first().context("no media")?;
    Ok(Commute {
        push: delay(triggers[0][0], 1)?,
        handover: delay(triggers[1][0], 2)?,
        pull: delay(triggers[3][1], 3)?,
        registration_and_pull: delay(triggers[3][0], 3)?,
        downlink_lost,
        far_signalling: site.carol.phone.messages_received() - signalling,
        arrivals: media.map(|times| times.iter().map(|at| at - start).collect()),
    })
}
