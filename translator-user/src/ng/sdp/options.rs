//! The flags that edit both parties' descriptions. Once given, each applies for the rest of the
//! call.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use sip_control::sdp::Sdp;

use super::{
    filters::{CodecFilter, KeyFilter, keep_single_codec},
    text::{Section, Text},
};

/// The attribute with which `loop-protect` marks a description. Scripts test for it under this
/// name.
const LOOP_ATTRIBUTE: &str = "a=rtpengine:";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RtcpAttribute {
    None,
    /// With an address.
    Full,
}

/// When the version in the `o=` line goes up, if we count it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Version {
    OnChange,
    Always,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SdpOptions {
    pub replaces_origin: bool,
    pub replaces_session_connection: bool,
    pub replaces_zero_address: bool,
    /// Each party goes on seeing what it saw first.
    pub keeps_username: bool,
    pub keeps_session_id: bool,
    pub keeps_session_name: bool,
    pub version: Option<Version>,
    pub protects_from_loops: bool,
    pub generates_mid: bool,
    pub rejects_bundle: bool,
    pub answers_single_codec: bool,
    pub rtcp_attribute: Option<RtcpAttribute>,
    /// The URIs of RTP header extensions, or `all`.
    pub stripped_extensions: Vec<String>,
    pub codecs: CodecFilter,
    pub keys: KeyFilter,
}

/// The `o=` and `s=` lines that one party was last sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastSent {
    username: String,
    session_id: String,
    version: u64,
    session_name: String,
    /// Of all that description, but for its version.
    digest: [u8; 8],
}

/// Whether a description has passed the relay with this mark before.
pub fn has_loop_mark(sdp: &[u8], mark: &str) -> bool {
    Text::split(sdp).session.values(LOOP_ATTRIBUTE).any(|known| known.trim() == mark)
}

fn replace_if_given<T: Clone + Default + PartialEq>(current: &mut T, given: &T) {
    if *given != T::default() {
        current.clone_from(given);
    }
}

impl SdpOptions {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Whether writing our addresses into a description does all that is asked.
    pub fn changes_only_addresses(&self) -> bool {
        let Self { replaces_origin, replaces_session_connection, .. } = *self;
        *self == Self { replaces_origin, replaces_session_connection, ..Self::default() }
    }

    /// Takes a later command's flags. Its lists replace those of their kind.
    pub fn update(&mut self, given: &Self) {
        self.replaces_origin |= given.replaces_origin;
        self.replaces_session_connection |= given.replaces_session_connection;
        self.replaces_zero_address |= given.replaces_zero_address;
        self.keeps_username |= given.keeps_username;
        self.keeps_session_id |= given.keeps_session_id;
        self.keeps_session_name |= given.keeps_session_name;
        self.protects_from_loops |= given.protects_from_loops;
        self.generates_mid |= given.generates_mid;
        self.rejects_bundle |= given.rejects_bundle;
        self.answers_single_codec |= given.answers_single_codec;
        replace_if_given(&mut self.version, &given.version);
        replace_if_given(&mut self.rtcp_attribute, &given.rtcp_attribute);
        replace_if_given(&mut self.stripped_extensions, &given.stripped_extensions);
        replace_if_given(&mut self.codecs, &given.codecs);
        replace_if_given(&mut self.keys, &given.keys);
    }

    /// Edits `text`, which is `sdp` with our addresses.
    pub fn apply(&self, text: &mut Text, sdp: &Sdp, is_offer: bool, loop_mark: &str) {
        let session_connection = text.session.value("c=").map(str::to_owned);
        for (line, section) in
            text.media.iter_mut().enumerate().filter(|(_, section)| section.carries_rtp())
        {
            if self.codecs != CodecFilter::default() {
                self.codecs.apply(section, &sdp.formats(line));
            }
            if self.answers_single_codec && !is_offer {
                keep_single_codec(section, &sdp.formats(line));
            }
            self.edit_rtcp(section, session_connection.as_deref());
        }
        for section in text.sections() {
            section.remove("a=extmap:", |value| self.strips_extension(value));
            if self.rejects_bundle {
                section.remove("a=", |value| {
                    value.starts_with("group:BUNDLE") || value == "bundle-only"
                });
            }
        }
        if self.generates_mid && is_offer {
            generate_mids(&mut text.media);
        }
        if self.protects_from_loops {
            text.session.push(format!("{LOOP_ATTRIBUTE}{loop_mark}"));
        }
    }

    fn strips_extension(&self, extmap: &str) -> bool {
        let uri = extmap.split_ascii_whitespace().nth(1);
        self.stripped_extensions
            .iter()
            .any(|stripped| stripped == "all" || Some(stripped.as_str()) == uri)
    }

    fn edit_rtcp(&self, section: &mut Section, session_connection: Option<&str>) {
        let Some(wanted) = self.rtcp_attribute else { return };
        let port_of = |text: &str| text.split_ascii_whitespace().next()?.parse::<u16>().ok();
        let next_port = || section.media_field(1).and_then(port_of)?.checked_add(1);
        let port = section.value("a=rtcp:").and_then(port_of).or_else(next_port);
        let connection = section.value("c=").or(session_connection);
        let full =
            port.zip(connection).map(|(port, connection)| format!("a=rtcp:{port} {connection}"));
        section.remove("a=rtcp:", |_| true);
        if let Some(line) = full.filter(|_| wanted == RtcpAttribute::Full) {
            section.push(line);
        }
    }

    /// Keeps the session's names and counts its version, as far as that is asked for. It must be
    /// the last change.
    pub fn continue_session(&self, text: &mut Text, last: &mut Option<LastSent>) {
        if !(self.keeps_username || self.keeps_session_name || self.version.is_some()) {
            return;
        }
        let mut origin = String::new();
        text.session.replace("o=", |old| {
            old.clone_into(&mut origin);
            Some(String::new())
        });
        let fields: Vec<&str> = origin.split_ascii_whitespace().collect();
        let field = |at: usize| fields.get(at).copied().unwrap_or("-");
        let mut sent = LastSent {
            username: field(0).to_owned(),
            session_id: field(1).to_owned(),
            version: field(2).parse().unwrap_or(0),
            session_name: text.session.value("s=").unwrap_or("-").to_owned(),
            digest: [0; 8],
        };
        if let Some(last) = last {
            if self.keeps_username {
                sent.username.clone_from(&last.username);
            }
            if self.keeps_session_id {
                sent.session_id.clone_from(&last.session_id);
            }
            if self.keeps_session_name {
                sent.session_name.clone_from(&last.session_name);
                text.session.replace("s=", |_| Some(last.session_name.clone()));
            }
        }
        let address = fields.get(3..).unwrap_or_default().join(" ");
        let digest = Sha256::new().chain_update(text.join());
        let digest = digest
            .chain_update(format!("{} {} {address}", sent.username, sent.session_id))
            .finalize();
        sent.digest.copy_from_slice(&digest[..8]);
        if let Some((last, counting)) = last.as_ref().zip(self.version) {
            let goes_up = counting == Version::Always || last.digest != sent.digest;
            sent.version = last.version.saturating_add(goes_up.into());
        }
        text.session.replace("o=", |_| {
            Some(format!("{} {} {} {address}", sent.username, sent.session_id, sent.version))
        });
        *last = Some(sent);
    }
}

/// A line without a name gets its number, or the next that is free.
fn generate_mids(media: &mut [Section]) {
    for line in 0..media.len() {
        let is_free =
            |mid: &String| media.iter().all(|section| section.value("a=mid:") != Some(mid));
        let free =
            (line + 1..=line + 1 + media.len()).map(|number| number.to_string()).find(is_free);
        if let Some(mid) = free.filter(|_| media[line].value("a=mid:").is_none()) {
            media[line].push(format!("a=mid:{mid}"));
        }
    }
}
