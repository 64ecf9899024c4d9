//! Requests that would cost the context server much, or do what their sender may not.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::Result;
use context_server::model::{Issued, UserContext, Verdict};
use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use testbed::{Namespace, Process, wait_until};

use crate::{
    share_machine,
    support::{
        deployment::TOKEN,
        http::{self, CONTEXT, body, connect, rest, status},
    },
    trim,
};

const XML: &str = "Content-Type: application/xml\r\n";

struct Server {
    host: Namespace,
    process: Process,
}

impl Server {
    fn start(flags: &str) -> Result<Self> {
        let host = Namespace::new()?;
        let mut command = host.command(trim());
        command.arg("context").args(flags.split_whitespace());
        Ok(Self { process: Process::daemon(command)?, host })
    }

    fn request(&self, head: &str, headers: &str, content: &str) -> Result<String> {
        http::request(
            &self.host,
            CONTEXT,
            head,
            &format!("Authorization: Bearer {TOKEN}\r\n{headers}"),
            content,
        )
    }

    fn ask<T: DeserializeOwned>(&self, head: &str, content: Value) -> Result<T> {
        let response = self.request(head, "", &content.to_string())?;
        assert_eq!(status(&response), "200", "{head}: {response}");
        Ok(serde_json::from_str(body(&response))?)
    }

    /// Returns when the server waits for the body.
    fn send_head(&self, head: &str, token: &str, length: usize) -> Result<TcpStream> {
        let headers = format!(
            "Authorization: Bearer {token}\r\nContent-Length: {length}\r\nExpect: 100-continue"
        );
        self.begin(&format!("{head} HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n"))
    }

    /// Returns when the server has answered the head.
    fn begin(&self, head: &str) -> Result<TcpStream> {
        let mut stream = connect(&self.host, CONTEXT)?;
        stream.write_all(head.as_bytes())?;
        assert!(stream.read(&mut [0; 1024])? > 0);
        Ok(stream)
    }
}

fn long_names(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{number:0256}")).collect()
}

fn report(news: &[String]) -> String {
    format!(r#"{{"source":1,"is_first":true,"news":[{}]}}"#, news.join(","))
}

fn document(terminals: &str) -> String {
    let user = "<UserIdentifier><Name>alice</Name></UserIdentifier>";
    format!("<ContextStatusInformation>{user}{terminals}</ContextStatusInformation>")
}

#[test]
fn requests_that_would_swell_in_memory_are_refused_before_they_do() -> Result<()> {
    let _machine = share_machine();
    let server = Server::start("")?;
    let link = |name: &String| json!({"interface": name, "network": name, "type": name});
    let links: Vec<_> = long_names(64).iter().map(link).collect();
    let features = json!({"codecs": long_names(64), "links": links});
    server.ask::<Value>("PUT /v1/users/alice/devices/a", features)?;
    let terminal = r#"<TerminalInformation terminalInformationId="a""#;
    let network = "<NetworkInformation><NetworkName>n</NetworkName></NetworkInformation>";
    let attributes: String = (0..25_000).map(|number| format!(" a{number}=''")).collect();
    let ended = r#"{"user":"bob","ended":"call"}"#.to_owned();
    let with_junk =
        format!(r#"{{"user":"bob","ended":"call","junk":[{}0]}}"#, "0,".repeat(3_500_000));
    let import = "PUT /v1/users/alice";
    let detect = "POST /v1/detections";
    let before = server.process.peak_memory()?;
    for (head, headers, content, expected) in [
        (import, XML, document(&format!("{terminal}/>").repeat(5400)), "at most 64 devices"),
        (
            import,
            XML,
            document(&format!("{terminal}>{}</TerminalInformation>", network.repeat(3000))),
            "at most 64 links",
        ),
        (import, XML, document(&("<a>".repeat(30_000) + &"</a>".repeat(30_000))), " 200 "),
        (import, XML, document(&format!("{terminal}{attributes}/>")), " 200 "),
        (detect, "", report(&vec![ended.clone(); 1_000_000]), " 413 "),
        (detect, "", report(&vec![ended.clone(); 60_001]), "at most 60000 detections"),
        (detect, "", report(&[with_junk]), " 200 "),
        (detect, XML, " ".repeat(300_000), " 413 "),
    ] {
        let response = server.request(head, headers, &content)?;
        let growth = server.process.peak_memory()? - before;
        println!("{head} with {} bytes: {growth}", content.len());
        assert!(
            response.contains(expected) && growth < 60 << 20,
            "{growth} bytes for {expected}: {response:.300}"
        );
    }
    Ok(())
}

#[test]
fn a_long_report_is_taken_whole_or_not_at_all_and_verdicts_stay_few() -> Result<()> {
    let _machine = share_machine();
    let server = Server::start("")?;
    server.ask::<Value>("PUT /v1/users/alice/presence", json!({"near": long_names(64)}))?;
    let text = "x".repeat(4096);
    let session = |id: String| {
        let session = json!({
            "id": id, "dialog": {"call_id": text, "local_tag": "l", "remote_tag": "r"},
            "user_uri": "", "peer_uri": "",
            "codecs": [], "has_video": false, "is_encrypted": false, "kbit": 1, "sdp": "",
        });
        json!({"user": "alice", "session": session}).to_string()
    };
    let mut news: Vec<String> = long_names(64).into_iter().map(session).collect();
    news.push(r#"{"user":"alice"}"#.to_owned());
    for (count, expected, sessions) in [(65, "400", 0), (64, "200", 64)] {
        assert_eq!(
            status(&server.request("POST /v1/detections", "", &report(&news[..count]))?),
            expected
        );
        assert_eq!(
            server.ask::<UserContext>("GET /v1/users/alice", Value::Null)?.sessions.len(),
            sessions
        );
    }
    assert_eq!(server.ask::<Vec<Verdict>>("GET /v1/users/alice/targets", Value::Null)?.len(), 512);
    Ok(())
}

#[test]
fn a_token_that_is_revoked_while_its_body_arrives_writes_nothing() -> Result<()> {
    let _machine = share_machine();
    let token = tempfile::NamedTempFile::new()?;
    fs::write(&token, TOKEN)?;
    let server = Server::start(&format!("--token-file {}", token.path().display()))?;
    let registered =
        r#"{"user":"alice","registrations":[{"device":"tv","until":"2100-01-01T00:00:00Z"}]}"#;
    for (grant, head, content) in [
        (json!({"user": "alice"}), "PUT /v1/users/alice/presence", r#"{"near":["tv"]}"#.to_owned()),
        (json!({}), "POST /v1/detections", report(&[registered.to_owned()])),
    ] {
        let Issued { id, token, .. } = server.ask("POST /v1/tokens", grant)?;
        let mut stream = server.send_head(head, &token.unwrap(), content.len())?;
        server.ask::<Value>(&format!("DELETE /v1/tokens/{id}"), Value::Null)?;
        stream.write_all(content.as_bytes())?;
        assert_eq!(status(&rest(stream)?), "401");
        assert!(server.ask::<UserContext>("GET /v1/users/alice", Value::Null)?.devices.is_empty());
    }
    let mut stream = server.send_head("POST /v1/tokens", TOKEN, 2)?;
    fs::write(&token, "another-token-for-the-operator")?;
    server.process.signal(Signal::SIGHUP)?;
    wait_until(
        "the new token",
        || Ok(status(&server.request("GET /v1/tokens", "", "")?) != "200"),
    )?;
    stream.write_all(b"{}")?;
    assert_eq!(status(&rest(stream)?), "401");
    Ok(())
}

#[test]
fn no_web_page_can_end_a_devices_subscription() -> Result<()> {
    let _machine = share_machine();
    let server = Server::start("")?;
    let path = "/v1/users/alice/devices/tv/triggers";
    let _subscription = server.begin(&format!("GET {path} HTTP/1.1\r\n\r\n"))?;
    for (method, header, expected) in [
        ("GET", "Sec-Fetch-Site: cross-site\r\nSec-Fetch-Dest: image", "403"),
        ("GET", "Sec-Fetch-Site: same-site", "403"),
        ("GET", "Referer: http://example.org/", "403"),
        (
            "GET",
            "Host: 0.0.0.0:8463\r\nUser-Agent: Mozilla/5.0 Gecko/20100101 Firefox/128.0",
            "403",
        ),
        ("HEAD", "User-Agent: curl", "200"),
    ] {
        let mut stream = connect(&server.host, CONTEXT)?;
        stream.write_all(format!("{method} {path} HTTP/1.0\r\n{header}\r\n\r\n").as_bytes())?;
        let mut start = [0; 12];
        stream.read_exact(&mut start)?;
        assert_eq!(status(str::from_utf8(&start)?), expected, "{header}");
        assert_eq!(
            http::metric(&server.host, CONTEXT, "trim_context_subscriptions")?,
            1,
            "{header}"
        );
    }
    let typed = "Sec-Fetch-Site: none\r\nUser-Agent: Mozilla/5.0 Gecko/20100101 Firefox/128.0\r\n";
    assert_eq!(status(&server.request("GET /v1/users/alice", typed, "")?), "200");
    Ok(())
}
