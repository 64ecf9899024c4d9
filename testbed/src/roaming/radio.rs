//! A device's single radio with its network manager, and a stand-in for wpa_supplicant's control
//! socket.

use std::{
    os::unix::net::{SocketAddr, UnixDatagram},
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::{Duration, Instant},
};

use access_router::host::{Host, Route};
use anyhow::{Context, Result};
use ipnet::IpNet;

use super::{
    cell::{CELLS, Cell, INTERFACE},
    medium::Medium,
};
use crate::Namespace;

/// In dBm.
pub const STRONG: i16 = -50;
pub const WEAK: i16 = -90;
const METRIC: u32 = 600;

pub struct State {
    pub strengths: [i16; CELLS],
    /// How long each switch has taken.
    pub switches: Vec<Duration>,
    /// Each `SCAN` command.
    pub scans: Vec<String>,
    /// Whether each cell gives the radio an address.
    pub has_dhcp: [bool; CELLS],
    /// So many orders to roam to each cell fail, and the radio stays where it is.
    pub failing_roams: [usize; CELLS],
}

pub struct Radio {
    pub(super) medium: Arc<Medium>,
    pub(super) namespace: Namespace,
    pub(super) is_ipv6: bool,
    pub(super) switch_time: Duration,
    pub(super) state: Mutex<State>,
}

impl Radio {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    pub fn cell(&self) -> Option<usize> {
        self.medium.cell()
    }

    /// Returns when the link is up. The address follows after two round trips, as by DHCP.
    pub fn switch(self: &Arc<Self>, cell: usize) -> Result<()> {
        let start = Instant::now();
        self.medium.attach(None);
        self.medium.set_carrier(false)?;
        self.namespace.run(&format!("ip address flush dev {INTERFACE} scope global"))?;
        self.namespace.run(&format!("ip -6 route flush exact ::/0 dev {INTERFACE}"))?;
        // A Wi-Fi driver reports its carrier before the keys are agreed.
        self.medium.set_carrier(true)?;
        thread::sleep(self.switch_time.saturating_sub(start.elapsed()));
        self.medium.attach(Some(cell));
        self.state().switches.push(start.elapsed());
        let radio = self.clone();
        thread::spawn(move || {
            thread::sleep(radio.medium.delay * 4);
            radio
                .configure(cell)
                .inspect_err(|error| eprintln!("the radio has no address: {error}"))
        });
        Ok(())
    }

    /// By netlink, since starting a program would add to the time that is measured.
    pub(super) fn configure(&self, cell: usize) -> Result<()> {
        let [gateway, own] = [1, 2].map(|host| Cell(cell).address(self.is_ipv6, host));
        let work = async {
            let host = Host::connect()?;
            let (ifindex, _) = host.find_link(INTERFACE).await?;
            host.add_address(ifindex, own).await?;
            let destination = IpNet::new_assert(own.addr(), 0).trunc();
            Ok(host
                .set_route(Route {
                    destination,
                    gateway: Some(gateway.addr()),
                    ifindex,
                    metric: METRIC,
                })
                .await?)
        };
        if self.cell() != Some(cell) || !self.state().has_dhcp[cell] {
            return Ok(());
        }
        self.namespace.enter(|| {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
        })
    }

    /// Answers at `path` for as long as the radio lives.
    pub(super) fn serve_as_supplicant(self: &Arc<Self>, path: &Path) -> Result<()> {
        // Clients have abstract names, which belong to their network namespace.
        let socket = self.namespace.enter(|| Ok(UnixDatagram::bind(path)?))?;
        let wanted = Arc::downgrade(self);
        socket.set_read_timeout(Some(Duration::from_millis(100)))?;
        thread::spawn(move || {
            let mut buffer = [0; 256];
            while let Some(radio) = wanted.upgrade() {
                let Ok((length, client)) = socket.recv_from(&mut buffer) else { continue };
                let _ = radio.answer(&socket, &client, &String::from_utf8_lossy(&buffer[..length]));
            }
        });
        Ok(())
    }

    fn answer(
        self: &Arc<Self>,
        socket: &UnixDatagram,
        client: &SocketAddr,
        command: &str,
    ) -> Result<()> {
        let own = self.cell().context("it is switching")?;
        let strengths = self.state().strengths;
        let target =
            (0..CELLS).find(|cell| command == format!("ROAM {}", Cell(*cell).access_point()));
        let line = |cell| {
            let point = Cell(cell).access_point();
            let frequency = Cell(cell).frequency();
            format!("{point}\t{frequency}\t{}\t[WPA2-PSK-CCMP][ESS]\tcampus\n", strengths[cell])
        };
        let connected = |cell| {
            format!(
                "<3>CTRL-EVENT-CONNECTED - Connection to {} completed [id=0 id_str=]",
                Cell(cell).access_point()
            )
        };
        let reply = match (command, target) {
            ("STATUS", _) => {
                let point = Cell(own).access_point();
                let frequency = Cell(own).frequency();
                format!("bssid={point}\nfreq={frequency}\nssid=campus\nid=0\nwpa_state=COMPLETED\n")
            }
            ("SIGNAL_POLL", _) => {
                format!("RSSI={}\nLINKSPEED=54\nNOISE=9999\nFREQUENCY=5180\n", strengths[own])
            }
            ("SCAN_RESULTS", _) => {
                let stranger = "02:00:5e:00:53:ff\t2412\t-30\t[ESS]\tanother network\n";
                format!(
                    "bssid / frequency / signal level / flags / ssid\n{stranger}{}",
                    (0..CELLS).map(line).collect::<String>()
                )
            }
            _ if command.split(' ').next() == Some("SCAN") => {
                self.state().scans.push(command.to_owned());
                "OK\n".to_owned()
            }
            ("ATTACH" | "DETACH", _) => "OK\n".to_owned(),
            (_, Some(cell)) if self.state().failing_roams[cell] > 0 => {
                self.state().failing_roams[cell] -= 1;
                socket.send_to_addr(b"OK\n", client)?;
                connected(own)
            }
            (_, Some(cell)) => {
                socket.send_to_addr(b"OK\n", client)?;
                self.switch(cell)?;
                connected(cell)
            }
            _ => "FAIL\n".to_owned(),
        };
        Ok(socket.send_to_addr(reply.as_bytes(), client).map(drop)?)
    }
}
