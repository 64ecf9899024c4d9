//! The agent roams between real hostapds, through a real wpa_supplicant, on radios that
//! mac80211_hwsim simulates.

mod access_point;
mod station;

use std::{
    io::Write,
    process::Command,
    time::{Duration, Instant},
};

use access_point::AccessPoint;
use anyhow::{Result, ensure};
use station::{Manager, SOCKET, Station};
use testbed::{
    Home, Process, World,
    call::{Call, Load, Party, Report},
    wait_until,
};
use translator_user::Attach;
use ue_agent::api::Status;

use super::require_guest;
use crate::{trim, world};

/// In dBm. The simulated radios have a range of 20 dB only.
const STRONG: i32 = -32;
const THRESHOLD: i32 = -42;
const WEAK: i32 = -48;
/// G.711, and a little TCP.
const VOICE: Load = Load { packets: 50, bits: 2e4 };
const ROAM_WITHIN: Duration = Duration::from_secs(4);
const SCAN_STARTED: &str = "CTRL-EVENT-SCAN-STARTED";
const CAPABILITIES: &str = "+net_admin,+bpf,+perfmon,+net_bind_service,+net_raw";

fn on_machine(line: &str) -> Result<()> {
    let status = Command::new("sh").args(["-c", line]).status()?;
    ensure!(status.success(), "`{line}` failed");
    Ok(())
}

/// A device in a call at its first access point.
struct Campus {
    call: Call,
    agent: Process,
    station: Station,
    first: AccessPoint,
    /// On channel 6. If it is there from the start, it is weak, and the station has heard of it.
    second: Option<AccessPoint>,
    settings: String,
    _phones: [Party; 2],
    _home: Home,
    world: World,
}

impl Campus {
    fn new(manager: Manager, has_second: bool) -> Result<Self> {
        require_guest();
        on_machine("modprobe --remove mac80211_hwsim && modprobe mac80211_hwsim radios=3")?;
        let world = world(Attach::Tc)?;
        let far_host = world.host()?;
        let home = world.home(world.host()?, &format!("--trust {}", far_host.port.ipv4), "")?;
        let first = AccessPoint::start(&world, 1, 1, STRONG)?;
        // The supplicant takes any access point above a certain strength, so the second starts
        // after it has attached.
        let station = Station::start(manager)?;
        let second = has_second.then(|| AccessPoint::start(&world, 2, 6, WEAK)).transpose()?;
        if let Some(second) = &second {
            wait_until("the second access point to be heard", || {
                station.namespace.run("wpa_cli -iwlan0 scan TYPE=ONLY freq=2437")?;
                Ok(station.namespace.run("wpa_cli -iwlan0 scan_results")?.contains(&second.bssid()))
            })?;
        }
        let settings = station.settings()?;

        // Not as root, and with the group that the packaged unit gives it.
        let user = format!(
            "--reuid nobody --regid nogroup --groups netdev --inh-caps {CAPABILITIES} \
             --ambient-caps {CAPABILITIES}"
        );
        let own = format!(
            "--user sip:alice@{0} --proxy {0} --interface wlan0 --internal-address 10.255.0.1",
            home.sip
        );
        let line = format!(
            "{user} {} ue {own} --supplicant {SOCKET} --roam-below {THRESHOLD}",
            trim().display()
        );
        on_machine("chmod 666 /dev/net/tun")?;
        let mut command = station.namespace.command("setpriv");
        command.env("TRIM_PASSWORD", testbed::PASSWORD).args(line.split(' '));
        let mut agent = Process::daemon(command)?;
        agent.wait_for_output("on wlan0 as")?;

        let internal = [10, 255, 0, 1].into();
        let far = far_host.port.ipv4;
        let phones = [
            Party::new(&station.namespace, "alice", internal)?,
            Party::new(&far_host.namespace, "carol", far)?,
        ];
        let call = Call::start(
            &phones[0],
            (internal, 5060).into(),
            &phones[1].phone.uri,
            &phones[1],
            VOICE,
        )?;
        call.wait_for(50)?;
        Ok(Self {
            call,
            agent,
            station,
            first,
            second,
            settings,
            _phones: phones,
            _home: home,
            world,
        })
    }

    /// The second access point comes near, and the first fades. Returns when that has happened.
    fn walk(&mut self) -> Result<Instant> {
        match &self.second {
            Some(second) => second.set_strength(STRONG)?,
            None => self.second = Some(AccessPoint::start(&self.world, 2, 6, STRONG)?),
        }
        self.first.set_strength(WEAK)?;
        Ok(Instant::now())
    }

    /// Returns how long after `fall` the radio was attached to the second access point.
    fn wait_for_roam(&mut self, fall: Instant) -> Result<Duration> {
        let second = self.second.as_ref().unwrap();
        self.agent
            .wait_for_output(&format!("roamed to {} by in-home buffering", second.bssid()))?;
        note(&format!("the call has moved {:.1?} after the fall", fall.elapsed()));
        assert!(second.has_leased(&self.address()?));
        let [attached] = self.station.events_since(fall, "CTRL-EVENT-CONNECTED")[..] else {
            panic!("not one move")
        };
        note(&format!(
            "attached {attached:.1?} after the fall, with {} scans",
            self.scans_since(fall)
        ));
        Ok(attached)
    }

    fn scans_since(&self, start: Instant) -> usize {
        self.station.events_since(start, SCAN_STARTED).len()
    }

    fn address(&self) -> Result<String> {
        let status: Status = self.world.ctl(&self.station.namespace, "status")?;
        Ok(status.address.map(|address| address.to_string()).unwrap_or_default())
    }

    /// Checks that nothing was lost, and that the supplicant is as it was.
    fn finish(mut self) -> Result<Report> {
        self.call.wait_for(50)?;
        let report = self.call.finish()?;
        note(&format!(
            "gaps over 100 ms: {:?}\n{report}",
            report.rtp.each_ref().map(|tally| tally.long_gaps)
        ));
        assert!(report.is_complete(), "{report}");
        assert_eq!(self.station.settings()?, self.settings);
        assert!(self.agent.stop()?.success() && !self.agent.output().contains("by itself"));
        Ok(report)
    }
}

/// A measurement, which the test harness shows even for a test that passes.
fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "\n  {text}");
}

fn roam_in_time(manager: Manager, is_known: bool) -> Result<()> {
    let mut campus = Campus::new(manager, is_known)?;
    let fall = campus.walk()?;
    let attached = campus.wait_for_roam(fall)?;
    assert!(attached < ROAM_WITHIN, "{attached:?}");
    campus.finish().map(drop)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_agent_roams_to_a_known_access_point_in_time_and_loses_nothing() -> Result<()> {
    roam_in_time(Manager::Dhclient(""), true)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn beside_network_manager_the_agent_finds_a_new_access_point_in_time_and_loses_nothing()
-> Result<()> {
    roam_in_time(Manager::NetworkManager, false)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_supplicants_background_scan_does_not_take_the_radio_away_during_a_call() -> Result<()> {
    // As NetworkManager sets it: it starts at a stronger signal than the agent does.
    let mut campus = Campus::new(Manager::Dhclient("bgscan=\"simple:30:-36:86400\""), false)?;
    campus.second = Some(AccessPoint::start(&campus.world, 2, 6, -30)?);
    let start = Instant::now();
    campus.first.set_strength(THRESHOLD + 1)?;
    wait_until("the background scan", || Ok(campus.scans_since(start) > 0))?;
    campus.call.wait_for(150)?;
    assert!(campus.first.has_leased(&campus.address()?));
    let fall = campus.walk()?;
    campus.wait_for_roam(fall)?;
    campus.finish().map(drop)
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn scans_do_not_chop_a_call_while_nothing_better_is_near() -> Result<()> {
    let campus = Campus::new(Manager::Dhclient(""), true)?;
    let fall = Instant::now();
    campus.first.set_strength(THRESHOLD - 2)?;
    // Six seconds for each direction in turn.
    campus.call.wait_for(6 * u64::from(VOICE.packets))?;
    // The next look is due after 16 s.
    let window = Duration::from_secs(12);
    let scans = campus
        .station
        .events_since(fall, SCAN_STARTED)
        .into_iter()
        .filter(|after| *after < window)
        .count();
    note(&format!("{scans} scans in {window:?} of weak signal"));
    let report = campus.finish()?;
    assert_eq!(scans, 4);
    // Each of the two looks at the other channel comes close to 100 ms.
    assert!(
        report.rtp.iter().all(|tally| tally.long_gaps <= 2 && tally.longest_gap.as_millis() < 150),
        "{report}"
    );
    Ok(())
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn the_radio_returns_from_an_access_point_that_gives_no_address() -> Result<()> {
    let mut campus = Campus::new(Manager::Dhclient(""), true)?;
    campus.second.iter_mut().for_each(AccessPoint::stop_dhcp);
    let fall = campus.walk()?;
    campus.agent.wait_for_output("it gives no address")?;
    campus.agent.wait_for_output(&format!("back at {}", campus.first.bssid()))?;
    note(&format!("back {:.1?} after the fall", fall.elapsed()));
    campus.call.wait_for(100)?;
    assert_eq!(campus.station.events_since(fall, "CTRL-EVENT-CONNECTED").len(), 2);
    assert!(campus.first.has_leased(&campus.address()?));
    campus.finish().map(drop)
}
