//! Two parties and the bindings between them: one branch of a call.

use std::{net::IpAddr, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::{
    media::{Anchor, LegSignalling, LegSpec, MediaAddress, Negotiation},
    sdp::{Media, Origin, Proxying, Purpose, Sdp},
    time::Time,
};

use super::party::Party;
use crate::ng::{
    command::request::{MuxStance, Request},
    config::Networks,
    fault::Fault,
    sdp::{options::SdpOptions, text::Text},
};

/// A description for a party, with what the script should know about it.
pub struct Rewritten {
    pub text: Bytes,
    pub warning: Option<&'static str>,
}

/// It is stored by the names of its fields.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Dialog {
    branch: Option<String>,
    /// The first is the one that made the first offer, and has leg A.
    parties: [Party; 2],
    /// The binding of each media line.
    streams: Vec<Option<Anchor>>,
    /// For each media line of the open offer: whether we offered `a=rtcp-mux` on.
    offered_mux: Vec<bool>,
    /// The offerer's, when that offer came.
    mux_stance: MuxStance,
    #[serde(default)]
    negotiation: Negotiation,
    #[serde(default, rename = "shaping", skip_serializing_if = "SdpOptions::is_default")]
    sdp_options: SdpOptions,
    /// When its last offer came, or the translator started.
    #[serde(skip)]
    offered_at: Time,
}

impl Dialog {
    pub fn of_branch(branch: Option<String>) -> Self {
        Self { branch, ..Self::default() }
    }

    pub fn branch(&self) -> Option<&String> {
        self.branch.as_ref()
    }

    pub fn party(&self, side: usize) -> &Party {
        &self.parties[side]
    }

    /// The binding of a media line.
    pub fn anchor(&self, line: usize) -> Option<&Anchor> {
        self.streams.get(line)?.as_ref()
    }

    pub fn anchors(&self) -> impl Iterator<Item = &Anchor> {
        self.streams.iter().flatten()
    }

    /// Gives a media line its place, with the binding that has just been made for it, if any.
    pub fn add_line(&mut self, line: usize, created: Option<Anchor>) {
        if self.streams.len() <= line {
            self.streams.resize(line + 1, None);
        }
        if created.is_some() {
            self.streams[line] = created;
        }
    }

    /// Takes out the bindings of the lines that an answer has refused.
    pub fn take_refused(&mut self, answerer: usize) -> impl Iterator<Item = Anchor> {
        let answerer = &self.parties[answerer];
        self.streams.iter_mut().enumerate().filter_map(|(line, stream)| {
            stream.take_if(|_| answerer.media(line).is_none_or(|media| media.address.is_none()))
        })
    }

    /// When it is given up, while it has had no answer.
    pub fn offer_expiry(&self, timeout: Duration) -> Option<Time> {
        (!self.is_answered()).then(|| self.offered_at + timeout)
    }

    /// See [`Party::drop_earlier_fork`].
    pub fn drop_earlier_fork(&mut self, tag: &str) -> bool {
        self.parties[1].drop_earlier_fork(tag)
    }

    /// Whether a tag of the called side is known.
    pub fn has_callee(&self) -> bool {
        self.parties[1].tag().is_some()
    }

    pub fn side_of(&self, tag: &str) -> Option<usize> {
        self.parties.iter().position(|party| party.has(tag))
    }

    pub fn joins(&self, one: &str, other: &str) -> bool {
        self.side_of(one).is_some_and(|side| self.parties[1 - side].has(other))
    }

    pub fn is_answered(&self) -> bool {
        self.parties[1].sdp().is_some()
    }

    pub fn protects_from_loops(&self) -> bool {
        self.sdp_options.protects_from_loops
    }

    /// Whether silence is to be expected: it still rings, or is on hold.
    pub fn may_be_silent(&self) -> bool {
        let is_active = |line| self.parties.iter().all(|party| party.is_active(line));
        !(0..self.streams.len()).any(is_active)
    }

    /// Takes the offer or the answer of the party on `side`.
    pub fn receive(
        &mut self,
        now: Time,
        side: usize,
        sdp: Sdp,
        request: &Request,
    ) -> Result<(), Fault> {
        let is_offer = request.is_offer();
        let other = 1 - side;
        match self.parties[other].sdp() {
            Some(offer) if !is_offer => request.check_flags(&[&sdp, offer])?,
            _ => request.check_flags(&[&sdp])?,
        }
        if request.resets {
            self.sdp_options = SdpOptions::default();
            self.parties.iter_mut().for_each(Party::forget_flags);
        }
        if is_offer {
            self.parties[side].note_sender(request.from_tag.as_deref());
            self.parties[other].note_tag(request.to_tag.as_deref());
            self.parties[side].note_network(request.direction[0].as_ref());
            self.parties[other].note_network(request.direction[1].as_ref());
        } else {
            self.parties[side].note_sender(request.to_tag.as_deref());
            self.parties[other].note_tag(request.from_tag.as_deref());
        }
        self.sdp_options.update(&request.sdp_options);
        self.parties[other].prepare_to_receive(&sdp, request)?;

        let has_mux: Vec<bool> = sdp.media().iter().map(|media| media.is_multiplexed).collect();
        let is_reoffer = is_offer && self.parties.iter().all(|party| party.sdp().is_some());
        self.negotiation.note_description(is_reoffer);
        self.parties[side].describe(sdp, request);
        if is_offer {
            self.offered_at = now;
            self.offer_mux(side, &has_mux, request);
        } else {
            self.agree_on_mux(side, &has_mux);
        }
        Ok(())
    }

    fn offer_mux(&mut self, offerer: usize, has_mux: &[bool], request: &Request) {
        if let Some(mux) = request.mux {
            self.parties[offerer].set_mux_stance(mux.sender);
            self.parties[1 - offerer].set_mux_stance(mux.recipient);
        }
        let stance = self.parties[1 - offerer].mux_stance();
        self.offered_mux = has_mux.iter().map(|has_mux| stance.wants_mux(*has_mux)).collect();
        self.mux_stance = self.parties[offerer].mux_stance();
    }

    fn agree_on_mux(&mut self, answerer: usize, has_mux: &[bool]) {
        let lines = has_mux.iter().zip(&self.offered_mux);
        let of_answerer: Vec<bool> =
            lines.map(|(answered, offered)| *answered && *offered).collect();
        let offerer = &mut self.parties[1 - answerer];
        let of_offerer = of_answerer.iter().enumerate().map(|(line, is_agreed)| {
            self.mux_stance.wants_mux(*is_agreed)
                && offerer.media(line).is_some_and(|media| media.is_multiplexed)
        });
        offerer.agree_on_mux(of_offerer.collect());
        self.parties[answerer].agree_on_mux(of_answerer);
    }

    /// Our address that the party on `side` is to send to.
    fn address_for(
        &self,
        side: usize,
        line: usize,
        anchor: &Anchor,
        networks: &Networks,
    ) -> Option<IpAddr> {
        self.parties[side].choose_address(
            line,
            &self.parties[1 - side],
            &anchor.addresses,
            networks,
        )
    }

    /// The two legs of a media line's binding.
    pub fn legs(
        &self,
        line: usize,
        anchor: &Anchor,
        networks: &Networks,
        tos: Option<u8>,
    ) -> [LegSpec; 2] {
        let is_multiplexed =
            |side: usize| self.parties[side].multiplexed().get(line) == Some(&true);
        [0, 1].map(|side| LegSpec {
            local: self.address_for(side, line, anchor, networks),
            rtcp_mux: is_multiplexed(side) && !is_multiplexed(1 - side),
            tos,
            ..self.parties[side].leg(line)
        })
    }

    /// What the translator needs to find the parties behind NAT.
    pub fn signalling(&self, line: usize) -> [LegSignalling; 2] {
        self.parties.each_ref().map(|party| party.signalling(line, self.negotiation))
    }

    /// The description of the party on `side`, as the other must see it.
    pub fn rewrite(
        &mut self,
        side: usize,
        request: &Request,
        networks: &Networks,
        loop_mark: &str,
    ) -> Option<Rewritten> {
        let is_offer = request.is_offer();
        let relayed = self.with_own_addresses(side, is_offer, networks)?;
        let options = &self.sdp_options;
        let standing = self.parties[1 - side].standing_edits();
        if options.changes_only_addresses() && standing.is_empty() && request.edits.is_empty() {
            return Some(Rewritten { text: relayed, warning: None });
        }
        let mut text = Text::split(&relayed);
        let is_keyless = is_offer && options.keys.apply(&mut text);
        options.apply(&mut text, self.parties[side].sdp()?, is_offer, loop_mark);
        if standing != request.edits {
            standing.apply(&mut text);
        }
        request.edits.apply(&mut text);
        self.parties[1 - side].continue_session(&mut text, options);
        let warning = "the SDES and DTLS flags leave an SRTP line without keys, and trim makes \
                       none of its own";
        Some(Rewritten { text: text.join(), warning: is_keyless.then_some(warning) })
    }

    fn with_own_addresses(
        &self,
        side: usize,
        is_offer: bool,
        networks: &Networks,
    ) -> Option<Bytes> {
        let sdp = self.parties[side].sdp()?;
        let to = 1 - side;
        let media_address = self.parties[to].media_address();
        let advertised =
            |line, anchor| media_address.or_else(|| self.address_for(to, line, anchor, networks));
        let target = |(line, media): (usize, &Media)| {
            let given = media.address?;
            let anchor = self.anchor(line)?;
            let stays_zero =
                given.address.is_unspecified() && !self.sdp_options.replaces_zero_address;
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
            replaces_origin: self.sdp_options.replaces_origin,
            replaces_session_connection: self.sdp_options.replaces_session_connection,
            multiplexed: if is_offer {
                self.offered_mux.clone()
            } else {
                self.parties[to].multiplexed().to_vec()
            },
        };
        Some(own.map_or_else(
            || sdp.bytes().clone(),
            |own| sdp.rewrite(&targets, &Origin::adopt(sdp, own), Purpose::Proxy(&proxying)),
        ))
    }
}
