//! A device's radio under wpa_supplicant, with dhclient or NetworkManager.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, net::UnixDatagram},
    path::Path,
    sync::{Arc, Mutex, Weak},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use testbed::{MemoryFile, Namespace, Process, wait_until};

use super::access_point::{PASSPHRASE, SSID, move_radio};

pub const SOCKET: &str = "/run/wpa_supplicant/wlan0";
const CONTROL: &str = "DIR=/run/wpa_supplicant GROUP=netdev";
/// Debian's own script takes seconds in emulation. Like it, this leaves the old address until there
/// is an answer.
const DHCLIENT_SCRIPT: &str = "#!/bin/sh
case $reason in
EXPIRE) exec ip -4 address flush dev $interface ;;
BOUND | REBOOT) exec ip -batch - <<END
address replace $new_ip_address/24 dev $interface
route replace default via $new_routers
END
esac
";

#[derive(Clone, Copy, PartialEq)]
pub enum Manager {
    /// With these further lines in the supplicant's network.
    Dhclient(&'static str),
    NetworkManager,
}

type Events = Mutex<Vec<(Instant, String)>>;

pub struct Station {
    pub namespace: Namespace,
    events: Arc<Events>,
    _daemons: Vec<Process>,
}

fn start_supplicant(namespace: &Namespace, lines: &str) -> Result<Vec<Process>> {
    let configuration = MemoryFile::new(format!(
        "ctrl_interface={CONTROL}\nnetwork={{\nssid=\"{SSID}\"\npsk=\"{PASSPHRASE}\"\n\
         {lines}\n}}\n"
    ))?;
    let mut supplicant =
        namespace.spawn(&format!("wpa_supplicant -t -iwlan0 -c{}", configuration.path()))?;
    supplicant.wait_for_output("CTRL-EVENT-CONNECTED")?;
    Ok(vec![supplicant])
}

/// As Debian's units start them.
fn start_network_manager(namespace: &Namespace) -> Result<Vec<Process>> {
    let profile = "/etc/NetworkManager/system-connections/campus.nmconnection";
    let settings = format!(
        "[connection]\nid=campus\ntype=wifi\n[wifi]\nssid={SSID}\n[wifi-security]\n\
         key-mgmt=wpa-psk\npsk={PASSPHRASE}\n[ipv6]\nmethod=disabled\n"
    );
    fs::write(profile, settings)?;
    fs::set_permissions(profile, fs::Permissions::from_mode(0o600))?;
    fs::create_dir_all("/run/dbus")?;
    let mut bus =
        namespace.spawn("dbus-daemon --system --nofork --nopidfile --nosyslog --print-address")?;
    bus.wait_for_output("unix:")?;
    let mut supplicant =
        Process::spawn(namespace.command("wpa_supplicant").args(["-t", "-u", "-O", CONTROL]))?;
    supplicant.wait_for_output("Successfully initialized")?;
    // A read-only /sys tells it not to wait for udev.
    let script =
        "mount -t sysfs sysfs /sys && mount -o remount,bind,ro /sys && exec NetworkManager --debug";
    let mut manager =
        Process::spawn(namespace.command("unshare").args(["--mount", "sh", "-c", script]))?;
    // Each step may take long in emulation.
    for step in [
        "is starting",
        "supplicant interface state",
        "starting connection",
        "Activation: successful",
    ] {
        manager.wait_for_output(step)?;
    }
    Ok(vec![manager, supplicant, bus])
}

/// Notes the supplicant's events. dhclient knows nothing of access points, so it is started anew at
/// each one.
fn follow(namespace: &Namespace, events: &Weak<Events>, runs_dhclient: bool) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let socket = UnixDatagram::bind(folder.path().join("events"))?;
    socket.set_read_timeout(Some(Duration::from_millis(500)))?;
    socket.send_to(b"ATTACH", SOCKET)?;
    let leases = folder.path().join("leases");
    fs::write(&leases, "")?;
    let script = MemoryFile::new(DHCLIENT_SCRIPT)?;
    let line = format!("dhclient -d --no-pid -sf {} -lf {} wlan0", script.path(), leases.display());
    let start = || runs_dhclient.then(|| namespace.spawn(&line));
    let mut dhclient = start().transpose()?;
    let mut buffer = [0; 4096];
    while let Some(events) = events.upgrade() {
        let Ok(length) = socket.recv(&mut buffer) else { continue };
        let event = String::from_utf8_lossy(&buffer[..length]).into_owned();
        let is_connected = event.contains("CTRL-EVENT-CONNECTED");
        events.lock().unwrap().push((Instant::now(), event));
        if is_connected {
            drop(dhclient);
            dhclient = start().transpose()?;
        }
    }
    Ok(())
}

impl Station {
    /// Returns when it has an address.
    pub fn start(manager: Manager) -> Result<Self> {
        let namespace = Namespace::new()?;
        move_radio(0, &namespace)?;
        if Path::new(SOCKET).exists() {
            fs::remove_file(SOCKET)?;
        }
        let daemons = match manager {
            Manager::Dhclient(lines) => start_supplicant(&namespace, lines)?,
            Manager::NetworkManager => start_network_manager(&namespace)?,
        };
        let events = Arc::default();
        let inside = namespace.clone();
        let noted = Arc::downgrade(&events);
        thread::spawn(move || follow(&inside, &noted, manager != Manager::NetworkManager).unwrap());
        wait_until("a default route", || Ok(namespace.run("ip route")?.contains("default")))?;
        Ok(Self { namespace, events, _daemons: daemons })
    }

    /// How long after `start` each later event with this text came.
    pub fn events_since(&self, start: Instant, text: &str) -> Vec<Duration> {
        let events = self.events.lock().unwrap();
        events
            .iter()
            .filter(|(_, event)| event.contains(text))
            .filter_map(|(at, _)| at.checked_duration_since(start))
            .collect()
    }

    /// All that the supplicant has been told, by its file or by NetworkManager.
    pub fn settings(&self) -> Result<String> {
        let of_network = ["bgscan", "bssid", "freq_list", "scan_freq", "disabled"]
            .map(|key| format!("get_network 0 {key}"));
        let commands = of_network.into_iter().chain(["dump".to_owned()]);
        commands.map(|command| self.namespace.run(&format!("wpa_cli -iwlan0 {command}"))).collect()
    }
}
