//! Decides which identities and which credentials may cross from one leg to the other (RFC 3325,
//! RFC 3261 section 22).
//!
//! Every message passes here as it arrives, as it crosses and as it leaves. Nothing else in the
//! B2BUA adds or removes one of these headers.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    b2bua::types::Side,
    digest::{Authenticator, Credentials, NonceKey, Scope},
    flow::Peer,
    message::{Header, HeaderName, Headers, Request, Response, Status},
    syntax::{Host, NameAddr, Uri},
    transaction::Inbound,
};

const PRIVACY: &str = "Privacy";
const PREFERRED_IDENTITY: &str = "P-Preferred-Identity";
const REMOTE_PARTY_ID: &str = "Remote-Party-ID";
/// They name a party on the network's authority.
const ASSERTIONS: [&str; 2] = ["P-Asserted-Identity", REMOTE_PARTY_ID];
/// Only trusted peers write these, and only they read them.
const INTERNAL: [&str; 8] = [
    "P-Served-User",
    "P-Asserted-Service",
    "P-Charging-Vector",
    "P-Charging-Function-Addresses",
    "P-Private-Network-Indication",
    "P-Profile-Key",
    "P-User-Database",
    "P-Visited-Network-ID",
];
/// A device tells these to its own network, and to nobody beyond it.
const CONFIDENTIAL: [&str; 3] =
    [PREFERRED_IDENTITY, "P-Access-Network-Info", "Cellular-Network-Info"];
/// Most nonces of a provider that one call remembers.
const MAX_NONCES: usize = 4;

fn is_among(header: &Header, names: &[&str]) -> bool {
    names.iter().any(|name| header.is_named(name))
}

fn privacy_values(headers: &Headers) -> impl Iterator<Item = &str> {
    let lines = headers.iter().filter(|header| header.is_named(PRIVACY));
    lines.flat_map(|header| header.value().split([';', ','])).map(str::trim)
}

fn asks_for_privacy(headers: &Headers) -> bool {
    privacy_values(headers)
        .any(|value| ["id", "header", "user"].iter().any(|kind| value.eq_ignore_ascii_case(kind)))
}

/// Remote-Party-ID carries its own wish for privacy.
fn is_restricted(header: &Header) -> bool {
    let wish =
        |party: NameAddr| party.params.get("privacy").map(|wish| !wish.eq_ignore_ascii_case("off"));
    header.is_named(REMOTE_PARTY_ID)
        && header.value().parse().map_or(Some(true), wish).unwrap_or(false)
}

#[derive(Clone, Debug)]
struct HomeRealm {
    name: String,
    key: NonceKey,
}

/// Whom a B2BUA takes at their word, and the realm whose credentials it keeps from everyone.
///
/// The default trusts every peer and has no realm.
#[derive(Clone, Debug, Default)]
pub struct TrustBoundary {
    /// `None` is everyone.
    networks: Option<Vec<IpNet>>,
    providers: Vec<Host>,
    realm: Option<HomeRealm>,
}

impl TrustBoundary {
    /// Trusts the peers in these networks.
    pub fn around(networks: Vec<IpNet>) -> Self {
        Self { networks: Some(networks), ..Self::default() }
    }

    /// Keeps the credentials that are meant for `authenticator` from leaving.
    pub fn guarding(self, authenticator: &Authenticator) -> Self {
        let realm = HomeRealm {
            name: authenticator.realm().to_owned(),
            key: authenticator.nonce_key().clone(),
        };
        Self { realm: Some(realm), ..self }
    }

    /// Names the next hops. Like trusted peers, they may ask for credentials of our own realm.
    pub fn with_providers(self, providers: Vec<Host>) -> Self {
        Self { providers, ..self }
    }

    pub(crate) fn providers(&self) -> &[Host] {
        &self.providers
    }

    /// Whether the peer at this address is taken at its word.
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.networks
            .as_ref()
            .is_none_or(|networks| networks.iter().any(|network| network.contains(&address)))
    }

    /// A name proves nothing: whoever owns it can point it anywhere.
    pub(crate) fn trusts_peer(&self, peer: &Peer) -> bool {
        peer.host.ip().map_or(self.networks.is_none(), |address| self.trusts(address))
    }

    /// As a message arrives: removes what its sender has no authority to say.
    pub(crate) fn screen_incoming(&self, sender: &Peer, headers: &mut Headers) {
        if self.trusts_peer(sender) {
            return;
        }
        // With no realm, the one who checks that wish is still to come.
        let is_wish = |header: &Header| self.realm.is_some() && header.is_named(PREFERRED_IDENTITY);
        headers.retain(|header| {
            !is_among(header, &ASSERTIONS) && !is_among(header, &INTERNAL) && !is_wish(header)
        });
    }

    /// Writes the identity that a sender has proved into its request.
    pub fn assert(headers: &mut Headers, proved: Uri) {
        headers.set(HeaderName::PAssertedIdentity, NameAddr::from(proved));
    }

    /// Tells the network who sends a request whose From is anonymous, and asks it to tell nobody
    /// else.
    pub fn confide(headers: &mut Headers, user: Uri) {
        headers.retain(|header| !header.is_named(PREFERRED_IDENTITY));
        headers.extend([Header::extension(PREFERRED_IDENTITY, NameAddr::from(user))]);
        ask_for_privacy(headers);
    }

    /// Who a trusted peer says that it speaks for, where From does not tell.
    pub fn confided(headers: &Headers) -> Option<NameAddr> {
        headers.iter().find(|header| header.is_named(PREFERRED_IDENTITY))?.value().parse().ok()
    }

    fn is_home_realm(&self, scope: &Scope) -> bool {
        self.realm.as_ref().is_some_and(|realm| realm.name.eq_ignore_ascii_case(&scope.realm))
    }

    fn has_issued(&self, scope: &Scope) -> bool {
        self.realm.as_ref().is_some_and(|realm| realm.key.has_signed(&scope.nonce))
    }
}

/// Unless the sender has said what it wants.
fn ask_for_privacy(headers: &mut Headers) {
    if asks_for_privacy(headers)
        || privacy_values(headers).any(|value| value.eq_ignore_ascii_case("none"))
    {
        return;
    }
    let values = ["id"].into_iter().chain(privacy_values(headers)).collect::<Vec<_>>().join(";");
    headers.retain(|header| !header.is_named(PRIVACY));
    headers.extend([Header::extension(PRIVACY, values)]);
}

/// What one call has learnt about its two peers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CallTrust {
    /// The names under which a trusted caller has given itself and the way back to it.
    trusted_names: Vec<Host>,
    /// For each leg: its peer has asked for privacy once, which holds for the call.
    is_private: [bool; 2],
    is_provider: [bool; 2],
    /// Of the challenges in our own realm that a provider has made, and that were passed on.
    provider_nonces: Vec<String>,
}

impl CallTrust {
    pub fn new(
        boundary: &TrustBoundary,
        caller: Side,
        request: &Inbound<Request>,
        callee: &Peer,
    ) -> Self {
        let mut trust = Self::default();
        if boundary.trusts_peer(&request.flow.peer) {
            let route = request.message.headers.addresses(HeaderName::Route).unwrap_or_default();
            let way_back =
                route.iter().filter_map(|hop| hop.uri.host()).find(|host| **host == callee.host);
            let named = [Some(&request.envelope.via.host), way_back].into_iter().flatten();
            trust.trusted_names = named.filter(|host| host.ip().is_none()).cloned().collect();
        }
        trust.is_private[caller as usize] = request.envelope.from.uri.is_anonymous();
        trust.is_provider[caller as usize] = boundary.providers.contains(&request.flow.peer.host);
        trust.is_provider[caller.other() as usize] = boundary.providers.contains(&callee.host);
        trust
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn is_private(&self, side: Side) -> bool {
        self.is_private[side as usize]
    }

    fn trusts(&self, boundary: &TrustBoundary, peer: &Peer) -> bool {
        boundary.trusts_peer(peer) || self.trusted_names.contains(&peer.host)
    }

    /// For the retry of a challenged request, which goes to the same peer.
    pub fn inherit_nonces(&mut self, earlier: &Self) {
        self.provider_nonces.clone_from(&earlier.provider_nonces);
    }

    /// Whether a request answers a provider's challenge in our own realm, and so can hardly answer
    /// ours too.
    pub fn is_answered_by(&self, request: &Headers) -> bool {
        request
            .iter()
            .filter_map(Scope::of_answer)
            .any(|scope| self.provider_nonces.contains(&scope.nonce))
    }

    /// As headers cross from the leg `from`: keeps our own credentials back, and a wish for privacy
    /// in force.
    pub fn screen_crossing(
        &mut self,
        boundary: &TrustBoundary,
        own: Option<&Credentials>,
        from: Side,
        headers: &mut Headers,
    ) {
        let is_secret = |scope: Scope| {
            let is_providers = self.provider_nonces.contains(&scope.nonce);
            boundary.is_home_realm(&scope) && !is_providers
                || own.is_some_and(|own| own.is_for(&scope.realm))
        };
        headers.retain(|header| !Scope::of_answer(header).is_some_and(is_secret));
        let is_private = &mut self.is_private[from as usize];
        *is_private |= asks_for_privacy(headers);
        if *is_private && headers.iter().any(|header| is_among(header, &ASSERTIONS)) {
            ask_for_privacy(headers);
        }
    }

    /// As a refusal crosses from `challenger`, on the leg `from`. A phone answers any challenge
    /// that names our realm, so only a provider or a trusted peer may make one, and never with a
    /// nonce of ours.
    pub fn screen_challenges(
        &mut self,
        boundary: &TrustBoundary,
        from: Side,
        challenger: &Peer,
        mut response: Response,
    ) -> Response {
        let may_ask = self.is_provider[from as usize] || self.trusts(boundary, challenger);
        let is_forged = |scope: Scope| {
            boundary.is_home_realm(&scope) && (!may_ask || boundary.has_issued(&scope))
        };
        let had_challenge =
            response.headers.iter().any(|header| Scope::of_challenge(header).is_some());
        response.headers.retain(|header| !Scope::of_challenge(header).is_some_and(is_forged));
        let left: Vec<Scope> = response.headers.iter().filter_map(Scope::of_challenge).collect();
        if had_challenge && left.is_empty() {
            return Response::refusal(
                Status::FORBIDDEN,
                "the far end asked for this domain's password",
            );
        }
        for scope in left.into_iter().filter(|scope| boundary.is_home_realm(scope)) {
            self.provider_nonces.retain(|known| *known != scope.nonce);
            self.provider_nonces.insert(0, scope.nonce);
        }
        self.provider_nonces.truncate(MAX_NONCES);
        response
    }

    /// As a message leaves: removes what its receiver may not know.
    pub fn screen_outgoing(
        &self,
        boundary: &TrustBoundary,
        receiver: &Peer,
        headers: &mut Headers,
    ) {
        if self.trusts(boundary, receiver) {
            return;
        }
        let is_private = asks_for_privacy(headers);
        let is_hidden =
            |header: &Header| is_private && is_among(header, &ASSERTIONS) || is_restricted(header);
        headers.retain(|header| {
            !is_among(header, &INTERNAL) && !is_among(header, &CONFIDENTIAL) && !is_hidden(header)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, flow_to, request};

    const ASSERTED: &str = "P-Asserted-Identity: <sip:alice@example.org>\r\n";

    fn around_alice() -> TrustBoundary {
        TrustBoundary::around(vec![format!("{ALICE}/32").parse().unwrap()])
    }

    fn names_sender(headers: &Headers) -> bool {
        headers.get(HeaderName::PAssertedIdentity).is_some()
    }

    #[test]
    fn only_a_trusted_peer_can_assert_an_identity() {
        for (host, is_kept) in [(ALICE, true), (BOB, false)] {
            let mut headers = request("INVITE", 1, host, ASSERTED).message.headers;
            around_alice().screen_incoming(&flow_to(host).peer, &mut headers);
            assert_eq!(names_sender(&headers), is_kept);
        }
    }

    #[test]
    fn a_wish_for_privacy_holds_for_the_rest_of_the_call() {
        let boundary = around_alice();
        let mut trust = CallTrust::default();
        let private = format!("{ASSERTED}Privacy: id\r\n");
        let reaches_bob = [ASSERTED, &private, ASSERTED].map(|extra| {
            let mut headers = request("UPDATE", 2, ALICE, extra).message.headers;
            trust.screen_crossing(&boundary, None, Side::A, &mut headers);
            trust.screen_outgoing(&boundary, &flow_to(BOB).peer, &mut headers);
            names_sender(&headers)
        });
        assert_eq!(reaches_bob, [true, false, false]);
    }
}
