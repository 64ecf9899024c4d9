//! Any resource as XML: an element for each field of its JSON, repeated for a list.

use axum::{
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::refusal::{Outcome, Refusal};

pub const TYPE: &str = "application/xml";

pub fn respond(document: String) -> Response {
    ([(CONTENT_TYPE, TYPE)], document).into_response()
}

pub fn read<T: DeserializeOwned>(text: &str) -> Outcome<T> {
    quick_xml::de::from_str(text).map_err(Refusal::bad_request)
}

/// XML has no way to write most control characters.
pub fn writable(text: &str) -> String {
    text.replace(
        |c: char| {
            c.is_control() && !c.is_ascii_whitespace()
                || matches!(c, '\u{c}' | '\u{fffe}' | '\u{ffff}')
        },
        "\u{fffd}",
    )
}

fn element(name: &str, value: &Value) -> String {
    let content = match value {
        Value::Null => return String::new(),
        Value::Array(items) => return items.iter().map(|item| element(name, item)).collect(),
        Value::Object(fields) => fields.iter().map(|(name, field)| element(name, field)).collect(),
        Value::String(text) => {
            quick_xml::escape::escape(writable(text)).replace('\n', "&#10;").replace('\r', "&#13;")
        }
        other => other.to_string(),
    };
    format!("<{name}>{content}</{name}>")
}

/// On one line. The entries of a list at the top are `item`s.
pub fn write(value: &impl Serialize) -> String {
    // By way of text, so that a float keeps its short form.
    match serde_json::to_string(value)
        .and_then(|text| serde_json::from_str(&text))
        .unwrap_or_default()
    {
        list @ Value::Array(_) => format!("<context>{}</context>", element("item", &list)),
        value => element("context", &value),
    }
}
