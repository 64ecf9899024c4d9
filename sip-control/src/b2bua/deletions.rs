//! The bindings that a call has given up. They are stored with it until the translator has freed
//! them.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{
    MediaRequest, MediaTicket,
    call::{Call, Context},
};
use crate::media::{BindingId, MediaCommand, Traffic};

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Deletion {
    translator: Option<SocketAddr>,
    id: BindingId,
}

/// Oldest first, as each translator replies.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Deletions(Vec<Deletion>);

impl Deletions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Call {
    pub fn delete_binding(
        &mut self,
        cx: &mut Context<'_>,
        translator: Option<SocketAddr>,
        id: BindingId,
    ) {
        let deletion = Deletion { translator, id };
        self.history.expect_traffic();
        self.deletions.0.push(deletion);
        self.saving.hurry();
        self.ask_to_delete(cx, deletion);
    }

    /// After a restart, which may have come before the command left or before its reply was stored.
    pub fn repeat_deletions(&self, cx: &mut Context<'_>) {
        self.deletions.0.iter().for_each(|deletion| self.ask_to_delete(cx, *deletion));
    }

    pub fn note_deletion(&mut self, translator: Option<SocketAddr>, traffic: Option<[Traffic; 2]>) {
        if let Some(at) =
            self.deletions.0.iter().position(|deletion| deletion.translator == translator)
        {
            self.deletions.0.remove(at);
        }
        self.history.add_traffic(traffic);
    }

    fn ask_to_delete(&self, cx: &mut Context<'_>, Deletion { translator, id }: Deletion) {
        let ticket = MediaTicket { call: self.key, line: 0, translator };
        cx.media_commands.push_back(MediaRequest::new(ticket, MediaCommand::Delete { id }));
    }
}
