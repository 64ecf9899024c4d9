//! The core of `examples/kamailio`: two P-CSCFs and an S-CSCF, with the AS behind it.

use anyhow::{Result, ensure};
use serde_json::Value;
use testbed::{
    Device, Home, Host, Kamailio, Port, World,
    call::{Call, Party},
    wait_until,
};
use translator_user::Attach;

use super::{names::Certificates, tshark::Recording};
use crate::{LOAD, world};

pub const DOMAIN: &str = "ims.example.org";

pub struct Ims {
    /// For WLAN and for the cellular network.
    pub proxies: [Kamailio; 2],
    pub serving: Kamailio,
    pub home: Home,
    /// Another network, where `tel:` and `urn:` go too.
    pub outside: Host,
    pub certificates: Certificates,
    pub world: World,
}

impl Ims {
    pub fn new(attach: Attach, server_flags: &str) -> Result<Self> {
        let world = world(attach)?;
        let [first, second, serving, home, outside] = [(); 5].map(|()| world.host());
        let first = first?;
        let second = second?;
        let serving = serving?;
        let home = home?;
        let outside = outside?;
        let certificates = Certificates::new(&format!("DNS:wlan.{DOMAIN},DNS:cell.{DOMAIN}"))?;
        let core = [&first, &second, &home].map(|host| format!("{}/32", host.port.ipv4)).join(",");
        let of_serving = [
            ("TRIM_AS", home.port.ipv4.to_string()),
            ("CORE", core),
            ("BREAKOUT", format!("{}:5070", outside.port.ipv4)),
        ];
        let of_proxy = [
            ("S_CSCF", serving.port.ipv4.to_string()),
            ("CERTIFICATE", certificates.path("chain.pem")),
            ("KEY", certificates.path("key.pem")),
        ];
        Ok(Self {
            home: world.home(
                home,
                &format!("--domain {DOMAIN} --trust {} {server_flags}", serving.port.ipv4),
                "",
            )?,
            proxies: [
                Kamailio::start(first, "p-cscf", &of_proxy)?,
                Kamailio::start(second, "p-cscf", &of_proxy)?,
            ],
            serving: Kamailio::start(serving, "s-cscf", &of_serving)?,
            outside,
            certificates,
            world,
        })
    }

    /// A device with a P-CSCF for each of its networks.
    pub fn device(&self, user: &str, flags: &str) -> Result<Device> {
        let proxies = format!(
            "--proxy wlan0={} cell0={} {flags}",
            self.proxies[0].sip(),
            self.proxies[1].sip()
        );
        self.agent(self.world.radios()?, user, &proxies)
    }

    pub fn agent(&self, radios: [Port; 2], user: &str, flags: &str) -> Result<Device> {
        let device = self.world.agent(radios, format!("sip:{user}@{DOMAIN}").parse()?, flags)?;
        ensure!(device.status()?.registered, "not registered: {}", device.agent.output());
        Ok(device)
    }

    /// A call between a phone on the device and one outside. Returns the phones as caller and
    /// callee.
    pub fn call(&self, device: &Device, is_outgoing: bool) -> Result<(Call, [Party; 2])> {
        let mobile = Party::on(device)?;
        let plain = Party::new(&self.outside.namespace, "carol", self.outside.port.ipv4)?;
        Ok(if is_outgoing {
            (Call::start(&mobile, device.proxy(), &plain.phone.uri, &plain, LOAD)?, [mobile, plain])
        } else {
            (Call::start(&plain, self.serving.sip(), &device.user, &mobile, LOAD)?, [plain, mobile])
        })
    }

    /// Records all traffic from now on, with the checksums that a wire would carry.
    pub fn record(&self, device: &Device) -> Result<Recording> {
        let hosts = [
            &self.proxies[0].host,
            &self.proxies[1].host,
            &self.serving.host,
            &self.home.host,
            &self.outside,
        ];
        hosts
            .map(|host| &host.port)
            .into_iter()
            .chain([&device.wlan, &device.cellular])
            .try_for_each(Port::finish_checksums)?;
        Recording::start(&self.world.internet.router)
    }

    pub fn wait_for_registrations(&self, count: u64) -> Result<()> {
        wait_until("the AS to hear of a registration", || {
            Ok(self.home.ctl::<Value>("status")?["registrations"] == count)
        })
    }

    pub fn wait_until_freed(&self) -> Result<()> {
        wait_until("all calls to end", || {
            Ok(self.home.stats()?.bindings == 0 && self.home.calls()?.is_empty())
        })
    }
}
