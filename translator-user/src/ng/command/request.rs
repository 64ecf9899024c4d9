//! Reads the keys and flags of a command, in whichever spelling they come.

use std::{net::IpAddr, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sip_control::sdp::Sdp;

use super::{
    Fault,
    attributes::Edits,
    bencode::Value,
    flags::{self, Meaning},
    shaping::Shaping,
    spelling::{self, Item, normal},
};

/// Longest Call-ID, tag, branch, label or flag.
const MAX_NAME_LEN: usize = 1024;
/// Most keys and flags of a command.
const MAX_FLAGS: usize = 1024;
/// How often a list of flags may stand in another.
const MAX_NESTING: usize = 4;
const MAX_DELETE_DELAY: i64 = 3600;
/// With these a script tells Kamailio which Via to take the branch from. They name no branch.
const VIA_SELECTORS: [&str; 9] =
    ["1", "2", "auto", "extra", "next", "auto-next", "next-auto", "auto-extra", "extra-auto"];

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
    pub shaping: Shaping,
    pub edits: Edits,
    /// `Some(None)` goes back to the translator's.
    pub tos: Option<Option<u8>>,
    pub profile: Option<String>,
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
    flag_count: usize,
}

impl Request {
    pub fn read(message: &Value) -> Result<Self, Fault> {
        let Value::Dictionary(entries) = message else { return Err(Fault::Missing("command")) };
        let mut request = Self::default();
        let entries = entries.iter().map(|(key, value)| (String::from_utf8_lossy(key), value));
        let (of_script, others): (Vec<_>, Vec<_>) =
            entries.partition(|(key, _)| normal(key) == "rtpp-flags");
        // The script's own words overrule what the proxy took from the SIP message.
        for (key, value) in others.iter().chain(&of_script) {
            request.take(key, value, 0)?;
        }
        // A proxy that has not read the flags sends the To tag with every command, wanted or not.
        if request.command == "delete" && !of_script.is_empty() && !request.deletes_by_to_tag {
            request.to_tag = None;
        }
        request.profile = request.profile_words.map(ProfileWords::name).or(request.profile);
        Ok(request)
    }

    /// Fails on the first flag that cannot be honoured in a call with these descriptions.
    pub fn check_flags(&self, descriptions: &[&Sdp]) -> Result<(), Fault> {
        let holds = |objection: &&Objection| {
            objection.condition.is_none_or(|is_met| descriptions.iter().copied().any(is_met))
        };
        self.objections.iter().find(holds).map_or(Ok(()), |objection| Err(objection.fault.clone()))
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

    pub fn set_profile(&mut self, name: &str) -> Option<()> {
        self.profile_words = None;
        self.profile = Some(name.to_ascii_uppercase());
        (!name.is_empty()).then_some(())
    }

    fn object(&mut self, fault: Fault) {
        self.objections.push(Objection { fault, condition: None });
    }

    /// `nesting` counts the lists of flags that the key stands in.
    fn take(&mut self, key: &str, value: &Value, nesting: usize) -> Result<(), Fault> {
        self.count(key)?;
        let normal_key = normal(key);
        let bad = || Fault::BadValue(normal_key.clone());
        let words = || value.items().iter().filter_map(Value::text);
        let name = || match value {
            Value::Bytes(bytes) if bytes.len() <= MAX_NAME_LEN => {
                Ok(Some(String::from_utf8_lossy(bytes).into_owned())
                    .filter(|name| !name.is_empty()))
            }
            _ => Err(bad()),
        };
        let address = || {
            words()
                .next_back()?
                .trim_matches(['[', ']'])
                .parse()
                .ok()
                .map(|ip: IpAddr| ip.to_canonical())
        };
        let is_flag = nesting > 0;
        match (normal_key.as_str(), value) {
            ("command" | "sdp", _) if is_flag => {}
            ("command", _) => self.command = normal(&name()?.unwrap_or_default()),
            ("sdp", Value::Bytes(sdp)) => self.sdp = Some(sdp.clone()),
            ("call-id", _) => self.call_id = name()?,
            ("from-tag", _) => self.from_tag = name()?,
            ("to-tag", _) => {
                self.to_tag = name()?;
                self.deletes_by_to_tag |= is_flag;
            }
            ("via-branch", _) if is_flag && words().any(|word| VIA_SELECTORS.contains(&word)) => {}
            ("via-branch", _) => self.branch = name()?,
            ("label" | "from-label", _) => self.label = name()?,
            ("direction", _) => {
                if words().any(|network| network.len() > MAX_NAME_LEN) {
                    return Err(bad());
                }
                words().for_each(|network| self.add_network(network));
            }
            ("from-interface", _) => self.direction[0] = name()?,
            ("to-interface", _) => self.direction[1] = name()?,
            ("interface", _) => {
                name()?.iter().for_each(|network| (0..2).for_each(|_| self.add_network(network)))
            }
            ("received-from", _) => self.received_from = address(),
            ("media-address", _) => self.media_address = Some(address().ok_or_else(bad)?),
            ("tos", _) => {
                self.tos = match value.integer().ok_or_else(bad)? {
                    ..0 => None,
                    given => Some(u8::try_from(given).ok()),
                }
            }
            ("delete-delay", _) => {
                let seconds = value.integer().ok_or_else(bad)?.clamp(0, MAX_DELETE_DELAY);
                self.delete_delay = Some(Duration::from_secs(seconds.unsigned_abs()));
            }
            ("limit", _) => {
                self.limit =
                    Some(value.integer().and_then(|limit| limit.try_into().ok()).ok_or_else(bad)?)
            }
            ("sdp-attr", Value::Dictionary(_)) => {
                if self.edits.push_dictionary(value).is_none() {
                    self.object(bad());
                }
            }
            // They only go with recording and playing, and may be long.
            ("metadata" | "blob", _) => {}
            ("flags" | "rtpp-flags", _) if nesting == MAX_NESTING => return Err(bad()),
            ("flags", Value::Bytes(_)) => {
                let text = value.text().ok_or_else(bad)?;
                text.split(',').try_for_each(|flag| self.take_listed(&flag.into(), nesting + 1))?;
            }
            ("flags", _) => self.take_listed(value, nesting + 1)?,
            ("rtpp-flags", _) => self.take_script(value.text().ok_or_else(bad)?, nesting + 1)?,
            _ => self.take_family(key, value)?,
        }
        Ok(())
    }

    fn take_script(&mut self, text: &str, nesting: usize) -> Result<(), Fault> {
        let items = spelling::split(text).unwrap_or_else(|fault| {
            self.object(fault);
            Vec::new()
        });
        items.iter().try_for_each(|item| match item {
            Item::Alone(flag) => self.take_listed(flag, nesting),
            Item::Pair(key, value) => self.take(key, value, nesting),
        })
    }

    /// Takes what stands in a list of flags, where newer clients leave `key=value` to the relay.
    fn take_listed(&mut self, listed: &Value, nesting: usize) -> Result<(), Fault> {
        match listed {
            Value::List(items) => items.iter().try_for_each(|item| self.take_listed(item, nesting)),
            Value::Dictionary(entries) => entries.iter().try_for_each(|(key, value)| {
                self.take(&String::from_utf8_lossy(key), value, nesting)
            }),
            Value::Integer(number) => self.set(&number.to_string()),
            Value::Bytes(bytes) => {
                let flag = String::from_utf8_lossy(bytes);
                match flag.split_once('=') {
                    Some((key, value)) => self.take(key, &value.into(), nesting),
                    None => self.set(&flag),
                }
            }
        }
    }

    /// Takes each value under a key as a flag of its own: `"codec": {"strip": ["a"]}` as
    /// `codec-strip-a`.
    fn take_family(&mut self, family: &str, value: &Value) -> Result<(), Fault> {
        self.count(family)?;
        match value {
            Value::List(items) => items.iter().try_for_each(|item| self.take_family(family, item)),
            Value::Dictionary(entries) => entries.iter().try_for_each(|(key, value)| {
                self.take_family(&format!("{family}-{}", String::from_utf8_lossy(key)), value)
            }),
            Value::Integer(number) => self.set_member(family, &number.to_string()),
            Value::Bytes(bytes) => {
                let text = String::from_utf8_lossy(bytes);
                // The proxy has cut an attribute in two at an equals sign of its own.
                if normal(family).starts_with("sdp-attr-") {
                    let is_cut = normal(family).splitn(5, '-').count() == 5;
                    return self.set(&format!("{family}{}{text}", if is_cut { '=' } else { '-' }));
                }
                text.split(',')
                    .filter(|word| !word.is_empty())
                    .try_for_each(|word| self.set_member(family, word))
            }
        }
    }

    /// A flag that takes no value may still be written as a key, as in `WebRTC=yes`.
    fn set_member(&mut self, family: &str, word: &str) -> Result<(), Fault> {
        let flag = format!("{family}-{word}");
        if flags::look_up(&flag).is_some() || flags::look_up(family).is_none() {
            return self.set(&flag);
        }
        match normal(word).as_str() {
            "yes" | "on" | "true" | "1" => return self.set(family),
            "no" | "off" | "false" | "0" => {}
            _ => self.object(Fault::BadValue(normal(family))),
        }
        Ok(())
    }

    fn count(&mut self, flag: &str) -> Result<(), Fault> {
        self.flag_count += 1;
        if self.flag_count > MAX_FLAGS || flag.len() > MAX_NAME_LEN {
            return Err(Fault::TooManyFlags { count: MAX_FLAGS, length: MAX_NAME_LEN });
        }
        Ok(())
    }

    fn set(&mut self, flag: &str) -> Result<(), Fault> {
        self.count(flag)?;
        let unsupported = |what| Fault::Unsupported { what, asked: flag.to_owned() };
        match flags::look_up(flag) {
            Some((Meaning::Honoured(apply), _)) => apply(self),
            Some((Meaning::HonouredWith(apply), value)) => {
                if apply(self, value).is_none() {
                    self.object(Fault::BadValue(flag.to_owned()));
                }
            }
            Some((Meaning::Refused(what), _)) => self.object(unsupported(what)),
            Some((Meaning::RefusedIf(what, condition), _)) => {
                self.objections
                    .push(Objection { fault: unsupported(what), condition: Some(condition) });
            }
            Some((Meaning::BadValue, _)) => self.object(Fault::BadValue(normal(flag))),
            Some((Meaning::NoEffect, _)) => {}
            None if flag.is_empty() => {}
            None => self.unknown.push(flag.to_owned()),
        }
        Ok(())
    }
}
