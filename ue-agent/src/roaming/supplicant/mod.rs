//! A Wi-Fi radio, through wpa_supplicant's control socket. It roams among the access points of one
//! SSID, and changes none of the supplicant's settings.

mod control;
mod replies;
mod scan_plan;

use std::{io, path::PathBuf, time::Duration};

use control::Control;
use replies::{Association, BSS_MASK, Bss, field};
use scan_plan::{Megahertz, ScanPlan};
use sip_control::{
    mobility::Mac,
    time::{Clock, Time},
};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::radio::{Radio, ScanNeed, Survey};

const SURVEY_INTERVAL: Duration = Duration::from_millis(200);
/// While the signal is strong, the supplicant's list is read this often, for the channels that
/// others have scanned.
const LIST_INTERVAL: Duration = Duration::from_secs(10);
/// An older reading is from another place.
const LONGEST_AGE: Duration = Duration::from_secs(5);
const SWITCH_TIMEOUT: Duration = Duration::from_secs(10);
/// A page has about 50 entries, and the supplicant keeps 200 by default.
const MAX_PAGES: usize = 20;
/// How often a refused `ROAM` is tried, with a scan between.
const ROAM_ATTEMPTS: usize = 4;
/// After a move the buffered media comes faster than an access point can keep it for a radio that
/// is away scanning.
const CATCH_UP_TIME: Duration = Duration::from_secs(5);
/// The trigger wants to see a candidate twice.
const CONFIRMING_SURVEYS: u8 = 2;

/// What lasts while the radio stays at one access point.
struct AssociationState {
    association: Association,
    events: Control,
    /// The supplicant scans, and then roams, by itself. NetworkManager always has it do so.
    has_bgscan: bool,
    listed_at: Option<Time>,
    /// The next scan that starts is ours.
    has_asked_for_scan: bool,
    /// How many access points were stronger at the last survey.
    stronger: usize,
    quiet_surveys: u8,
    caught_up_at: Time,
}

pub struct Supplicant {
    path: PathBuf,
    clock: Clock,
    /// The one that `plan` is for.
    ssid: String,
    plan: ScanPlan,
    state: Option<AssociationState>,
    /// Since the last association began.
    has_switched: bool,
}

/// Without `TYPE=ONLY` the supplicant would roam on the results by itself.
async fn scan(control: &Control, frequency: Megahertz) -> io::Result<String> {
    control.ask(&format!("SCAN TYPE=ONLY freq={frequency}")).await
}

/// `SCAN_RESULTS` has no ages, and is cut off after 4 KiB. It serves a supplicant that has nothing
/// better.
async fn list(control: &Control) -> io::Result<Vec<Bss>> {
    let mut all = Vec::new();
    let mut first = 0;
    for _ in 0..MAX_PAGES {
        let page =
            replies::bss_page(&control.ask(&format!("BSS RANGE={first}- MASK={BSS_MASK}")).await?);
        let Some((last, _)) = page.last().filter(|(last, _)| *last >= first) else { break };
        first = last.saturating_add(1);
        all.extend(page.into_iter().map(|(_, bss)| bss));
    }
    if all.is_empty() {
        Ok(replies::scan_results(&control.ask("SCAN_RESULTS").await?))
    } else {
        Ok(all)
    }
}

async fn has_bgscan(control: &Control, network_id: Option<u32>) -> io::Result<bool> {
    let Some(id) = network_id else { return Ok(false) };
    let mut setting = control.ask(&format!("GET_NETWORK {id} bgscan")).await?;
    if setting.starts_with("FAIL") {
        setting = control.ask("GET bgscan").await?;
    }
    Ok(["simple", "learn"].iter().any(|module| setting.contains(module)))
}

impl Supplicant {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            clock: Clock::start(),
            ssid: String::new(),
            plan: ScanPlan::default(),
            state: None,
            has_switched: false,
        }
    }

    async fn begin_association(
        &mut self,
        control: &Control,
        association: Association,
    ) -> io::Result<AssociationState> {
        if self.ssid != association.ssid {
            self.ssid.clone_from(&association.ssid);
            self.plan = ScanPlan::default();
        }
        self.plan.start_at(
            association.point,
            replies::channels(&control.ask("GET_CAPABILITY freq").await?),
        );
        if let Some(frequency) = association.frequency {
            self.plan.note(association.point, frequency);
        }
        let has_bgscan = has_bgscan(control, association.network_id).await?;
        let events = Control::attach(&self.path).await?;
        // It fails unless the access point has 802.11k.
        control.ask("NEIGHBOR_REP_REQUEST").await?;
        let catching_up =
            if std::mem::take(&mut self.has_switched) { CATCH_UP_TIME } else { Duration::ZERO };
        Ok(AssociationState {
            association,
            events,
            has_bgscan,
            listed_at: None,
            has_asked_for_scan: false,
            stronger: 0,
            quiet_surveys: 0,
            caught_up_at: self.clock.now() + catching_up,
        })
    }

    /// The network's other access points that have been heard lately. It also starts the scan that
    /// is due.
    async fn scan_others(
        &mut self,
        control: &Control,
        state: &mut AssociationState,
        need: ScanNeed,
    ) -> io::Result<Vec<(Mac, f32)>> {
        let now = self.clock.now();
        if need.weak_signal.is_none() && state.listed_at.is_some_and(|at| now < at + LIST_INTERVAL)
        {
            self.plan.due(now, need);
            return Ok(Vec::new());
        }
        state.listed_at = Some(now);
        let mut heard = list(control).await?;
        heard.retain(|bss| bss.ssid == self.ssid);
        heard.sort_by(|one, other| one.strength.total_cmp(&other.strength));
        heard.iter().for_each(|bss| self.plan.note(bss.point, bss.frequency));

        let due =
            if need.has_call && now < state.caught_up_at { None } else { self.plan.due(now, need) };
        heard.retain(|bss| {
            !self.plan.is_comparing(now)
                && bss.age <= LONGEST_AGE
                && bss.point != state.association.point
        });
        let is_stronger = |bss: &&Bss| need.weak_signal.is_some_and(|own| bss.strength > own);
        let stronger = heard.iter().filter(is_stronger).count();
        if stronger > std::mem::replace(&mut state.stronger, stronger) {
            state.quiet_surveys = CONFIRMING_SURVEYS;
        }
        // A scan would only delay the move that may follow.
        if state.quiet_surveys > 0 {
            state.quiet_surveys -= 1;
        } else if let Some(frequency) = due {
            let reply = scan(control, frequency).await?;
            state.has_asked_for_scan |= reply.starts_with("OK");
            if !reply.starts_with("FAIL-BUSY") {
                self.plan.scanned();
            }
        }
        Ok(heard.into_iter().rev().map(|bss| (bss.point, bss.strength)).collect())
    }

    async fn handle_event(&mut self, event: &str, has_call: bool) -> io::Result<()> {
        let Some(state) = &mut self.state else { return Ok(()) };
        // The first word is the supplicant's own. The rest may quote a stranger's SSID.
        match event.split_once('>').and_then(|(_, text)| text.split(' ').next()) {
            Some("RRM-NEIGHBOR-REP-RECEIVED") => {
                replies::neighbour(event)
                    .into_iter()
                    .for_each(|(point, frequency)| self.plan.note(point, frequency));
            }
            Some("CTRL-EVENT-DISCONNECTED") => self.state = None,
            Some("CTRL-EVENT-SCAN-FAILED") => state.has_asked_for_scan = false,
            Some("CTRL-EVENT-SCAN-STARTED") => {
                let is_ours = std::mem::take(&mut state.has_asked_for_scan);
                // Such a scan chops the call for seconds, and ends in a move that nobody has
                // announced.
                if !is_ours && state.has_bgscan && has_call {
                    tracing::debug!("stopping a background scan during a call");
                    Control::connect(&self.path)?.ask("ABORT_SCAN").await?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The supplicant refuses while it has no entry for the access point, as when we return to one
    /// after a while.
    async fn request_roam(&self, control: &Control, to: Mac) -> io::Result<()> {
        for _ in 0..ROAM_ATTEMPTS {
            if control.ask(&format!("ROAM {to}")).await?.starts_with("OK") {
                return Ok(());
            }
            let Some(frequency) = self.plan.frequency_of(to) else { break };
            scan(control, frequency).await?;
            sleep(SURVEY_INTERVAL).await;
        }
        Err(io::Error::other("wpa_supplicant refuses to roam there"))
    }
}

impl Radio for Supplicant {
    async fn pause(&mut self, need: ScanNeed) {
        let end = Instant::now() + SURVEY_INTERVAL;
        while let Some(state) = self.state.as_ref().filter(|_| Instant::now() < end)
            && let Ok(Ok(event)) = timeout_at(end, state.events.next()).await
        {
            // The next survey meets the same fault, and reports it.
            let _ = self.handle_event(&event, need.has_call).await;
        }
        sleep_until(end).await;
    }

    async fn survey(&mut self, need: ScanNeed) -> io::Result<Option<Survey>> {
        // After any failure the supplicant may be a new one, which knows nothing of our socket for
        // events.
        let last = self.state.take();
        let control = Control::connect(&self.path)?;
        let Some(association) = replies::association(&control.ask("STATUS").await?) else {
            return Ok(None);
        };
        let mut state = match last {
            Some(state) if state.association == association => state,
            Some(state)
                if state.association.ssid == association.ssid
                    && state.association.point != association.point =>
            {
                tracing::warn!(
                    "wpa_supplicant has moved to {} by itself, and unannounced",
                    association.point
                );
                self.begin_association(&control, association).await?
            }
            _ => self.begin_association(&control, association).await?,
        };
        let strength = field::<i16>(&control.ask("SIGNAL_POLL").await?, "RSSI");
        let others = self.scan_others(&control, &mut state, need).await?;
        let survey =
            strength.map(|dbm| Survey { current: (state.association.point, dbm.into()), others });
        self.state = Some(state);
        Ok(survey)
    }

    async fn switch(&mut self, to: Mac) -> io::Result<()> {
        self.state = None;
        self.has_switched = true;
        let control = Control::attach(&self.path).await?;
        let outcome = async {
            self.request_roam(&control, to).await?;
            loop {
                if let Some((_, place)) = control.next().await?.split_once("CTRL-EVENT-CONNECTED") {
                    let is_there = place.contains(&to.to_string());
                    return is_there
                        .then_some(())
                        .ok_or_else(|| io::Error::other("it has attached elsewhere"));
                }
            }
        };
        timeout(SWITCH_TIMEOUT, outcome).await?
    }
}
