//! Messages that name another dialog. Each leg has a dialog of its own, so the name is put in the
//! other leg's terms.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{
    B2bua, CallKey, Destination, DialogHolder, Side,
    call::{Call, State},
};
use crate::{
    dialog::DialogId,
    flow::Peer,
    message::{Header, HeaderName, Request, multipart::map_parts},
    syntax::{Host, Identity, NameAddr, Params, Uri, is_token, quote, unquote},
    transaction::Inbound,
};

/// What a header's value in a URI cannot hold (RFC 3261 section 25.1).
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'!').remove(b'~');

/// The parameters that hold the two tags of a dialog.
#[derive(Clone, Copy)]
struct Tags {
    /// That of whoever the reference is meant for.
    recipients: &'static str,
    others: &'static str,
}

impl Tags {
    const TO_FROM: Self = Self { recipients: "to-tag", others: "from-tag" };
    const LOCAL_REMOTE: Self = Self { recipients: "local-tag", others: "remote-tag" };
    const REMOTE_LOCAL: Self = Self { recipients: "remote-tag", others: "local-tag" };

    fn read(self, call_id: &str, params: &Params) -> Option<DialogId> {
        let local_tag = unquote(params.get(self.recipients)?);
        let remote_tag = unquote(params.get(self.others)?);
        Some(DialogId { call_id: call_id.to_owned(), local_tag, remote_tag })
    }

    fn write(self, id: &DialogId, params: &mut Params) {
        params.set(self.recipients, &id.local_tag);
        params.set(self.others, &id.remote_tag);
    }
}

fn split_params(value: &str) -> Option<(&str, Params)> {
    let (first, params) = value.split_at(value.find(';')?);
    Some((first.trim(), Params::parse(params).ok()?))
}

/// The two ends of a message that crosses.
pub(super) struct Crossing<'a> {
    pub subscriber: Option<&'a Identity>,
    pub sender: &'a Peer,
    pub receiver: &'a Peer,
}

/// One leg of one call.
#[derive(Clone, Copy)]
pub(super) struct Named<'a> {
    pub call: &'a Call,
    pub side: Side,
}

impl Named<'_> {
    pub fn other(self) -> Self {
        Self { side: self.side.other(), ..self }
    }

    /// The leg's dialog as its peer sees it.
    pub fn peers_view(self) -> Option<DialogId> {
        let dialog = &self.call.leg(self.side).dialog;
        dialog.remote.tag().map(|_| dialog.id().reversed())
    }
}

impl B2bua {
    fn leg_named(&self, id: &DialogId) -> Option<Named<'_>> {
        let call = self
            .calls
            .get(&CallKey::of_tag(&id.local_tag)?)
            .filter(|call| call.state != State::Ended)?;
        let side = Side::BOTH.into_iter().find(|&side| call.leg(side).goes_by(id))?;
        Some(Named { call, side })
    }

    /// Only a party of the dialog learns what it is called on the other leg.
    fn is_party(&self, named: Named<'_>, subscriber: Option<&Identity>, sender: &Peer) -> bool {
        let leg = named.call.leg(named.side);
        match &leg.subscriber {
            // A PBX speaks for all on its lines, and a proxy for strangers too.
            Some(owner) => {
                subscriber == Some(owner)
                    || leg.source == *sender && leg.dialog.route_set.is_empty()
            }
            None => {
                named.call.is_on_device()
                    || leg.source.host == sender.host
                    || self.boundary.trusts_peer(sender)
            }
        }
    }

    pub(super) fn leg_of_sender(
        &self,
        id: &DialogId,
        crossing: &Crossing<'_>,
    ) -> Option<Named<'_>> {
        self.leg_named(id)
            .filter(|named| self.is_party(*named, crossing.subscriber, crossing.sender))
    }

    /// Who holds the dialog that an INVITE's Replaces or Join names, if that is one of our peers
    /// and not we ourselves.
    ///
    /// That is so when a transfer's target is behind us. Either the REFER has passed here and was
    /// mapped, or a trunk names its own leg of the call.
    pub fn holder_of_named(&self, invite: &Inbound<Request>) -> Option<DialogHolder> {
        let headers = &invite.message.headers;
        let header =
            headers.iter().find(|header| header.is_named("Replaces") || header.is_named("Join"))?;
        let (call_id, params) = split_params(header.value())?;
        let id = Tags::TO_FROM.read(call_id, &params)?;
        let is_transfer = |named: &Named<'_>| {
            let has_cause =
                headers.get(HeaderName::ReferredBy).is_some() || named.call.state == State::Early;
            named.call.leg(named.side).subscriber.is_none()
                && (has_cause || header.is_named("Join"))
                && self.is_party(*named, None, &invite.flow.peer)
        };
        let named = self.leg_named(&id).filter(is_transfer).map(Named::other);
        let Named { call, side } = named.or_else(|| self.leg_named(&id.reversed()))?;
        let leg = call.leg(side);
        let destination = leg.dialog.route_set.is_empty().then(|| Destination {
            target: leg.dialog.remote_target.clone(),
            route: Vec::new(),
            flow: leg.flow.clone(),
            keeps_flow: leg.keeps_flow,
            nat: leg.nat,
        });
        Some(DialogHolder { subscriber: leg.subscriber.clone(), destination })
    }

    /// Maps every dialog that a request names, in its headers and its body.
    pub(super) fn map_references(&self, request: &mut Request, crossing: &Crossing<'_>) {
        for header in request.headers.iter_mut() {
            let mapped = match header.name() {
                Some(HeaderName::ReferTo) => self.map_refer_to(header, crossing),
                Some(HeaderName::Event) => self.map_event(header.value(), crossing),
                None | Some(HeaderName::Replaces | HeaderName::TargetDialog) => self
                    .map_header(header.written_name(), header.value(), crossing)
                    .map(|(_, value)| value),
                Some(_) => None,
            };
            mapped.into_iter().for_each(|value| header.set_value(value));
        }
        request.body = map_parts(&request.headers, &request.body, |headers, body| {
            self.map_body(headers, body, crossing)
        });
    }

    /// Returns the leg that was named, and the new parameters with the new Call-ID.
    fn map_params(
        &self,
        call_id: &str,
        params: &mut Params,
        spellings: &[Tags],
        crossing: &Crossing<'_>,
    ) -> Option<(Named<'_>, String)> {
        let (at, tags, named) = spellings.iter().enumerate().find_map(|(at, tags)| {
            Some((at, tags, self.leg_of_sender(&tags.read(call_id, params)?, crossing)?))
        })?;
        // Behind a core a message passes us twice, and a lenient reading would map it back.
        if at > 0 && !named.call.leg(named.side).dialog.route_set.is_empty() {
            return None;
        }
        let id = named.other().peers_view()?;
        tags.write(&id, params);
        Some((named, id.call_id))
    }

    fn map_header(
        &self,
        name: &str,
        value: &str,
        crossing: &Crossing<'_>,
    ) -> Option<(Named<'_>, String)> {
        let spellings: &[Tags] = match name {
            _ if name.eq_ignore_ascii_case("Replaces") || name.eq_ignore_ascii_case("Join") => {
                &[Tags::TO_FROM]
            }
            // Senders disagree on whose tag is the local one.
            _ if name.eq_ignore_ascii_case("Target-Dialog") => {
                &[Tags::LOCAL_REMOTE, Tags::REMOTE_LOCAL]
            }
            _ => return None,
        };
        let (call_id, mut params) = split_params(value)?;
        let (named, call_id) = self.map_params(call_id, &mut params, spellings, crossing)?;
        Some((named, format!("{call_id}{params}")))
    }

    /// The packages `dialog` and `kpml` name a dialog in parameters.
    fn map_event(&self, value: &str, crossing: &Crossing<'_>) -> Option<String> {
        let (package, mut params) = split_params(value)?;
        let call_id = unquote(params.get("call-id")?);
        let spellings = if params.has("to-tag") {
            &[Tags::TO_FROM][..]
        } else {
            &[Tags::LOCAL_REMOTE, Tags::REMOTE_LOCAL]
        };
        let (_, call_id) = self.map_params(&call_id, &mut params, spellings, crossing)?;
        params.set("call-id", &if is_token(&call_id) { call_id } else { quote(&call_id) });
        Some(format!("{package}{params}"))
    }

    fn map_refer_to(&self, header: &Header, crossing: &Crossing<'_>) -> Option<String> {
        let mut target: NameAddr = header.value().parse().ok()?;
        target.uri = self.map_uri(&target.uri, crossing)?;
        Some(target.to_string())
    }

    /// A URI that holds the headers of the request that is to be sent to it.
    pub(super) fn map_uri(&self, uri: &Uri, crossing: &Crossing<'_>) -> Option<Uri> {
        let (base, embedded) = uri.split_headers()?;
        let mut found = None;
        let mut map = |pair: &str| {
            let (name, value) = pair.split_once('=')?;
            let (named, value) =
                self.map_header(name, &percent_decode_str(value).decode_utf8().ok()?, crossing)?;
            found = Some(named);
            Some(format!("{name}={}", utf8_percent_encode(&value, ESCAPED)))
        };
        let embedded: Vec<String> =
            embedded.split('&').map(|pair| map(pair).unwrap_or_else(|| pair.to_owned())).collect();
        let base = self.party_behind(&base, found?).unwrap_or(&base);
        format!("{base}?{}", embedded.join("&")).parse().ok()
    }

    /// A phone names a transfer's target by the Contact that it was given, which is ours. This is
    /// whom it means.
    fn party_behind<'a>(&self, uri: &Uri, named: Named<'a>) -> Option<&'a Uri> {
        let own = Host::Ip(named.call.leg(named.side).flow.local.ip());
        let far = &named.call.leg(named.side.other()).dialog;
        match &far.remote.uri {
            _ if uri.host() != Some(&own) || uri.user() != self.config.contact_user.as_deref() => {
                None
            }
            party if party.host().is_some() && !party.is_anonymous() && !party.has_headers() => {
                Some(party)
            }
            // The AS finds the party by the dialog.
            _ => named.call.is_on_device().then_some(&far.remote_target),
        }
    }
}
