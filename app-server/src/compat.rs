//! Released names that have been replaced. Each forwards to its successor.

use crate::server::Server;

impl Server {
    /// The former name of [`Self::visitor_count`].
    #[deprecated(note = "use `visitor_count`")]
    pub fn guest_count(&self) -> usize {
        self.visitor_count()
    }
}
