//! The file of call records under logrotate, and on a full disk.

use std::{
    collections::BTreeSet,
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Result;
use testbed::{Namespace, wait_until};

use crate::{
    share_machine,
    support::{
        disk::SmallDisk,
        http::metric,
        site::{API_PORT, Server, Site, parse_records, wait_for_records},
    },
};

const ROTATIONS: usize = 12;

fn wait_until_ended(site: &Site, count: usize) -> Result<()> {
    let ended = || metric(&site.host.namespace, API_PORT, "trim_calls_ended_total");
    wait_until("the calls to end", || Ok(ended()? == count as u64))
}

/// The ids in all the files of a folder, whether they are compressed or not.
fn ids_in(host: &Namespace, folder: &Path) -> Result<Vec<String>> {
    let mut ids = Vec::new();
    for file in fs::read_dir(folder)? {
        let text = host.run(&format!("zcat -f {}", file?.path().display()))?;
        ids.extend(parse_records(&text)?.iter().map(|record| record.id.to_string()));
    }
    Ok(ids)
}

#[test]
fn logrotate_loses_no_record_and_doubles_none_however_it_rotates() -> Result<()> {
    let _machine = share_machine();
    let site = Site::new()?;
    for (number, method) in ["create", "nocreate", "copytruncate"].into_iter().enumerate() {
        let folder = site.path(method);
        let config = site.path(&format!("{number}.conf"));
        let file = folder.join("records");
        fs::create_dir(&folder)?;
        fs::write(
            &config,
            format!("{} {{\n{method}\ncompress\nmissingok\nrotate 100\n}}\n", file.display()),
        )?;
        let rotate = format!(
            "logrotate --force --state {} {}",
            site.path("status").display(),
            config.display()
        );
        let mut server = site.server(&format!("--call-records {}", file.display()))?;
        let host = &site.host.namespace;
        let is_over = AtomicBool::new(false);
        let calls = std::thread::scope(|scope| {
            let rotating = scope.spawn(|| {
                let outcome = (0..ROTATIONS).try_for_each(|_| host.run(&rotate).map(drop));
                is_over.store(true, Relaxed);
                outcome
            });
            let mut calls = 0;
            while !is_over.load(Relaxed) {
                site.make_calls(&server, 1)?;
                calls += 1;
            }
            rotating.join().unwrap().map(|()| calls)
        })?;
        assert!(server.process.stop()?.success());
        let ids = ids_in(host, &folder)?;
        assert_eq!([ids.len(), BTreeSet::from_iter(&ids).len()], [calls; 2], "{method}");
    }
    Ok(())
}

#[test]
fn a_reader_that_keeps_the_file_open_delays_no_record_and_a_copy_that_will_truncate_it_does()
-> Result<()> {
    let _machine = share_machine();
    let site = Site::new()?;
    let server = site.server(&site.stored())?;
    let path = site.path("records");
    let _reader = fs::File::open(&path)?;
    site.make_calls(&server, 1)?;
    wait_for_records(&path, 1)?;

    let copier = fs::File::options().read(true).write(true).open(&path)?;
    site.make_calls(&server, 2)?;
    wait_until_ended(&site, 3)?;
    copier.set_len(0)?;
    drop(copier);
    assert_eq!(wait_for_records(&path, 2)?.len(), 2);
    Ok(())
}

/// The file has room for a few records and a part of the next.
fn overflow(site: &Site, disk: &SmallDisk, flags: &str, calls: usize) -> Result<Server> {
    let path = disk.path().join("records");
    let server = site.server(&format!("--call-records {} {flags}", path.display()))?;
    site.make_calls(&server, 1)?;
    wait_for_records(&path, 1)?;
    disk.fill()?;
    site.make_calls(&server, calls - 1)?;
    wait_until_ended(site, calls).map(|()| server)
}

#[test]
fn records_that_a_full_disk_refuses_outlive_the_as_in_its_store_and_reach_the_next_file_whole()
-> Result<()> {
    let _machine = share_machine();
    let disk = SmallDisk::mount()?;
    let site = Site::new()?;
    let mut server =
        overflow(&site, &disk, &format!("--state-dir {}", site.path("state").display()), 20)?;
    assert!(server.process.stop()?.success());
    server.process.restart()?;
    site.make_calls(&server, 2)?;
    wait_until_ended(&site, 2)?;
    server.process.restart()?;

    let [path, rotated] = ["records", "records.1"].map(|name| disk.path().join(name));
    fs::rename(&path, &rotated)?;
    disk.make_room()?;
    let early = parse_records(&fs::read_to_string(rotated)?)?;
    let late = wait_for_records(&path, 22 - early.len())?;
    assert!(early.len() < 20);
    assert_eq!(
        early.iter().chain(&late).map(|record| record.id).collect::<BTreeSet<_>>().len(),
        22
    );

    server.process.restart()?;
    assert!(server.process.stop()?.success());
    assert_eq!(parse_records(&fs::read_to_string(path)?)?.len(), 22 - early.len());
    Ok(())
}

#[test]
fn an_as_that_can_keep_its_records_nowhere_logs_each_and_fails() -> Result<()> {
    let _machine = share_machine();
    for has_store in [false, true] {
        let disk = SmallDisk::mount()?;
        let site = Site::new()?;
        let flags = if has_store {
            format!("--state-dir {}/state", disk.path().display())
        } else {
            String::new()
        };
        let mut server = overflow(&site, &disk, &flags, 20)?;
        assert!(!server.process.stop()?.success());
        let log = server.process.output();
        let logged: String = log
            .split_inclusive('\n')
            .filter_map(|line| line.split("lost call record: ").nth(1))
            .collect();
        let lost = parse_records(&logged)?.len();
        assert_eq!(
            parse_records(&fs::read_to_string(disk.path().join("records"))?)?.len() + lost,
            20
        );
        assert!(log.contains(&format!("{lost} of them are lost")), "{log}");
    }
    Ok(())
}
