//! Tokens, TLS and privileges.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    os::unix::fs::PermissionsExt,
    process::Command,
};

use anyhow::Result;
use app_server::api::Status;
use daemon_support::privileges::CapabilitySet;
use nix::unistd::{Uid, setfsuid};
use testbed::{
    Home, Host, MemoryFile, Process,
    call::{Call, Party},
    wait_until,
};
use translator_user::Attach;

use crate::{
    LOAD, share_machine,
    support::{
        deployment::{Deployment, TOKEN},
        expect_error,
        http::{AGENT, AS, CONTEXT, get, request},
        in_repository,
        names::Certificates,
    },
    trim, world,
};

#[test]
fn without_a_token_nothing_listens_beyond_loopback_and_web_pages_are_refused() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let home = world.home(world.host()?, "", "")?;
    let host = &home.host.namespace;
    let own = home.sip.ip();
    let weak = MemoryFile::new("secret")?;
    for daemon in [
        format!("translator --interface eth0 --address {own} --listen {own}:9000"),
        format!("as --sip {own}:5070 --translator {} --api 0.0.0.0:9000", Home::CONTROL),
        format!(
            "ue --user sip:a@{own} --proxy {own} --interface eth0 --internal-address 10.255.0.1 \
             --api {own}:9000"
        ),
    ] {
        expect_error(world.daemon(host, &daemon), "--token-file");
        expect_error(
            world.daemon(host, &format!("{daemon} --token-file {}", weak.path())),
            "16 to 1024",
        );
    }
    for header in ["Origin: http://example.org\r\n", "Host: example.org\r\n"] {
        assert!(
            request(host, AS, "DELETE /v1/sessions/7", header, "")?.starts_with("HTTP/1.0 403")
        );
    }
    Ok(())
}

#[test]
fn other_hosts_need_the_token_and_tls_and_secrets_stay_out_of_the_logs() -> Result<()> {
    let _machine = share_machine();
    let deployment = Deployment::new()?;
    let world = &deployment.world;
    let token = deployment.token.path();
    let [relay_host, server_host, operator] = [world.host()?, world.host()?, world.host()?];
    let certificates =
        Certificates::new(&format!("IP:{},IP:{}", relay_host.port.ipv4, server_host.port.ipv4))?;
    let served = format!("{} --log trace", certificates.serving());
    let authority = certificates.path("ca.pem");
    let translators = [deployment.translator(relay_host, &served)?];
    let own = server_host.port.ipv4;
    let control = translators[0].address;
    let flags = format!(
        "as --sip {own}:5060 --api 0.0.0.0:{AS} --token-file {token} --translator {control} \
         {served}"
    );
    let start = |more: &str| {
        world.daemon(&server_host.namespace, &format!("{flags} --tls-ca {authority} {more}"))
    };
    let wrong = MemoryFile::new("not-the-token-but-as-long")?;

    start(&format!("--translator-token-file {token}"))?.wait_for_output("it wants TLS")?;
    start("--translator-tls")?.wait_for_output("token")?;
    start(&format!("--translator-tls --translator-token-file {}", wrong.path()))?
        .wait_for_output("missing or wrong")?;
    let server = start(&format!("--translator-tls --translator-token-file {token}"))?;

    let status = |more: &str| {
        world.ctl::<Status>(&operator.namespace, &format!("status --api {own}:{AS} {more}"))
    };
    assert!(
        status(&format!("--tls-ca {authority} --token-file {token}"))?.translators[0]
            .stats
            .is_some()
    );
    expect_error(status(&format!("--tls-ca {authority}")), "missing or wrong");
    expect_error(
        status(&format!("--tls-ca {authority} --token-file {}", wrong.path())),
        "missing or wrong",
    );
    expect_error(status(&format!("--token-file {token}")), "--tls");
    let stranger = Certificates::new("DNS:example.org")?;
    expect_error(
        status(&format!("--tls-ca {} --token-file {token}", stranger.path("ca.pem"))),
        "certificate",
    );

    assert!(get(&server_host.namespace, AS, "/healthz")?.ends_with("ok\n"));
    let guesses = (0..200)
        .map(|_| get(&server_host.namespace, AS, "/v1/status"))
        .collect::<Result<Vec<_>>>()?;
    assert!(
        guesses[0].starts_with("HTTP/1.0 401")
            && guesses.iter().any(|one| one.starts_with("HTTP/1.0 429"))
    );
    for daemon in [&server, &translators[0].process] {
        let command_line = fs::read_to_string(format!("/proc/{}/cmdline", daemon.id()))?;
        assert!(!daemon.output().contains(TOKEN) && !command_line.contains(TOKEN));
    }
    Ok(())
}

#[test]
fn with_the_packaged_configuration_only_root_and_the_group_trim_are_served() -> Result<()> {
    const MEMBER: u32 = 65534;
    const OUTSIDER: u32 = 1;
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let Host { namespace: host, port } = &world.host()?;
    let groups = folder.path().join("group");
    fs::write(&groups, "trim:x:64999:nobody\n")?;
    let start = |daemon: &str, flags: &str| {
        let mut command = host.command("unshare");
        command
            .args(["--mount", "sh", "-c", r#"mount --bind "$0" /etc/group && exec "$@""#])
            .arg(&groups)
            .arg(trim());
        command
            .args([daemon, "--config"])
            .arg(in_repository(&format!("packaging/etc/{daemon}.toml")));
        command.args(flags.split_whitespace());
        Process::daemon(command)
    };
    let own = port.ipv4;
    let _daemons = [
        start("translator", &format!("--address {own}"))?,
        start("as", &format!("--sip {own}:5070"))?,
        start("ue", &format!("--interface eth0 --proxy {own}:5070 --ports 40000-40099"))?,
        start("context", "")?,
    ];
    let connect_as = |uid: u32, port: u16| {
        host.enter(|| {
            // It changes this thread alone, which ends here. A socket belongs to that id.
            setfsuid(Uid::from_raw(uid));
            Ok(TcpStream::connect(("127.0.0.1", port))?)
        })
    };
    let ask_as = |uid: u32, port: u16, question: &str| {
        let mut stream = connect_as(uid, port)?;
        stream.write_all(question.as_bytes())?;
        anyhow::Ok(BufReader::new(stream).lines().next().transpose()?.unwrap_or_default())
    };
    for (port, question, served, refused) in [
        (AS, "DELETE /v1/sessions/7 HTTP/1.0\r\n\r\n", " 404 ", " 403 "),
        (AGENT, "DELETE /v1/sessions/7 HTTP/1.0\r\n\r\n", " 404 ", " 403 "),
        (CONTEXT, "DELETE /v1/users/alice HTTP/1.0\r\n\r\n", " 200 ", " 403 "),
        (
            Home::CONTROL.port(),
            "{\"v\":1,\"op\":\"stats\"}\n",
            "capacity",
            "only root and the group trim",
        ),
        (AS, "GET /healthz HTTP/1.0\r\n\r\n", " 200 ", " 200 "),
    ] {
        for (uid, expected) in [(0, served), (MEMBER, served), (OUTSIDER, refused)] {
            let answer = ask_as(uid, port, question)?;
            assert!(answer.contains(expected), "user {uid} at port {port}: {answer}");
        }
    }
    let _crowd = (0..300).map(|_| connect_as(OUTSIDER, AS)).collect::<Result<Vec<_>>>()?;
    assert!(
        world.ctl::<Status>(host, &format!("--api {} status", Home::API))?.translators[0]
            .stats
            .is_some()
    );
    Ok(())
}

#[test]
fn a_certificate_that_clients_will_refuse_is_named_at_the_start_and_the_documented_command_works()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let certificates = Certificates::new("IP:127.0.0.1")?;
    let served = certificates.serving();
    let trusting = format!("--tls-ca {}", certificates.path("chain.pem"));
    let start =
        || world.home(world.host()?, &format!("--translator-tls {trusting} {served}"), &served);

    certificates.request("-subj /CN=127.0.0.1 -keyout key.pem -out chain.pem")?;
    let mut home = start()?;
    for cure in ["CA:FALSE", "subjectAltName="] {
        assert!(home.translator.output().contains(cure), "{}", home.translator.output());
    }
    home.server.wait_for_output(
        "at 127.0.0.1:8462: the server's certificate is marked as an authority's",
    )?;
    expect_error(home.ctl::<Status>(&format!("status {trusting}")), "CA:FALSE");

    let page = fs::read_to_string(in_repository("docs/deployment.md"))?.replace("\\\n", "");
    let command = page
        .lines()
        .find_map(|line| line.strip_prefix("openssl req"))
        .expect("a command in the docs");
    certificates.openssl(&format!("req {}", command.replace("10.0.0.5", "127.0.0.1")))?;
    let home = start()?;
    wait_until("TLS to work", || {
        Ok(home.ctl::<Status>(&format!("status {trusting}"))?.translators[0].stats.is_some())
    })?;
    assert!(!home.translator.output().contains("refuse this certificate"));
    Ok(())
}

/// What any of its threads may use.
fn capabilities(process: &Process) -> Result<CapabilitySet> {
    let mut all = CapabilitySet::empty();
    for thread in fs::read_dir(format!("/proc/{}/task", process.id()))? {
        let status = fs::read_to_string(thread?.path().join("status"))?;
        let bits = status.lines().find_map(|line| line.strip_prefix("CapPrm:")).unwrap();
        all |= CapabilitySet::from_bits_retain(u64::from_str_radix(bits.trim(), 16)?);
    }
    Ok(all)
}

/// As `setpriv` takes them: those that the packaged unit grants.
fn granted(unit: &str) -> Result<String> {
    let text =
        fs::read_to_string(in_repository(&format!("packaging/systemd/trim-{unit}.service")))?;
    let names = text.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    Ok(names
        .split_whitespace()
        .fold("-all".to_owned(), |all, name| all + &name.to_lowercase().replace("cap_", ",+")))
}

#[test]
fn the_daemons_work_with_what_their_units_grant_and_keep_less() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let home = world.host()?;
    let far = world.host()?;
    let [wlan, cellular] = world.radios()?;
    let program = folder.path().join("trim");
    let place = folder.path().display();
    let own = home.port.ipv4;
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o777))?;
    // A file that this process writes stays open in what other tests fork meanwhile, and then
    // cannot be run.
    assert!(Command::new("cp").args([&trim(), &program]).status()?.success());
    let start = |host: &testbed::Namespace, unit: &str, user: &str, flags: String| {
        let mut command = host.command("setpriv");
        command.args(
            format!("{user} --pdeathsig keep --no-new-privs --bounding-set {}", granted(unit)?)
                .split_whitespace(),
        );
        command
            .arg(&program)
            .args(format!("{unit} --state-dir {place}/{unit} {flags}").split_whitespace());
        Process::daemon(command)
    };
    let control = Home::CONTROL;
    let nobody = "--reuid 65534 --regid 65534 --clear-groups";
    let mut translator = start(
        &home.namespace,
        "translator",
        "",
        format!("--interface eth0 --address {own} --listen {control}"),
    )?;
    let flags =
        format!("--sip {own}:5060 --api {} --translator {control} --trust 10.0.0.0/8", Home::API);
    let server = start(&home.namespace, "as", nobody, flags)?;
    let flags = format!(
        "--user sip:alice@{own} --proxy {own} --interface wlan0 cell0 --internal-address \
         10.255.0.1"
    );
    let mut agent = start(&wlan.host, "ue", "", flags)?;
    agent.wait_for_output("on wlan0")?;

    let mobile = Party::new(&wlan.host, "alice", "10.255.0.1".parse()?)?;
    let plain = Party::new(&far.namespace, "carol", far.port.ipv4)?;
    let call = Call::start(&mobile, "10.255.0.1:5060".parse()?, &plain.phone.uri, &plain, LOAD)?;
    translator.restart()?;
    agent.restart()?;
    agent.wait_for_output("on wlan0")?;
    world.ctl::<serde_json::Value>(&wlan.host, &format!("handover {}", cellular.name))?;
    call.wait_for(100)?;
    assert!(call.finish()?.is_complete());

    let for_programs = CapabilitySet::NET_ADMIN | CapabilitySet::BPF;
    assert_eq!(capabilities(&server)?, CapabilitySet::empty());
    assert_eq!(capabilities(&translator)?, for_programs);
    assert_eq!(capabilities(&agent)?, for_programs | CapabilitySet::NET_BIND_SERVICE);
    Ok(())
}
