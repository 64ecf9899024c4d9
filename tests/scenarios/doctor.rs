//! `trim doctor --config FILE` checks what the file's daemon would use.

use std::{net::TcpListener, path::Path};

use anyhow::Result;
use testbed::{Host, MemoryFile};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        configured::{AGENT, CONTEXT, DAEMONS, ROUTER, SERVER, TRANSLATOR, first_host},
        in_repository,
    },
    trim, world,
};

/// Whether it passed, and what it printed.
fn doctor(host: &Host, file: impl AsRef<Path>, flags: &[&str]) -> Result<(bool, String)> {
    let output = host
        .namespace
        .command(trim())
        .args(["doctor", "--config"])
        .arg(file.as_ref())
        .args(flags)
        .output()?;
    Ok((output.status.success(), String::from_utf8([output.stdout, output.stderr].concat())?))
}

#[track_caller]
fn assert_line(report: &str, verdict: &str, part: &str) {
    assert!(
        report.lines().any(|line| line.starts_with(verdict) && line.contains(part)),
        "{verdict} {part}:\n{report}"
    );
}

#[test]
fn it_finds_the_daemon_of_a_file_by_its_table_or_its_keys() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    for daemon in DAEMONS {
        let (passed, report) = doctor(&host, MemoryFile::new(daemon.keys)?.path(), &[])?;
        assert!(passed, "{report}");
        assert_line(&report, "ok", &format!("trim {}:", daemon.name));
        assert_eq!(
            report.contains("eBPF"),
            [TRANSLATOR.name, AGENT.name].contains(&daemon.name),
            "{report}"
        );
    }
    let all = DAEMONS.map(|daemon| format!("[{}]\n{}", daemon.name, daemon.keys)).concat();
    let (passed, report) = doctor(&host, MemoryFile::new(all)?.path(), &[])?;
    assert!(passed, "{report}");
    for part in [
        "address 10.1.0.2",
        "10.1.0.2:5060",
        ":8460",
        ":8461",
        ":8462",
        ":8463",
        "eth0 has fd00:1::2/64",
    ] {
        assert_line(&report, "ok", part);
    }
    let (passed, report) = doctor(&host, MemoryFile::new("interface = 'eth0'")?.path(), &[])?;
    assert!(passed, "{report}");
    assert_line(&report, "ok", "interface eth0");
    Ok(())
}

#[test]
fn it_fails_on_what_would_stop_each_daemon() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    let _taken = (
        host.namespace.enter(|| Ok(TcpListener::bind("127.0.0.1:9000")?))?,
        host.namespace.udp(([0, 0, 0, 0], 9001))?,
    );
    let faults = [
        (
            TRANSLATOR,
            TRANSLATOR
                .keys
                .replace("eth0", "eth9")
                .replace("10.1.0.2", "10.9.9.9")
                .replace("127.0.0.1", "0.0.0.0")
                + "metrics = '127.0.0.1:9000'\nng = '127.0.0.1:9001'\nstate-dir = \
                   '/dev/null/state'",
            ["\"eth9\"", "10.9.9.9 is not", "--token-file", ":9000", ":9001", "/dev/null/state"]
                .as_slice(),
        ),
        (TRANSLATOR, "interface = 'eth9'".to_owned(), &["--listen", "\"eth9\""]),
        (
            SERVER,
            SERVER.keys.replace("10.1.0.2", "10.9.9.9")
                + "users = '/no/users'\nstore = 'redis://127.0.0.1:9002'\ncall-records = \
                   '/no/calls'",
            &["10.9.9.9:5060", "/no/users", "Redis at 127.0.0.1:9002", "/no/calls"],
        ),
        (SERVER, format!("{}prots = 1", SERVER.keys), &["line 5: unknown key"]),
        (
            AGENT,
            AGENT.keys.replace("eth0", "eth9").replace("10.1.0.1", "eth8=10.1.0.1")
                + "api = '127.0.0.1:9000'\ninternal-port = 9001\nradio-command = '/etc/passwd'",
            &["\"eth9\"", "\"eth8\"", ":9000", "10.255.0.1:9001", "/etc/passwd is no program"],
        ),
        (
            CONTEXT,
            "api = '127.0.0.1:9000'\ntoken-file = '/no/token'".to_owned(),
            &[":9000", "/no/token"],
        ),
        (
            ROUTER,
            ROUTER.keys.replace("::2", "::9").replace("/dev/null", "/no/users"),
            &["fd00:1::9", "/no/users"],
        ),
    ];
    for (daemon, keys, causes) in faults {
        let (passed, report) =
            doctor(&host, MemoryFile::new(format!("[{}]\n{keys}", daemon.name))?.path(), &[])?;
        assert!(!passed, "{report}");
        causes.iter().for_each(|cause| assert_line(&report, "FAIL", cause));
    }

    host.namespace.sysctl("ipv6/conf/all/forwarding", 0)?;
    assert_line(
        &doctor(&host, MemoryFile::new(ROUTER.keys)?.path(), &[])?.1,
        "FAIL",
        "does not forward IPv6",
    );
    let absent = AGENT.keys.replace("'eth0'", "['eth0', 'usb0']") + "supplicant = '/no/wlan0'";
    let (passed, report) = doctor(&host, MemoryFile::new(absent)?.path(), &[])?;
    assert!(passed, "{report}");
    ["\"usb0\"", "/no/wlan0"].iter().for_each(|part| assert_line(&report, "warn", part));
    Ok(())
}

#[test]
fn it_reads_each_packaged_file_and_with_files_it_leaves_the_host_alone() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = first_host(&world)?;
    for (daemon, verdict, part) in [
        (TRANSLATOR, "FAIL", "192.0.2.10 is not"),
        (SERVER, "FAIL", "192.0.2.10:5060"),
        (AGENT, "FAIL", "\"wwan0\""),
        (CONTEXT, "ok", "127.0.0.1:8463"),
        (ROUTER, "FAIL", "\"wlan0\""),
    ] {
        let file = in_repository(&format!("packaging/etc/{}.toml", daemon.name));
        assert_line(&doctor(&host, &file, &[])?.1, verdict, part);
        let (_, report) = doctor(&host, &file, &["--files", "--daemon", daemon.name])?;
        assert!(
            report.lines().count() == 1 && report.contains(&format!("trim {}:", daemon.name)),
            "{report}"
        );
    }
    Ok(())
}
