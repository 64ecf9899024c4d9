//! An AS that trusts everybody, its translator, and two plain phones. For what the AS keeps, and
//! not for media.

use std::{
    cell::Cell,
    fs,
    net::{SocketAddr, UdpSocket},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use serde::de::DeserializeOwned;
use sip_control::{b2bua::CallRecord, user_agent::SessionId};
use tempfile::TempDir;
use testbed::{
    Home, Host, Process, World,
    phone::{Phone, audio, description},
    wait_for,
};
use translator_user::Attach;

use crate::{trim, world};

/// Where [`Site::server`] has its API, if it is the only one.
pub const API_PORT: u16 = Home::API.port();

pub struct Site {
    pub world: World,
    pub host: Host,
    pub far: Host,
    _translator: Process,
    /// The caller and the callee.
    pub phones: [Phone; 2],
    pub folder: TempDir,
    registrant: UdpSocket,
    cseq: Cell<u32>,
}

pub struct Server {
    pub process: Process,
    pub sip: SocketAddr,
    api: u16,
}

impl Site {
    pub fn new() -> Result<Self> {
        let world = world(Attach::Tc)?;
        let host = world.host()?;
        let far = world.host()?;
        let phone = |name, port| Phone::start(&far.namespace, name, (far.port.ipv4, port).into());
        Ok(Self {
            _translator: world.translator(&host, "")?,
            phones: [phone("carol", 5062)?, phone("dave", 5064)?],
            registrant: far.namespace.udp((far.port.ipv4, 0))?,
            folder: tempfile::tempdir()?,
            cseq: Cell::new(0),
            world,
            host,
            far,
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The flags for a state directory and a file of call records in the site's folder.
    pub fn stored(&self) -> String {
        format!(
            "--state-dir {} --call-records {}",
            self.path("state").display(),
            self.path("records").display()
        )
    }

    pub fn server(&self, flags: &str) -> Result<Server> {
        self.server_by(self.host.namespace.command(trim()), 0, flags)
    }

    /// Several on one host need different numbers.
    pub fn server_by(&self, mut command: Command, number: u16, flags: &str) -> Result<Server> {
        let sip = SocketAddr::new(self.host.port.ipv4, 5060 + 10 * number);
        let api = API_PORT + 10 * number;
        let own = format!("as --sip {sip} --api 127.0.0.1:{api} --translator {}", Home::CONTROL);
        command.args(
            format!("{own} --domain example.org --trust 0.0.0.0/0 {flags}").split_whitespace(),
        );
        Ok(Server { process: Process::daemon(command)?, sip, api })
    }

    pub fn ctl<T: DeserializeOwned>(&self, server: &Server, arguments: &str) -> Result<T> {
        self.world.ctl(&self.host.namespace, &format!("--api 127.0.0.1:{} {arguments}", server.api))
    }

    /// Returns the caller's session once it is established.
    pub fn call(&self, server: &Server) -> Result<SessionId> {
        let [caller, callee] = &self.phones;
        let sdp = |port| description(self.far.port.ipv4, &[audio(port)]);
        caller.dial(&callee.uri, server.sip, sdp(4000)?);
        callee.pick_up(sdp(5000)?)?;
        Ok(caller.agreed()?.0)
    }

    pub fn hang_up(&self, session: SessionId) -> Result<()> {
        self.phones[0].hang_up(session)?;
        self.phones[1].ended()
    }

    pub fn make_calls(&self, server: &Server, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| self.hang_up(self.call(server)?))
    }

    /// Registers a contact at this port of the far host. With 0 seconds it removes it.
    pub fn register(&self, server: &Server, user: &str, port: u16, seconds: u32) -> Result<()> {
        let contact =
            format!("<sip:{user}@{}:{port}>;+sip.instance=\"<urn:uuid:1>\"", self.far.port.ipv4);
        self.send_register(server, &format!("sip:{user}@example.org"), user, &contact, seconds)
    }

    /// As an IMS core tells of a user.
    pub fn register_for_core(&self, server: &Server, user: &str, seconds: u32) -> Result<()> {
        let core = format!("sip:{}", self.far.port.ipv4);
        self.send_register(server, &core, user, &format!("<{core}>"), seconds)
    }

    fn send_register(
        &self,
        server: &Server,
        from: &str,
        user: &str,
        contact: &str,
        seconds: u32,
    ) -> Result<()> {
        let cseq = self.cseq.replace(self.cseq.get() + 1) + 1;
        let request = format!(
            "REGISTER sip:example.org SIP/2.0\r\nVia: SIP/2.0/UDP \
             {};branch=z9hG4bK{cseq}\r\nFrom: <{from}>;tag=1\r\nTo: \
             <sip:{user}@example.org>\r\nCall-ID: {user}\r\nCSeq: {cseq} REGISTER\r\nContact: \
             {contact}\r\nExpires: {seconds}\r\nContent-Length: 0\r\n\r\n",
            self.registrant.local_addr()?
        );
        self.registrant.send_to(request.as_bytes(), server.sip)?;
        let mut reply = [0; 2048];
        let length = self.registrant.recv(&mut reply)?;
        ensure!(
            reply.starts_with(b"SIP/2.0 200"),
            "not registered: {}",
            String::from_utf8_lossy(&reply[..length])
        );
        Ok(())
    }

    /// Each as `user:port`, sorted.
    pub fn contacts(&self, server: &Server) -> Result<Vec<String>> {
        let listed: Vec<app_server::api::Contact> = self.ctl(server, "registrations")?;
        let host = format!("@{}", self.far.port.ipv4);
        let mut contacts: Vec<_> =
            listed.iter().map(|it| it.contact.replace("sip:", "").replace(&host, "")).collect();
        contacts.sort();
        Ok(contacts)
    }
}

/// It fails on any line that is not a whole record.
pub fn parse_records(text: &str) -> Result<Vec<CallRecord>> {
    ensure!(text.is_empty() || text.ends_with('\n'), "the last line is not whole: {text}");
    text.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

pub fn wait_for_records(path: &Path, count: usize) -> Result<Vec<CallRecord>> {
    wait_for(&format!("{count} call records"), || {
        let records = parse_records(&fs::read_to_string(path).unwrap_or_default())?;
        Ok(Some(records).filter(|records| records.len() >= count))
    })
}
