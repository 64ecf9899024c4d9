//! What a REGISTER does to a user's contacts (RFC 3261 section 10.3, steps 6 and 7).

use std::{fmt::Display, time::Duration};

use super::{
    q_value::QValue,
    registration::{MAX_CONTACTS, MAX_EXPIRY, Registration, Relocation},
};
use crate::{
    dialog::comes_from_contact,
    flow::Nat,
    message::{Envelope, HeaderName, Request, Response, Status},
    syntax::{Identity, NameAddr, number},
    time::Time,
    transaction::Inbound,
};

fn malformed(cause: impl Display) -> Response {
    Response::refusal(Status::BAD_REQUEST, cause)
}

fn lifetime(seconds: Option<&str>) -> Duration {
    seconds.and_then(number).map_or(MAX_EXPIRY, Duration::from_secs).min(MAX_EXPIRY)
}

/// A request with the same number may only renew: it is a retransmission that has outlived its
/// transaction.
fn check_order(old: &Registration, request: &Envelope, only_renews: bool) -> Result<(), Response> {
    let is_late = old.cseq > request.cseq.number || old.cseq == request.cseq.number && !only_renews;
    if old.call_id == request.call_id && is_late {
        return Err(Response::refusal(Status::SERVER_ERROR, "a later REGISTER came first"));
    }
    Ok(())
}

fn remove_all(
    entries: &mut Vec<Registration>,
    identity: &Identity,
    request: &Inbound<Request>,
) -> Result<(), Response> {
    let headers = &request.message.headers;
    if headers.list(HeaderName::Contact).count() > 1
        || !lifetime(headers.get(HeaderName::Expires)).is_zero()
    {
        return Err(malformed("Contact: * needs Expires: 0, and no other contact"));
    }
    for old in entries.iter().filter(|old| old.identity == *identity) {
        check_order(old, &request.envelope, false)?;
    }
    entries.retain(|old| old.identity != *identity);
    Ok(())
}

/// Each contact with the time that it is granted.
fn requested(request: &Request) -> Result<Vec<(NameAddr, Duration)>, Response> {
    let contacts = request.headers.addresses(HeaderName::Contact).map_err(malformed)?;
    if contacts.len() > MAX_CONTACTS {
        return Err(malformed(format_args!("more than {MAX_CONTACTS} contacts")));
    }
    let with_lifetime = |contact: NameAddr| {
        contact.params.get("q").map(str::parse::<QValue>).transpose().map_err(malformed)?;
        let lifetime =
            lifetime(contact.params.get("expires").or(request.headers.get(HeaderName::Expires)));
        Ok((contact, lifetime))
    };
    contacts.into_iter().map(with_lifetime).collect()
}

/// Changes all that the request names, or nothing.
pub(super) fn apply(
    entries: &mut Vec<Registration>,
    now: Time,
    identity: &Identity,
    request: &Inbound<Request>,
) -> Result<Option<Relocation>, Response> {
    let Inbound { message, envelope, flow } = request;
    if message.headers.list(HeaderName::Contact).any(|contact| contact == "*") {
        return remove_all(entries, identity, request).map(|()| None);
    }
    let path = message.headers.addresses(HeaderName::Path).map_err(malformed)?;
    let contacts = requested(message)?;
    let is_renewed = |old: &Registration| {
        contacts
            .iter()
            .any(|(contact, lifetime)| contact.uri == old.contact.uri && !lifetime.is_zero())
    };
    let is_named = |old: &Registration| {
        old.identity == *identity && contacts.iter().any(|(contact, _)| old.is_same_device(contact))
    };
    for old in entries.iter().filter(|old| is_named(old)) {
        check_order(old, envelope, is_renewed(old))?;
    }
    // All go before any is added: a phone that has moved removes its old contact under the instance
    // of the new one.
    let replaced: Vec<Registration> = entries.extract_if(.., |old| is_named(old)).collect();
    let nat = Nat::of_sender(&message.headers);
    let mut relocation = None;
    for (contact, lifetime) in contacts.into_iter().filter(|(_, lifetime)| !lifetime.is_zero()) {
        let is_direct = path.is_empty() && comes_from_contact(request, &contact.uri);
        let old = replaced.iter().find(|old| old.is_same_device(&contact));
        if let Some(old) = old.filter(|old| old.is_direct && is_direct && old.flow != *flow) {
            relocation = Some(Relocation { from: old.flow.clone(), to: flow.clone(), nat });
        }
        entries.retain(|known| known.identity != *identity || !known.is_same_device(&contact));
        entries.push(Registration {
            identity: identity.clone(),
            contact,
            path: path.clone(),
            flow: flow.clone(),
            is_direct,
            nat,
            core: None,
            path_from_core: Vec::new(),
            expires: now + lifetime,
            call_id: envelope.call_id.clone(),
            cseq: envelope.cseq.number,
        });
    }
    entries.drain(..entries.len().saturating_sub(MAX_CONTACTS));
    Ok(relocation)
}
