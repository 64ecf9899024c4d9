//! Peers and users choose names and Call-IDs, and must not steer a terminal or forge a log line
//! with them.

use std::fmt::{self, Write};

use tracing_subscriber::{
    field::RecordFields,
    fmt::{
        FormatFields,
        format::{DefaultFields, Writer},
    },
};

/// Control characters, Unicode's own line ends, and the marks that reorder the text around them.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Passes text on with its unsafe characters escaped.
struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        while let Some((at, c)) = text.char_indices().find(|(_, c)| is_unsafe(*c)) {
            write!(self.0, "{}{}", &text[..at], c.escape_default())?;
            text = &text[at + c.len_utf8()..];
        }
        self.0.write_str(text)
    }
}

/// The text on one line.
pub fn printable(text: &str) -> String {
    let mut escaping = Escaping(String::new());
    escaping.write_str(text).expect("a string takes any text");
    escaping.0
}

/// The same JSON value. JSON itself lets some control characters stand as they are.
pub fn printable_json(value: &serde_json::Value) -> String {
    let mut json = String::new();
    for c in value.to_string().chars() {
        if is_unsafe(c) {
            write!(json, "\\u{:04x}", u32::from(c)).expect("a string takes any text");
        } else {
            json.push(c);
        }
    }
    json
}

/// Writes the message and the fields of a log line, so that the line stays one.
pub struct PrintableFields;

impl<'w> FormatFields<'w> for PrintableFields {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'w>, fields: R) -> fmt::Result {
        DefaultFields::new().format_fields(Writer::new(&mut Escaping(writer)), fields)
    }
}
