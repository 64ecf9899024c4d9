//! How responses are addressed and completed (RFC 3261 sections 8.2.6 and 18.2).

use crate::{
    flow::{DEFAULT_PORT, Flow, Packet, Peer},
    message::{Header, HeaderName, Headers, Method, ParseError, Response, Status},
    syntax::{Host, NameAddr, Via},
};

/// Responses go to the source port too when the sender asks for it (RFC 3581) or is behind NAT.
pub(super) fn reply_flow(via: &Via, flow: &Flow) -> Flow {
    let mut flow = flow.clone();
    let behind_nat = via.host.ip().is_some() && via.host != flow.peer.host;
    if !flow.peer.transport.is_reliable() && !via.params.has("rport") && !behind_nat {
        flow.peer.port = via.port.unwrap_or(DEFAULT_PORT);
    }
    flow
}

/// Writes into a request's top Via where it came from.
pub(super) fn note_source(via: &mut Via, headers: &mut Headers, source: &Peer) {
    let Host::Ip(address) = source.host else { return };
    if via.params.has("rport") {
        via.params.set("rport", &source.port.to_string());
    } else if via.host == source.host && !via.params.has("received") {
        return;
    }
    via.params.set("received", &address.to_string());
    headers.replace_first(HeaderName::Via, &*via);
}

pub(super) fn is_repeated_in_responses(header: &Header) -> bool {
    use HeaderName::{CSeq, CallId, From, RecordRoute, To, Via};
    matches!(header.name(), Some(Via | From | To | CallId | CSeq | RecordRoute))
}

/// Puts the request's identifying headers in front of the response's own.
pub(super) fn complete(mut response: Response, request: &Headers, tag: Option<&str>) -> Response {
    let is_register =
        request.get(HeaderName::CSeq).is_some_and(|cseq| cseq.ends_with(Method::Register.as_str()));
    let keeps_route =
        response.status > Status::TRYING && !response.status.is_failure() && !is_register;
    let repeated = request.iter().filter(|header| is_repeated_in_responses(header));
    let mut headers: Headers = repeated
        .filter(|h| keeps_route || h.name() != Some(HeaderName::RecordRoute))
        .cloned()
        .collect();
    if let Some((tag, to)) = tag.zip(request.get(HeaderName::To))
        && to.parse::<NameAddr>().is_ok_and(|to| to.tag().is_none())
    {
        headers.set(HeaderName::To, format_args!("{to};tag={tag}"));
    }
    headers.extend(response.headers.iter().cloned());
    response.headers = headers;
    response
}

/// The response to a malformed request, if its headers say where to send one.
pub(super) fn refusal(flow: &Flow, error: &ParseError, mut headers: Headers) -> Option<Packet> {
    headers.get(HeaderName::Via)?;
    let mut destination = flow.clone();
    if let Some(mut via) = headers.first(HeaderName::Via) {
        destination = reply_flow(&via, flow);
        note_source(&mut via, &mut headers, &flow.peer);
    }
    // No state is kept, so each copy of the request must get the same tag (RFC 3261 section 8.2.7).
    let refusal = complete(Response::refusal(error.status(), error), &headers, Some("refused"));
    Some(Packet { flow: destination, bytes: refusal.to_bytes() })
}
