//! Daemons whose time of day is stepped by libfaketime, while their monotonic clock runs on.

use std::{
    fs,
    path::PathBuf,
    process::Command,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use app_server::api::Contact;
use serde_json::{Value, json};
use sip_control::time::{Time, Timestamp};
use testbed::{Namespace, Process, call::Call};

use crate::{
    Basic, LOAD, share_machine,
    support::{
        http::request,
        redis,
        site::{Site, wait_for_records},
    },
    trim,
};

const HOUR: i64 = 3600;
/// In seconds. Far more than a test takes, and far less than a step.
const TOLERANCE: i64 = 300;

struct FakeClock(PathBuf);

impl FakeClock {
    fn new(file: PathBuf) -> Result<Self> {
        let clock = Self(file);
        clock.set(0).map(|()| clock)
    }

    /// So many seconds ahead of the real one.
    fn set(&self, lead: i64) -> Result<()> {
        let draft = self.0.with_extension("new");
        fs::write(&draft, format!("{lead:+}\n"))?;
        Ok(fs::rename(draft, &self.0)?)
    }

    fn command(&self, host: &Namespace) -> Result<Command> {
        let library = host.run("faketime -m -f +0 printenv LD_PRELOAD")?;
        let mut command = host.command(trim());
        command.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", &self.0);
        command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("FAKETIME_NO_CACHE", "1");
        Ok(command)
    }
}

fn real_time(lead: i64) -> Timestamp {
    Timestamp((Time::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap()).shifted(lead * 1000))
}

#[track_caller]
fn assert_near(time: Timestamp, lead: i64) {
    assert!(
        (real_time(lead - TOLERANCE)..real_time(lead + TOLERANCE)).contains(&time),
        "{time} at {}",
        real_time(lead)
    );
}

#[test]
fn an_as_shows_the_new_time_of_day_and_keeps_durations_through_steps_and_restarts() -> Result<()> {
    let _machine = share_machine();
    for has_redis in [false, true] {
        let site = Site::new()?;
        let _redis = redis::start(&site.host.namespace, site.folder.path(), "")?;
        let clock = FakeClock::new(site.path("clock"))?;
        let records = site.path("records");
        let flags = if has_redis {
            format!("{} --call-records {}", redis::FLAG, records.display())
        } else {
            site.stored()
        };
        let mut server = site.server_by(clock.command(&site.host.namespace)?, 0, &flags)?;
        for (done, lead) in [HOUR, -HOUR].into_iter().enumerate() {
            let session = site.call(&server)?;
            clock.set(lead)?;
            site.register(&server, "erin", 7000, 600)?;
            site.hang_up(session)?;
            let record = &wait_for_records(&records, done + 1)?[done];
            assert_near(record.ended, lead);
            assert!(
                (Duration::from_nanos(1)..Duration::from_secs(60))
                    .contains(&(record.ended.0 - record.started.0))
            );

            // The second step comes while it is down.
            for lead in [lead, lead * 2] {
                server.process.kill()?;
                clock.set(lead)?;
                server.process.restart()?;
                let contacts: Vec<Contact> = site.ctl(&server, "registrations")?;
                assert_eq!(contacts.len(), 1, "with Redis: {has_redis}, at {lead}");
                assert_near(contacts[0].expires, lead + 600);
            }
        }
    }
    Ok(())
}

#[test]
fn an_agent_keeps_its_phone_through_a_step_and_a_restart() -> Result<()> {
    let _machine = share_machine();
    let folder = tempfile::tempdir()?;
    let clock = FakeClock::new(folder.path().join("clock"))?;
    let mut setup = Basic::new(translator_user::Attach::Tc)?;
    let alice = &mut setup.alice;
    alice.agent.stop()?;
    let mut command = clock.command(&alice.namespace)?;
    let user = &alice.user;
    let internal = alice.internal;
    let proxy = setup.home.sip;
    let flags = format!(
        "ue --user {user} --interface wlan0 cell0 --internal-address {internal} --proxy {proxy}"
    );
    let password = fs::read_to_string(testbed::World::users()?.path())?;
    command.env(
        "TRIM_PASSWORD",
        password.lines().find_map(|line| line.strip_prefix("alice:")).unwrap(),
    );
    command.args(flags.split_whitespace()).arg("--state-dir").arg(folder.path().join("state"));
    alice.agent = Process::daemon(command)?;
    alice.wait_until_on(&alice.wlan)?;
    clock.set(2 * HOUR)?;
    setup.mobile.phone.register(&alice.namespace, alice.proxy())?;
    alice.agent.restart()?;
    alice.wait_until_on(&alice.wlan)?;
    let call = Call::start(&setup.plain, proxy, &alice.user, &setup.mobile, LOAD)?;
    assert_near(alice.ctl::<Vec<sip_control::b2bua::CallSummary>>("calls")?[0].started, 2 * HOUR);
    call.finish().map(drop)
}

#[test]
fn a_context_server_judges_an_expiry_by_the_time_of_day_at_which_it_hears_of_it() -> Result<()> {
    const PORT: u16 = 8463;
    let _machine = share_machine();
    let host = Namespace::new()?;
    let folder = tempfile::tempdir()?;
    let clock = FakeClock::new(folder.path().join("clock"))?;
    let mut command = clock.command(&host)?;
    command.args(["context", "--state-dir"]).arg(folder.path().join("state"));
    let mut server = Process::daemon(command)?;
    let is_registered = || -> Result<Value> {
        let response = request(&host, PORT, "GET /v1/users/alice", "", "")?;
        let context: Value =
            serde_json::from_str(response.split("\r\n\r\n").nth(1).unwrap_or_default())?;
        Ok(context["devices"][0]["is_registered"].clone())
    };
    clock.set(-HOUR)?;
    let registration = json!({"device": "tv", "until": real_time(600 - HOUR)});
    let news = json!([{"user": "alice", "registrations": [registration]}]);
    let report = json!({"source": 1, "is_first": true, "news": news}).to_string();
    request(&host, PORT, "POST /v1/detections", "Content-Type: application/json\r\n", &report)?;
    assert_eq!(is_registered()?, true);
    clock.set(HOUR)?;
    server.restart()?;
    assert_eq!(is_registered()?, true);
    Ok(())
}
