//! Maps the dialogs that one request names, in its headers and in its body.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{
    bodies::{self, DialogNames},
    directory::{Directory, NamedLeg, TagNames, value_and_params},
};
use crate::{
    dialog::DialogId,
    flow::Peer,
    message::{HeaderName, Request, multipart::map_parts},
    syntax::{Identity, NameAddr, Params, Uri, is_token, quote, unquote},
};

/// What a header's value in a URI cannot hold (RFC 3261 section 25.1).
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'!').remove(b'~');
/// Senders disagree on whose tag is the local one.
const EITHER_WAY: &[TagNames] = &[TagNames::LOCAL_REMOTE, TagNames::REMOTE_LOCAL];

/// The two ends of a message that crosses.
pub struct Crossing<'a> {
    /// The sender, if it is a subscriber.
    pub subscriber: Option<&'a Identity>,
    pub sender: &'a Peer,
    pub receiver: &'a Peer,
}

/// Translates the names of dialogs for one message that crosses.
pub struct Mapper<'a> {
    directory: Directory<'a>,
    crossing: Crossing<'a>,
}

impl<'a> Mapper<'a> {
    pub fn new(directory: Directory<'a>, crossing: Crossing<'a>) -> Self {
        Self { directory, crossing }
    }

    pub fn map_request(&self, request: &mut Request) {
        for header in request.headers.iter_mut() {
            let mapped = match header.name() {
                Some(HeaderName::ReferTo) => self.map_refer_to(header.value()),
                Some(HeaderName::Event) => self.map_event(header.value()),
                None | Some(HeaderName::Replaces | HeaderName::TargetDialog) => {
                    self.map_header(header.written_name(), header.value()).map(|(_, value)| value)
                }
                Some(_) => None,
            };
            if let Some(value) = mapped {
                header.set_value(value);
            }
        }
        request.body = map_parts(&request.headers, &request.body, |headers, body| {
            bodies::map(self, headers, body)
        });
    }

    /// The leg that `id` names, if the sender is a party of it.
    fn senders_leg(&self, id: &DialogId) -> Option<NamedLeg<'a>> {
        let Crossing { subscriber, sender, .. } = self.crossing;
        self.directory.find(id).filter(|named| self.directory.is_party(*named, subscriber, sender))
    }

    /// Puts the other leg's tags into `params`. Returns the leg that was named, and the new
    /// Call-ID.
    fn map_params(
        &self,
        call_id: &str,
        params: &mut Params,
        readings: &[TagNames],
    ) -> Option<(NamedLeg<'a>, String)> {
        let (index, tags, named) = readings.iter().enumerate().find_map(|(index, tags)| {
            Some((index, tags, self.senders_leg(&tags.read(call_id, params)?)?))
        })?;
        // Behind a core a message passes us twice, and a lenient reading would map it back.
        if index > 0 && named.leg().signalling().has_proxies() {
            return None;
        }
        let id = named.other().peers_view()?;
        tags.write(&id, params);
        Some((named, id.call_id))
    }

    fn map_header(&self, name: &str, value: &str) -> Option<(NamedLeg<'a>, String)> {
        let readings = if name.eq_ignore_ascii_case("Replaces") || name.eq_ignore_ascii_case("Join")
        {
            &[TagNames::TO_FROM]
        } else if name.eq_ignore_ascii_case("Target-Dialog") {
            EITHER_WAY
        } else {
            return None;
        };
        let (call_id, mut params) = value_and_params(value)?;
        let (named, call_id) = self.map_params(call_id, &mut params, readings)?;
        Some((named, format!("{call_id}{params}")))
    }

    /// The packages `dialog` and `kpml` name a dialog in parameters.
    fn map_event(&self, value: &str) -> Option<String> {
        let (package, mut params) = value_and_params(value)?;
        let call_id = unquote(params.get("call-id")?);
        let readings = if params.has("to-tag") { &[TagNames::TO_FROM] } else { EITHER_WAY };
        let (_, call_id) = self.map_params(&call_id, &mut params, readings)?;
        params.set("call-id", &if is_token(&call_id) { call_id } else { quote(&call_id) });
        Some(format!("{package}{params}"))
    }

    fn map_refer_to(&self, value: &str) -> Option<String> {
        let mut target: NameAddr = value.parse().ok()?;
        target.uri = self.map_uri(&target.uri)?;
        Some(target.to_string())
    }
}

impl DialogNames for Mapper<'_> {
    fn map_quoted(&self, id: &DialogId) -> Option<DialogId> {
        self.senders_leg(id)?.other().peers_view()
    }

    fn map_listed(&self, id: &DialogId) -> Option<DialogId> {
        let named = self.senders_leg(id)?;
        // What a PBX tells a third party comes back to that PBX, which knows only its own names.
        let is_for_far_end = named.other().leg().flow().peer == *self.crossing.receiver;
        let is_mapped = named.leg().identity().is_some() || named.is_on_device() || is_for_far_end;
        named.other().peers_view().filter(|_| is_mapped)
    }

    fn map_uri(&self, uri: &Uri) -> Option<Uri> {
        let (base, embedded) = uri.split_headers()?;
        let mut found = None;
        let mut map = |pair: &str| {
            let (name, value) = pair.split_once('=')?;
            let (named, value) =
                self.map_header(name, &percent_decode_str(value).decode_utf8().ok()?)?;
            found = Some(named);
            Some(format!("{name}={}", utf8_percent_encode(&value, ESCAPED)))
        };
        let embedded: Vec<String> =
            embedded.split('&').map(|pair| map(pair).unwrap_or_else(|| pair.to_owned())).collect();
        let base = self.directory.party_behind(&base, found?).unwrap_or(&base);
        format!("{base}?{}", embedded.join("&")).parse().ok()
    }
}
