//! What the released daemons left in Redis, in the file of call records and in the context server's
//! store.

use std::{
    fs,
    net::{SocketAddr, UdpSocket},
    path::{Path, PathBuf},
    sync::mpsc,
    time::SystemTime,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sip_control::{
    b2bua::CallRecord,
    user_agent::{SavedSession, SessionId},
};
use state_store::{Kind, Store};
use testbed::{
    Home, Host, Namespace, Process, World,
    call::Party,
    commute::ContextHome,
    phone::{audio, description, destination},
    wait_for, wait_until,
};
use translator_user::Attach;

use crate::{
    released_trim, share_machine,
    support::{in_repository, relay::pass},
    trim,
};

const RTP_PORTS: [u16; 2] = [4000, 4100];
/// What is asked of the context server.
const CONTEXT_QUERIES: [&str; 4] =
    ["--user alice show", "--user alice habits", "networks", "tokens"];

/// A copy of a folder of `tests/stored/format-1`.
fn copy_of(name: &str) -> Result<tempfile::TempDir> {
    let copy = tempfile::tempdir()?;
    for file in fs::read_dir(in_repository("tests/stored/format-1").join(name))? {
        let file = file?;
        fs::copy(file.path(), copy.path().join(file.file_name()))?;
    }
    Ok(copy)
}

/// A new folder in the one that `TRIM_RECORD_TO` names.
fn recording_folder(name: &str) -> Result<PathBuf> {
    let folder = PathBuf::from(
        std::env::var_os("TRIM_RECORD_TO").context("TRIM_RECORD_TO must name a folder")?,
    );
    fs::create_dir(folder.join(name))?;
    Ok(folder.join(name))
}

/// Copies a stopped daemon's database with its log folded in.
fn copy_database(name: &str, from: &Path, to: &Path) -> Result<()> {
    let database = rusqlite::Connection::open(from.join(name))?;
    database.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA wal_checkpoint(TRUNCATE);")?;
    Ok(fs::write(to.join(name), fs::read(from.join(name))?)?)
}

/// Whether `new` has all that `old` has. It may have more fields.
fn includes(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(name, old)| includes(new.get(name).unwrap_or(&Value::Null), old))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| includes(new, old))
        }
        _ => new == old,
    }
}

#[track_caller]
fn assert_includes(new: &Value, old: &Value) {
    assert!(includes(new, old), "the release gave\n{old}\nand now there is\n{new}");
}

/// Starts a daemon whose time of day starts at `unix_time`, so that what was stored then has not
/// expired.
fn daemon_at(unix_time: u64, host: &Namespace, program: &Path, arguments: &str) -> Result<Process> {
    // The `faketime` command would stand between the test and the daemon, so only its library is
    // used.
    let library = host.run("faketime -m -f +0 printenv LD_PRELOAD")?;
    let mut command = host.command(program);
    command.env("LD_PRELOAD", library.trim()).env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command
        .env("FAKETIME", format!("{:+}", unix_time as i64 - now()? as i64))
        .args(arguments.split_whitespace());
    Process::daemon(command)
}

/// What the phones and the operator knew when Redis was saved.
#[derive(Serialize, Deserialize)]
struct RecordedState {
    unix_time: u64,
    sessions: Vec<(SessionId, SavedSession)>,
    /// Where Alice and Carol send their media.
    destinations: [SocketAddr; 2],
    calls: Value,
    registrations: Value,
}

/// An AS with Redis and a translator on its host, and the plain phones of Alice and Carol.
struct Site {
    world: World,
    host: Host,
    phones: [Party; 2],
    _daemons: [Process; 3],
}

impl Site {
    /// The daemons keep all in `folder`. The AS's clock starts at `unix_time`.
    fn start(program: &Path, folder: &Path, unix_time: u64) -> Result<Self> {
        let world = World::new(program, Attach::Tc)?;
        let [host, near, far] = [world.host()?, world.host()?, world.host()?];
        let folder = folder.display();
        let mut redis =
            host.namespace.spawn(&format!("redis-server --bind 127.0.0.1 --dir {folder}"))?;
        redis.wait_for_output("Ready to accept")?;
        let translator = world.translator(&host, &format!("--state-dir {folder}"))?;
        let flags = format!(
            "as --sip {0}:5060 --domain {1} --trust {1} {2} --translator {3} --api {4} --store \
             redis://127.0.0.1 --call-records {folder}/records.jsonl",
            host.port.ipv4,
            near.port.ipv4,
            far.port.ipv4,
            Home::CONTROL,
            Home::API
        );
        let server = daemon_at(unix_time, &host.namespace, program, &flags)?;
        let phones = [
            Party::new(&near.namespace, "alice", near.port.ipv4)?,
            Party::new(&far.namespace, "carol", far.port.ipv4)?,
        ];
        Ok(Self { _daemons: [server, translator, redis], world, host, phones })
    }

    fn sip(&self) -> SocketAddr {
        SocketAddr::new(self.host.port.ipv4, 5060)
    }

    fn ctl(&self, arguments: &str) -> Result<Value> {
        self.world.ctl(&self.host.namespace, &format!("--api {} {arguments}", Home::API))
    }

    fn redis(&self, command: &str) -> Result<String> {
        Ok(self.host.namespace.run(&format!("redis-cli {command}"))?.trim().to_owned())
    }

    fn socket(&self, phone: usize, port: u16) -> Result<UdpSocket> {
        self.phones[phone].namespace.udp((self.phones[phone].address(), port))
    }

    /// Sends a packet each way. Alice receives at `port`.
    fn talk(&self, port: u16, destinations: [SocketAddr; 2]) -> Result<()> {
        let [alice, carol] = [self.socket(0, port)?, self.socket(1, RTP_PORTS[0])?];
        assert_eq!(pass(&alice, destinations[0], &carol, b"there")?, destinations[1]);
        assert_eq!(pass(&carol, destinations[1], &alice, b"back")?, destinations[0]);
        Ok(())
    }

    /// Carol calls the name that Alice has registered. Returns their sessions, and where each
    /// sends.
    fn call(&self) -> Result<([SessionId; 2], [SocketAddr; 2])> {
        let [alice, carol] = &self.phones;
        let target = format!("sip:alice@{}", self.sip()).parse()?;
        carol.phone.dial(
            &target,
            self.sip(),
            description(carol.address(), &[audio(RTP_PORTS[0])])?,
        );
        let (at_alice, offer) =
            alice.phone.pick_up(description(alice.address(), &[audio(RTP_PORTS[0])])?)?;
        let (at_carol, answer) = carol.phone.agreed()?;
        let destinations = [destination(&offer, 0)?, destination(&answer, 0)?];
        self.talk(RTP_PORTS[0], destinations)?;
        Ok(([at_alice, at_carol], destinations))
    }

    fn move_alice(&self, session: SessionId, port: u16) -> Result<()> {
        let offer = description(self.phones[0].address(), &[audio(port)])?;
        self.phones[0].phone.act(move |phone, now| phone.update(now, session, offer, None));
        self.phones[0].phone.agreed().map(drop)
    }

    fn hang_up(&self, at_carol: SessionId) -> Result<()> {
        self.phones[1].phone.hang_up(at_carol)?;
        self.phones[0].phone.ended()
    }
}

fn now() -> Result<u64> {
    Ok(SystemTime::UNIX_EPOCH.elapsed()?.as_secs())
}

fn call_records(folder: &Path, count: usize) -> Result<Vec<Value>> {
    wait_for("the call records", || {
        let text = fs::read_to_string(folder.join("records.jsonl"))?;
        let is_whole = text.lines().count() == count && text.ends_with('\n');
        Ok(is_whole.then(|| text.lines().map(serde_json::from_str).collect()).transpose()?)
    })
}

#[test]
#[ignore = "it records the release's Redis and call records in the folder TRIM_RECORD_TO"]
fn record_cluster() -> Result<()> {
    let fixture = recording_folder("cluster")?;
    let folder = tempfile::tempdir()?;
    let site = Site::start(&released_trim(), folder.path(), now()?)?;
    let [alice, carol] = &site.phones;
    alice.phone.register(&alice.namespace, site.sip())?;
    let (sessions, _) = site.call()?;
    site.move_alice(sessions[0], RTP_PORTS[1])?;
    site.hang_up(sessions[1])?;
    call_records(folder.path(), 1)?;

    let (ids, destinations) = site.call()?;
    site.move_alice(ids[0], RTP_PORTS[1])?;
    let calls = wait_for("the call to settle", || {
        Ok(Some(site.ctl("calls")?).filter(|all| all[0]["settled"] == true))
    })?;
    let mut sessions = Vec::new();
    for (party, id) in [alice, carol].into_iter().zip(ids) {
        let (sender, saved) = mpsc::channel();
        party.phone.act(move |phone, _| drop(sender.send(phone.save(id))));
        sessions.push((id, saved.recv()?.context("the phone has no call")?));
    }
    let known = RecordedState {
        unix_time: now()?,
        sessions,
        destinations,
        calls,
        registrations: site.ctl("registrations")?,
    };
    // The ACK may wait 250 ms to be stored.
    std::thread::sleep(std::time::Duration::from_secs(1));
    // Redis, whose clock is the real one, would drop the key as it loads the dump.
    assert_eq!(site.redis("PERSIST trim:user:alice")?, "1");
    site.redis("SAVE")?;
    drop(site);
    fs::write(fixture.join("known.json"), serde_json::to_string(&known)? + "\n")?;
    for name in ["dump.rdb", "records.jsonl"] {
        fs::write(fixture.join(name), fs::read(folder.path().join(name))?)?;
    }
    copy_database("translator.db", folder.path(), &fixture)
}

#[test]
fn a_call_and_a_registration_in_the_releases_redis_go_on_and_its_call_records_are_continued()
-> Result<()> {
    let _machine = share_machine();
    let folder = copy_of("cluster")?;
    let known: RecordedState =
        serde_json::from_slice(&fs::read(folder.path().join("known.json"))?)?;
    let old_record = call_records(folder.path(), 1)?.remove(0);
    let site = Site::start(&trim(), folder.path(), known.unix_time)?;
    let mut ids = Vec::new();
    for (party, (id, saved)) in site.phones.iter().zip(known.sessions) {
        party.phone.act(move |phone, _| phone.restore(id, saved));
        ids.push(id);
    }
    wait_until("the call to be taken over", || Ok(site.ctl("calls")?[0]["settled"] == true))?;
    assert_includes(&site.ctl("calls")?, &known.calls);
    assert_includes(&site.ctl("registrations")?, &known.registrations);
    site.talk(RTP_PORTS[1], known.destinations)?;
    site.move_alice(ids[0], RTP_PORTS[0])?;
    site.talk(RTP_PORTS[0], known.destinations)?;
    site.hang_up(ids[1])?;
    wait_until("the call to leave Redis", || Ok(site.redis("KEYS trim:calls:*")?.is_empty()))?;

    let records = call_records(folder.path(), 2)?;
    assert_eq!(records[0], old_record);
    let mut read = serde_json::to_value(serde_json::from_value::<CallRecord>(old_record.clone())?)?;
    read["v"] = 1.into();
    assert_includes(&read, &old_record);
    for name in ["v", "caller", "callee", "reason"] {
        assert_eq!(records[1][name], old_record[name], "{name}");
    }
    for name in ["id", "call_ids", "started"] {
        assert_eq!(records[1][name], known.calls[0][name], "{name}");
    }
    assert_eq!(records[1]["handover_count"], 2);
    site.call().map(drop)
}

/// What the released context server said when it had started from its store.
#[derive(Serialize, Deserialize)]
struct RecordedAnswers {
    unix_time: u64,
    answers: Value,
}

fn start_context(program: &Path, folder: &Path, unix_time: u64) -> Result<(Namespace, Process)> {
    let host = Namespace::new()?;
    let server =
        daemon_at(unix_time, &host, program, &format!("context --state-dir {}", folder.display()))?;
    Ok((host, server))
}

fn ask_context(world: &World, host: &Namespace, question: &str) -> Result<Value> {
    world.ctl(host, &format!("--api 127.0.0.1:8463 context {question}"))
}

fn context_answers(world: &World, host: &Namespace) -> Result<Value> {
    CONTEXT_QUERIES.iter().map(|question| ask_context(world, host, question)).collect()
}

#[test]
#[ignore = "it records the release's context in the folder that TRIM_RECORD_TO names"]
fn record_context() -> Result<()> {
    let fixture = recording_folder("context-in-call")?;
    let folder = tempfile::tempdir()?;
    let flags = format!("--settle 0s --dwell 0s --state-dir {}", folder.path().display());
    let mut site = ContextHome::new(World::new(&released_trim(), Attach::Tc)?, &flags)?;
    let (pc, at_pc) = site.device("pc", "--codecs PCMU,opus", |_, _| Ok(()))?;
    let (phone, at_phone) = site.device("phone", "--network cell0=carrier:lte", |_, _| Ok(()))?;
    pc.ctl::<Value>(
        "context prefer --devices phone,pc --network-types wifi --smallest-screen 5 --utc-offset \
         60",
    )?;
    pc.ctl::<Value>("context device tv --type tv --codecs opus --screen 55")?;
    site.ctl::<Value>(&site.tokens[0], "network carrier --available 2Mbit --delay 40 --loss 0.25")?;
    site.set_near("pc phone")?;
    at_pc.dial(&site.carol.phone.uri, pc.proxy())?;
    phone.ctl::<Value>("pull")?;
    at_phone.listen(50)?;
    wait_until("a habit", || Ok(!pc.ctl::<Vec<Value>>("context habits")?.is_empty()))?;
    site.context.stop()?;
    copy_database("context.db", folder.path(), &fixture)?;
    let (host, _server) = start_context(&released_trim(), folder.path(), now()?)?;
    let answered =
        RecordedAnswers { unix_time: now()?, answers: context_answers(&site.world, &host)? };
    Ok(fs::write(fixture.join("answers.json"), serde_json::to_string(&answered)? + "\n")?)
}

fn stored_context(folder: &Path) -> Result<Value> {
    let mut users = Vec::new();
    Store::open(folder, "context")?.load(Kind::Context, |_, user: Value| users.push(user))?;
    Ok(users.into())
}

#[test]
fn the_context_that_the_release_stored_during_a_call_is_served_stored_again_and_erased()
-> Result<()> {
    let _machine = share_machine();
    let world = crate::world(Attach::Tc)?;
    let folder = copy_of("context-in-call")?;
    let RecordedAnswers { unix_time, answers } =
        serde_json::from_slice(&fs::read(folder.path().join("answers.json"))?)?;
    let mut stored = stored_context(folder.path())?;
    let (host, mut server) = start_context(&trim(), folder.path(), unix_time)?;
    assert_includes(&context_answers(&world, &host)?, &answers);

    ask_context(&world, &host, "--user alice prefer --utc-offset 120")?;
    server.stop()?;
    stored[0]["preferences"]["utc_offset_minutes"] = 120.into();
    assert_includes(&stored_context(folder.path())?, &stored);

    server.restart()?;
    ask_context(&world, &host, "--user alice erase")?;
    server.restart()?;
    assert_eq!(ask_context(&world, &host, "--user alice habits")?, Value::Array(Vec::new()));
    Ok(())
}
