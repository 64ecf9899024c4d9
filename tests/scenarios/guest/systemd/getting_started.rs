//! Runs the commands of docs/getting-started.md, and compares their output with the page's.
//!
//! The server and the laptop are two network namespaces, which share the guest's files and systemd.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use testbed::{Namespace, Process, wait_until};

use super::machine::{Machine, package};
use crate::support::in_repository;

const USER: &str = "reader";
const HOME: &str = "/home/reader";
const SUDOERS: &str = "/etc/sudoers.d/reader";
/// In the page's output, this line stands for any number of lines.
const OMISSION: &str = "...";

enum Step {
    Run(Block),
    /// The reader stops the programs that run in terminals of their own.
    PressCtrlC,
}

/// A block of commands, whose first line is a comment that says where they run.
struct Block {
    script: String,
    /// The `text` block that follows it, if there is one.
    output: Option<String>,
}

impl Block {
    fn place(&self) -> &str {
        self.script.lines().next().unwrap_or_default()
    }

    /// Whether it only asks a daemon something, and so can be repeated until the answer is there.
    fn is_query(&self) -> bool {
        let asks = |line: &str| line.starts_with("sudo trim ctl") && !line.contains("handover ");
        self.script.lines().skip(1).all(asks)
    }

    fn accepts(&self, printed: &str) -> bool {
        self.output.as_ref().is_none_or(|shown| matches(&outline(shown), &outline(printed)))
    }
}

fn steps(page: &str) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    for (index, part) in page.split("```").enumerate() {
        let is_prose = index % 2 == 0;
        if is_prose {
            steps.extend(part.contains("Ctrl-C").then_some(Step::PressCtrlC));
        } else if let Some(script) = part.strip_prefix("sh\n") {
            steps.push(Step::Run(Block { script: script.to_owned(), output: None }));
        } else if let Some(output) = part.strip_prefix("text\n")
            && let Some(Step::Run(block)) = steps.last_mut()
        {
            block.output = Some(output.to_owned());
        } else {
            bail!("this block is neither commands nor their output: {part}");
        }
    }
    Ok(steps)
}

/// The lines of a text, without what differs between runs: counts, ids, times, ports and padding.
fn outline(text: &str) -> Vec<String> {
    let lines = text.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
    let outline_of = |line: &str| {
        // A table has either a time such as "458 ms" or a dash.
        let words = line.split_whitespace().filter(|word| *word != "ms");
        words.map(mask).collect::<Vec<_>>().join(" ")
    };
    lines.map(outline_of).collect()
}

/// Keeps IPv4 addresses and interface names, and replaces a dash or any other word with a digit.
fn mask(word: &str) -> &str {
    let host = word.split([':', ',']).next().unwrap_or_default();
    if host.parse::<std::net::Ipv4Addr>().is_ok() || ["eth0", "wlan0", "wwan0"].contains(&host) {
        return host;
    }
    let is_figure = word == "-" || word.contains(|character: char| character.is_ascii_digit());
    if is_figure { "#" } else { word }
}

fn matches(shown: &[String], printed: &[String]) -> bool {
    match shown {
        [] => printed.is_empty(),
        [first, rest @ ..] if first == OMISSION => {
            (0..=printed.len()).any(|skipped| matches(rest, &printed[skipped..]))
        }
        [first, rest @ ..] => printed.first() == Some(first) && matches(rest, &printed[1..]),
    }
}

/// The two machines of the page, and an ordinary user who has `sudo` on them.
struct Setting {
    server: Namespace,
    laptop: Namespace,
    router: Namespace,
    machine: Machine,
}

impl Setting {
    fn new() -> Result<Self> {
        let setting = Self {
            machine: Machine::new()?,
            server: Namespace::new()?,
            laptop: Namespace::new()?,
            router: Namespace::new()?,
        };
        let Self { server, laptop, router, machine } = &setting;
        router.sysctl("ipv4/ip_forward", 1)?;
        setting.connect(server, "eth0", "192.0.2.10", "192.0.2.1", 100)?;
        setting.connect(laptop, "wlan0", "192.168.1.20", "192.168.1.1", 600)?;
        setting.connect(laptop, "wwan0", "10.64.0.7", "10.64.0.1", 700)?;
        router.run("nft add table ip nat")?;
        router.run("nft add chain ip nat out { type nat hook postrouting priority 100 ; }")?;
        router.run("nft add rule ip nat out iifname wlan0 snat to 198.51.100.7")?;
        router.run("nft add rule ip nat out iifname wwan0 snat to 203.0.113.9")?;

        for (daemon, host) in [("translator", server), ("as", server), ("ue", laptop)] {
            let drop_in = format!("[Service]\nNetworkNamespacePath={}\n", host.path());
            machine.add_drop_in(daemon, &drop_in)?;
        }
        machine.run(&format!("useradd --create-home {USER}"))?;
        fs::write(SUDOERS, format!("{USER} ALL=(ALL) NOPASSWD: ALL\n"))?;
        // The guest has no way out, and has baresip already.
        fs::write("/etc/apt/sources.list", "")?;
        let package = package("today")?;
        let name = package.file_name().context("the package has no name")?;
        fs::copy(&package, Path::new(HOME).join(name))?;
        Ok(setting)
    }

    fn connect(
        &self,
        host: &Namespace,
        link: &str,
        address: &str,
        gateway: &str,
        metric: u32,
    ) -> Result<()> {
        let peer = format!("peer name {link} netns {}", host.path());
        self.router.run(&format!("ip link add {link} type veth {peer}"))?;
        for (end, address) in [(&self.router, gateway), (host, address)] {
            end.run(&format!("ip address add {address}/24 dev {link}"))?;
            end.run(&format!("ip link set {link} up"))?;
        }
        host.run(&format!("ip route add default via {gateway} metric {metric}")).map(drop)
    }

    fn shell(&self, block: &Block) -> Result<Command> {
        let host = match block.place() {
            place if place.starts_with("# On the laptop") => &self.laptop,
            place if place.starts_with("# On the server") => &self.server,
            // They share their files, so once is enough.
            "# On both machines" => &self.server,
            place => bail!("{place:?} does not say where the commands run"),
        };
        let mut shell = host.command("setpriv");
        shell.args(["--reuid", USER, "--regid", USER, "--init-groups", "--reset-env"]);
        shell.args(["--pdeathsig", "keep", "bash", "-e", "-c", &block.script]).current_dir(HOME);
        Ok(shell)
    }

    /// Runs a block to its end, and returns what it printed.
    fn run(&self, block: &Block) -> Result<String> {
        let output = self.shell(block)?.output()?;
        let printed = String::from_utf8_lossy(&output.stdout).into_owned();
        ensure!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
        Ok(printed)
    }

    /// Fails unless the translator goes on getting packets from both legs of the call.
    fn expect_media(&self) -> Result<()> {
        let packets = || -> Result<Vec<u64>> {
            let table = self.server.run("trim ctl --api 127.0.0.1:8461 bindings")?;
            let mut rows = table.lines().map(str::split_whitespace);
            let mut header = rows.next().context("no table")?;
            let column = header.position(|name| name == "PACKETS").context("no such column")?;
            rows.map(|mut row| Ok(row.nth(column).context("a short row")?.parse()?)).collect()
        };
        let before = packets()?;
        assert_eq!(before.len(), 2);
        wait_until("a second of media from each leg", || {
            let now = packets()?;
            ensure!(now.len() == 2, "the call has ended");
            Ok(now.iter().zip(&before).all(|(now, before)| *now >= before + 50))
        })
    }

    /// Returns the block's program if that goes on in a terminal of its own.
    fn follow(&self, block: &Block) -> Result<Option<Process>> {
        let has_own_terminal = block.place().ends_with("in a second terminal");
        let terminal = has_own_terminal.then(|| Process::spawn(&mut self.shell(block)?));
        let terminal = terminal.transpose()?;
        let mut printed = String::new();
        let outcome = wait_until("the output that the page shows", || {
            printed = match &terminal {
                Some(terminal) => terminal.output(),
                None => self.run(block)?,
            };
            let is_accepted = block.accepts(&printed);
            ensure!(is_accepted || has_own_terminal || block.is_query(), "the output differs");
            Ok(is_accepted)
        });
        // With `--nocapture`, this gives the output for a new version of the page.
        println!("{}--- printed:\n{printed}", block.script);
        outcome.with_context(|| block.script.clone())?;
        Ok(terminal)
    }
}

impl Drop for Setting {
    fn drop(&mut self) {
        let _ = fs::remove_file(SUDOERS);
        let _ = self.machine.run(&format!("userdel --force --remove {USER}"));
    }
}

#[test]
#[ignore = "needs a guest kernel: cargo xtask guest test"]
fn every_command_of_the_walk_through_prints_what_the_page_shows() -> Result<()> {
    let page = fs::read_to_string(in_repository("docs/getting-started.md"))?;
    let setting = Setting::new()?;
    let mut terminals = Vec::new();
    for step in steps(&page)? {
        match step {
            Step::Run(block) => terminals.extend(setting.follow(&block)?),
            Step::PressCtrlC => {
                setting.expect_media()?;
                for mut terminal in terminals.drain(..).rev() {
                    ensure!(!terminal.has_ended()?, "a phone has ended early");
                    terminal.signal(Signal::SIGINT)?;
                    terminal.wait()?;
                }
            }
        }
    }

    for host in [&setting.server, &setting.laptop] {
        let links = host.run("ip link")?;
        assert!(!links.contains("trim"), "{links}");
    }
    for path in ["/usr/bin/trim", "/etc/trim", "/var/lib/trim", "/var/log/trim"] {
        assert!(!Path::new(path).exists(), "{path} is left");
    }
    Ok(())
}

#[test]
fn output_may_differ_from_the_page_in_numbers_and_omitted_lines_only() {
    let shown = "...\non  wlan0 as 10.0.0.1:5060\ncalls 1\n";
    let block = Block { script: String::new(), output: Some(shown.to_owned()) };
    assert!(block.accepts("user alice\non wlan0 as 10.0.0.1:5062\ncalls 12\n"));
    assert!(!block.accepts("on wwan0 as 10.0.0.1:5060\ncalls 1\n"));
    assert!(!block.accepts("on wlan0 as 10.0.0.2:5060\ncalls 1\n"));
    assert!(!block.accepts("on wlan0 as 10.0.0.1:5060\ncalls 1\nFAIL\n"));
}
