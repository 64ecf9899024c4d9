//! The forms of the API's texts, as regular expressions for its description.

pub const SESSION_ID: &str = "^[0-9a-fA-F]{1,16}$";
/// The unspecified, multicast, broadcast and link-local addresses of both families.
pub const NO_PEER: &str = concat!(
    r"^(\[::[fF]{4}:)?(0\.0\.0\.0|22[4-9]\.|23[0-9]\.|255\.255\.255\.255|169\.254\.)",
    r"|^\[([0:]+\]|[fF][fF][0-9a-fA-F]{2}:|[fF][eE][89abAB][0-9a-fA-F]:)",
);

const OCTET: &str = "(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";
const PORT: &str =
    "(6553[0-5]|655[0-2][0-9]|65[0-4][0-9]{2}|6[0-4][0-9]{3}|[1-5][0-9]{4}|[0-9]{1,4})";
const GROUP: &str = "[0-9a-fA-F]{1,4}";

/// Up to so many groups, with colons between them.
fn groups(most: usize) -> String {
    most.checked_sub(1)
        .map_or(String::new(), |further| format!("({GROUP}(:{GROUP}){{0,{further}}})?"))
}

fn address_and_port() -> String {
    let ipv4 = format!(r"{OCTET}(\.{OCTET}){{3}}");
    let shortened: Vec<String> =
        (0..=7).map(|before| format!("{}::{}", groups(before), groups(7 - before))).collect();
    let ipv6 = format!("{GROUP}(:{GROUP}){{7}}|{}|::([fF]{{4}}:)?{ipv4}", shortened.join("|"));
    format!(r"({ipv4}|\[({ipv6})\]):{PORT}")
}

pub fn socket_address() -> String {
    format!("^{}$", address_and_port())
}

/// A translator and one of its bindings.
pub fn binding_cursor() -> String {
    format!("^{}/[0-9]{{1,19}}$", address_and_port())
}
