//! The REGISTER with which an IMS core tells an application server of a user's registration.

use std::time::Duration;

use super::{
    Change, MAX_USERS, Registrar,
    registration::{MAX_CONTACTS, MAX_EXPIRY, Registration},
};
use crate::{
    flow::Nat,
    message::{Envelope, HeaderName, Message, Request, Response, Status},
    syntax::{Identity, NameAddr, number},
    time::Time,
    transaction::Inbound,
};

/// Longer than the 600,000 s that IMS devices ask for.
const MAX_THIRD_PARTY_EXPIRY: Duration = Duration::from_secs(7 * 86_400);

/// Whether the sender registers itself, and not a contact of the user, under the user's name.
pub fn is_third_party(request: &Inbound<Request>) -> bool {
    let from = &request.envelope.from.uri;
    let contact = request.message.headers.first::<NameAddr>(HeaderName::Contact);
    from.identity() != request.envelope.to.uri.identity()
        && contact.is_some_and(|contact| {
            from.user().is_none() || contact.uri.identity() == from.identity()
        })
}

/// The device's own REGISTER, which a core may enclose alone or as one part of several.
fn enclosed(request: &Request) -> Option<(Message, Envelope)> {
    let starts_line = |at: usize| at == 0 || request.body[at - 1] == b'\n';
    let start = (0..request.body.len())
        .find(|&at| starts_line(at) && request.body[at..].starts_with(b"REGISTER "))?;
    let message = Message::parse(request.body.slice(start..)).ok()?;
    Envelope::of(&message).ok().map(|envelope| (message, envelope))
}

impl Registrar {
    /// Applies a REGISTER from a trusted core, for which [`is_third_party`] holds.
    pub fn register_third_party(
        &mut self,
        now: Time,
        identity: &Identity,
        request: &Inbound<Request>,
    ) -> Response {
        let headers = &request.message.headers;
        let Some(core) = headers.first::<NameAddr>(HeaderName::Contact) else {
            return Response::refusal(Status::BAD_REQUEST, "Contact is missing");
        };
        let mut entries = self.users.get(&identity.user).cloned().unwrap_or_default();
        if entries.is_empty() && self.users.len() >= MAX_USERS {
            return Response::refusal(Status::SERVICE_UNAVAILABLE, "too many registrations");
        }
        let seconds =
            core.params.get("expires").or(headers.get(HeaderName::Expires)).and_then(number);
        let lifetime = seconds.map_or(MAX_EXPIRY, Duration::from_secs).min(MAX_THIRD_PARTY_EXPIRY);
        let own = enclosed(&request.message);
        let device =
            own.as_ref().and_then(|(own, _)| own.headers().first::<NameAddr>(HeaderName::Contact));
        let envelope = own.as_ref().map_or(&request.envelope, |(_, envelope)| envelope);
        let response = Response::new(Status::OK).with(HeaderName::Expires, lifetime.as_secs());

        let is_meant = |old: &Registration| {
            old.identity == *identity
                && old.core.is_some()
                && device.as_ref().is_none_or(|device| old.is_same_device(device))
        };
        if entries.iter().any(|old| {
            is_meant(old) && old.call_id == envelope.call_id && old.cseq > envelope.cseq.number
        }) {
            return response;
        }
        entries.retain(|old| !is_meant(old));
        entries.push(Registration {
            identity: identity.clone(),
            path: vec![core.uri.as_loose_route().into()],
            flow: request.flow.clone(),
            is_direct: false,
            nat: own.as_ref().and_then(|(own, _)| Nat::of_sender(own.headers())),
            core: Some(core.uri.clone()),
            path_from_core: (own
                .as_ref()
                .and_then(|(own, _)| own.headers().addresses(HeaderName::Path).ok()))
            .unwrap_or_default(),
            contact: device.unwrap_or(core),
            expires: now + lifetime,
            call_id: envelope.call_id.clone(),
            cseq: envelope.cseq.number,
        });
        entries.drain(..entries.len().saturating_sub(MAX_CONTACTS));
        self.store(now, identity.user.clone(), entries, Change::Registered);
        response
    }
}
