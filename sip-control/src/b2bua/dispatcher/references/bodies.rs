//! Bodies that name another dialog. All else in them stays byte for byte.

use std::borrow::Cow;

use bytes::Bytes;
use quick_xml::{
    Reader,
    escape::unescape,
    events::{BytesStart, Event},
};

use crate::{
    b2bua::procedures::transfer::PROGRESS_TYPE,
    dialog::DialogId,
    message::{HeaderName, Headers, Message, Response},
    syntax::{NameAddr, Uri},
};

/// The state of a user's dialogs (RFC 4235), and the list of those to invite to a conference (RFC
/// 5366).
const XML_TYPES: [&str; 2] = ["application/dialog-info+xml", "application/resource-lists+xml"];

/// What the names of dialogs become on the other leg. `None` leaves a name as it is.
pub trait DialogNames {
    /// For the dialog of a response that a transferee quotes.
    fn map_quoted(&self, id: &DialogId) -> Option<DialogId>;
    /// For a dialog in the state of a user's dialogs.
    fn map_listed(&self, id: &DialogId) -> Option<DialogId>;
    /// For a URI that holds the headers of the request that is to be sent to it.
    fn map_uri(&self, uri: &Uri) -> Option<Uri>;
}

/// The new value of an XML attribute.
struct Change {
    name: &'static str,
    value: String,
}

/// A tag may hold control characters, which XML has no way to write.
fn is_unwritable(c: char) -> bool {
    matches!(c, '\0'..'\t' | '\u{b}' | '\u{c}' | '\u{e}'..' ' | '\u{fffe}' | '\u{ffff}')
}

fn attribute(element: &BytesStart<'_>, name: &str) -> Option<String> {
    unescape(&element.try_get_attribute(name).ok()??.value).ok().map(Cow::into_owned)
}

fn changed(element: &BytesStart<'_>, changes: &[Change]) -> Option<BytesStart<'static>> {
    let mut mapped = element.to_owned();
    mapped.clear_attributes();
    for attribute in element.attributes() {
        let attribute = attribute.ok()?;
        let name = attribute.key.as_ref();
        let old = unescape(&attribute.value).ok()?;
        let change = changes.iter().find(|change| change.name == name);
        let value = change.map_or(&*old, |change| &change.value).replace(is_unwritable, "\u{fffd}");
        mapped.push_attribute((name, value.as_str()));
    }
    Some(mapped)
}

/// `body` with its dialogs mapped, if it is of a kind that names any and one has changed.
pub fn map(names: &impl DialogNames, headers: &Headers, body: &[u8]) -> Option<Bytes> {
    if headers.has_content_type(PROGRESS_TYPE) {
        map_fragment(names, body)
    } else if XML_TYPES.iter().any(|kind| headers.has_content_type(kind)) {
        map_xml(names, body)
    } else {
        None
    }
}

/// A transferee may quote the whole response that it got from the target.
fn map_fragment(names: &impl DialogNames, body: &[u8]) -> Option<Bytes> {
    use HeaderName::{CSeq, CallId, Contact, ContentType, From, RecordRoute, To, Via};
    let Ok(Message::Response(mut quoted)) = Message::parse([body, b"\r\n\r\n"].concat().into())
    else {
        return None;
    };
    let headers = &mut quoted.headers;
    let to: NameAddr = headers.first(To)?;
    let from: NameAddr = headers.first(From)?;
    let id = names.map_quoted(&DialogId {
        call_id: headers.get(CallId)?.to_owned(),
        local_tag: to.tag()?.to_owned(),
        remote_tag: from.tag()?.to_owned(),
    })?;
    headers.set(CallId, &id.call_id);
    headers.set(To, to.with_param("tag", &id.local_tag));
    headers.set(From, from.with_param("tag", &id.remote_tag));
    // These tell only of the transferee's own leg, and so does a description.
    for name in [Via, CSeq, Contact, RecordRoute, ContentType] {
        headers.remove(name);
    }
    Some(Response { body: Bytes::new(), ..quoted }.to_bytes())
}

fn map_xml(names: &impl DialogNames, body: &[u8]) -> Option<Bytes> {
    let mut reader = Reader::from_reader(body);
    let mut mapped = Vec::new();
    let mut copied = 0;
    loop {
        let start = usize::try_from(reader.buffer_position()).ok()?;
        let (element, close) = match reader.read_event().ok()? {
            Event::Start(element) => (element, ">"),
            Event::Empty(element) => (element, "/>"),
            Event::Eof => break,
            _ => continue,
        };
        let changes = map_dialog(names, &element).or_else(|| map_entry(names, &element));
        if let Some(element) = changes.and_then(|changes| changed(&element, &changes)) {
            mapped.extend_from_slice(body.get(copied..start)?);
            mapped.extend_from_slice(format!("<{}{close}", &*element).as_bytes());
            copied = usize::try_from(reader.buffer_position()).ok()?;
        }
    }
    (copied > 0).then(|| [&mapped, body.get(copied..).unwrap_or_default()].concat().into())
}

fn map_entry(names: &impl DialogNames, element: &BytesStart<'_>) -> Option<Vec<Change>> {
    let uri = names.map_uri(&attribute(element, "uri")?.parse().ok()?)?;
    Some(vec![Change { name: "uri", value: uri.to_string() }])
}

/// The sender's remote tag is ours.
fn map_dialog(names: &impl DialogNames, element: &BytesStart<'_>) -> Option<Vec<Change>> {
    let id = names.map_listed(&DialogId {
        call_id: attribute(element, "call-id")?,
        local_tag: attribute(element, "remote-tag")?,
        remote_tag: attribute(element, "local-tag")?,
    })?;
    Some(vec![
        Change { name: "call-id", value: id.call_id },
        Change { name: "remote-tag", value: id.local_tag },
        Change { name: "local-tag", value: id.remote_tag },
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_tag_leaves_the_xml_well_formed() {
        let element = BytesStart::new("dialog").with_attributes([("local-tag", "a")]);
        let mapped = changed(
            &element,
            &[Change { name: "local-tag", value: "\"<\u{1}\u{ffff}".to_owned() }],
        )
        .unwrap();
        assert_eq!(&*mapped, "dialog local-tag=\"&quot;&lt;\u{fffd}\u{fffd}\"");
    }
}
