//! What a user sees of the `trim` command: errors, configuration files, the doctor and the demo.

use std::{net::TcpListener, process::Output};

use anyhow::Result;
use nix::sys::signal::Signal;
use testbed::{Host, MemoryFile, Namespace, Process, control::Control, wait_until};
use translator_user::Attach;

use crate::{own_machine, share_machine, trim, world};

const TRANSLATOR: &str = "translator --interface eth0 --address 10.1.0.2 --listen 127.0.0.1:8462";
const SERVER: &str = "as --sip 10.1.0.2:5060 --translator 127.0.0.1:8462 --api 127.0.0.1:8461";
const AGENT: &str = "ue --user sip:alice@example.org --proxy 10.1.0.1:5060 --internal-address \
                     10.255.0.1 --interface eth0";
const UNPRIVILEGED: &str = "setpriv --bounding-set=-all --inh-caps=-all";
const OLD_KERNEL: &str = "setarch --uname-2.6";

fn run(host: &Host, wrapper: &str, arguments: &str) -> Result<Output> {
    let mut command = host.namespace.command("timeout");
    Ok(command
        .arg("20")
        .args(wrapper.split_whitespace())
        .arg(trim())
        .args(arguments.split_whitespace())
        .output()?)
}

fn assert_one_line(output: &Output, expected: &[&str]) {
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && text.lines().count() == 1,
        "{:?}: {text}",
        output.status
    );
    assert!(expected.iter().all(|part| text.contains(part)), "{expected:?} in {text}");
}

#[test]
fn each_start_up_fault_gives_one_line_with_cause_and_cure_and_the_doctor_foresees_it() -> Result<()>
{
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let host = world.host()?;
    let healthy =
        run(&host, "", "doctor --interface eth0 --address 10.1.0.2 --listen 127.0.0.1:8462")?;
    assert!(healthy.status.success(), "{healthy:?}");

    let _taken = (
        host.namespace.enter(|| Ok(TcpListener::bind("127.0.0.1:9000")?))?,
        host.namespace.udp(([10, 1, 0, 2], 5060))?,
    );
    for (wrapper, daemon, doctor, expected) in [
        (UNPRIVILEGED, TRANSLATOR.to_owned(), "", ["CAP_NET_ADMIN", "run it as root"]),
        (UNPRIVILEGED, AGENT.to_owned(), "", ["CAP_NET_ADMIN", "run it as root"]),
        (OLD_KERNEL, TRANSLATOR.to_owned(), "", ["Linux 2.6", "6.1 or later"]),
        (
            "",
            TRANSLATOR.replace("eth0", "eth9"),
            "--interface eth9",
            ["no interface \"eth9\"", "choose from: lo, eth0"],
        ),
        (
            "",
            TRANSLATOR.replace("10.1.0.2", "10.9.9.9"),
            "--address 10.9.9.9",
            ["not an address of this host", "ip address"],
        ),
        (
            "",
            TRANSLATOR.replace("8462", "9000"),
            "--listen 127.0.0.1:9000",
            ["127.0.0.1:9000: the port is taken", "choose another"],
        ),
        (
            "",
            SERVER.to_owned(),
            "--sip 10.1.0.2:5060",
            ["10.1.0.2:5060: the port is taken", "choose another"],
        ),
        (
            "",
            AGENT.to_owned(),
            "--sip 10.1.0.2:5060",
            ["10.1.0.2:5060: the port is taken", "choose another"],
        ),
    ] {
        assert_one_line(&run(&host, wrapper, &daemon)?, &expected);
        let diagnosis = run(&host, wrapper, &format!("doctor {doctor}"))?;
        assert!(
            !diagnosis.status.success()
                && String::from_utf8_lossy(&diagnosis.stdout).contains(expected[0]),
            "{diagnosis:?}"
        );
    }
    assert_one_line(&run(&host, UNPRIVILEGED, "demo")?, &["needs root", "sudo"]);
    assert_one_line(&run(&host, "", "ctl status")?, &["no answer from 127.0.0.1:8460", "trim ue"]);
    assert_one_line(
        &run(&host, "", &format!("{} --attach xdp", TRANSLATOR.replace("eth0", "lo")))?,
        &["XDP on lo", "--attach tc"],
    );
    Ok(())
}

#[test]
fn a_configuration_file_stands_in_for_flags_however_it_was_saved() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let host = world.host()?;
    let text = "# one file\nlog = 'info'\n[as]\nsip = 'x'\n[translator]\ninterface = \
                ['eth0']\naddress = ' 10.1.0.2 '\nlisten = '127.0.0.1:1'\nports = \
                '20000-20011'\nlongest_hold = '5s'\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in
        [text.into(), format!("\u{feff}{}", text.replace('\n', " \r\n")).into_bytes(), utf16]
    {
        let file = MemoryFile::new(content)?;
        let _daemon = world.daemon(
            &host.namespace,
            &format!("translator --config {} --listen 127.0.0.1:8462", file.path()),
        )?;
        assert_eq!(Control::connect(&host.namespace)?.stats()?.capacity, 3);
    }
    for (content, expected) in [
        (text.replace("ports", "prots").into_bytes(), ["line 9", "unknown key \"prots\""]),
        (text.replace("'5s'", "'soon'").into_bytes(), ["line 10", "such as 500ms"]),
        (text.replace("'5s'", "5s").into_bytes(), ["line 10", "string"]),
        (b"\n# caf\xe9\n".to_vec(), ["line 2", "save the file as UTF-8"]),
    ] {
        let file = MemoryFile::new(content)?;
        assert_one_line(
            &run(&host, "", &format!("translator --config {}", file.path()))?,
            &expected,
        );
    }
    let users = MemoryFile::new("alice:secret\nbob hunter2\n")?;
    let output = run(&host, "", &format!("{SERVER} --users {}", users.path()))?;
    assert_one_line(&output, &["line 2", "name:password"]);
    assert!(!String::from_utf8_lossy(&output.stderr).contains("hunter2"));
    Ok(())
}

#[test]
fn the_demo_passes() -> Result<()> {
    let _machine = own_machine();
    let output = Namespace::new()?.command(trim()).arg("demo").output()?;
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stdout).ends_with("Nothing was lost.\n"),
        "{output:?}"
    );
    Ok(())
}

#[test]
fn an_interrupted_demo_leaves_no_daemon_behind() -> Result<()> {
    let _machine = share_machine();
    let namespace = Namespace::new()?;
    let mut demo = Process::spawn(namespace.command(trim()).arg("demo"))?;
    demo.wait_for_output("Alice calls a plain")?;
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", demo.id()))?;
    assert!(children.split_whitespace().count() >= 3, "{children}");
    demo.signal(Signal::SIGINT)?;
    assert!(!demo.wait()?.success());
    // A process that has ended has no namespace, even before it is reaped.
    wait_until("the daemons to end", || {
        Ok(children
            .split_whitespace()
            .all(|id| std::fs::read_link(format!("/proc/{id}/ns/net")).is_err()))
    })?;
    assert_eq!(namespace.run("ip -brief link")?.lines().count(), 1);
    Ok(())
}

#[test]
fn bash_completes_commands_and_flags() -> Result<()> {
    let script = r#"source <("$0" completions bash); COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        _trim trim "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}""#;
    for (typed, completed) in [("trim ctl hang", "hangup\n"), ("trim as --next", "--next-hop\n")] {
        let output = std::process::Command::new("bash")
            .args(["-c", script])
            .arg(trim())
            .args(typed.split(' '))
            .output()?;
        assert_eq!(String::from_utf8_lossy(&output.stdout), completed, "{output:?}");
    }
    Ok(())
}

#[test]
fn the_example_files_and_the_reference_have_every_flag_and_each_example_is_valid() -> Result<()> {
    let read = |path: &str| std::fs::read_to_string(crate::support::in_repository(path));
    let reference = read("docs/reference.md")?;
    let _machine = share_machine();
    let empty = testbed::Namespace::new()?;
    for daemon in ["translator", "as", "ue", "context", "access-router"] {
        let example = read(&format!("packaging/etc/{daemon}.toml"))?;
        let all_set: String = example
            .lines()
            .filter(|line| !line.starts_with("# "))
            .map(|line| line.replace('#', "") + "\n")
            .collect();
        let help = empty.run(&format!("{} {daemon} --help", trim().display()))?;
        let flags =
            help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
        for flag in flags.filter(|flag| !["config", "state-dir"].contains(flag)) {
            assert!(
                ["\n", "\n#", "\n# "]
                    .iter()
                    .any(|start| example.contains(&format!("{start}{flag} = "))),
                "{daemon}.toml lacks {flag}"
            );
            assert!(reference.contains(&format!("| `{flag}` |")), "the reference lacks {flag}");
        }
        // It gets as far as the first file that the example names.
        let file = testbed::MemoryFile::new(all_set)?;
        let outcome = empty.run(&format!("{} {daemon} --config {}", trim().display(), file.path()));
        crate::support::expect_error(outcome, "/etc/trim/");
    }
    Ok(())
}
