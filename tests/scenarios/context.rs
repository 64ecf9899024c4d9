//! The context server with real detectors and agents.

use anyhow::Result;
use context_server::model::{Habit, Issued, State, Trigger, UserContext, Verdict};
use serde_json::{Value, json};
use testbed::{
    MemoryFile, Namespace,
    commute::{ContextHome, play},
    softphone::Softphone,
    wait_for, wait_until,
};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        expect_error,
        http::{self, CONTEXT},
    },
    world,
};

const DOCUMENT: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<ContextStatusInformation>
  <UserIdentifier><Name>alice</Name></UserIdentifier>
  <TerminalInformation terminalInformationId="Tom &amp; Jerry's">
    <TerminalType><Name>Smartphone</Name></TerminalType>
    <VideoSession><SessionId>a;b;c</SessionId></VideoSession>
    <NetworkInformation>
      <NetworkName>Operator</NetworkName>
      <NetworkType>3G</NetworkType>
      <NetworkCondition startTime="2026-01-01T08:00:00" duration="PT5S">
        <AvailableBandwidth minimum="300" maximum="4000" average="2000"/>
        <Delay packetTwoWay="80" packetOneWay="40" delayVariation="3"/>
        <Error packetLossRate="0.01" bitErrorRate="0"/>
      </NetworkCondition>
    </NetworkInformation>
  </TerminalInformation>
</ContextStatusInformation>"#;

#[test]
fn context_alone_takes_a_call_from_the_office_to_the_living_room() -> Result<()> {
    let _machine = share_machine();
    let commute = play(world(Attach::Auto)?)?;
    assert_eq!((commute.downlink_lost, commute.far_signalling), (0, 0));
    Ok(())
}

#[test]
fn a_proposal_reaches_a_device_behind_nat_after_its_handover_and_calls_go_on_without_the_server()
-> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let flags = format!("--settle 0s --dwell 0s --state-dir {}", folder.path().display());
    let mut site = ContextHome::new(world(Attach::Auto)?, &flags)?;
    let (pc, at_pc) = site.device("pc", "--codecs PCMU,opus", |_, _| Ok(()))?;
    let (phone, at_phone) =
        site.device("phone", "--network cell0=carrier:lte", |wlan, cellular| {
            wlan.put_behind_nat().and(cellular.put_behind_nat()).map(drop)
        })?;
    pc.ctl::<Value>("context prefer --mode semi-automatic --devices phone,pc")?;
    pc.ctl::<Value>("context device radio --codecs opus")?;
    at_pc.dial(&site.carol.phone.uri, pc.proxy())?;
    site.wait_for_context("a report", |context| {
        context.sessions.iter().any(|known| known.uplink.is_some())
    })?;
    let verdicts: Vec<Verdict> = pc.ctl("context targets")?;
    let reasons: Vec<String> = verdicts.iter().map(|verdict| verdict.reasons.join("; ")).collect();
    assert!(
        reasons[0] == "the user is not near it" && reasons[1].ends_with("it lacks the codec pcmu"),
        "{reasons:?}"
    );

    site.context.kill()?;
    expect_error(pc.ctl::<Value>("context show"), "no answer from the context server");
    pc.hand_over(&pc.cellular)?;
    site.context.restart()?;
    site.wait_for_context("both agents", |context| {
        context.devices.iter().filter(|known| known.is_subscribed).count() == 2
    })?;
    phone.hand_over(&phone.cellular)?;
    phone.wlan.cut()?;
    site.set_near("pc phone")?;
    wait_until("the proposal", || Ok(phone.agent.output().contains("proposed: pull the call")))?;
    assert!(at_pc.has_call() && phone.ctl::<Vec<Verdict>>("context pullable")?[0].is_possible);
    phone.ctl::<Trigger>("context accept")?;
    at_phone.listen(50)?;
    let habits = wait_for("a habit", || Ok(pc.ctl::<Vec<Habit>>("context habits")?.pop()))?;
    assert_eq!((&*habits.device, habits.count), ("phone", 1));

    site.set_near("pc")?;
    wait_until("the proposal", || {
        Ok(phone.agent.output().contains("proposed: push the call to pc"))
    })?;
    assert_eq!(pc.ctl::<Trigger>("context reject")?.state, State::Rejected);
    expect_error(pc.ctl::<Value>("context accept"), "waits for no answer");
    let session = pc.ctl::<UserContext>("context show")?.sessions.remove(0).session;
    pc.ctl::<Value>(&format!("pull {}", session.id))?;
    at_pc.listen(50)?;
    assert_eq!(site.carol.count_lost(&[&at_pc, &at_phone]), 0);

    site.wait_for_context("the move", |context| {
        context.sessions[0].session.device.as_deref() == Some("pc")
    })?;
    pc.ctl::<Value>("context habits --erase")?;
    site.context.restart()?;
    assert_eq!(site.ctl::<Vec<Habit>>(&site.tokens[1], "habits")?, []);
    let shown = pc.namespace.run(&format!("{} ctl context show", crate::trim().display()))?;
    assert!(shown.contains("semi-automatic") && shown.contains("sip:carol@"), "{shown}");
    Ok(())
}

#[test]
fn a_device_is_no_target_while_its_phone_does_not_run() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let mut site = ContextHome::new(
        world(Attach::Auto)?,
        &format!("--state-dir {}", folder.path().display()),
    )?;
    let (pc, at_pc) = site.device("pc", "", |_, _| Ok(()))?;
    let (tv, at_tv) = site.device("tv", "", |_, _| Ok(()))?;
    site.set_near("pc tv")?;
    at_pc.dial(&site.carol.phone.uri, pc.proxy())?;
    let wait_for_verdict = |reason: &str| {
        wait_until(reason, || {
            let verdicts: Vec<Verdict> = pc.ctl("context targets")?;
            Ok(verdicts.first().is_some_and(|verdict| verdict.reasons[0].contains(reason)))
        })
    };
    wait_for_verdict("fit for the call")?;

    // It ends without a word, and stays registered with its agent.
    let contact = at_tv.phone.address;
    drop(at_tv);
    wait_for_verdict("no phone runs on it")?;
    site.context.restart()?;
    assert!(!pc.ctl::<Vec<Verdict>>("context targets")?[0].is_possible);
    let at_tv = Softphone::on(&tv)?;
    wait_for_verdict("fit for the call")?;

    let socket = tv.namespace.udp((tv.internal, 0))?;
    let headers = format!(
        "Via: SIP/2.0/UDP {};branch=z9hG4bK1\r\nFrom: <{user}>;tag=1\r\nTo: <{user}>\r\nCall-ID: \
         quit\r\nCSeq: 1 REGISTER",
        socket.local_addr()?,
        user = at_tv.phone.uri
    );
    let unregister =
        format!("REGISTER sip:{contact} SIP/2.0\r\n{headers}\r\nContact: *\r\nExpires: 0\r\n\r\n");
    socket.send_to(unregister.as_bytes(), tv.proxy())?;
    wait_for_verdict("no phone runs on it")?;
    expect_error(pc.ctl::<Value>("push tv"), "480");
    let through_agent = http::get(&tv.namespace, http::AGENT, "/v1/users/~/devices/~/triggers")?;
    assert!(through_agent.contains("only an agent subscribes"), "{through_agent}");
    Ok(())
}

#[test]
fn a_token_opens_only_its_users_context_or_only_the_detectors_pages() -> Result<()> {
    let _machine = share_machine();
    let site = ContextHome::new(world(Attach::Auto)?, "")?;
    let [detector, alice] = &site.tokens;
    for (token, command) in [
        (alice, "--user bob show"),
        (alice, "--user bob near tv"),
        (alice, "--user bob habits --erase"),
        (alice, "network office --loss 1"),
        (alice, "networks"),
    ] {
        expect_error(site.ctl::<Value>(token, command), "only for that user's context");
    }
    expect_error(site.ctl::<Value>(detector, "--user alice show"), "only to report");
    for token in [alice, detector] {
        expect_error(site.ctl::<Value>(token, "token --user bob"), "the operator's token");
    }
    expect_error(
        site.ctl::<Value>(&MemoryFile::new("0123456789abcdef")?, "show"),
        "missing or wrong",
    );
    let bearer = format!("Authorization: Bearer {}\r\n", std::fs::read_to_string(alice.path())?);
    for head in ["POST /v1/detections", "GET /v1/users/bob/devices/tv/triggers"] {
        assert!(
            http::request(&site.home.host.namespace, CONTEXT, head, &bearer, "")?.contains(" 403 ")
        );
    }

    site.ctl::<Value>(detector, "network office --available 2Mbit")?;
    assert_eq!(site.ctl::<Value>(detector, "networks")?[0]["condition"]["available_kbit"], 2000);
    let issued: Vec<Issued> = site.ctl(&site.operator, "--user alice tokens")?;
    assert!(issued.len() == 1 && issued[0].token.is_none());
    site.ctl::<Value>(&site.operator, &format!("revoke {}", issued[0].id))?;
    expect_error(site.ctl::<Value>(alice, "show"), "missing or wrong");
    Ok(())
}

#[test]
fn the_papers_xml_and_json_say_the_same_and_bad_input_changes_nothing() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let host = Namespace::new()?;
    let mut daemon = world(Attach::Auto)?
        .daemon(&host, &format!("context --state-dir {}", folder.path().display()))?;
    let xml = "Content-Type: text/xml; charset=utf-8\r\nAccept: application/xml\r\n";
    let user = "/v1/users/alice";
    let put = |page: &str, headers, body: &str| {
        http::request(&host, CONTEXT, &format!("PUT {user}{page}"), headers, body)
    };
    let body = |response: String| response.split_once("\r\n\r\n").unwrap().1.to_owned();
    let written = body(put("", xml, &format!("\u{feff}{}", DOCUMENT.replace('\n', "\r\n")))?);
    assert!(
        written.contains(r#"<AvailableBandwidth average="2000"/><Delay packetOneWay="40"/>"#),
        "{written}"
    );
    assert_eq!(body(put("", xml, &written)?), written);
    let wishes = "<context><mode>automatic</mode><devices>tv</devices><devices>&lt;pc&gt;</\
                  devices></context>";
    assert!(
        put("/preferences", xml, wishes)?
            .contains("<devices>tv</devices><devices>&lt;pc&gt;</devices>")
    );

    for (page, headers, bad, cause) in [
        ("", xml, DOCUMENT.replace("alice", "bob"), "UserIdentifier must be alice"),
        ("", xml, DOCUMENT.replace("0.01", "7"), "loss is from 0 to 1"),
        ("", xml, DOCUMENT[..400].to_owned(), "error"),
        ("", xml, DOCUMENT.replace("3G", "&secret;"), "secret"),
        ("/preferences", "", r#"{"mode":"sometimes"}"#.to_owned(), "semi-automatic"),
        ("/preferences", "", r#"{"device":[]}"#.to_owned(), "unknown field"),
        ("/presence", "", json!({"near": vec!["tv"; 65]}).to_string(), "at most 64 devices"),
        ("/presence", "", json!({"near": ["t\nv"]}).to_string(), "no control characters"),
    ] {
        let response = put(page, headers, &bad)?;
        assert!(response.contains(" 400 ") && response.contains(cause), "{response}");
    }
    daemon.restart()?;
    let context: Value = serde_json::from_str(&body(http::get(&host, CONTEXT, user)?))?;
    let link = json!({
        "interface": "Operator", "network": "Operator", "type": "3G",
        "condition": {"available_kbit": 2000, "delay_ms": 40, "loss": 0.01},
    });
    assert_eq!(
        (&context["devices"][0]["name"], &context["devices"][0]["features"]["links"][0]),
        (&json!("Tom & Jerry's"), &link)
    );
    assert_eq!(context["preferences"]["devices"], json!(["tv", "<pc>"]));
    assert!(
        http::health_is(&host, CONTEXT, "200", "")?
            && http::metric(&host, CONTEXT, "trim_context_users")? == 1
    );
    Ok(())
}
