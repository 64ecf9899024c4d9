//! The keys and flags of a command. A name may be written with spaces or hyphens, in any case.

use std::{net::IpAddr, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Fault, bencode::Value};

/// Longest Call-ID, tag or branch.
const MAX_NAME_LEN: usize = 1024;
const MAX_DELETE_DELAY: i64 = 3600;

/// What to do about `a=rtcp-mux` with the party that made an offer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum MuxStance {
    /// As the party that answers does.
    #[default]
    Follow,
    Accept,
    Reject,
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

#[derive(Debug, Default)]
pub struct Request {
    pub command: String,
    pub call_id: Option<String>,
    pub from_tag: Option<String>,
    pub to_tag: Option<String>,
    pub branch: Option<String>,
    pub sdp: Option<Bytes>,
    /// The networks of the SDP's sender and of its recipient.
    pub direction: Vec<String>,
    pub wants_ipv4: Option<bool>,
    pub received_from: Option<IpAddr>,
    pub trusts_sip_source: bool,
    /// What to write into the SDP in place of our own address.
    pub media_address: Option<IpAddr>,
    pub latching: Latching,
    pub replaces_origin: bool,
    pub replaces_session_connection: bool,
    /// Whether to offer `a=rtcp-mux` on, if that does not follow from the offer.
    pub offers_mux: Option<bool>,
    pub mux_stance: MuxStance,
    /// `Some(None)` keeps the call's.
    pub tos: Option<Option<u8>>,
    pub profile: Option<String>,
    pub delete_delay: Duration,
    pub is_fatal: bool,
    pub limit: Option<usize>,
    /// The first thing asked for that a plain relay cannot do.
    pub unsupported: Option<Fault>,
}

fn normal(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_ascii_lowercase().replace([' ', '_'], "-")
}

impl Request {
    pub fn read(message: &Value) -> Result<Self, Fault> {
        let Value::Dictionary(entries) = message else { return Err(Fault::Missing("command")) };
        let mut request = Self::default();
        entries.iter().try_for_each(|(key, value)| request.take(&normal(key), value))?;
        Ok(request)
    }

    fn take(&mut self, key: &str, value: &Value) -> Result<(), Fault> {
        let bad = || Fault::BadValue(key.to_owned());
        let words = || value.items().iter().filter_map(Value::text);
        let word = || value.text().map(|text| normal(text.as_bytes())).ok_or_else(bad);
        let name = || match value {
            Value::Bytes(bytes) if bytes.len() <= MAX_NAME_LEN => {
                Ok(Some(String::from_utf8_lossy(bytes).into_owned()).filter(|name| !name.is_empty()))
            }
            _ => Err(bad()),
        };
        let address = || words().next_back()?.trim_matches(['[', ']']).parse().ok().map(|ip: IpAddr| ip.to_canonical());
        match (key, value) {
            ("command", _) => self.command = word()?,
            ("call-id", _) => self.call_id = name()?,
            ("from-tag", _) => self.from_tag = name()?,
            ("to-tag", _) => self.to_tag = name()?,
            ("via-branch", _) => self.branch = name()?,
            ("sdp", Value::Bytes(sdp)) => self.sdp = Some(sdp.clone()),
            ("direction", _) => self.direction.extend(words().map(str::to_owned)),
            ("address-family", _) if ["ip4", "ip6"].contains(&word()?.as_str()) => {
                self.wants_ipv4 = Some(word()? == "ip4")
            }
            ("address-family", _) => return Err(bad()),
            ("received-from", _) => self.received_from = address(),
            ("media-address", _) => self.media_address = Some(address().ok_or_else(bad)?),
            ("tos", _) => self.tos = Some(value.integer().ok_or_else(bad)?.try_into().ok()),
            ("transport-protocol", _) => self.profile = Some(word()?.to_ascii_uppercase()),
            ("delete-delay", _) => {
                self.delete_delay =
                    Duration::from_secs(value.integer().ok_or_else(bad)?.clamp(0, MAX_DELETE_DELAY).unsigned_abs());
            }
            ("limit", _) => self.limit = Some(value.integer().and_then(|limit| limit.try_into().ok()).ok_or_else(bad)?),
            ("flags", _) => words().try_for_each(|flag| self.take_flag(flag))?,
            ("codec", Value::Dictionary(entries)) => {
                entries.iter().for_each(|(kind, _)| self.set(&format!("codec-{}", normal(kind))))
            }
            ("replace" | "rtcp-mux" | "ice" | "record-call" | "t.38" | "t38", _) => {
                words().for_each(|word| self.set(&format!("{key}-{}", normal(word.as_bytes()))));
            }
            _ => self.set(key),
        }
        Ok(())
    }

    /// Newer clients leave `key=value` to the relay.
    fn take_flag(&mut self, flag: &str) -> Result<(), Fault> {
        match flag.split_once('=').filter(|(key, _)| normal(key.as_bytes()) != "flags") {
            Some((key, value)) => self.take(&normal(key.as_bytes()), &value.into()),
            None if flag.contains("RTP/") => self.take("transport-protocol", &flag.into()),
            None => {
                self.set(&normal(flag.as_bytes()));
                Ok(())
            }
        }
    }

    /// What is not named here either holds anyway or has no bearing on a plain relay.
    fn set(&mut self, flag: &str) {
        let starts_with_any = |prefixes: &[&str]| prefixes.iter().any(|prefix| flag.starts_with(prefix));
        let mut refuse =
            |what| _ = self.unsupported.get_or_insert_with(|| Fault::Unsupported { what, asked: flag.to_owned() });
        match flag {
            "asymmetric" => self.latching = Latching::Never,
            "media-handover" => self.latching = Latching::Always,
            "sip-source-address" => self.trusts_sip_source = true,
            "fatal" => self.is_fatal = true,
            "internal" | "external" => self.direction.push(flag.to_owned()),
            "replace-origin" => self.replaces_origin = true,
            "replace-session-connection" => self.replaces_session_connection = true,
            "rtcp-mux-offer" | "rtcp-mux-require" => self.offers_mux = Some(true),
            "rtcp-mux-demux" => {
                (self.offers_mux, self.mux_stance) = (self.offers_mux.or(Some(false)), MuxStance::Accept)
            }
            "rtcp-mux-accept" => self.mux_stance = MuxStance::Accept,
            "rtcp-mux-reject" => self.mux_stance = MuxStance::Reject,
            "ice-force" | "ice-force-relay" => refuse("ICE"),
            "record-call" | "record-call-on" | "record-call-yes" | "record-call-true" => refuse("recording"),
            "t.38-decode" | "t.38-force" | "t38-decode" | "t38-force" | "inject-dtmf" => refuse("transcoding"),
            _ if starts_with_any(&[
                "codec-transcode",
                "codec-set",
                "transcode",
                "always-transcode",
                "repacketize",
                "ptime",
            ]) =>
            {
                refuse("transcoding")
            }
            _ if starts_with_any(&["codec-"]) => refuse("changing the list of codecs"),
            _ => {}
        }
    }
}
