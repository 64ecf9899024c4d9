//! Who may move a call to another device, and which device is meant.

use sip_control::{
    b2bua::{Destination, Party},
    message::{HeaderName, Request, Response, Status},
    registrar::Registration,
    syntax::{Identity, NameAddr, Uri},
    time::Time,
    transaction::{Inbound, ServerId},
};

use crate::Server;

/// Whether a call's end is the registered device. Devices behind two NATs may share a private
/// address.
pub(crate) fn is_on(party: &Party<'_>, device: &Registration) -> bool {
    let is_other_network =
        party.nat.zip(device.nat).is_some_and(|(one, other)| one.public != other.public);
    device.is_at(party.contact) && !is_other_network
}

impl Server {
    /// A REFER outside a dialog.
    pub(crate) fn refer(
        &mut self,
        now: Time,
        id: ServerId,
        refer: &Inbound<Request>,
        sender: &Identity,
    ) -> Result<(), Response> {
        let party =
            self.b2bua.leg_referred_to(refer).and_then(|(key, side)| self.b2bua.party(key, side));
        let owner = party
            .ok_or_else(|| {
                Response::refusal(Status::DOES_NOT_EXIST, "Target-Dialog names no call")
            })?
            .owner;
        let owner = owner.ok_or_else(|| {
            Response::refusal(Status::FORBIDDEN, "this dialog is no subscriber's")
        })?;
        self.check_owner(&refer.message, &owner, Some(sender))?;
        let stranger =
            || Response::refusal(Status::FORBIDDEN, "Refer-To is none of the user's devices");
        self.push(now, id, refer, &owner.subscriber).unwrap_or_else(|| Err(stranger()))
    }

    /// `None` when the REFER names none of the subscriber's devices, and so is an ordinary
    /// transfer.
    pub(crate) fn push(
        &mut self,
        now: Time,
        id: ServerId,
        refer: &Inbound<Request>,
        subscriber: &Identity,
    ) -> Option<Result<(), Response>> {
        let party = self
            .b2bua
            .leg_referred_to(refer)
            .and_then(|(key, side)| self.b2bua.party(key, side))?;
        let Some(NameAddr { uri, .. }) = refer.message.headers.first(HeaderName::ReferTo) else {
            return Some(Err(Response::refusal(
                Status::BAD_REQUEST,
                "Refer-To is missing or malformed",
            )));
        };
        let destination = self.device_named(&uri, subscriber, &party)?.and_then(|device| {
            refer
                .message
                .check_extensions(HeaderName::Require, &["tdialog", "norefersub", "gruu"])?;
            self.way_to(device, refer)
        });
        Some(destination.map(|destination| self.b2bua.push(now, id, refer, destination)))
    }

    /// By its GRUU or its contact. The user's plain name means the device that registered last.
    fn device_named(
        &self,
        uri: &Uri,
        subscriber: &Identity,
        party: &Party<'_>,
    ) -> Option<Result<&Registration, Response>> {
        let params = uri.params();
        let is_own_name = self.identity(uri) == *subscriber;
        let is_meant = |device: &&Registration| match params.get("gr") {
            Some(name) if is_own_name => device.has_name(name),
            _ if is_own_name => !is_on(party, device),
            _ => {
                device.is_at(uri)
                    && (uri.user().is_none() || uri.user() == device.contact.uri.user())
            }
        };
        // With headers it joins two calls, which is the far end's to do.
        if uri.has_headers() {
            return None;
        }
        match self.registrations_of(subscriber).find(is_meant) {
            Some(device) if is_on(party, device) => Some(Err(Response::refusal(
                Status::NOT_ACCEPTABLE_HERE,
                "the call is on that device",
            ))),
            Some(device) => Some(Ok(device)),
            None => is_own_name
                .then(|| Err(Response::refusal(Status::NOT_FOUND, "no such device is registered"))),
        }
    }

    fn way_to(
        &self,
        device: &Registration,
        refer: &Inbound<Request>,
    ) -> Result<Destination, Response> {
        let unreachable = |cause| Response::refusal(Status::TEMPORARILY_UNAVAILABLE, cause);
        let flow = match &device.core {
            Some(core) if *core == device.contact.uri => {
                return Err(unreachable(
                    "the core does not tell of devices: it must enclose their REGISTER",
                ));
            }
            Some(core) => self.flow_to(core, refer)?,
            None => device.route().ok_or_else(|| unreachable("its contact cannot be reached"))?,
        };
        let route = device.path.iter().chain(&device.path_from_core).cloned().collect();
        Ok(Destination {
            target: device.contact.uri.clone(),
            route,
            flow,
            keeps_flow: device.is_direct,
            nat: device.nat,
        })
    }

    /// Makes an INVITE to the service replace the subscriber's latest call on another device.
    pub(crate) fn name_latest_call(
        &self,
        invite: &mut Request,
        subscriber: &Identity,
    ) -> Result<(), Response> {
        let own = invite.headers.first::<NameAddr>(HeaderName::Contact).map(|contact| contact.uri);
        let elsewhere =
            self.b2bua.parties_of(subscriber).filter(|party| Some(party.contact) != own.as_ref());
        let latest = elsewhere.max_by_key(|party| party.started);
        let latest = latest
            .ok_or_else(|| Response::refusal(Status::NOT_FOUND, "no other device has a call"))?;
        invite.headers.set(HeaderName::Replaces, latest.dialog.reversed().as_replaces());
        Ok(())
    }
}
