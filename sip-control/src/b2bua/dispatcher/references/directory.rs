//! Finds the leg that a message names, and says whether its sender is a party of that leg.

use crate::{
    b2bua::{
        crossing::TrustBoundary,
        dispatcher::call_table::CallTable,
        session::{Leg, Session, State},
        types::{CallKey, Destination, DialogHolder, Side},
    },
    dialog::DialogId,
    flow::Peer,
    message::{HeaderName, Request},
    syntax::{Host, Identity, Params, Uri, split_params, unquote},
    transaction::Inbound,
};

/// The parameters that hold the two tags of a dialog.
#[derive(Clone, Copy)]
pub struct TagNames {
    /// That of whoever the reference is meant for.
    recipients: &'static str,
    others: &'static str,
}

impl TagNames {
    pub const TO_FROM: Self = Self { recipients: "to-tag", others: "from-tag" };
    pub const LOCAL_REMOTE: Self = Self { recipients: "local-tag", others: "remote-tag" };
    pub const REMOTE_LOCAL: Self = Self { recipients: "remote-tag", others: "local-tag" };

    pub fn read(self, call_id: &str, params: &Params) -> Option<DialogId> {
        let local_tag = unquote(params.get(self.recipients)?);
        let remote_tag = unquote(params.get(self.others)?);
        Some(DialogId { call_id: call_id.to_owned(), local_tag, remote_tag })
    }

    pub fn write(self, id: &DialogId, params: &mut Params) {
        params.set(self.recipients, &id.local_tag);
        params.set(self.others, &id.remote_tag);
    }
}

/// A header's value, and its parameters.
pub fn value_and_params(header: &str) -> Option<(&str, Params)> {
    let (first, params) = split_params(header);
    Some((first.trim(), Params::parse(params).ok()?))
}

/// One leg of one call.
#[derive(Clone, Copy)]
pub struct NamedLeg<'a> {
    session: &'a Session,
    side: Side,
}

impl<'a> NamedLeg<'a> {
    pub fn leg(self) -> &'a Leg {
        self.session.leg(self.side)
    }

    pub fn other(self) -> Self {
        Self { side: self.side.other(), ..self }
    }

    pub fn is_on_device(self) -> bool {
        self.session.is_on_device()
    }

    /// The leg's dialog as its peer sees it.
    pub fn peers_view(self) -> Option<DialogId> {
        let dialog = self.leg().dialog();
        dialog.remote.tag().map(|_| dialog.id().reversed())
    }
}

/// A B2BUA's calls, as the references in messages name them.
#[derive(Clone, Copy)]
pub struct Directory<'a> {
    calls: &'a CallTable,
    boundary: &'a TrustBoundary,
    /// The user part of our Contact.
    contact_user: Option<&'a str>,
}

impl<'a> Directory<'a> {
    pub fn new(
        calls: &'a CallTable,
        boundary: &'a TrustBoundary,
        contact_user: Option<&'a str>,
    ) -> Self {
        Self { calls, boundary, contact_user }
    }

    pub fn find(self, id: &DialogId) -> Option<NamedLeg<'a>> {
        let key = CallKey::of_tag(&id.local_tag)?;
        let session = self.calls.session(key).filter(|session| !session.has_ended())?;
        let side =
            Side::BOTH.into_iter().find(|it| session.leg(*it).signalling().is_named_by(id))?;
        Some(NamedLeg { session, side })
    }

    /// Only a party of the dialog learns what it is called on the other leg.
    pub fn is_party(
        self,
        named: NamedLeg<'_>,
        subscriber: Option<&Identity>,
        sender: &Peer,
    ) -> bool {
        let signalling = named.leg().signalling();
        let source = &signalling.route().source;
        match named.leg().identity() {
            // A PBX speaks for all on its lines, and a proxy for strangers too.
            Some(owner) => {
                subscriber == Some(owner) || source == sender && !signalling.has_proxies()
            }
            None => {
                named.is_on_device()
                    || source.host == sender.host
                    || self.boundary.trusts_peer(sender)
            }
        }
    }

    /// The peer that holds the dialog which an INVITE's Replaces or Join names.
    pub fn holder_of_named(self, invite: &Inbound<Request>) -> Option<DialogHolder> {
        let headers = &invite.message.headers;
        let header = headers.iter().find(|it| it.is_named("Replaces") || it.is_named("Join"))?;
        let (call_id, params) = value_and_params(header.value())?;
        let id = TagNames::TO_FROM.read(call_id, &params)?;
        let is_from_trunk = |named: &NamedLeg<'_>| {
            let is_for_far_end = headers.get(HeaderName::ReferredBy).is_some()
                || named.session.state() == State::Early
                || header.is_named("Join");
            named.leg().identity().is_none()
                && is_for_far_end
                && self.is_party(*named, None, &invite.flow.peer)
        };
        let behind_trunk = self.find(&id).filter(is_from_trunk).map(NamedLeg::other);
        let leg = behind_trunk.or_else(|| self.find(&id.reversed()))?.leg();
        let route = leg.signalling().route();
        let destination = (!leg.signalling().has_proxies()).then(|| Destination {
            target: leg.dialog().remote_target.clone(),
            route: Vec::new(),
            flow: route.flow.clone(),
            keeps_flow: route.keeps_flow,
            nat: route.nat,
        });
        Some(DialogHolder { subscriber: leg.identity().cloned(), destination })
    }

    /// A phone names a transfer's target by the Contact that it was given, which is ours. This is
    /// whom it means.
    pub fn party_behind(self, uri: &Uri, named: NamedLeg<'a>) -> Option<&'a Uri> {
        let own_host = Host::Ip(named.leg().flow().local.ip());
        if uri.host() != Some(&own_host) || uri.user() != self.contact_user {
            return None;
        }
        let far = named.other().leg().dialog();
        let party = &far.remote.uri;
        if party.host().is_some() && !party.is_anonymous() && !party.has_headers() {
            return Some(party);
        }
        // The AS finds the party by the dialog.
        named.is_on_device().then_some(&far.remote_target)
    }
}
