//! Peers that close their TCP connections, and requests over TCP that are too large.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
};

use anyhow::{Context, Result, ensure};
use sip_control::{
    message::{HeaderName, Headers, Message, frame_len},
    user_agent::Event,
};
use testbed::{
    Home, Host, WAIT_TIMEOUT,
    call::Party,
    phone::{audio, description},
    wait_for,
};
use translator_user::Attach;

use crate::{share_machine, support::names::NameServer, world};

struct Connection(TcpStream);

impl Connection {
    fn new(stream: TcpStream) -> Result<Self> {
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self(stream))
    }

    fn send(&mut self, text: &str) -> Result<()> {
        Ok(self.0.write_all(text.as_bytes())?)
    }

    /// The headers of the next message other than a 100, which must begin with `start`.
    fn expect(&mut self, start: &str) -> Result<Headers> {
        let mut bytes = Vec::new();
        while frame_len(&bytes)? != Some(bytes.len()) {
            let mut byte = [0];
            self.0.read_exact(&mut byte).with_context(|| format!("no {start}"))?;
            bytes.extend(byte);
        }
        if bytes.starts_with(b"SIP/2.0 100") {
            return self.expect(start);
        }
        ensure!(
            bytes.starts_with(start.as_bytes()),
            "expected {start}, not {}",
            String::from_utf8_lossy(&bytes)
        );
        Ok(Message::parse(bytes.into())?.headers().clone())
    }

    /// Returns when the AS has closed its end too.
    fn close(mut self) -> Result<()> {
        self.0.shutdown(Shutdown::Write)?;
        Ok(self.0.read_to_end(&mut Vec::new()).map(drop)?)
    }
}

/// What becomes of the connection that a phone has registered over.
#[derive(PartialEq)]
enum ConnectionEnd {
    Kept,
    Closed,
    /// It is closed with the INVITE unread.
    ResetByTheCall,
}

/// An AS, a plain phone, and a trunk that speaks TCP from one port and listens at another.
struct Setup {
    home: Home,
    phone: Party,
    trunk: Host,
    listener: TcpListener,
    contact: SocketAddr,
    /// As its Via and Contact have it.
    sent_by: String,
    _kept: (testbed::World, Host, NameServer),
}

impl Setup {
    fn new(is_behind_nat: bool) -> Result<Self> {
        let world = world(Attach::Tc)?;
        let trunk = world.host()?;
        let far = world.host()?;
        if is_behind_nat {
            trunk.port.put_behind_nat()?;
        }
        let contact = SocketAddr::new(trunk.port.ipv4, 5071);
        let listener = trunk.namespace.enter(|| Ok(TcpListener::bind(contact)?))?;
        listener.set_nonblocking(true)?;
        let records = format!(
            "--host-record=pbx.example.net,{} --srv-host=_sip._tcp.example.net,pbx.example.net,{}",
            contact.ip(),
            contact.port()
        );
        let host = world.host()?;
        let names = NameServer::start(&world, &records)?;
        host.namespace.set_name_server(names.host.port.ipv4)?;
        let home = world.home(host, "--trust 0.0.0.0/0", "")?;
        let phone = Party::new(&far.namespace, "carol", far.port.ipv4)?;
        Ok(Self {
            home,
            phone,
            trunk,
            listener,
            contact,
            sent_by: contact.to_string(),
            _kept: (world, far, names),
        })
    }

    fn connect(&self) -> Result<Connection> {
        let server = self.home.sip;
        Connection::new(self.trunk.namespace.enter(|| Ok(TcpStream::connect(server)?))?)
    }

    fn accept(&self) -> Result<Connection> {
        Connection::new(
            wait_for("the AS to connect to the Contact", || Ok(self.listener.accept().ok()))?.0,
        )
    }

    fn request(&self, method: &str, target: &str, to: &str, extra: &str) -> Result<String> {
        let own = &self.sent_by;
        let home = self.home.sip;
        let mut body = String::new();
        if method == "INVITE" {
            body = String::from_utf8(
                description(self.contact.ip(), &[audio(4000)])?.bytes().to_vec(),
            )?;
        }
        let branch = rand::random::<u32>();
        let length = body.len();
        Ok(format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/TCP \
             {own};branch=z9hG4bK{branch};rport\r\nFrom: <sip:trunk@{home}>;tag=1\r\nTo: \
             {to}\r\nCall-ID: trunk\r\nCSeq: 1 {method}\r\nContact: \
             <sip:trunk@{own};transport=tcp>\r\n{extra}Content-Type: \
             application/sdp\r\nContent-Length: {length}\r\n\r\n{body}"
        ))
    }

    fn register_and_call(&self, end: ConnectionEnd) -> Result<()> {
        let mut connection = self.connect()?;
        let user = format!("sip:trunk@{}", self.home.sip);
        connection.send(&self.request(
            "REGISTER",
            &format!("sip:{}", self.home.sip),
            &format!("<{user}>"),
            "",
        )?)?;
        connection.expect("SIP/2.0 200")?;
        let mut kept = Some(connection);
        kept.take_if(|_| end == ConnectionEnd::Closed).map(Connection::close).transpose()?;
        self.phone.phone.dial(
            &user.parse()?,
            self.home.sip,
            description(self.phone.address(), &[audio(5000)])?,
        );
        if let Some(connection) = kept.take_if(|_| end == ConnectionEnd::ResetByTheCall) {
            connection.0.peek(&mut [0])?;
        }
        let mut connection = kept.map_or_else(|| self.accept(), Ok)?;
        let invite = connection.expect("INVITE sip:trunk@")?;
        let copied = [
            HeaderName::Via,
            HeaderName::From,
            HeaderName::To,
            HeaderName::CallId,
            HeaderName::CSeq,
        ]
        .map(|name| format!("{name}: {}\r\n", invite.get(name).unwrap_or_default()));
        connection
            .send(&format!("SIP/2.0 486 Busy\r\n{}Content-Length: 0\r\n\r\n", copied.concat()))?;
        connection.expect("ACK")?;
        let Event::Ended { refusal: Some(refusal), .. } = self.phone.phone.next_event()? else {
            panic!("no refusal")
        };
        assert_eq!(refusal.status.code(), 486);
        Ok(())
    }
}

#[test]
fn a_trunk_that_closes_each_connection_gets_its_response_and_bye_where_it_listens() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new(false)?;
    let phone = &setup.phone.phone;
    let mut connection = setup.connect()?;
    connection.send(&setup.request(
        "INVITE",
        phone.uri.as_str(),
        &format!("<{}>", phone.uri),
        "",
    )?)?;
    connection.0.peek(&mut [0]).context("no 100 Trying")?;
    connection.close()?;
    let (session, _) = phone.pick_up(description(setup.phone.address(), &[audio(5000)])?)?;

    let mut connection = setup.accept()?;
    let answer = connection.expect("SIP/2.0 200")?;
    let own = format!("sip:trim@{}", setup.home.sip);
    connection.send(&setup.request("ACK", &own, answer.get(HeaderName::To).unwrap(), "")?)?;
    connection.close()?;
    phone.hang_up(session)?;
    setup.accept()?.expect("BYE sip:trunk@").map(drop)
}

#[test]
fn a_registered_phone_that_has_closed_its_connection_is_called_at_its_contact() -> Result<()> {
    let _machine = share_machine();
    Setup::new(false)?.register_and_call(ConnectionEnd::Closed)?;
    Setup::new(false)?.register_and_call(ConnectionEnd::ResetByTheCall)?;
    Setup { sent_by: "example.net".to_owned(), ..Setup::new(false)? }
        .register_and_call(ConnectionEnd::Closed)
}

#[test]
fn a_phone_behind_nat_is_called_over_its_connection_while_that_lives() -> Result<()> {
    let _machine = share_machine();
    Setup::new(true)?.register_and_call(ConnectionEnd::Kept)
}

#[test]
fn what_is_too_large_gets_513_and_the_connection_lives_on_where_it_can() -> Result<()> {
    let _machine = share_machine();
    let setup = Setup::new(false)?;
    let own = format!("sip:{}", setup.home.sip);
    let options = |extra: &str| setup.request("OPTIONS", &own, &format!("<{own}>"), extra);
    let mut connection = setup.connect()?;
    connection.send(&(options(&"X: y\r\n".repeat(300))? + &options("")?))?;
    connection.expect("SIP/2.0 513")?;
    connection.expect("SIP/2.0 200")?;
    for (text, start) in [
        (options(&format!("X: {}\r\n", "y".repeat(200_000)))?, "SIP/2.0 513"),
        (options("")?.replace("Length: 0", "Length: 200000") + &"y".repeat(200_000), "SIP/2.0 513"),
        (options("")?.replace("Length: 0", "Length: many"), "SIP/2.0 400"),
    ] {
        let mut connection = setup.connect()?;
        connection.send(&text)?;
        connection.expect(start)?;
    }
    Ok(())
}
