//! What the program must decide about a request, and how it says where a call goes.

use serde::{Deserialize, Serialize};

use crate::{
    flow::{Flow, Nat},
    media::{Access, Side},
    message::{Request, Response},
    syntax::{Identity, NameAddr, Uri},
    transaction::{ClientId, Inbound, ServerId},
};

/// What the program around the B2BUA must decide or know.
#[derive(Debug)]
pub enum Incoming {
    /// A request outside any dialog: answer it, or pass it to
    /// [`B2bua::start_call`](crate::b2bua::B2bua::start_call).
    Request(ServerId, Inbound<Request>),
    /// A request on a subscriber's leg whose sender must be checked.
    ///
    /// It comes from a source that the leg has not used, or names its sender and could move or end
    /// the leg, or is a REFER. Pass it to
    /// [`B2bua::continue_call`](crate::b2bua::B2bua::continue_call) if it is the owner's, or else
    /// answer it.
    Move {
        /// Its transaction.
        id: ServerId,
        /// The request as it arrived.
        request: Inbound<Request>,
        /// Who may send it.
        owner: LegOwner,
        /// Whether the leg's earlier requests came from another address or port.
        is_new_source: bool,
    },
    /// The final response to [`B2bua::request`](crate::b2bua::B2bua::request) or
    /// [`B2bua::pull`](crate::b2bua::B2bua::pull), real or made up for a failure.
    Response(ClientId, Response),
    /// The buffering that [`B2bua::buffer_for_peer`](crate::b2bua::B2bua::buffer_for_peer) asked
    /// for is in place.
    Held(ServerId),
}

/// Who is on a new call, and where its second leg goes.
#[derive(Clone, Debug)]
pub struct CallSetup {
    /// The leg on which the first request has arrived.
    pub caller_side: Side,
    /// The caller, if this AS serves it.
    pub caller: Option<Identity>,
    /// The callee, if this AS serves it.
    pub callee: Option<Identity>,
    /// The NAT that the callee registered through.
    pub callee_nat: Option<Nat>,
    /// The From header of the second leg. The B2BUA adds the tag.
    pub from: NameAddr,
    /// The To header of the second leg.
    pub to: NameAddr,
    /// The Request-URI of the second leg.
    pub target: Uri,
    /// The Route headers of the second leg.
    pub route: Vec<NameAddr>,
    /// The addresses and the transport over which the second leg's first request leaves.
    pub flow: Flow,
    /// Whether later requests keep to `flow`, whatever Contact the callee gives.
    pub keeps_flow: bool,
    /// On a device: the access network in use.
    pub attachment: Option<Attachment>,
    /// On a device: false for a caller that did not come through one of its proxies.
    pub through_proxy: bool,
}

/// How a device reaches its home network from one access network.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attachment {
    /// The interface and the address from which media leaves.
    pub access: Access,
    /// The user's address of record.
    pub user: Uri,
    /// The flow to the outbound proxy.
    pub flow: Flow,
    /// The Route headers of a new dialog.
    pub route: Vec<NameAddr>,
    /// The NAT that the registration has shown.
    pub nat: Option<Nat>,
    /// Whether media may move here only once resources are reserved for it.
    pub reserves: bool,
}

/// The way to one device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Destination {
    /// The Request-URI, usually the device's registered contact.
    pub target: Uri,
    /// The Route headers, usually from the registration's Path.
    pub route: Vec<NameAddr>,
    /// The addresses and the transport over which the first request leaves.
    pub flow: Flow,
    /// Whether later requests keep to `flow`, whatever Contact the device gives.
    pub keeps_flow: bool,
    /// The NAT that the device registered through.
    pub nat: Option<Nat>,
}

/// Who may move or replace a leg.
#[derive(Clone, Debug)]
pub struct LegOwner {
    /// The subscriber whose leg it is.
    pub subscriber: Identity,
    /// The names that the network gave for the leg's peer when the call was set up.
    pub asserted: Vec<Identity>,
}

/// The peer that holds the dialog which an INVITE replaces or joins.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DialogHolder {
    /// The subscriber who holds it; `None` for a peer that is no subscriber.
    pub subscriber: Option<Identity>,
    /// The way to that peer; `None` where proxies lie between, which route the INVITE themselves.
    pub destination: Option<Destination>,
}
