//! Lines for a real translator's control port, in a namespace with no way out. Each must get one
//! JSON reply.
//!
//! `$B` stands for the id of the last binding that was created.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    sync::{LazyLock, Mutex},
};

use serde_json::Value;
use testbed::{Home, Namespace, WAIT_TIMEOUT};
use translator_user::{Attach, Config, Handle, Mode, Translator, control};

struct Rig {
    namespace: Namespace,
    translator: Translator,
    /// Kept while it works, or the ports of closed ones would run out.
    connection: Option<BufReader<TcpStream>>,
}

static RIG: LazyLock<Mutex<Rig>> = LazyLock::new(|| {
    let namespace = Namespace::new().expect("it needs root");
    let translator = namespace.enter(|| {
        let mode = Mode::Anchor {
            addresses: vec!["127.0.0.1".parse()?, "::1".parse()?],
            advertised: Default::default(),
            networks: Default::default(),
        };
        let translator = Translator::start(Config {
            attach: Attach::Tc,
            ports: 20_000..=20_015,
            ..Config::new(mode, vec!["lo".into()])
        })?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let server = control::serve(
            runtime.block_on(control::listen(Home::CONTROL))?,
            translator.handle.clone(),
        );
        std::thread::spawn(move || runtime.block_on(server));
        Ok(translator)
    });
    Mutex::new(Rig {
        translator: translator.expect("the translator starts"),
        namespace,
        connection: None,
    })
});

impl Rig {
    fn exchange(&mut self, line: &[u8]) -> Value {
        let connection = self.connection.get_or_insert_with(|| {
            let stream = self
                .namespace
                .enter(|| Ok(TcpStream::connect(Home::CONTROL)?))
                .expect("the translator listens");
            stream.set_read_timeout(Some(WAIT_TIMEOUT)).expect("it is a socket");
            BufReader::new(stream)
        });
        let mut reply = String::new();
        connection
            .get_mut()
            .write_all(&[line, b"\n"].concat())
            .and_then(|()| connection.read_line(&mut reply))
            .expect("a reply");
        if str::from_utf8(line).is_err() || line.len() > control::MAX_LINE_LEN {
            self.connection = None;
        }
        serde_json::from_str(&reply).expect("a reply is JSON")
    }
}

pub fn translator() -> Handle {
    RIG.lock().expect("no earlier input panicked").translator.handle.clone()
}

pub fn run(input: &[u8]) -> bool {
    let mut rig = RIG.lock().expect("no earlier input panicked");
    let mut created = Vec::new();
    let mut understood = true;
    for line in input
        .split(|byte| *byte == b'\n')
        .filter(|line| !str::from_utf8(line).is_ok_and(|line| line.trim().is_empty()))
    {
        let reply = rig.exchange(&crate::replaced(
            line,
            "$B",
            &created.last().map_or("0".to_owned(), u64::to_string),
        ));
        created.extend(reply["created"]["id"].as_u64());
        understood &= reply["error"].is_null();
    }
    for id in created {
        rig.exchange(format!(r#"{{"v":1,"op":"delete","binding":{id}}}"#).as_bytes());
    }
    assert_eq!(rig.exchange(br#"{"v":1,"op":"list"}"#)["bindings"], Value::Array(Vec::new()));
    understood
}
