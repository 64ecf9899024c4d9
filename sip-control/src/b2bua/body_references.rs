//! Bodies that name another dialog. All else in them stays byte for byte.

use std::borrow::Cow;

use bytes::Bytes;
use quick_xml::{
    Reader,
    escape::unescape,
    events::{BytesStart, Event},
};

use super::{B2bua, PROGRESS_TYPE, references::Crossing};
use crate::{
    dialog::DialogId,
    message::{HeaderName, Headers, Message, Response},
    syntax::NameAddr,
};

/// The state of a user's dialogs (RFC 4235), and the list of those to invite to a conference (RFC
/// 5366).
const XML_TYPES: [&str; 2] = ["application/dialog-info+xml", "application/resource-lists+xml"];

/// The new value of an XML attribute.
struct Change {
    name: &'static str,
    value: String,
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
        // A tag may hold control characters, which XML has no way to write.
        let is_unwritable = |c| matches!(c, '\0'..'\t' | '\u{b}' | '\u{c}' | '\u{e}'..' ' | '\u{fffe}' | '\u{ffff}');
        let value = change.map_or(&*old, |change| &change.value).replace(is_unwritable, "\u{fffd}");
        mapped.push_attribute((name, value.as_str()));
    }
    Some(mapped)
}

impl B2bua {
    pub(super) fn map_body(
        &self,
        headers: &Headers,
        body: &[u8],
        crossing: &Crossing<'_>,
    ) -> Option<Bytes> {
        if headers.has_content_type(PROGRESS_TYPE) {
            return self.map_fragment(body, crossing);
        }
        XML_TYPES
            .iter()
            .any(|kind| headers.has_content_type(kind))
            .then(|| self.map_xml(body, crossing))?
    }

    /// A transferee may quote the whole response that it got from the target.
    fn map_fragment(&self, body: &[u8], crossing: &Crossing<'_>) -> Option<Bytes> {
        let Ok(Message::Response(mut quoted)) = Message::parse([body, b"\r\n\r\n"].concat().into())
        else {
            return None;
        };
        let headers = &mut quoted.headers;
        let (to, from): (NameAddr, NameAddr) =
            (headers.first(HeaderName::To)?, headers.first(HeaderName::From)?);
        let call_id = headers.get(HeaderName::CallId)?.to_owned();
        let id = DialogId {
            call_id,
            local_tag: to.tag()?.to_owned(),
            remote_tag: from.tag()?.to_owned(),
        };
        let id = self.leg_of_sender(&id, crossing)?.other().peers_view()?;
        headers.set(HeaderName::CallId, &id.call_id);
        headers.set(HeaderName::To, to.with_param("tag", &id.local_tag));
        headers.set(HeaderName::From, from.with_param("tag", &id.remote_tag));
        // These tell only of the transferee's own leg, and so does a description.
        use HeaderName::{CSeq, Contact, ContentType, RecordRoute, Via};
        [Via, CSeq, Contact, RecordRoute, ContentType]
            .into_iter()
            .for_each(|name| headers.remove(name));
        Some(Response { body: Bytes::new(), ..quoted }.to_bytes())
    }

    fn map_xml(&self, body: &[u8], crossing: &Crossing<'_>) -> Option<Bytes> {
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
            let changes =
                self.map_dialog(&element, crossing).or_else(|| self.map_entry(&element, crossing));
            if let Some(element) = changes.and_then(|changes| changed(&element, &changes)) {
                mapped.extend_from_slice(body.get(copied..start)?);
                mapped.extend_from_slice(format!("<{}{close}", &*element).as_bytes());
                copied = usize::try_from(reader.buffer_position()).ok()?;
            }
        }
        (copied > 0).then(|| [&mapped, body.get(copied..).unwrap_or_default()].concat().into())
    }

    fn map_entry(&self, element: &BytesStart<'_>, crossing: &Crossing<'_>) -> Option<Vec<Change>> {
        let uri = self.map_uri(&attribute(element, "uri")?.parse().ok()?, crossing)?;
        Some(vec![Change { name: "uri", value: uri.to_string() }])
    }

    /// The sender's remote tag is ours.
    fn map_dialog(&self, element: &BytesStart<'_>, crossing: &Crossing<'_>) -> Option<Vec<Change>> {
        let names = ["call-id", "remote-tag", "local-tag"];
        let [call_id, local_tag, remote_tag] = names.map(|name| attribute(element, name));
        let id = DialogId { call_id: call_id?, local_tag: local_tag?, remote_tag: remote_tag? };
        let named = self.leg_of_sender(&id, crossing)?;
        // What a PBX tells a third party comes back to that PBX, which knows only its own names.
        let is_for_far_end = named.call.leg(named.side.other()).flow.peer == *crossing.receiver;
        if named.call.leg(named.side).subscriber.is_none()
            && !named.call.is_on_device()
            && !is_for_far_end
        {
            return None;
        }
        let id = named.other().peers_view()?;
        let values = [id.call_id, id.local_tag, id.remote_tag];
        Some(names.into_iter().zip(values).map(|(name, value)| Change { name, value }).collect())
    }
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
