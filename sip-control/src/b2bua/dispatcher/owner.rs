//! Who takes the events of a transaction.

use crate::b2bua::types::CallKey;

/// The owner of one of the B2BUA's transactions.
#[derive(Clone, Copy, Debug)]
pub enum Owner {
    Call(CallKey),
    /// The program around the B2BUA.
    Program,
    /// Its outcome does not matter.
    Nobody,
}
