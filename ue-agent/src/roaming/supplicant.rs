//! A Wi-Fi radio, through wpa_supplicant's control socket. It roams among the access points of one SSID.

use std::{
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{self, SocketAddr},
    },
    path::PathBuf,
    time::Duration,
};

use sip_control::mobility::Mac;
use tokio::{
    net::UnixDatagram,
    time::{Instant, timeout},
};

use super::radio::{Radio, Survey};

const PATIENCE: Duration = Duration::from_secs(2);
const SWITCH_PATIENCE: Duration = Duration::from_secs(10);
const SCAN_INTERVAL: Duration = Duration::from_secs(5);
const MAX_REPLY_LEN: usize = 16_384;

pub struct Supplicant {
    path: PathBuf,
    scanned_at: Option<Instant>,
}

/// One for each task, so that no late reply is taken for the next, and a restart of the supplicant does no harm.
struct Control(UnixDatagram);

fn field<'a>(reply: &'a str, name: &str) -> Option<&'a str> {
    reply.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='))
}

impl Control {
    async fn next(&self) -> io::Result<String> {
        let mut buffer = vec![0; MAX_REPLY_LEN];
        let length = self.0.recv(&mut buffer).await?;
        Ok(String::from_utf8_lossy(&buffer[..length]).into_owned())
    }

    /// Events start with their level, as in `<3>`, and are passed over.
    async fn ask(&self, command: &str) -> io::Result<String> {
        let exchange = async {
            self.0.send(command.as_bytes()).await?;
            loop {
                let reply = self.next().await?;
                if !reply.starts_with('<') {
                    return Ok(reply);
                }
            }
        };
        timeout(PATIENCE, exchange).await?
    }
}

impl Supplicant {
    pub fn new(path: PathBuf) -> Self {
        Self { path, scanned_at: None }
    }

    fn connect(&self) -> io::Result<Control> {
        // An abstract name needs no folder that both may write to.
        let own = SocketAddr::from_abstract_name(format!("trim-{:016x}", rand::random::<u64>()))?;
        let socket = net::UnixDatagram::bind_addr(&own)?;
        socket.connect(&self.path).map_err(|error| io::Error::other(format!("{}: {error}", self.path.display())))?;
        socket.set_nonblocking(true)?;
        UnixDatagram::from_std(socket).map(Control)
    }
}

impl Radio for Supplicant {
    const PERIOD: Duration = Duration::from_millis(200);

    async fn survey(&mut self, others: bool) -> io::Result<Option<Survey>> {
        let control = self.connect()?;
        let (status, signal) = (control.ask("STATUS").await?, control.ask("SIGNAL_POLL").await?);
        let own = field(&status, "bssid").filter(|_| field(&status, "wpa_state") == Some("COMPLETED"));
        let strength = field(&signal, "RSSI").and_then(|dbm| dbm.parse::<i16>().ok());
        let Some(current) = own.and_then(|own| own.parse::<Mac>().ok()).zip(strength.map(f32::from)) else {
            return Ok(None);
        };
        if others && self.scanned_at.is_none_or(|at| at.elapsed() >= SCAN_INTERVAL) {
            self.scanned_at = Some(Instant::now());
            control.ask("SCAN").await?;
        }
        let results = if others { control.ask("SCAN_RESULTS").await? } else { String::new() };
        let reading = |line: &str| match line.splitn(5, '\t').collect::<Vec<_>>()[..] {
            [bssid, _, dbm, _, ssid] if Some(ssid) == field(&status, "ssid") => {
                Some((bssid.parse().ok()?, dbm.parse::<i16>().ok()?.into()))
            }
            _ => None,
        };
        Ok(Some(Survey {
            current,
            others: results.lines().filter_map(reading).filter(|(bssid, _)| *bssid != current.0).collect(),
        }))
    }

    async fn switch(&mut self, to: Mac) -> io::Result<()> {
        let control = self.connect()?;
        control.ask("ATTACH").await?;
        let outcome = async {
            if !control.ask(&format!("ROAM {to}")).await?.starts_with("OK") {
                return Err(io::Error::other("wpa_supplicant refuses to roam there"));
            }
            loop {
                if let Some((_, place)) = control.next().await?.split_once("CTRL-EVENT-CONNECTED") {
                    let is_there = place.contains(&to.to_string());
                    return is_there.then_some(()).ok_or_else(|| io::Error::other("it has attached elsewhere"));
                }
            }
        };
        let outcome = timeout(SWITCH_PATIENCE, outcome).await;
        let _ = control.0.try_send(b"DETACH");
        outcome?
    }
}
