//! Chooses a hook for each interface, and attaches to it.

use aya::programs::{XdpMode, tc::SchedClassifierLinkId, xdp::XdpLinkId};
use daemon_support::host::{Link, LinkKind};
use translator_common::LOOPBACK_IFINDEX;
use trim_core::stats::Hook;

use super::Programs;
use crate::kernel::{
    direction::Direction,
    filters::{self, FilterGuard},
    persistent_attach,
    tap::Tap,
    tc::{self, Position},
    xdp_features::{XdpFeatures, has_queue_for_each_cpu},
};
use crate::{
    Attach, Error,
    error::{Doing, root_cause},
};

pub(super) struct Attachment {
    name: String,
    ifindex: u32,
    hook: Hook,
    is_veth: bool,
    tc_program: &'static str,
    xdp_program: &'static str,
    /// Filters, and attachments that outlive the process, have none.
    tc_link: Option<SchedClassifierLinkId>,
    xdp_link: Option<XdpLinkId>,
    /// Whether XDP can redirect to this interface; `None` before the first look.
    is_xdp_exit: Option<bool>,
}

pub(crate) fn why_not_xdp(link: &Link, wanted: Attach) -> Option<&'static str> {
    match wanted {
        Attach::Tc => Some("as configured"),
        Attach::Auto if link.kind != LinkKind::Hardware => {
            Some("XDP would cost a virtual interface its offloads")
        }
        _ if link.has_ethernet_header && XdpFeatures::of(link.index).can_redirect() => None,
        _ => Some("its driver has no XDP with redirection"),
    }
}

pub(crate) fn unused_programs(wanted: Attach, on_device: bool) -> Vec<&'static str> {
    let needs = [
        ("tc_application", on_device),
        ("xdp_nic", wanted != Attach::Tc),
        ("xdp_veth", wanted == Attach::Xdp),
    ];
    needs.into_iter().filter(|(_, is_needed)| !is_needed).map(|(name, _)| name).collect()
}

fn tc_program(link: &Link) -> &'static str {
    if link.has_ethernet_header { "tc_ethernet" } else { "tc_raw_ip" }
}

fn xdp_program(link: &Link) -> &'static str {
    if link.kind == LinkKind::Veth { "xdp_veth" } else { "xdp_nic" }
}

impl Programs {
    /// Attaches the program that takes the daemon's packets, and on a device the one that takes
    /// those of its applications.
    pub fn attach_tap(&mut self, tap: &Tap, for_applications: bool) -> Result<(), Error> {
        if !tc::has_tcx() {
            filters::remove_all(None)
                .doing("remove the filters of a translator that was killed")?;
        }
        self.attach_tc("tc_daemon", &tap.name, tap.ifindex, Direction::Ingress)?;
        if for_applications {
            self.attach_tc("tc_application", &tap.name, tap.ifindex, Direction::Egress)?;
        }
        Ok(())
    }

    /// For peers on this host.
    pub(crate) fn attach_loopback(&mut self, links: &[Link]) -> Result<(), Error> {
        let Some(link) = links.iter().find(|link| link.index == LOOPBACK_IFINDEX) else {
            return Ok(());
        };
        self.attach_tc("tc_loopback", &link.name, link.index, Direction::Ingress).map(drop)
    }

    fn attach_tc(
        &mut self,
        name: &str,
        interface: &str,
        ifindex: u32,
        direction: Direction,
    ) -> Result<Option<SchedClassifierLinkId>, Error> {
        const ACTION: &str = "attach a TC program";
        let program = self.classifier(name)?.fd().doing(ACTION)?.try_clone().doing(ACTION)?;
        let tap = self.tap_ifindex;
        match &mut self.predecessor {
            Some(predecessor) => predecessor
                .attach_tc(ifindex, direction, &program, tap)
                .map(|()| None)
                .doing(ACTION),
            None if !tc::has_tcx() => {
                self.filter_guard.get_or_insert_with(|| FilterGuard { tap });
                tc::attach(ifindex, direction, &program, Position::Last, tap)
                    .map(|()| None)
                    .doing(ACTION)
            }
            None => {
                self.classifier(name)?.attach(interface, direction.into()).map(Some).doing(ACTION)
            }
        }
    }

    /// Attaches to a link, unless that has been done. A link that was made anew is attached again.
    pub fn attach(&mut self, link: &Link, wanted: Attach) -> Result<(), Error> {
        if let Some(known) = self.attachments.iter_mut().find(|known| known.ifindex == link.index) {
            known.name.clone_from(&link.name);
            return Ok(());
        }
        let mut tc_link = None;
        // The loopback interface always has its own.
        if link.index != LOOPBACK_IFINDEX {
            tc_link =
                self.attach_tc(tc_program(link), &link.name, link.index, Direction::Ingress)?;
        }
        let xdp = why_not_xdp(link, wanted)
            .map_or_else(|| self.attach_xdp(link), |cause| Err(cause.to_owned()));
        let (hook, xdp_link, why) = match xdp {
            Ok(id) => (Hook::Xdp, id, "native XDP".to_owned()),
            Err(cause) if wanted == Attach::Xdp => {
                return Err(Error::Xdp { interface: link.name.clone(), cause });
            }
            Err(cause) => (Hook::Tc, None, format!("TC ({cause})")),
        };
        // Only a choice that we made is news.
        if wanted == Attach::Tc {
            tracing::debug!("{}: attached with {why}", link.name);
        } else {
            tracing::info!("{}: attached with {why}", link.name);
        }
        if link.has_ethernet_header {
            self.set_exit(link.index, false)?;
        }
        self.attachments.push(Attachment {
            name: link.name.clone(),
            ifindex: link.index,
            hook,
            is_veth: link.kind == LinkKind::Veth,
            tc_program: tc_program(link),
            xdp_program: xdp_program(link),
            tc_link,
            xdp_link,
            is_xdp_exit: None,
        });
        Ok(())
    }

    /// Leaves the interfaces that are gone or renamed, and those that need another program, as a
    /// modem does that has turned to raw IP.
    pub(crate) fn detach_all_but(&mut self, links: &[&Link]) {
        let fits = |known: &Attachment| {
            links
                .iter()
                .any(|link| link.index == known.ifindex && tc_program(link) == known.tc_program)
        };
        for gone in self.attachments.extract_if(.., |known| !fits(known)).collect::<Vec<_>>() {
            // A link without Ethernet headers was never entered.
            let _ = self.exits.remove(&gone.ifindex);
            let name = gone.name.clone();
            // An interface that no longer exists has taken its programs with it.
            if let Err(error) = self.detach(gone) {
                tracing::debug!("{name}: {error}");
            }
        }
    }

    fn detach(&mut self, gone: Attachment) -> Result<(), Error> {
        const ACTION: &str = "detach a program";
        if gone.hook == Hook::Xdp {
            let program = self.xdp(gone.xdp_program)?;
            match gone.xdp_link {
                Some(id) => program.detach(id).doing(ACTION)?,
                None => persistent_attach::detach_xdp(gone.ifindex, program.fd().doing(ACTION)?)
                    .doing(ACTION)?,
            }
        }
        let program = self.classifier(gone.tc_program)?;
        match gone.tc_link {
            Some(id) => program.detach(id).doing(ACTION),
            None => tc::detach(gone.ifindex, Direction::Ingress, program.fd().doing(ACTION)?)
                .doing(ACTION),
        }
    }

    fn attach_xdp(&mut self, link: &Link) -> Result<Option<XdpLinkId>, String> {
        let refused = |error: &dyn std::error::Error| {
            format!("the driver refused, at MTU {}: {}", link.mtu, root_cause(error))
        };
        let is_persistent = self.predecessor.is_some();
        let program = self.xdp(xdp_program(link)).map_err(|error| error.to_string())?;
        if !is_persistent {
            return program
                .attach(&link.name, XdpMode::Driver)
                .map(Some)
                .map_err(|error| refused(&error));
        }
        let program = program
            .fd()
            .map_err(|error| refused(&error))?
            .try_clone()
            .map_err(|error| refused(&error))?;
        self.predecessor
            .iter()
            .try_for_each(|old| old.attach_xdp(link.index, &program))
            .map(|()| None)
            .map_err(|error| refused(&error))
    }

    /// Finds out which interfaces can send XDP frames. For a veth that depends on its peer, and
    /// changes without notice.
    pub fn refresh_xdp_exits(&mut self) -> Result<(), Error> {
        if self.attachments.iter().all(|attachment| attachment.hook == Hook::Tc) {
            return Ok(());
        }
        let has_several = self.attachments.len() > 1;
        for at in 0..self.attachments.len() {
            let Attachment { name, ifindex, is_xdp_exit, is_veth, .. } = &mut self.attachments[at];
            let ifindex = *ifindex;
            let usable = XdpFeatures::of(ifindex).can_transmit()
                && (*is_veth || has_queue_for_each_cpu(ifindex));
            if is_xdp_exit.replace(usable) == Some(usable) {
                continue;
            }
            if !usable && *is_veth {
                tracing::warn!(
                    "{name} cannot send XDP frames, so TC sends for it; it needs Linux 6.3 and \
                     `ethtool -K <peer> gro on tx off`"
                );
            } else if !usable && has_several {
                tracing::info!(
                    "TC sends what comes from another interface and leaves by {name}; XDP needs \
                     Linux 6.3, a driver that takes redirects, and a queue for each CPU (`ethtool \
                     -L`)"
                );
            }
            if self.exits.get(&ifindex, 0).is_ok() {
                self.set_exit(ifindex, usable)?;
            }
        }
        Ok(())
    }

    /// The name of each attached interface, with the hook that it has.
    pub fn hooks(&self) -> impl Iterator<Item = (&str, Hook)> {
        self.attachments.iter().map(|attachment| (attachment.name.as_str(), attachment.hook))
    }
}
