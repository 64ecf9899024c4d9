//! A command, after its keys and flags have been read.

use std::{net::IpAddr, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::sdp::Sdp;

use crate::ng::{
    fault::Fault,
    sdp::{attributes::Edits, options::SdpOptions},
};

/// What to do about `a=rtcp-mux` with one party.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum MuxStance {
    /// As the other party does.
    #[default]
    Follow,
    /// Offer it, and accept it.
    Accept,
    /// Neither offer nor accept it.
    Reject,
}

impl MuxStance {
    /// Whether to multiplex with a party, given whether the other party does.
    pub fn wants_mux(self, other_does: bool) -> bool {
        self == Self::Accept || self == Self::Follow && other_does
    }
}

/// The stances that an offer's flags ask for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mux {
    pub sender: MuxStance,
    pub recipient: MuxStance,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Latching {
    /// The first port seen, at the address in the SDP or at the source of the SIP.
    #[default]
    Once,
    /// Media goes where the SDP says, whatever port the party sends from.
    Never,
    /// Media goes to wherever the last packet came from.
    Always,
}

/// An RTP profile that is asked for in single words, such as `SRTP AVPF`.
#[derive(Clone, Copy, Debug, Default)]
pub struct ProfileWords {
    pub is_secure: bool,
    pub has_feedback: bool,
    pub has_dtls: bool,
}

impl ProfileWords {
    fn name(self) -> String {
        let transport = if self.has_dtls { "UDP/TLS/" } else { "" };
        let secure = if self.is_secure || self.has_dtls { "S" } else { "" };
        let feedback = if self.has_feedback { "F" } else { "" };
        format!("{transport}RTP/{secure}AVP{feedback}")
    }
}

/// A reason to refuse an offer or an answer. Scripts give the same flags to `delete`, which must
/// still work.
#[derive(Debug)]
struct Objection {
    fault: Fault,
    /// The descriptions that it is about; `None` for all.
    condition: Option<fn(&Sdp) -> bool>,
}

/// A command. What is `None` or empty was not given, and stays as the call has it.
#[derive(Debug, Default)]
pub struct Request {
    pub command: String,
    pub call_id: Option<String>,
    pub from_tag: Option<String>,
    pub to_tag: Option<String>,
    pub branch: Option<String>,
    pub label: Option<String>,
    pub sdp: Option<Bytes>,
    /// The networks of the SDP's sender and of its recipient.
    pub direction: [Option<String>; 2],
    pub wants_ipv4: Option<bool>,
    pub received_from: Option<IpAddr>,
    pub trusts_sip_source: Option<bool>,
    /// What to write into the SDP in place of our own address.
    pub media_address: Option<IpAddr>,
    pub latching: Option<Latching>,
    pub mux: Option<Mux>,
    pub sdp_options: SdpOptions,
    pub edits: Edits,
    /// `Some(None)` goes back to the translator's.
    pub tos: Option<Option<u8>>,
    profile: Option<String>,
    pub delete_delay: Option<Duration>,
    pub deletes_by_to_tag: bool,
    pub is_fatal: bool,
    /// Whether to forget the flags of earlier commands.
    pub resets: bool,
    pub limit: Option<usize>,
    /// The flags that rtpengine does not have either.
    pub unknown: Vec<String>,
    profile_words: Option<ProfileWords>,
    objections: Vec<Objection>,
}

impl Request {
    /// The call that the command changes if it succeeds.
    pub fn changed_call(&self) -> Option<&str> {
        let is_change = matches!(self.command.as_str(), "offer" | "answer" | "delete");
        self.call_id.as_deref().filter(|_| is_change)
    }

    pub fn is_offer(&self) -> bool {
        self.command == "offer"
    }

    /// Fails on the first flag that cannot be honoured in a call with these descriptions.
    pub fn check_flags(&self, descriptions: &[&Sdp]) -> Result<(), Fault> {
        let applies = |objection: &&Objection| {
            objection.condition.is_none_or(|is_met| descriptions.iter().copied().any(is_met))
        };
        self.objections
            .iter()
            .find(applies)
            .map_or(Ok(()), |objection| Err(objection.fault.clone()))
    }

    /// The first network is the sender's, and the second the recipient's.
    pub fn add_network(&mut self, name: &str) {
        if let Some(free) = self.direction.iter_mut().find(|network| network.is_none()) {
            *free = Some(name.to_owned());
        }
    }

    pub fn mux(&mut self) -> &mut Mux {
        self.mux.get_or_insert_default()
    }

    pub fn profile_words(&mut self) -> &mut ProfileWords {
        let named = self.profile.as_deref().unwrap_or_default();
        self.profile_words.get_or_insert(ProfileWords {
            is_secure: named.contains("SAVP"),
            has_feedback: named.ends_with("AVPF"),
            has_dtls: named.contains("TLS"),
        })
    }

    /// The RTP profile that is asked for, by name or in single words.
    pub fn profile(&self) -> Option<String> {
        self.profile_words.map(ProfileWords::name).or_else(|| self.profile.clone())
    }

    pub fn set_profile(&mut self, name: &str) -> Option<()> {
        self.profile_words = None;
        self.profile = Some(name.to_ascii_uppercase());
        (!name.is_empty()).then_some(())
    }

    /// Makes an offer or an answer with this request fail.
    pub fn object(&mut self, fault: Fault) {
        self.objections.push(Objection { fault, condition: None });
    }

    /// The same, for a call that has a description which meets `condition`.
    pub fn object_if(&mut self, fault: Fault, condition: fn(&Sdp) -> bool) {
        self.objections.push(Objection { fault, condition: Some(condition) });
    }
}
