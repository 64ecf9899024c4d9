//! Messages as a log may show them.

/// A digest answer lets its reader try passwords, and the rest are keys.
const SECRET: [&str; 6] =
    ["authorization", "proxy-authorization", "a=crypto:", "a=key-mgmt:", "a=ice-pwd:", "k="];

pub fn without_secrets(message: &[u8]) -> String {
    let mut shown = String::new();
    let mut is_hiding = false;
    for line in String::from_utf8_lossy(message).split_inclusive('\n') {
        let starts = |name: &&str| {
            line.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
        };
        if let Some(name) = SECRET.into_iter().find(starts) {
            shown.extend([&line[..name.len()], " [hidden]\r\n"]);
            is_hiding = true;
        } else if !(is_hiding && line.starts_with([' ', '\t'])) {
            shown += line;
            is_hiding = false;
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    #[test]
    fn digest_answers_and_keys_are_hidden_even_when_folded() {
        let message = b"To: a\r\nAUTHORIZATION : Digest\r\n response=1\r\nVia: b\r\n c\r\n\r\n\
                        a=crypto:1 inline:2\r\n";
        let expected =
            "To: a\r\nAUTHORIZATION [hidden]\r\nVia: b\r\n c\r\n\r\na=crypto: [hidden]\r\n";
        assert_eq!(super::without_secrets(message), expected);
    }
}
