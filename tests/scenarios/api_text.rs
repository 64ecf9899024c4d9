//! What users and peers wrote stays text, in logs, tables, XML, SIP and URLs.

use anyhow::Result;
use serde_json::{Value, json};
use testbed::{Home, Namespace};
use translator_user::Attach;

use crate::{
    Basic, share_machine,
    support::{
        expect_error,
        http::{AGENT, CONTEXT, body, get, request, status},
    },
    trim, world,
};

/// A line end, a terminal's escape in both forms, a reversal of the text's direction, and what XML
/// forbids.
const CONTROL_CHARACTERS: &str = "a\nb\r\u{1b}[2J\u{9b}2J\u{202e}\u{0}\u{ffff}";

fn assert_harmless(text: &str) {
    assert!(
        !text.contains(['\r', '\u{1b}', '\u{9b}', '\u{202e}', '\0']) && !text.contains("\nb"),
        "{text:?}"
    );
}

#[test]
fn a_log_line_stays_one_line() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = world.host()?;
    let mut translator = world.translator(&host, "--ng 127.0.0.1:2224 --log debug")?;
    let flag = format!("transcode-{CONTROL_CHARACTERS}");
    let offer =
        format!("1 d7:command5:offer7:call-id1:c8:from-tag1:f5:flagsl{}:{flag}ee", flag.len());
    host.namespace.udp(([127, 0, 0, 1], 0))?.send_to(offer.as_bytes(), "127.0.0.1:2224")?;
    translator.wait_for_output("is not supported")?;
    assert_harmless(&translator.output());
    Ok(())
}

#[test]
fn ctl_prints_a_label_as_text_and_as_the_same_json() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let home = world.home(world.host()?, "", "")?;
    let host = &home.host.namespace;
    let new = json!({
        "protocol": "udp", "a": "192.0.2.1:4000", "b": "192.0.2.2:4000",
        "label": CONTROL_CHARACTERS,
    });
    assert_eq!(
        status(&request(host, Home::API.port(), "POST /v1/bindings", "", &new.to_string())?),
        "200"
    );
    for format in ["", "--json"] {
        assert_harmless(&host.run(&format!(
            "{} ctl --api {} bindings {format}",
            trim().display(),
            Home::API
        ))?);
    }
    assert_eq!(home.ctl::<Value>("bindings")?["bindings"][0]["label"], CONTROL_CHARACTERS);
    Ok(())
}

#[test]
fn xml_holds_only_what_xml_allows_and_every_refusal_is_json() -> Result<()> {
    let _machine = share_machine();
    let host = Namespace::new()?;
    let _server = world(Attach::Tc)?.daemon(&host, "context")?;
    let name = "<\u{ffff}\u{fffe}]]>";
    let features =
        json!({"type": name, "codecs": [name], "links": [{"interface": name, "network": name}]});
    let user = "/v1/users/%EF%BF%BF";
    let stored = request(
        &host,
        CONTEXT,
        &format!("PUT {user}/devices/%EF%BF%BE"),
        "",
        &features.to_string(),
    )?;
    assert_eq!(status(&stored), "200");
    for page in ["", "/devices/%EF%BF%BE"] {
        let response = request(
            &host,
            CONTEXT,
            &format!("GET {user}{page}"),
            "Accept: application/xml\r\n",
            "",
        )?;
        let document = body(&response);
        assert!(
            document.contains("&lt;\u{fffd}") && !document.contains(['\u{ffff}', '\u{fffe}']),
            "{document}"
        );
    }
    for path in ["/v1/users/alice/devices/%1B%0A%1B", "/v1/tokens?%1B=1"] {
        let response = get(&host, CONTEXT, path)?;
        assert!(serde_json::from_str::<Value>(body(&response))?["error"].is_string(), "{response}");
    }
    Ok(())
}

#[test]
fn the_agent_refuses_text_that_would_change_a_sip_header_or_a_url() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Tc)?;
    let host = &setup.alice.namespace;
    let dialog = |call_id: &str, tag: &str| {
        let dialog = json!({"call_id": call_id, "local_tag": tag, "remote_tag": "r"});
        json!({"dialog": dialog})
    };
    for (path, content, cause) in [
        ("pull", dialog("c;early-only", "l"), "call_id cannot hold ';'"),
        ("pull", dialog("c", "l,other"), "local_tag cannot hold ','"),
        ("pull", dialog(CONTROL_CHARACTERS, "l"), "call_id cannot hold"),
        ("push", json!({"to": "x".repeat(60_000)}), "up to 4096 bytes"),
        (
            "sessions",
            json!({"uri": "sip:\u{9b}@example.org", "service": {"protocol": "udp"}}),
            "uri cannot hold",
        ),
    ] {
        let headers = "Content-Type: application/json\r\n";
        let response =
            request(host, AGENT, &format!("POST /v1/{path}"), headers, &content.to_string())?;
        assert!(status(&response) == "400" && response.contains(cause), "{response}");
    }
    let server = "as --sip 127.0.0.1:5070 --translator 127.0.0.1:8462 --api 127.0.0.1:8461";
    expect_error(
        setup.world.daemon(host, &format!("{server} --context http://127.0.0.1:84630")),
        "write a URL",
    );
    Ok(())
}
