//! Released names that have been replaced.

use crate::auth::AccessControl;

impl AccessControl {
    /// Also admits other tokens. The limits on connections are in all and for one source.
    #[deprecated(note = "use `with_scoped_tokens` and `with_connection_limits`")]
    pub fn with_guests(
        self,
        is_guest: impl Fn(&str) -> bool + Send + Sync + 'static,
        max_connections: [usize; 2],
    ) -> Self {
        let [total, per_source] = max_connections;
        self.with_scoped_tokens(is_guest).with_connection_limits(total, per_source)
    }
}
