//! Which devices and links could carry a call, and which the user would rather have.

use super::quality::link_defect;
use crate::{
    engine::{environment::Environment, profile::Profile},
    model::{Features, Link, Name, Session, Verdict},
};

/// Most verdicts in one answer. Each repeats its call's texts, so one on every device for every
/// call could take hundreds of megabytes.
const MAX_VERDICTS: usize = 512;

/// Why a call cannot go to a device.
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

/// A device, as a target for one call.
pub struct Candidate<'a> {
    pub device: &'a Name,
    /// The best of its links that can carry the call.
    pub link: Option<&'a Link>,
    pub obstacles: Vec<Obstacle>,
    pub rank: Rank,
}

/// How much the user wants a device or a link. The lower, the better.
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

/// Judges one user's devices and links at one moment.
#[derive(Clone, Copy)]
pub struct Targets<'a> {
    environment: Environment<'a>,
    profile: &'a Profile,
}

impl<'a> Targets<'a> {
    pub fn new(environment: Environment<'a>, profile: &'a Profile) -> Self {
        Self { environment, profile }
    }

    pub fn rank_of_device(&self, session: &Session, device: &Name) -> Rank {
        if self.profile.usual_device(self.environment, &session.peer_uri) == Some(device) {
            return Rank::Habit;
        }
        let mut listed = self.profile.preferences().devices.iter();
        listed.position(|listed| listed == device).map_or(Rank::Unlisted, Rank::Listed)
    }

    pub fn rank_of_link(&self, link: &Link) -> Rank {
        let Some(kind) = &link.kind else { return Rank::Unlisted };
        let mut listed = self.profile.preferences().network_types.iter();
        listed
            .position(|listed| listed.eq_ignore_ascii_case(kind))
            .map_or(Rank::Unlisted, Rank::Listed)
    }

    /// The links that can carry `kbit`, the best first. Among equals, the one in use is the best.
    pub fn usable_links(&self, features: &'a Features, kbit: u32) -> Vec<&'a Link> {
        let is_usable = |link: &&Link| link_defect(self.environment.networks, link, kbit).is_none();
        let mut links: Vec<&Link> = features.links.iter().filter(is_usable).collect();
        links.sort_by_key(|link| {
            let is_in_use = features.interface.as_ref() == Some(&link.interface);
            (self.rank_of_link(link), !is_in_use)
        });
        links
    }

    /// All devices but the one that has the call, the preferred one first.
    pub fn candidates(&self, session: &Session) -> Vec<Candidate<'a>> {
        let devices = self.profile.device_names().into_iter();
        let mut candidates: Vec<_> = devices
            .filter(|device| session.device.as_ref() != Some(device))
            .map(|device| self.candidate(session, device))
            .collect();
        candidates.sort_by_key(|candidate| candidate.rank);
        candidates
    }

    fn candidate(&self, session: &Session, device: &'a Name) -> Candidate<'a> {
        let mut obstacles = self.general_obstacles(session, device);
        let mut link = None;
        if let Some(features) = self.profile.devices().features(device) {
            obstacles.extend(missing_codecs(features, session).cloned().map(Obstacle::Codec));
            link = self.usable_links(features, session.kbit).first().copied();
            if link.is_none() {
                let defect = |link| link_defect(self.environment.networks, link, session.kbit);
                obstacles.extend(features.links.iter().filter_map(defect).map(Obstacle::Network));
            }
        }
        Candidate { device, link, obstacles, rank: self.rank_of_device(session, device) }
    }

    /// The obstacles that do not lie in a device's codecs or links.
    fn general_obstacles(&self, session: &Session, device: &Name) -> Vec<Obstacle> {
        let profile = self.profile;
        let screen = profile.devices().features(device).and_then(|features| features.screen);
        let shows_video =
            screen.is_some_and(|size| size > 0.0 && size >= profile.preferences().smallest_screen);
        let conditions = [
            (!profile.is_registered(self.environment.now, device), Obstacle::Unregistered),
            (!profile.agents().has_phone(device), Obstacle::NoPhone),
            (!profile.is_near(device), Obstacle::Far),
            (session.is_encrypted, Obstacle::Encrypted),
            (session.codecs.is_empty(), Obstacle::NoRtp),
            (session.has_video && !shows_video, Obstacle::Screen),
        ];
        conditions.into_iter().filter_map(|(holds, obstacle)| holds.then_some(obstacle)).collect()
    }
}

/// A device that lists no codec is taken to have all.
fn missing_codecs<'a>(device: &Features, session: &'a Session) -> impl Iterator<Item = &'a Name> {
    session.codecs.iter().filter(|codec| {
        let is_listed = device.codecs.iter().any(|listed| listed.eq_ignore_ascii_case(codec));
        !is_listed && !device.codecs.is_empty()
    })
}

impl Candidate<'_> {
    fn verdict(&self, session: &Session) -> Verdict {
        let is_possible = self.obstacles.is_empty();
        let mut reasons: Vec<String> = self.obstacles.iter().map(ToString::to_string).collect();
        if is_possible {
            reasons.push("it is near, registered and fit for the call".to_owned());
            reasons.extend(self.rank.reason());
        }
        Verdict {
            session: session.id.clone(),
            dialog: session.dialog.clone(),
            peer_uri: session.peer_uri.clone(),
            device: self.device.clone(),
            interface: self.link.map(|link| link.interface.clone()),
            is_possible,
            reasons,
        }
    }
}

/// For each call, whether it could go to each other device, or to `only`. The best come first.
pub fn verdicts(
    environment: Environment<'_>,
    profile: &Profile,
    only: Option<&Name>,
) -> Vec<Verdict> {
    let calls = profile.calls().iter();
    let most_for_one_call = MAX_VERDICTS / calls.len().max(1);
    let mut verdicts = Vec::new();
    for call in calls {
        let mut candidates = Targets::new(environment, profile).candidates(call.session());
        candidates.retain(|candidate| only.is_none_or(|only| only == candidate.device));
        candidates.sort_by_key(|candidate| !candidate.obstacles.is_empty());
        candidates.truncate(most_for_one_call);
        verdicts.extend(candidates.iter().map(|candidate| candidate.verdict(call.session())));
    }
    verdicts
}
