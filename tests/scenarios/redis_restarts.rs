//! A Redis that comes back with less than it had.

use anyhow::Result;
use app_server::api::Status;
use testbed::{Process, wait_until};

use crate::{
    share_machine,
    support::{
        redis,
        site::{Server, Site},
    },
    trim,
};

fn start_redis(site: &Site, flags: &str) -> Result<Process> {
    redis::start(&site.host.namespace, site.folder.path(), flags)
}

fn member(site: &Site, number: u16) -> Result<Server> {
    site.server_by(site.host.namespace.command(trim()), number, redis::FLAG)
}

fn wait_for_contacts(site: &Site, server: &Server, contacts: &[&str]) -> Result<()> {
    wait_until(&format!("the contacts {contacts:?}"), || Ok(site.contacts(server)? == contacts))
}

/// `crash` ends Redis after the changes that its older copy lacks, and `recover` brings that copy
/// up in its place.
fn lose_changes(
    site: &Site,
    save: impl Fn() -> Result<()>,
    crash: impl FnOnce() -> Result<()>,
    recover: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let [first, second] = [member(site, 0)?, member(site, 1)?];
    ["leaves", "moves", "stays", "wanders"]
        .iter()
        .try_for_each(|user| site.register(&first, user, 7000, 600))?;
    save()?;
    site.register(&first, "comes", 7000, 600)?;
    site.register(&second, "leaves", 7000, 0)?;
    site.register(&second, "moves", 7001, 600)?;
    wait_for_contacts(site, &first, &["comes:7000", "moves:7001", "stays:7000", "wanders:7000"])?;
    crash()?;
    // Neither AS hears of the other's changes meanwhile.
    site.register(&second, "wanders", 7001, 600)?;
    site.register(&second, "late", 7000, 600)?;
    site.register(&first, "wanders", 7002, 600)?;
    recover()?;

    let all = ["comes:7000", "late:7000", "moves:7001", "stays:7000", "wanders:7002"];
    [first, second].iter().try_for_each(|server| wait_for_contacts(site, server, &all))?;
    // With both gone, only Redis can tell the next.
    assert_eq!(site.contacts(&member(site, 2)?)?, all);
    Ok(())
}

#[test]
fn every_change_of_a_registration_outlives_an_older_snapshot_and_an_empty_redis() -> Result<()> {
    let _machine = share_machine();
    for command in ["save", "ping"] {
        let site = Site::new()?;
        let mut old = start_redis(&site, "")?;
        let mut new = None;
        let save = || redis::ask(&site.host.namespace, command).map(drop);
        lose_changes(
            &site,
            save,
            || old.kill(),
            || start_redis(&site, "").map(|redis| new = Some(redis)),
        )?;
    }
    Ok(())
}

#[test]
fn every_change_of_a_registration_outlives_a_fail_over_to_a_replica_that_is_behind() -> Result<()> {
    let _machine = share_machine();
    let site = Site::new()?;
    let ask = |command: &str| redis::ask(&site.host.namespace, command);
    let mut primary = start_redis(&site, "--repl-diskless-sync-delay 0")?;
    let _replica = start_redis(&site, "--port 6380 --replicaof 127.0.0.1 6379")?;
    let fall_behind = || {
        wait_until("the replica to catch up", || {
            Ok(ask("-p 6380 exists trim:user:wanders")? == "1")
        })?;
        ask("-p 6380 replicaof no one").map(drop)
    };
    lose_changes(
        &site,
        fall_behind,
        || primary.kill(),
        || ask("-p 6380 config set port 6379").map(drop),
    )
}

#[test]
fn a_snapshot_from_before_a_take_over_brings_back_no_call() -> Result<()> {
    let _machine = share_machine();
    let site = Site::new()?;
    let ask = |command: &str| redis::ask(&site.host.namespace, command);
    let mut old = start_redis(&site, "")?;
    let mut server = member(&site, 0)?;
    let other = member(&site, 1)?;
    let session = site.call(&server)?;
    ask("save")?;
    server.process.stop()?;
    wait_until("the call to be taken over", || {
        Ok(site.ctl::<Status>(&other, "status")?.calls == 1)
    })?;
    server.process.restart()?;
    site.hang_up(session)?;
    wait_until("the call to go", || Ok(ask("keys trim:calls:*")?.is_empty()))?;
    let members = || {
        Ok(site.ctl::<Status>(&other, "status")?.cluster.map_or(0, |cluster| cluster.members.len()))
    };
    wait_until("the new member to be known", || members().map(|count| count == 2))?;

    old.kill()?;
    let _new = start_redis(&site, "")?;
    wait_until("the old call to go", || Ok(ask("keys trim:calls:*")?.is_empty()))?;
    for server in [&server, &other] {
        assert_eq!(
            server.process.output().matches("took 1 calls").count(),
            usize::from(server.sip == other.sip)
        );
    }
    Ok(())
}

#[test]
fn a_key_lasts_as_long_as_its_registration() -> Result<()> {
    let _machine = share_machine();
    let site = Site::new()?;
    let _redis = start_redis(&site, "")?;
    let server = member(&site, 0)?;
    site.register_for_core(&server, "ims", 600_000)?;
    site.register(&server, "brief", 7000, 120)?;
    for (user, seconds) in [("ims", 600_000), ("brief", 120)] {
        let left: u32 =
            redis::ask(&site.host.namespace, &format!("ttl trim:user:{user}"))?.parse()?;
        assert!((seconds - 60..=seconds).contains(&left), "{user} has {left} s");
    }
    Ok(())
}
