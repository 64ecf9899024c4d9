//! One side of a dialog: its description, and what flags have said of it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use sip_control::{
    media::{Learn, LegSignalling, LegSpec, MediaAddress, Negotiation, Protocol, SourcePort},
    sdp::{Media, Sdp, Setup},
};

use crate::ng::{
    command::request::{Latching, MuxStance, Request},
    config::Networks,
    fault::Fault,
    sdp::{
        attributes::Edits,
        options::{LastSent, SdpOptions},
        text::Text,
    },
};

/// Most phones that answer one branch.
const MAX_TAGS: usize = 32;

/// It is stored by the names of its fields.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Party {
    /// The tags of the phones on this side, the latest last. Forks that share a branch share a
    /// side.
    tags: Vec<String>,
    sdp: Option<Sdp>,
    /// The address that stands in for the SDP's.
    address: Option<IpAddr>,
    sip_source: Option<IpAddr>,
    latching: Latching,
    network: Option<String>,
    wants_ipv4: Option<bool>,
    /// For each media line: whether it sends RTCP on the RTP port, as far as that is agreed.
    multiplexed: Vec<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    #[serde(default, rename = "wishes")]
    as_recipient: RecipientFlags,
    #[serde(default, rename = "seen", skip_serializing_if = "Option::is_none")]
    last_sent: Option<LastSent>,
}

/// What flags have said of the descriptions that one party gets. It applies until others say
/// something else.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct RecipientFlags {
    mux: MuxStance,
    media_address: Option<IpAddr>,
    profile: Option<String>,
    /// Those of its first description; `None` before that. Later ones, as for a hold, count only
    /// once.
    edits: Option<Edits>,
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

impl Party {
    pub fn has(&self, tag: &str) -> bool {
        self.tags.iter().any(|known| known == tag)
    }

    /// Makes `tag`, if there is one, the party's present tag.
    pub fn note_tag(&mut self, tag: Option<&str>) {
        let Some(tag) = tag else { return };
        self.tags.retain(|known| known != tag);
        self.tags.drain(..self.tags.len().saturating_sub(MAX_TAGS - 1));
        self.tags.push(tag.to_owned());
    }

    pub fn media(&self, line: usize) -> Option<&Media> {
        self.sdp.as_ref()?.media().get(line)
    }

    /// Takes what a command says of its description's sender.
    pub fn describe(&mut self, sdp: Sdp, request: &Request) {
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

    /// Where its media goes.
    fn remote(&self, line: usize) -> Option<MediaAddress> {
        let given = self.media(line)?.address.filter(|given| !given.address.is_unspecified())?;
        Some(MediaAddress { address: self.address.unwrap_or(given.address), ..given })
    }

    /// The tag of the phone that has the media.
    pub fn tag(&self) -> Option<&str> {
        self.tags.last().map(String::as_str)
    }

    pub fn label(&self) -> Option<&str> {
        self.label.as_deref()
    }

    pub fn sdp(&self) -> Option<&Sdp> {
        self.sdp.as_ref()
    }

    /// Forgets a phone that answered before the present one. False if `tag` names no such phone.
    pub fn drop_earlier_fork(&mut self, tag: &str) -> bool {
        let position = self.tags.iter().position(|known| known == tag);
        let Some(earlier) = position.filter(|at| at + 1 < self.tags.len()) else { return false };
        self.tags.remove(earlier);
        true
    }

    /// A description comes under this tag. Another phone of a fork is behind another NAT.
    pub fn note_sender(&mut self, tag: Option<&str>) {
        if tag != self.tag() {
            self.forget_sender();
        }
        self.note_tag(tag);
    }

    /// Takes the name of the network that an offer puts the party in.
    pub fn note_network(&mut self, network: Option<&String>) {
        if network.is_some() {
            self.network = network.cloned();
        }
    }

    /// Takes what a command says of its description's recipient. Fails if `sdp` cannot be made to
    /// suit that.
    pub fn prepare_to_receive(&mut self, sdp: &Sdp, request: &Request) -> Result<(), Fault> {
        self.wants_ipv4 = request.wants_ipv4.or(self.wants_ipv4);
        let flags = &mut self.as_recipient;
        flags.media_address = request.media_address.or(flags.media_address);
        flags.profile = request.profile().or(flags.profile.take());
        flags.edits.get_or_insert_with(|| request.edits.clone());
        flags.profile.as_deref().map_or(Ok(()), |wanted| check_profile(sdp, wanted))
    }

    pub fn forget_flags(&mut self) {
        self.as_recipient = RecipientFlags::default();
        self.forget_sender();
    }

    pub fn mux_stance(&self) -> MuxStance {
        self.as_recipient.mux
    }

    pub fn set_mux_stance(&mut self, stance: MuxStance) {
        self.as_recipient.mux = stance;
    }

    pub fn multiplexed(&self) -> &[bool] {
        &self.multiplexed
    }

    /// Takes the outcome of an offer and its answer, for each media line.
    pub fn agree_on_mux(&mut self, multiplexed: Vec<bool>) {
        self.multiplexed = multiplexed;
    }

    /// What a script wants the party to see in place of our own address.
    pub fn media_address(&self) -> Option<IpAddr> {
        self.as_recipient.media_address
    }

    /// The edits for every description that the party gets.
    pub fn standing_edits(&self) -> Edits {
        self.as_recipient.edits.clone().unwrap_or_default()
    }

    /// Makes a description continue the session that the party has last been sent.
    pub fn continue_session(&mut self, text: &mut Text, options: &SdpOptions) {
        options.continue_session(text, &mut self.last_sent);
    }

    /// Whether it sends and receives on a media line.
    pub fn is_active(&self, line: usize) -> bool {
        let media = self.remote(line).and(self.media(line));
        media.is_some_and(|media| media.direction.sends && media.direction.receives)
    }

    /// Which of our addresses the party is to send to: one of its family, and then of its network.
    pub fn choose_address(
        &self,
        line: usize,
        other: &Self,
        own: &[IpAddr],
        networks: &Networks,
    ) -> Option<IpAddr> {
        let is_ipv4 = |party: &Self| party.remote(line).map(|remote| remote.address.is_ipv4());
        let wants_ipv4 = is_ipv4(self).or(self.wants_ipv4).or(is_ipv4(other)).unwrap_or(true);
        own.iter().copied().min_by_key(|own| {
            let is_other_network =
                self.network.is_some() && networks.get(own) != self.network.as_ref();
            (own.is_ipv4() != wants_ipv4, is_other_network)
        })
    }

    /// The party's leg of a binding, as far as that does not depend on the other party.
    pub fn leg(&self, line: usize) -> LegSpec {
        let (source_port, learn) = match self.latching {
            Latching::Once => (SourcePort::Latch, self.sip_source.map(Learn::At)),
            Latching::Never => (SourcePort::Any, None),
            Latching::Always => (SourcePort::Follow, Some(Learn::Anywhere)),
        };
        let connects = self.media(line).is_some_and(|media| {
            media.protocol == Protocol::Tcp && media.setup != Some(Setup::Passive)
        });
        let remote = self.remote(line);
        let is_elsewhere =
            |learn: &Learn| remote.is_some_and(|remote| *learn != Learn::At(remote.address));
        LegSpec {
            remote,
            source_port: if connects { SourcePort::Latch } else { source_port },
            // Early media may outrun its answer.
            expect_move: remote.is_none(),
            learn: learn.filter(is_elsewhere),
            ..LegSpec::default()
        }
    }

    /// What the translator needs to find the party behind NAT.
    pub fn signalling(&self, line: usize, negotiation: Negotiation) -> LegSignalling {
        let mut signalling = LegSignalling::default();
        if self.latching == Latching::Once {
            let described = self.media(line).and_then(|media| media.address);
            signalling.described = described.map(|given| given.address);
            signalling.sip_source = self.sip_source;
            signalling.negotiation = negotiation;
        }
        signalling
    }
}

/// A description with one audio line at `host`.
#[cfg(test)]
pub fn audio_at(host: &str) -> Sdp {
    let text = format!(
        "v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n\
         m=audio 4000 RTP/AVP 0\r\n"
    );
    Sdp::parse(bytes::Bytes::from(text)).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ng::command::scripted;

    /// Where media goes after a party behind NAT has sent a second description, without flags.
    fn remote_after(tag: &str, host: &str) -> String {
        let mut party = Party::default();
        party.note_sender(Some("a"));
        let flags = "SIP-source-address received-from=203.0.113.9";
        party.describe(audio_at("10.0.0.2"), &scripted("offer", flags));
        party.note_sender(Some(tag));
        party.describe(audio_at(host), &scripted("offer", ""));
        party.leg(0).remote.unwrap().address.to_string()
    }

    #[test]
    fn the_sip_source_stands_in_until_the_phone_or_its_address_changes() {
        assert_eq!(remote_after("a", "10.0.0.2"), "203.0.113.9");
        assert_eq!(remote_after("a", "198.51.100.7"), "198.51.100.7");
        assert_eq!(remote_after("b", "10.0.0.2"), "10.0.0.2");
    }

    #[test]
    fn it_keeps_only_the_latest_tags_and_never_drops_the_present_one() {
        let mut party = Party::default();
        (0..100).for_each(|number| party.note_tag(Some(&number.to_string())));
        assert_eq!(party.tags.len(), MAX_TAGS);
        assert!(!party.drop_earlier_fork("99"));
        assert!(party.drop_earlier_fork("98") && !party.has("98"));
    }
}
