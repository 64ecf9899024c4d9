//! Which devices and links could carry a call, and which the user would rather have.

use super::{Scene, user::User};
use crate::model::{Condition, Link, Name, Session, Verdict};

/// Beyond these a call is hard to follow.
pub const WORST_LOSS: f32 = 0.05;
pub const WORST_JITTER_MS: u32 = 100;
const WORST_DELAY_MS: u32 = 400;
/// Each repeats its call's texts, so a verdict on every device for every call could take hundreds
/// of megabytes.
const MAX_VERDICTS: usize = 512;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Obstacle {
    #[error("the user is not registered on it")]
    Unregistered,
    #[error("no phone runs on it")]
    NoPhone,
    #[error("the user is not near it")]
    Far,
    #[error("the call is encrypted")]
    Encrypted,
    #[error("the call has no RTP, and a connection cannot move")]
    NoRtp,
    #[error("it lacks the codec {0}")]
    Codec(Name),
    #[error("it has no screen that is large enough for video")]
    Screen,
    #[error("{0}")]
    Network(String),
}

pub struct Candidate<'a> {
    pub device: &'a Name,
    pub link: Option<&'a Link>,
    pub obstacles: Vec<Obstacle>,
    pub rank: Rank,
}

/// The lower, the better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Habit,
    Listed(usize),
    Unlisted,
}

impl Rank {
    pub fn reason(self) -> Option<String> {
        match self {
            Self::Habit => {
                Some("such calls are usually moved to it at this time of day".to_owned())
            }
            Self::Listed(at) => Some(format!("it is number {} among the user's devices", at + 1)),
            Self::Unlisted => None,
        }
    }
}

impl Scene<'_> {
    pub fn condition_of(&self, link: &Link) -> Option<Condition> {
        link.condition.or_else(|| self.networks.get(link.network.as_ref()?).copied())
    }

    /// Why a link cannot carry so much. One that nobody has told of is taken to be fit.
    pub fn fault_of(&self, link: &Link, kbit: u32) -> Option<String> {
        let condition = self.condition_of(link)?;
        let name = link.network.as_ref().unwrap_or(&link.interface);
        let narrow = condition.available_kbit.filter(|available| *available < kbit);
        let lossy = condition.loss.filter(|loss| *loss > WORST_LOSS);
        let slow = condition.delay_ms.filter(|delay| *delay > WORST_DELAY_MS);
        (narrow
            .map(|available| format!("{name} has {available} kbit/s, and the call needs {kbit}")))
        .or(lossy.map(|loss| format!("{name} loses {:.0}%", loss * 100.0)))
        .or(slow.map(|delay| format!("{name} has a delay of {delay} ms")))
    }
}

impl User {
    pub fn rank(&self, scene: Scene<'_>, session: &Session, device: &Name) -> Rank {
        if self.habits.device(&session.peer_uri, self.preferences.part_of_day(scene.time_of_day()))
            == Some(device)
        {
            return Rank::Habit;
        }
        self.preferences
            .devices
            .iter()
            .position(|listed| listed == device)
            .map_or(Rank::Unlisted, Rank::Listed)
    }

    pub fn rank_of_link(&self, link: &Link) -> Rank {
        let is_of_type =
            |kind: &Name| link.kind.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(kind));
        self.preferences
            .network_types
            .iter()
            .position(is_of_type)
            .map_or(Rank::Unlisted, Rank::Listed)
    }

    /// Those that can carry so much, the best first. Among equals, the one in use is.
    pub fn fit_links(&self, scene: Scene<'_>, device: &Name, kbit: u32) -> Vec<&Link> {
        let Some(features) = self.devices.get(device) else { return Vec::new() };
        let mut fit: Vec<&Link> =
            features.links.iter().filter(|link| scene.fault_of(link, kbit).is_none()).collect();
        fit.sort_by_key(|link| {
            (self.rank_of_link(link), features.interface.as_ref() != Some(&link.interface))
        });
        fit
    }

    fn candidate<'a>(
        &'a self,
        scene: Scene<'_>,
        session: &Session,
        device: &'a Name,
    ) -> Candidate<'a> {
        let features = self.devices.get(device);
        let (codecs, links) =
            features.map_or((&[][..], &[][..]), |features| (&features.codecs, &features.links));
        let is_missing = |codec: &&Name| {
            !codecs.is_empty() && codecs.iter().all(|known| !known.eq_ignore_ascii_case(codec))
        };
        let screen = features.and_then(|features| features.screen).unwrap_or(0.0);
        let link = self.fit_links(scene, device, session.kbit).first().copied();
        let faults = links
            .iter()
            .filter(|_| link.is_none())
            .filter_map(|link| scene.fault_of(link, session.kbit));
        let conditions = [
            (!self.is_registered(scene.now, device), Obstacle::Unregistered),
            (!self.has_phone(device), Obstacle::NoPhone),
            (!self.is_near(device), Obstacle::Far),
            (session.is_encrypted, Obstacle::Encrypted),
            (session.codecs.is_empty(), Obstacle::NoRtp),
            (
                session.has_video && (screen == 0.0 || screen < self.preferences.smallest_screen),
                Obstacle::Screen,
            ),
        ];
        let obstacles =
            (conditions.into_iter().filter_map(|(holds, obstacle)| holds.then_some(obstacle)))
                .chain(session.codecs.iter().filter(is_missing).cloned().map(Obstacle::Codec))
                .chain(faults.map(Obstacle::Network));
        Candidate {
            device,
            link,
            obstacles: obstacles.collect(),
            rank: self.rank(scene, session, device),
        }
    }

    /// All devices but the one that has the call, the preferred one first.
    pub fn candidates(&self, scene: Scene<'_>, session: &Session) -> Vec<Candidate<'_>> {
        let others = self
            .device_names()
            .into_iter()
            .filter(|device| session.device.as_ref() != Some(device));
        let mut candidates: Vec<_> =
            others.map(|device| self.candidate(scene, session, device)).collect();
        candidates.sort_by_key(|candidate| candidate.rank);
        candidates
    }

    pub fn verdicts(&self, scene: Scene<'_>, device: Option<&Name>) -> Vec<Verdict> {
        let mut verdicts = Vec::new();
        for session in self.sessions.values().map(|tracked| &tracked.session) {
            let mut candidates = self.candidates(scene, session);
            candidates.retain(|candidate| device.is_none_or(|device| device == candidate.device));
            candidates.sort_by_key(|candidate| !candidate.obstacles.is_empty());
            candidates.truncate(MAX_VERDICTS / self.sessions.len());
            verdicts.extend(candidates.into_iter().map(
                |Candidate { device, link, obstacles, rank }| {
                    let merits = || {
                        ["it is near, registered and fit for the call".to_owned()]
                            .into_iter()
                            .chain(rank.reason())
                    };
                    Verdict {
                        session: session.id.clone(),
                        dialog: session.dialog.clone(),
                        peer_uri: session.peer_uri.clone(),
                        device: device.clone(),
                        interface: link.map(|link| link.interface.clone()),
                        is_possible: obstacles.is_empty(),
                        reasons: if obstacles.is_empty() {
                            merits().collect()
                        } else {
                            obstacles.iter().map(ToString::to_string).collect()
                        },
                    }
                },
            ));
        }
        verdicts
    }
}
