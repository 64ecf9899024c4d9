//! The B2BUA's part in finding the servers of a name, which its transactions do.

use super::B2bua;
use crate::{
    locate::{Answer, Query},
    syntax::Uri,
    time::Time,
};

impl B2bua {
    /// From now on, a request to a name tries that name's servers in turn (RFC 3263), and
    /// [`Self::poll_query`] must be called after every input. `next_hop` is where requests are sent
    /// that do not name it.
    pub fn locate_servers(&mut self, next_hop: Option<Uri>) {
        self.transactions.locate_servers(next_hop);
    }

    /// What DNS must be asked. Each query needs one [`Self::handle_answer`].
    pub fn poll_query(&mut self) -> Option<Query> {
        self.transactions.poll_query()
    }

    /// Takes what DNS has said.
    pub fn handle_answer(&mut self, now: Time, query: Query, answer: Answer) {
        self.transactions.handle_answer(now, query, answer);
    }

    /// What DNS last said of a URI's host.
    pub fn last_answer(&self, uri: &Uri) -> Option<&Answer> {
        self.transactions.last_answer(uri)
    }
}
