//! Programs that we did not write: SIPp and iperf.

use anyhow::Result;
use serde_json::Value;
use testbed::{Namespace, wait_until};
use translator_user::Attach;
use ue_agent::ProgramSession;

use crate::{Basic, share_machine, world};

fn wait_until_listening(namespace: &Namespace, port: u16) -> Result<()> {
    wait_until("a server to listen", || namespace.is_listening(port))
}

/// Runs twenty calls between SIPp's stock scenarios. `uac` gets the arguments that say where to
/// call.
fn sipp(uac: (&Namespace, &str), uas: (&Namespace, &str)) -> Result<()> {
    let common = "-m 20 -nostdin -timeout 18s -timeout_error";
    let mut server = uas.0.spawn(&format!("sipp -sn uas -p 5070 {common} {}", uas.1))?;
    wait_until_listening(uas.0, 5070)?;
    let mut client = uac.0.spawn(&format!("sipp -sn uac -p 5072 -r 50 {common} {}", uac.1))?;
    assert!(client.wait()?.success() && server.wait()?.success());
    Ok(())
}

#[test]
fn sipps_stock_scenarios_complete_through_the_as_over_udp_and_tcp() -> Result<()> {
    let _machine = share_machine();
    for (mode, parameter) in [("u1", ""), ("t1", ";transport=tcp")] {
        let world = world(Attach::Auto)?;
        let caller = world.host()?;
        let callee = world.host()?;
        let flags = format!(
            "--trust {} --next-hop sip:{}:5070{parameter}",
            caller.port.ipv4, callee.port.ipv4
        );
        let home = world.home(world.host()?, &flags, "")?;
        sipp(
            (&caller.namespace, &format!("-t {mode} -i {} {}", caller.port.ipv4, home.sip)),
            (&callee.namespace, &format!("-t {mode} -i {}", callee.port.ipv4)),
        )?;
        wait_until("all bindings to be freed", || {
            Ok(home.stats()?.bindings == 0 && home.calls()?.is_empty())
        })?;
        assert_eq!(home.ctl::<Value>("status")?["translators"][0]["stats"]["bindings"], 0);
    }
    Ok(())
}

#[test]
fn sipp_behind_the_agent_calls_and_is_called() -> Result<()> {
    let _machine = share_machine();
    let next_hop = "--next-hop sip:10.1.0.2:5070";
    let setup = Basic::with(world(Attach::Auto)?, next_hop, |world, home| {
        world.device("alice", home.sip, "")
    })?;
    // SIPp does not register, so its agent is told where it is.
    let bob = setup.world.device("bob", setup.home.sip, "--phone sip:10.255.0.1:5070")?;
    let device = &bob.namespace;
    let far = &setup.far_host.namespace;
    let inside = format!("-i {}", bob.internal);
    let outside = format!("-i {}", setup.far_host.port.ipv4);
    sipp((device, &format!("{inside} {}", bob.proxy())), (far, &outside))?;
    sipp((far, &format!("{outside} -s bob {}", setup.home.sip)), (device, &inside))?;
    setup.wait_until_freed()
}

#[test]
fn iperf_gets_sessions_through_ctl_and_lives_through_handovers() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::with(world(Attach::Auto)?, "--optimize-after never", |world, home| {
        world.device("alice", home.sip, "")
    })?;
    let alice = &setup.alice;
    let bob = setup.world.device("bob", setup.home.sip, "")?;
    let refusal = alice.ctl::<Value>(&format!("call {} tcp", bob.user)).unwrap_err().to_string();
    assert!(refusal.contains("480") && refusal.contains("no phone or program"), "{refusal}");

    for (protocol, flag, to) in [("tcp", "", &alice.cellular), ("udp", "-u", &alice.wlan)] {
        let mut server =
            bob.namespace.spawn(&format!("iperf -s {flag} -B {} -w 4M -P 1 -y C", bob.internal))?;
        wait_until_listening(&bob.namespace, 5001)?;
        bob.ctl::<Value>(&format!("accept {protocol} --listen 5001"))?;
        let session: ProgramSession = alice.ctl(&format!("call {} {protocol}", bob.user))?;
        let remote = session.remote.unwrap();
        let before = crate::forwarded(&setup.home)?;
        let mut client = alice.namespace.spawn(&format!(
            "iperf -c {} -p {} {flag} -b 8M -n 2M -y C",
            remote.ip(),
            remote.port()
        ))?;
        wait_until("iperf to send", || Ok(crate::forwarded(&setup.home)? > before + 5))?;
        alice.hand_over(to)?;
        assert!(!client.has_ended()?, "the handover must fall inside the transfer");
        assert!(client.wait()?.success());
        server.wait_for_output(",5001,")?;

        let output = server.output();
        let fields: Vec<&str> =
            output.lines().find(|line| line.contains(",5001,")).unwrap().split(',').collect();
        assert!(fields[7].parse::<u64>()? >= 2 << 20, "bytes received: {output}");
        assert!(protocol == "tcp" || fields[10] == "0", "datagrams lost: {output}");
        alice.ctl::<Value>(&format!("hangup {}", session.id.0))?;
        wait_until("the session to end", || {
            Ok(bob.ctl::<Vec<ProgramSession>>("sessions")?.is_empty())
        })?;
    }
    setup.wait_until_freed()
}
