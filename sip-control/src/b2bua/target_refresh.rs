//! A request that names a new Contact moves its leg's signalling, but only if it is accepted (RFC
//! 6141 section 4).

use super::leg::Leg;
use crate::{
    flow::{Flow, Nat, Peer},
    message::Status,
    syntax::Uri,
    transaction::ServerId,
};

/// Where a leg led before a request that is still unanswered.
#[derive(Clone, Debug)]
pub(super) struct FormerTarget {
    request: ServerId,
    target: Uri,
    flow: Flow,
    keeps_flow: bool,
    source: Peer,
    nat: Option<Nat>,
}

impl Leg {
    /// An agent whose handover is refused says by itself where it stays.
    pub fn remember_target(&mut self, request: ServerId) {
        self.former_target = (!self.supports_trim).then(|| {
            Box::new(FormerTarget {
                request,
                target: self.dialog.remote_target.clone(),
                flow: self.flow.clone(),
                keeps_flow: self.keeps_flow,
                source: self.source.clone(),
                nat: self.nat,
            })
        });
    }

    /// Follows each response of ours. After 491 the peer asks again, and our own request should
    /// reach it meanwhile.
    pub fn conclude_target_refresh(&mut self, request: ServerId, status: Status) {
        let former =
            self.former_target.take_if(|former| former.request == request && status.is_final());
        let Some(former) =
            former.filter(|_| status.is_failure() && status != Status::REQUEST_PENDING)
        else {
            return;
        };
        // A REGISTER may have moved the flow meanwhile, and that stands.
        if former.target != self.dialog.remote_target {
            self.dialog.remote_target = former.target;
            self.flow = former.flow;
            self.keeps_flow = former.keeps_flow;
            self.source = former.source;
            self.nat = former.nat;
        }
    }
}
