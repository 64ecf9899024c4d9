//! An AS that is killed just after it has told a peer something.

use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use testbed::{
    control::Control,
    phone::{audio, description},
    wait_until,
};

use crate::{
    share_machine,
    support::site::{Site, wait_for_records},
};

/// A phone that says only what the test tells it to, and repeats nothing.
struct ScriptedPhone(UdpSocket);

impl ScriptedPhone {
    fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("it is bound")
    }

    /// The next message that starts so. Repeats of earlier ones are passed over.
    fn expect(&self, start: &str) -> Result<String> {
        let mut buffer = [0; 4096];
        loop {
            let length = self.0.recv(&mut buffer).with_context(|| format!("no {start:?} came"))?;
            if buffer.starts_with(start.as_bytes()) {
                return Ok(String::from_utf8_lossy(&buffer[..length]).into_owned());
            }
        }
    }

    fn send(&self, to: SocketAddr, head: &str, has_description: bool) -> Result<()> {
        let sdp = description(self.address().ip(), &[audio(self.address().port() + 1000)])?;
        let body = if has_description { str::from_utf8(sdp.bytes())? } else { "" };
        let kind = if has_description { "Content-Type: application/sdp\r\n" } else { "" };
        let text = format!(
            "{head}Contact: <sip:{}>\r\n{kind}Content-Length: {}\r\n\r\n{body}",
            self.address(),
            body.len()
        );
        Ok(self.0.send_to(text.as_bytes(), to).map(drop)?)
    }

    fn request(
        &self,
        to: SocketAddr,
        method: &str,
        cseq: u32,
        target: SocketAddr,
        to_header: &str,
    ) -> Result<()> {
        let head = format!(
            "{method} sip:{target} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{method}\r\nFrom: \
             <sip:carol@example.net>;tag=1\r\n{to_header}\r\nCall-ID: call\r\nCSeq: {cseq} \
             {method}\r\n",
            self.address()
        );
        self.send(to, &head, method == "INVITE")
    }

    fn respond(&self, to: SocketAddr, request: &str, status: &str) -> Result<()> {
        let [via, from, call_id, cseq] =
            ["Via", "From", "Call-ID", "CSeq"].map(|name| header(request, name));
        let callee = header(request, "To").split(";tag=").next().unwrap_or_default();
        let head = format!(
            "SIP/2.0 {status}\r\n{via}\r\n{from}\r\n{callee};tag=2\r\n{call_id}\r\n{cseq}\r\n"
        );
        self.send(to, &head, status == "200 OK" && request.starts_with("INVITE"))
    }
}

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find(|line| line.split(':').next() == Some(name)).unwrap_or_default()
}

#[test]
fn a_call_has_one_true_record_if_the_as_is_killed_after_its_180_and_its_200_to_a_bye() -> Result<()>
{
    let _machine = share_machine();
    let site = Site::new()?;
    let mut server = site.server(&site.stored())?;
    let wire = |port: u16| site.far.namespace.udp((site.far.port.ipv4, port)).map(ScriptedPhone);
    let caller = wire(6000)?;
    let callee = wire(6002)?;
    let sip = server.sip;
    // A subscriber is not asked before the 200 to a BYE.
    site.register(&server, "erin", 6002, 600)?;
    let head = format!(
        "INVITE sip:erin@example.org SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1\r\nFrom: \
         <sip:carol@example.net>;tag=1\r\nTo: <sip:erin@example.org>\r\nCall-ID: call\r\nCSeq: 1 \
         INVITE\r\n",
        caller.address()
    );
    caller.send(sip, &head, true)?;
    let invite = callee.expect("INVITE")?;
    callee.respond(sip, &invite, "180 Ringing")?;
    caller.expect("SIP/2.0 180")?;
    server.process.restart()?;

    callee.respond(sip, &invite, "200 OK")?;
    let answer = caller.expect("SIP/2.0 200")?;
    caller.request(sip, "ACK", 1, sip, header(&answer, "To"))?;
    callee.expect("ACK")?;
    caller.request(sip, "BYE", 2, sip, header(&answer, "To"))?;
    while header(&caller.expect("SIP/2.0 200")?, "CSeq") != "CSeq: 2 BYE" {}
    server.process.restart()?;

    assert_eq!(site.ctl::<Vec<serde_json::Value>>(&server, "calls")?.len(), 0);
    callee.respond(sip, &callee.expect("BYE")?, "200 OK")?;
    wait_until("the binding to be freed", || {
        Ok(Control::connect(&site.host.namespace)?.stats()?.bindings == 0)
    })?;
    wait_until("the call to go", || {
        Ok(site.ctl::<app_server::api::Status>(&server, "status")?.calls == 0)
    })?;
    let records = wait_for_records(&site.path("records"), 1)?;
    let facts: Vec<_> =
        records.iter().map(|record| (&*record.reason, record.traffic_is_complete)).collect();
    assert_eq!(facts, [("the caller hung up", true)]);
    Ok(())
}
