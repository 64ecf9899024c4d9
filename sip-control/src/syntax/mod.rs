//! The values inside SIP headers.

mod lexical;
mod name_addr;
mod params;
pub(crate) mod transport;
mod uri;
mod via;

pub(crate) use lexical::{is_token, number, split_params, split_unquoted, trim};
pub use lexical::{quote, unquote};
pub use name_addr::NameAddr;
pub use params::Params;
pub(crate) use trim_core::serde_as_text;
pub use trim_core::{SyntaxError, address::Host};
pub(crate) use uri::unescape;
pub use uri::{Identity, Uri};
pub use via::Via;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_string_has_control_characters_only_after_a_backslash() {
        assert_eq!(quote("a\"\\\0\x1b\t\r\né"), "\"a\\\"\\\\\\\0\\\x1b\t  é\"");
        assert_eq!(unquote(&quote("a\"\\\0\x1b")), "a\"\\\0\x1b");
    }
}
