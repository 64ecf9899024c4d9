//! What a server in a cluster has to tell the other ASs about buffering requests.

use std::{collections::VecDeque, net::IpAddr};

use sip_control::{syntax::Identity, transaction::ServerId};

/// A step of a buffering request that concerns the other ASs.
pub enum BufferingStep {
    /// A device has asked this AS, and gets its answer when the others buffer too.
    Wanted { id: ServerId, subscriber: Identity, address: IpAddr },
    /// This AS now buffers what another has asked for.
    InPlace(ServerId),
}

/// The steps that the cluster has yet to take. Outside a cluster nobody would, so none is kept.
#[derive(Default)]
pub struct ClusterSteps {
    queue: Option<VecDeque<BufferingStep>>,
}

impl ClusterSteps {
    pub fn in_cluster() -> Self {
        Self { queue: Some(VecDeque::new()) }
    }

    pub fn is_in_cluster(&self) -> bool {
        self.queue.is_some()
    }

    pub fn push(&mut self, step: BufferingStep) {
        if let Some(queue) = &mut self.queue {
            queue.push_back(step);
        }
    }

    pub fn pop(&mut self) -> Option<BufferingStep> {
        self.queue.as_mut()?.pop_front()
    }
}
