//! hostapd and dnsmasq on a simulated radio, each access point with a subnet of its own.

use std::fs;

use anyhow::Result;
use testbed::{Host, MemoryFile, Namespace, Process, World};

pub const SSID: &str = "campus";
pub const PASSPHRASE: &str = "correct-horse";
/// The station hears an access point at this many dBm, plus its transmit power.
const PATH_LOSS: i32 = -50;

/// Gives the radio of `wlan{number}` to a namespace.
pub fn move_radio(number: usize, to: &Namespace) -> Result<()> {
    let phy = fs::read_to_string(format!("/sys/class/net/wlan{number}/phy80211/name"))?;
    super::on_machine(&format!("iw phy {} set netns name {}", phy.trim(), to.path()))
}

pub struct AccessPoint {
    number: usize,
    host: Host,
    dhcp: Option<Process>,
    _hostapd: Process,
}

impl AccessPoint {
    /// `number` is that of its radio, from 1 on.
    pub fn start(world: &World, number: usize, channel: u8, dbm: i32) -> Result<Self> {
        let host = world.host()?;
        let interface = format!("wlan{number}");
        let subnet = format!("10.10{number}.0");
        move_radio(number, &host.namespace)?;
        host.namespace.sysctl("ipv4/ip_forward", 1)?;
        host.namespace.run(&format!("ip address add {subnet}.1/24 dev {interface}"))?;
        world.internet.router.run(&format!("ip route add {subnet}.0/24 via {}", host.port.ipv4))?;
        let configuration = MemoryFile::new(format!(
            "interface={interface}\nssid={SSID}\nhw_mode=g\nchannel={channel}\nwpa=2\n\
             wpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase={PASSPHRASE}\n"
        ))?;
        let mut hostapd = host.namespace.spawn(&format!("hostapd {}", configuration.path()))?;
        hostapd.wait_for_output("AP-ENABLED")?;
        let mut dhcp = host.namespace.spawn(&format!(
            "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --leasefile-ro --no-ping \
             --dhcp-authoritative --dhcp-range={subnet}.50,{subnet}.99"
        ))?;
        dhcp.wait_for_output("IP range")?;
        let point = Self { number, host, dhcp: Some(dhcp), _hostapd: hostapd };
        point.set_strength(dbm).map(|()| point)
    }

    pub fn bssid(&self) -> String {
        format!("02:00:00:00:{:02x}:00", self.number)
    }

    pub fn has_leased(&self, address: &str) -> bool {
        address.starts_with(&format!("10.10{}.0.", self.number))
    }

    /// What the station hears, from -49 to -30 dBm.
    pub fn set_strength(&self, dbm: i32) -> Result<()> {
        let millibel = (dbm - PATH_LOSS) * 100;
        self.host
            .namespace
            .run(&format!("iw dev wlan{} set txpower fixed {millibel}", self.number))
            .map(drop)
    }

    pub fn stop_dhcp(&mut self) {
        self.dhcp = None;
    }
}
