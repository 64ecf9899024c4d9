//! Two parties and the bindings between them: one branch of a call.

use std::{collections::HashMap, net::IpAddr};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::{
    media::{Anchor, Learn, LegSpec, MediaAddress, Protocol, SourcePort},
    sdp::{Media, Origin, Proxying, Purpose, Sdp, Setup},
};

use super::{
    Fault,
    request::{Latching, MuxStance, Request},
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

    fn remote(&self, line: usize) -> Option<MediaAddress> {
        let given = self.media(line)?.address.filter(|given| !given.address.is_unspecified())?;
        Some(MediaAddress { address: self.address.unwrap_or(given.address), ..given })
    }
}

/// A relay passes packets on as they are, so the profile asked for must be the one that is there.
fn check_profile(sdp: &Sdp, wanted: &str) -> Result<(), Fault> {
    let in_use = sdp.kinds_and_formats().zip(sdp.media()).filter(|(_, media)| media.address.is_some());
    let mut profiles = in_use.filter_map(|((_, formats), _)| formats.split(' ').next());
    let Some(given) = profiles.find(|given| given.contains("RTP/") && *given != wanted) else { return Ok(()) };
    let what =
        if given.contains("SAVP") || wanted.contains("SAVP") { "SRTP conversion" } else { "changing the RTP profile" };
    Err(Fault::Unsupported { what, asked: format!("{given} to {wanted}") })
}

impl Dialog {
    pub fn of_branch(branch: Option<String>) -> Self {
        Self { branch, ..Self::default() }
    }

    /// Forgets a party that answered before the one that has the media now. False if `tag` names no such party.
    pub fn drop_earlier_fork(&mut self, tag: &str) -> bool {
        let tags = &mut self.parties[1].tags;
        tags.iter().position(|known| known == tag).filter(|at| at + 1 < tags.len()).map(|at| tags.remove(at)).is_some()
    }

    pub fn side_of(&self, tag: &str) -> Option<usize> {
        self.parties.iter().position(|party| party.has(tag))
    }

    pub fn joins(&self, one: &str, other: &str) -> bool {
        self.side_of(one).is_some_and(|side| self.parties[1 - side].has(other))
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
    pub fn hear(&mut self, side: usize, sdp: Sdp, request: &Request, is_offer: bool) -> Result<(), Fault> {
        request.profile.as_deref().map_or(Ok(()), |wanted| check_profile(&sdp, wanted))?;
        let tags = if is_offer { [&request.from_tag, &request.to_tag] } else { [&request.to_tag, &request.from_tag] };
        for (at, side) in [side, 1 - side].into_iter().enumerate() {
            tags[at].iter().for_each(|tag| self.parties[side].speak_as(tag));
            if let Some(network) = request.direction.get(at).filter(|_| is_offer) {
                self.parties[side].network = Some(network.clone());
            }
        }
        self.parties[1 - side].wants_ipv4 = request.wants_ipv4.or(self.parties[1 - side].wants_ipv4);
        let written: Vec<bool> = sdp.media().iter().map(|media| media.is_multiplexed).collect();
        let party = &mut self.parties[side];
        party.address = request.received_from.filter(|_| request.trusts_sip_source);
        (party.sdp, party.sip_source, party.latching) = (Some(sdp), request.received_from, request.latching);
        if is_offer {
            self.offered_mux = written.iter().map(|offered| request.offers_mux.unwrap_or(*offered)).collect();
            self.mux_stance = request.mux_stance;
        } else {
            self.agree_on_mux(side, &written);
        }
        Ok(())
    }

    fn agree_on_mux(&mut self, answerer: usize, answered: &[bool]) {
        let far: Vec<bool> =
            answered.iter().zip(&self.offered_mux).map(|(answered, offered)| *answered && *offered).collect();
        let offerer = &self.parties[1 - answerer];
        let near = far.iter().enumerate().map(|(line, far)| {
            let is_accepted = self.mux_stance == MuxStance::Accept || self.mux_stance == MuxStance::Follow && *far;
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
        let (party, other) = (&self.parties[side], &self.parties[1 - side]);
        let family = |party: &Party| party.remote(line).map(|remote| remote.address.is_ipv4());
        let wants_ipv4 = family(party).or(party.wants_ipv4).or(family(other)).unwrap_or(true);
        let misfit = |own: &IpAddr| {
            (own.is_ipv4() != wants_ipv4, party.network.is_some() && networks.get(own) != party.network.as_ref())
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
        let connects = party
            .media(line)
            .is_some_and(|media| media.protocol == Protocol::Tcp && media.setup != Some(Setup::Passive));
        let remote = party.remote(line);
        LegSpec {
            remote,
            source_port: if connects { SourcePort::Latch } else { source_port },
            // Early media may outrun its answer.
            expect_move: remote.is_none(),
            learn: learn.filter(|learn| remote.is_some_and(|remote| *learn != Learn::At(remote.address))),
            local: self.address_for(side, line, anchor, networks),
            rtcp_mux: is_multiplexed(side) && !is_multiplexed(1 - side),
            tos,
            ..LegSpec::default()
        }
    }

    /// The description of the party on `side`, as the other must see it.
    pub fn tell(
        &self,
        side: usize,
        request: &Request,
        is_offer: bool,
        networks: &HashMap<IpAddr, String>,
    ) -> Option<Bytes> {
        let (sdp, to) = (self.parties[side].sdp.as_ref()?, 1 - side);
        let advertised = |line, anchor| request.media_address.or_else(|| self.address_for(to, line, anchor, networks));
        let target = |(line, media): (usize, &Media)| {
            let (given, anchor) = (media.address?, self.streams.get(line)?.as_ref()?);
            let address = if given.address.is_unspecified() { given.address } else { advertised(line, anchor)? };
            Some(MediaAddress::new(address, anchor.ports[to]))
        };
        let targets: Vec<_> = sdp.media().iter().enumerate().map(target).collect();
        let own = self.streams.iter().enumerate().find_map(|(line, anchor)| advertised(line, anchor.as_ref()?));
        let proxying = Proxying {
            replaces_origin: request.replaces_origin,
            replaces_session_connection: request.replaces_session_connection,
            multiplexed: if is_offer { self.offered_mux.clone() } else { self.parties[to].multiplexed.clone() },
        };
        Some(own.map_or_else(
            || sdp.bytes().clone(),
            |own| sdp.rewrite(&targets, &Origin::adopt(sdp, own), Purpose::Proxy(&proxying)),
        ))
    }
}
