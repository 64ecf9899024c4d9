//! Moving a call to another of a user's devices: which call is meant, and which device.

use sip_control::{
    b2bua::{B2bua, Party},
    message::{HeaderName, Request, Response, Status},
    registrar::Registration,
    syntax::{Identity, NameAddr, Uri},
    transaction::Inbound,
};

/// Whether a call's end is the registered device. Devices behind two NATs may share a private
/// address.
pub fn is_on(party: &Party<'_>, device: &Registration) -> bool {
    let is_other_network =
        party.nat.zip(device.nat).is_some_and(|(one, other)| one.public != other.public);
    device.is_at(party.contact) && !is_other_network
}

/// The end of a call that a REFER wants moved.
pub fn party_referred_to<'a>(b2bua: &'a B2bua, refer: &Inbound<Request>) -> Option<Party<'a>> {
    let (key, side) = b2bua.leg_referred_to(refer)?;
    b2bua.party(key, side)
}

/// What a Refer-To names.
pub struct ReferTarget<'a> {
    uri: &'a Uri,
    /// Whether the URI has the subscriber's own name, and not a contact's.
    is_own_name: bool,
}

impl<'a> ReferTarget<'a> {
    pub fn new(uri: &'a Uri, is_own_name: bool) -> Self {
        Self { uri, is_own_name }
    }

    /// Picks one of the subscriber's `devices`, which come newest first, by its GRUU or its
    /// contact. The user's plain name means the newest that does not have the call.
    ///
    /// `None` when the target is none of them, so that the REFER is an ordinary transfer.
    pub fn pick<'d>(
        &self,
        mut devices: impl Iterator<Item = &'d Registration>,
        has_call: impl Fn(&Registration) -> bool,
    ) -> Result<Option<&'d Registration>, Response> {
        let Self { uri, is_own_name } = *self;
        // With headers it joins two calls, which is the far end's to do.
        if uri.has_headers() {
            return Ok(None);
        }
        let params = uri.params();
        let is_meant = |device: &&Registration| match params.get("gr") {
            Some(name) if is_own_name => device.has_name(name),
            _ if is_own_name => !has_call(device),
            _ => {
                device.is_at(uri)
                    && (uri.user().is_none() || uri.user() == device.contact.uri.user())
            }
        };
        match devices.find(is_meant) {
            Some(device) if has_call(device) => {
                Err(Response::refusal(Status::NOT_ACCEPTABLE_HERE, "the call is on that device"))
            }
            None if is_own_name => {
                Err(Response::refusal(Status::NOT_FOUND, "no such device is registered"))
            }
            found => Ok(found),
        }
    }
}

/// Gives an INVITE to the service a Replaces, for the subscriber's latest call on another device.
pub fn name_latest_call(
    b2bua: &B2bua,
    invite: &mut Request,
    subscriber: &Identity,
) -> Result<(), Response> {
    let own = invite.headers.first::<NameAddr>(HeaderName::Contact).map(|contact| contact.uri);
    let elsewhere =
        b2bua.parties_of(subscriber).filter(|party| Some(party.contact) != own.as_ref());
    let Some(latest) = elsewhere.max_by_key(|party| party.started) else {
        return Err(Response::refusal(Status::NOT_FOUND, "no other device has a call"));
    };
    invite.headers.set(HeaderName::Replaces, latest.dialog.reversed().as_replaces());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{server::location::Location, testing::uri};

    /// The name of the device that `target` means, while alice's newest one has the call.
    fn pick(target: &str) -> Result<Option<String>, Status> {
        let location = Location::of_alice(&[
            ("198.51.100.1:5060", ";trim-device=tv"),
            ("198.51.100.2:5060", ";trim-device=desk"),
            ("198.51.100.3:5060", ";trim-device=mobile"),
        ]);
        let uri = uri(target);
        let target = ReferTarget::new(&uri, target.starts_with("sip:alice@192.0.2.1"));
        let devices = location.registrar().of_user("alice");
        let picked = target.pick(devices, |device| device.device() == "mobile");
        picked.map(|device| device.map(Registration::device)).map_err(|refusal| refusal.status)
    }

    #[test]
    fn a_device_is_named_by_its_gruu_its_contact_or_as_the_newest_other() {
        assert_eq!(pick("sip:alice@192.0.2.1;gr=tv"), Ok(Some("tv".to_owned())));
        assert_eq!(pick("sip:198.51.100.1:5060"), Ok(Some("tv".to_owned())));
        assert_eq!(pick("sip:alice@192.0.2.1"), Ok(Some("desk".to_owned())));
    }

    #[test]
    fn the_present_device_and_an_unknown_one_are_refused() {
        assert_eq!(pick("sip:alice@192.0.2.1;gr=mobile"), Err(Status::NOT_ACCEPTABLE_HERE));
        assert_eq!(pick("sip:alice@192.0.2.1;gr=car"), Err(Status::NOT_FOUND));
    }

    #[test]
    fn another_user_and_an_attended_transfer_are_left_to_the_far_end() {
        assert_eq!(pick("sip:bob@203.0.113.5"), Ok(None));
        assert_eq!(pick("sip:alice@192.0.2.1?Replaces=a"), Ok(None));
    }
}
