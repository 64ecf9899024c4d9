//! Two parties and the bindings between them: one branch of a call.

use std::{collections::HashMap, net::IpAddr};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::{
    media::{
        Anchor, Learn, LegSignalling, LegSpec, MediaAddress, Negotiation, Protocol, SourcePort,
    },
    sdp::{Media, Origin, Proxying, Purpose, Sdp, Setup},
    time::Time,
};

use super::{
    Fault,
    attributes::Edits,
    request::{Latching, MuxStance, Request},
    shaping::{Seen, Shaping},
    text::Text,
};

/// Most branches of a call, and most parties that answer one branch.
pub const MAX_BRANCHES: usize = 32;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Party {
    /// Each that has spoken for this side, the latest last. Forks that share a branch share a side.
    pub tags: Vec<String>,
    pub sdp: Option<Sdp>,
    /// The address that stands in for the SDP's.
    address: Option<IpAddr>,
    sip_source: Option<IpAddr>,
    latching: Latching,
    network: Option<String>,
    wants_ipv4: Option<bool>,
    /// For each media line: whether it sends RTCP on the RTP port, as far as that is agreed.
    multiplexed: Vec<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(default)]
    wishes: Wishes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    seen: Option<Seen>,
}

/// What flags have said of the descriptions that one party gets. It holds until others say
/// something else.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Wishes {
    mux: MuxStance,
    media_address: Option<IpAddr>,
    profile: Option<String>,
    /// Those of its first description; `None` before that. Later ones, as for a hold, count only
    /// once.
    edits: Option<Edits>,
}

/// A description for a party, with what the script should know about it.
pub struct Told {
    pub text: Bytes,
    pub warning: Option<&'static str>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Dialog {
    pub branch: Option<String>,
    /// The first is the one that made the first offer, and has leg A.
    pub parties: [Party; 2],
    pub streams: Vec<Option<Anchor>>,
    /// For each media line of the open offer: whether we offered `a=rtcp-mux` on.
    offered_mux: Vec<bool>,
    mux_stance: MuxStance,
    #[serde(default)]
    negotiation: Negotiation,
    #[serde(default, skip_serializing_if = "Shaping::is_default")]
    shaping: Shaping,
    /// When its last offer came, or the translator started.
    #[serde(skip)]
    pub offered_at: Time,
}

impl Party {
    pub fn has(&self, tag: &str) -> bool {
        self.tags.iter().any(|known| known == tag)
    }

    fn speak_as(&mut self, tag: &str) {
        self.tags.retain(|known| known != tag);
        self.tags.drain(..self.tags.len().saturating_sub(MAX_BRANCHES - 1));
        self.tags.push(tag.to_owned());
    }

    pub fn media(&self, line: usize) -> Option<&Media> {
        self.sdp.as_ref()?.media().get(line)
    }

    /// Takes what a command says of its description's sender.
    fn describe(&mut self, sdp: Sdp, request: &Request) {
        let host = |sdp: &Sdp| {
            let mut hosts = sdp.media().iter().filter_map(|media| Some(media.address?.address));
            hosts.find(|host| !host.is_unspecified())
        };
        // Scripts give the flag only for a private address, so it says nothing of a description
        // with another.
        let has_moved =
            self.sdp.as_ref().and_then(host).zip(host(&sdp)).is_some_and(|(old, new)| old != new);
        let trusts_sip_source =
            request.trusts_sip_source.unwrap_or(self.address.is_some() && !has_moved);
        self.sip_source = request.received_from.or(self.sip_source.filter(|_| !has_moved));
        self.address = self.sip_source.filter(|_| trusts_sip_source);
        self.latching = request.latching.unwrap_or(self.latching);
        self.label = request.label.clone().or(self.label.take());
        self.sdp = Some(sdp);
    }

    /// Forgets what flags have said of the party as a sender.
    fn forget_sender(&mut self) {
        self.address = None;
        self.sip_source = None;
        self.latching = Latching::default();
    }

    fn remote(&self, line: usize) -> Option<MediaAddress> {
        let given = self.media(line)?.address.filter(|given| !given.address.is_unspecified())?;
        Some(MediaAddress { address: self.address.unwrap_or(given.address), ..given })
    }
}

/// A relay passes packets on as they are, so the profile asked for must be the one that is there.
fn check_profile(sdp: &Sdp, wanted: &str) -> Result<(), Fault> {
    let in_use =
        sdp.kinds_and_formats().zip(sdp.media()).filter(|(_, media)| media.address.is_some());
    let mut profiles = in_use.filter_map(|((_, formats), _)| formats.split(' ').next());
    let Some(given) = profiles.find(|given| given.contains("RTP/") && *given != wanted) else {
        return Ok(());
    };
    let what = if given.contains("SAVP") || wanted.contains("SAVP") {
        "SRTP conversion"
    } else {
        "changing the RTP profile"
    };
    Err(Fault::Unsupported { what, asked: format!("{given} to {wanted}") })
}

impl Dialog {
    pub fn of_branch(branch: Option<String>) -> Self {
        Self { branch, ..Self::default() }
    }

    /// Forgets a party that answered before the one that has the media now. False if `tag` names no
    /// such party.
    pub fn drop_earlier_fork(&mut self, tag: &str) -> bool {
        let tags = &mut self.parties[1].tags;
        tags.iter()
            .position(|known| known == tag)
            .filter(|at| at + 1 < tags.len())
            .map(|at| tags.remove(at))
            .is_some()
    }

    pub fn side_of(&self, tag: &str) -> Option<usize> {
        self.parties.iter().position(|party| party.has(tag))
    }

    pub fn joins(&self, one: &str, other: &str) -> bool {
        self.side_of(one).is_some_and(|side| self.parties[1 - side].has(other))
    }

    pub fn is_answered(&self) -> bool {
        self.parties[1].sdp.is_some()
    }

    pub fn protects_from_loops(&self) -> bool {
        self.shaping.protects_from_loops
    }

    /// Whether silence is to be expected: it still rings, or is on hold.
    pub fn may_be_silent(&self) -> bool {
        let sends = |party: &Party, line| {
            party
                .remote(line)
                .and(party.media(line))
                .is_some_and(|media| media.direction.sends && media.direction.receives)
        };
        !(0..self.streams.len()).any(|line| self.parties.iter().all(|party| sends(party, line)))
    }

    /// Takes the description of the party on `side`.
    pub fn hear(
        &mut self,
        side: usize,
        sdp: Sdp,
        request: &Request,
        is_offer: bool,
    ) -> Result<(), Fault> {
        let offer = self.parties[1 - side].sdp.as_ref().filter(|_| !is_offer);
        request.check_flags(&[&sdp].into_iter().chain(offer).collect::<Vec<_>>())?;
        if request.resets {
            self.forget_flags();
        }
        let tags = if is_offer {
            [&request.from_tag, &request.to_tag]
        } else {
            [&request.to_tag, &request.from_tag]
        };
        // Another phone of a fork is behind another NAT.
        if tags[0].as_ref() != self.parties[side].tags.last() {
            self.parties[side].forget_sender();
        }
        for (at, side) in [side, 1 - side].into_iter().enumerate() {
            tags[at].iter().for_each(|tag| self.parties[side].speak_as(tag));
            if let Some(network) = request.direction[at].as_ref().filter(|_| is_offer) {
                self.parties[side].network = Some(network.clone());
            }
        }
        self.shaping.update(&request.shaping);
        let recipient = &mut self.parties[1 - side];
        recipient.wants_ipv4 = request.wants_ipv4.or(recipient.wants_ipv4);
        let wishes = &mut recipient.wishes;
        wishes.media_address = request.media_address.or(wishes.media_address);
        wishes.profile = request.profile.clone().or(wishes.profile.take());
        wishes.edits.get_or_insert_with(|| request.edits.clone());
        wishes.profile.as_deref().map_or(Ok(()), |wanted| check_profile(&sdp, wanted))?;

        let written: Vec<bool> = sdp.media().iter().map(|media| media.is_multiplexed).collect();
        self.negotiation
            .note_description(is_offer && self.parties.iter().all(|party| party.sdp.is_some()));
        self.parties[side].describe(sdp, request);
        if is_offer {
            self.offer_mux(side, &written, request);
        } else {
            self.agree_on_mux(side, &written);
        }
        Ok(())
    }

    fn forget_flags(&mut self) {
        self.shaping = Shaping::default();
        for party in &mut self.parties {
            party.wishes = Wishes::default();
            party.forget_sender();
        }
    }

    fn offer_mux(&mut self, offerer: usize, written: &[bool], request: &Request) {
        if let Some(mux) = request.mux {
            self.parties[offerer].wishes.mux = mux.sender;
            self.parties[1 - offerer].wishes.mux = mux.recipient;
        }
        let stance = self.parties[1 - offerer].wishes.mux;
        let is_offered =
            |written: &bool| stance == MuxStance::Accept || stance == MuxStance::Follow && *written;
        self.offered_mux = written.iter().map(is_offered).collect();
        self.mux_stance = self.parties[offerer].wishes.mux;
    }

    fn agree_on_mux(&mut self, answerer: usize, answered: &[bool]) {
        let far: Vec<bool> = answered
            .iter()
            .zip(&self.offered_mux)
            .map(|(answered, offered)| *answered && *offered)
            .collect();
        let offerer = &self.parties[1 - answerer];
        let near = far.iter().enumerate().map(|(line, far)| {
            let is_accepted = self.mux_stance == MuxStance::Accept
                || self.mux_stance == MuxStance::Follow && *far;
            is_accepted && offerer.media(line).is_some_and(|media| media.is_multiplexed)
        });
        self.parties[1 - answerer].multiplexed = near.collect();
        self.parties[answerer].multiplexed = far;
    }

    /// Our address that the party on `side` is to send to.
    fn address_for(
        &self,
        side: usize,
        line: usize,
        anchor: &Anchor,
        networks: &HashMap<IpAddr, String>,
    ) -> Option<IpAddr> {
        let party = &self.parties[side];
        let other = &self.parties[1 - side];
        let family = |party: &Party| party.remote(line).map(|remote| remote.address.is_ipv4());
        let wants_ipv4 = family(party).or(party.wants_ipv4).or(family(other)).unwrap_or(true);
        let misfit = |own: &IpAddr| {
            (
                own.is_ipv4() != wants_ipv4,
                party.network.is_some() && networks.get(own) != party.network.as_ref(),
            )
        };
        anchor.addresses.iter().copied().min_by_key(misfit)
    }

    pub fn leg(
        &self,
        side: usize,
        line: usize,
        anchor: &Anchor,
        networks: &HashMap<IpAddr, String>,
        tos: Option<u8>,
    ) -> LegSpec {
        let party = &self.parties[side];
        let is_multiplexed = |side: usize| self.parties[side].multiplexed.get(line) == Some(&true);
        let (source_port, learn) = match party.latching {
            Latching::Once => (SourcePort::Latch, party.sip_source.map(Learn::At)),
            Latching::Never => (SourcePort::Any, None),
            Latching::Always => (SourcePort::Follow, Some(Learn::Anywhere)),
        };
        let connects = party.media(line).is_some_and(|media| {
            media.protocol == Protocol::Tcp && media.setup != Some(Setup::Passive)
        });
        let remote = party.remote(line);
        LegSpec {
            remote,
            source_port: if connects { SourcePort::Latch } else { source_port },
            // Early media may outrun its answer.
            expect_move: remote.is_none(),
            learn: learn
                .filter(|learn| remote.is_some_and(|remote| *learn != Learn::At(remote.address))),
            local: self.address_for(side, line, anchor, networks),
            rtcp_mux: is_multiplexed(side) && !is_multiplexed(1 - side),
            tos,
            ..LegSpec::default()
        }
    }

    /// What the translator needs to find the party on `side` behind NAT.
    pub fn signalling(&self, side: usize, line: usize) -> LegSignalling {
        let party = &self.parties[side];
        let mut signalling = LegSignalling::default();
        if party.latching == Latching::Once {
            signalling.described =
                party.media(line).and_then(|media| media.address).map(|given| given.address);
            signalling.sip_source = party.sip_source;
            signalling.negotiation = self.negotiation;
        }
        signalling
    }

    /// The description of the party on `side`, as the other must see it.
    pub fn tell(
        &mut self,
        side: usize,
        request: &Request,
        networks: &HashMap<IpAddr, String>,
        loop_mark: &str,
    ) -> Option<Told> {
        let is_offer = request.command == "offer";
        let relayed = self.with_own_addresses(side, is_offer, networks)?;
        let standing = self.parties[1 - side].wishes.edits.clone().unwrap_or_default();
        let only_addresses = Shaping {
            replaces_origin: self.shaping.replaces_origin,
            replaces_session_connection: self.shaping.replaces_session_connection,
            ..Shaping::default()
        };
        if self.shaping == only_addresses && standing.is_empty() && request.edits.is_empty() {
            return Some(Told { text: relayed, warning: None });
        }
        let mut text = Text::split(&relayed);
        let is_keyless = is_offer && self.shaping.keys.apply(&mut text);
        self.shaping.apply(&mut text, self.parties[side].sdp.as_ref()?, is_offer, loop_mark);
        if standing != request.edits {
            standing.apply(&mut text);
        }
        request.edits.apply(&mut text);
        self.shaping.continue_session(&mut text, &mut self.parties[1 - side].seen);
        let warning = "the SDES and DTLS flags leave an SRTP line without keys, and trim makes \
                       none of its own";
        Some(Told { text: text.join(), warning: is_keyless.then_some(warning) })
    }

    fn with_own_addresses(
        &self,
        side: usize,
        is_offer: bool,
        networks: &HashMap<IpAddr, String>,
    ) -> Option<Bytes> {
        let sdp = self.parties[side].sdp.as_ref()?;
        let to = 1 - side;
        let media_address = self.parties[to].wishes.media_address;
        let advertised =
            |line, anchor| media_address.or_else(|| self.address_for(to, line, anchor, networks));
        let target = |(line, media): (usize, &Media)| {
            let given = media.address?;
            let anchor = self.streams.get(line)?.as_ref()?;
            let stays_zero = given.address.is_unspecified() && !self.shaping.replaces_zero_address;
            let address = if stays_zero { given.address } else { advertised(line, anchor)? };
            Some(MediaAddress::new(address, anchor.ports[to]))
        };
        let targets: Vec<_> = sdp.media().iter().enumerate().map(target).collect();
        let own = self
            .streams
            .iter()
            .enumerate()
            .find_map(|(line, anchor)| advertised(line, anchor.as_ref()?));
        let proxying = Proxying {
            replaces_origin: self.shaping.replaces_origin,
            replaces_session_connection: self.shaping.replaces_session_connection,
            multiplexed: if is_offer {
                self.offered_mux.clone()
            } else {
                self.parties[to].multiplexed.clone()
            },
        };
        Some(own.map_or_else(
            || sdp.bytes().clone(),
            |own| sdp.rewrite(&targets, &Origin::adopt(sdp, own), Purpose::Proxy(&proxying)),
        ))
    }
}
