//! Metrics and health checks.

use std::time::{Duration, Instant};

use anyhow::Result;
use testbed::wait_until;
use translator_user::Attach;

use crate::{
    Basic, LOAD, own_machine, share_machine,
    support::{
        deployment::Deployment,
        http::{AGENT, AS, get, health_is, metric},
        relay::{Relay, pass},
    },
};

#[test]
fn a_translator_counts_its_packets_and_drops() -> Result<()> {
    let _machine = share_machine();
    let mut relay = Relay::new(Attach::Tc, "--metrics 127.0.0.1:9100")?;
    let near = relay.socket(0)?;
    let far = relay.socket(1)?;
    let stranger = relay.socket(0)?;
    let (_, ports) = relay.bind(&near, &far)?;
    (0..3).try_for_each(|_| pass(&near, ports[0], &far, b"payload").map(drop))?;
    stranger.send_to(b"payload", ports[0])?;
    relay.wait_for_drops("wrong_source", 1)?;
    for (name, value) in [
        (r#"trim_bindings{translator="local"}"#, 1),
        (r#"trim_packets_total{translator="local",way="forwarded_tc"}"#, 3),
        (r#"trim_drops_total{translator="local",reason="wrong_source"}"#, 1),
    ] {
        assert_eq!(metric(&relay.host.namespace, 9100, name)?, value, "{name}");
    }
    assert!(health_is(&relay.host.namespace, 9100, "200", "ok\n")?);
    Ok(())
}

#[test]
fn the_as_and_the_agent_count_calls_and_handovers_and_say_why_they_are_unhealthy() -> Result<()> {
    let _machine = share_machine();
    let mut setup = Basic::new(Attach::Auto)?;
    let call = setup.call_out(LOAD)?;
    let home = &setup.home.host.namespace;
    let device = &setup.alice.namespace;
    let handovers = metric(device, AGENT, "trim_handovers_total")?;
    setup.alice.hand_over(&setup.alice.cellular)?;
    call.finish()?;
    assert_eq!(metric(device, AGENT, "trim_handovers_total")?, handovers + 1);
    assert_eq!([metric(home, AS, "trim_calls")?, metric(device, AGENT, "trim_calls")?], [1, 1]);
    assert_eq!(metric(home, AS, r#"trim_bindings{translator="127.0.0.1:8462"}"#)?, 2);
    assert!(health_is(home, AS, "200", "ok\n")? && health_is(device, AGENT, "200", "ok\n")?);

    setup.home.translator.stop()?;
    assert!(health_is(home, AS, "503", "no translator answers\n")?);
    assert_eq!(metric(home, AS, r#"trim_translator_up{translator="127.0.0.1:8462"}"#)?, 0);
    setup.alice.wlan.cut()?;
    setup.alice.cellular.cut()?;
    wait_until("the agent to miss its links", || {
        health_is(device, AGENT, "503", "no interface is usable\n")
    })
}

#[test]
fn a_translator_whose_host_is_gone_keeps_no_page_waiting() -> Result<()> {
    let _machine = own_machine();
    let deployment = Deployment::new()?;
    let translators = [
        deployment.translator(deployment.world.host()?, "")?,
        deployment.translator(deployment.world.host()?, "")?,
    ];
    let server = deployment.server(deployment.world.host()?, &translators, "")?;
    let host = &server.host.namespace;
    wait_until("both translators", || Ok(deployment.bindings(&server)? == [Some(0); 2]))?;
    deployment.world.internet.block(&server.host.port, &translators[0].host.port)?;
    let get_at_once = |path: &str| {
        let asked = Instant::now();
        let response = get(host, AS, path)?;
        assert!(asked.elapsed() < Duration::from_secs(1), "{path} took {:?}", asked.elapsed());
        assert!(response.starts_with("HTTP/1.0 200"), "{response}");
        anyhow::Ok(response)
    };
    let is_down = format!("trim_translator_up{{translator=\"{}\"}} 0", translators[0].address);
    wait_until("the AS to notice", || {
        Ok(get_at_once("/healthz").and(get_at_once("/metrics"))?.contains(&is_down))
    })?;
    ["/healthz", "/v1/status", "/v1/translators", "/v1/bindings"]
        .into_iter()
        .try_for_each(|path| get_at_once(path).map(drop))
}
