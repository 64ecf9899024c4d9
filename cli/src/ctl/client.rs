//! HTTP to the API of an agent or an AS.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use context_server::client::escaped;
use serde::Serialize;
use serde_json::Value;
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use translator_user::gate::{Problem, Token};
use ureq::{
    Agent, Body,
    http::{Method, Request, Response, header},
    tls::{Certificate, RootCerts, TlsConfig},
};

use super::commands::Target;
use crate::access;

/// Longer than a call may ring.
const PATIENCE: Duration = Duration::from_secs(240);
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const MAX_ANSWER_LEN: u64 = 256 << 20;

pub struct Client {
    agent: Agent,
    api: String,
    scheme: &'static str,
    token: Option<Token>,
}

/// A path under `/v1`, with its query.
#[derive(Clone)]
pub struct Page(String);

impl Page {
    pub fn at(segments: &[&str]) -> Self {
        Self(segments.iter().map(|segment| escaped(segment)).collect::<Vec<_>>().join("/"))
    }

    pub fn with(self, name: &str, value: Option<impl ToString>) -> Self {
        let Some(value) = value else { return self };
        Self(format!(
            "{}{}{name}={}",
            self.0,
            if self.0.contains('?') { '&' } else { '?' },
            escaped(&value.to_string())
        ))
    }
}

fn tls(authorities: Option<&Path>) -> Result<TlsConfig> {
    let roots = match authorities {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read {}", path.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    ensure!(!roots.is_empty(), "no authority is known; give a PEM file with --tls-ca");
    let roots: Vec<_> = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    let builder = TlsConfig::builder().unversioned_rustls_crypto_provider(sip_control::transport::tls_provider());
    Ok(builder.root_certs(RootCerts::new_with_certs(&roots)).build())
}

impl Client {
    pub fn new(target: Target) -> Result<Self> {
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_PATIENCE));
        let is_secure = target.tls || target.tls_ca.is_some();
        if is_secure {
            config = config.tls_config(tls(target.tls_ca.as_deref())?);
        }
        let token = access::token(target.token_file.as_deref(), access::TOKEN_VARIABLE)?;
        Ok(Self {
            agent: config.build().new_agent(),
            api: target.api,
            scheme: if is_secure { "https" } else { "http" },
            token,
        })
    }

    fn send(&self, method: Method, page: &Page, body: String, patience: Option<Duration>) -> Result<Response<Body>> {
        let Self { api, scheme, .. } = self;
        let mut request = Request::builder().method(&method).uri(format!("{scheme}://{api}/v1/{}", page.0));
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let request = request.header(header::CONTENT_TYPE, "application/json").body(body)?;
        let request = self.agent.configure_request(request).timeout_global(patience).build();
        let mut response = self.agent.run(request).map_err(|error| {
            anyhow!(
                "no answer from {api} ({error}); start `trim ue`, `trim as` or `trim context`, or check --api and --tls"
            )
        })?;
        if response.status().is_success() {
            return Ok(response);
        }
        match response.body_mut().read_json::<Problem>() {
            Ok(problem) => bail!(super::table::printable(&problem.error)),
            Err(_) => bail!(
                "{api} answered {}; this command needs the API of `trim as`, `trim ue` or `trim context`",
                response.status()
            ),
        }
    }

    fn ask(&self, method: Method, page: &Page, body: String) -> Result<Value> {
        let mut response = self.send(method, page, body, Some(PATIENCE))?;
        let answer = response.body_mut().with_config().limit(MAX_ANSWER_LEN).read_json();
        answer.with_context(|| format!("{} is not a trim API", self.api))
    }

    pub fn get(&self, page: &Page) -> Result<Value> {
        self.ask(Method::GET, page, String::new())
    }

    pub fn post(&self, page: &Page, body: impl Serialize) -> Result<Value> {
        self.ask(Method::POST, page, serde_json::to_string(&body)?)
    }

    pub fn put(&self, page: &Page, body: impl Serialize) -> Result<Value> {
        self.ask(Method::PUT, page, serde_json::to_string(&body)?)
    }

    pub fn delete(&self, page: &Page) -> Result<Value> {
        self.ask(Method::DELETE, page, String::new())
    }

    /// Follows `next`, and joins the lists of all pages.
    pub fn get_all(&self, page: &Page) -> Result<Value> {
        let mut all = self.get(page)?;
        while let Some(after) = all.get("next").and_then(Value::as_str).map(str::to_owned) {
            let Value::Object(more) = self.get(&page.clone().with("after", Some(after)))? else { break };
            for (name, value) in more {
                match (&mut all[name], value) {
                    (Value::Array(so_far), Value::Array(more)) => so_far.extend(more),
                    (old, new) => *old = new,
                }
            }
        }
        Ok(all)
    }

    pub fn follow(&self, page: &Page) -> Result<impl Iterator<Item = std::io::Result<String>>> {
        Ok(BufReader::new(self.send(Method::GET, page, String::new(), None)?.into_body().into_reader()).lines())
    }
}
