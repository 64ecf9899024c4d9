//! What the context server has been told, and what it has yet to hear.

use std::{
    collections::{BTreeSet, HashMap},
    net::SocketAddr,
};

use context_server::model::{Detection, Fact, Name, Registered, Session};
use sip_control::{
    b2bua::{CallKey, Party, Side},
    media::BindingId,
    sdp::Demand,
    syntax::Identity,
};
use translator_user::control::LegReception;

use crate::server::{Server, is_on};

/// Most calls, and most users, that are looked at in one go, so that SIP gets its turn.
const BATCH: usize = 500;

struct ReportedLeg {
    user: Name,
    session: Session,
    /// It changes when another device takes the leg.
    serial: u32,
}

#[derive(Default)]
struct ReportedCall {
    legs: [Option<ReportedLeg>; 2],
    bindings: Vec<(Option<SocketAddr>, BindingId)>,
}

#[derive(Default)]
pub struct ReportedState {
    has_begun: bool,
    due_calls: BTreeSet<CallKey>,
    due_users: BTreeSet<String>,
    calls: HashMap<CallKey, ReportedCall>,
    call_of: HashMap<(Option<SocketAddr>, BindingId), CallKey>,
    /// The users of other domains that have registrations, by their user name.
    foreign: HashMap<String, BTreeSet<Identity>>,
}

fn name_of(identity: &Identity) -> Option<Name> {
    identity
        .host
        .as_ref()
        .map_or(identity.user.parse(), |host| format!("{}@{host}", identity.user).parse())
        .ok()
}

fn describe(id: Name, party: Party<'_>, device: Option<Name>) -> Session {
    let agreement = &party.agreement;
    let mut sdp = String::new();
    let Demand { kbit, codecs } = agreement.demand();
    let mut has_video = false;
    let is_active = |(line, _): &(usize, _)| agreement.is_active.get(*line) == Some(&true);
    for (line, (kind, formats)) in agreement.far.kinds_and_formats().enumerate().filter(is_active) {
        has_video |= kind == "video";
        sdp += &format!("m={kind} 9 {formats}\r\n");
        for format in agreement.far.formats(line).iter().take(8) {
            sdp += &format!(
                "a=rtpmap:{} {}/{}\r\n",
                format.payload_type, format.name, format.clock_rate
            );
        }
    }
    Session {
        id,
        user_uri: party.user.to_string(),
        peer_uri: party.peer.to_string(),
        is_encrypted: agreement.is_encrypted(),
        dialog: party.dialog.reversed(),
        device,
        codecs: codecs.iter().filter_map(|codec| codec.parse().ok()).collect(),
        has_video,
        kbit,
        sdp,
    }
}

/// A subscriber's end of a call as it is now; `None` for any other.
fn leg_of(
    server: &Server,
    party: Party<'_>,
    side: Side,
    before: Option<&ReportedLeg>,
) -> Option<ReportedLeg> {
    let subscriber = party.owner.clone()?.subscriber;
    let key = party.call;
    let serial = party.device;
    let registered = server.contacts_of(&subscriber).find(|known| is_on(&party, known));
    // During a handover, the registration moves before the call does.
    let last_device = || before.filter(|leg| leg.serial == serial)?.session.device.clone();
    let device = registered.and_then(|known| known.device().parse().ok()).or_else(last_device);
    let mut session = describe(format!("{key}{side}").parse().ok()?, party, device);
    session.is_encrypted |= server.b2bua().carries_zrtp(key);
    Some(ReportedLeg { user: name_of(&subscriber)?, session, serial })
}

fn take_batch<T: Ord>(due: &mut BTreeSet<T>) -> Vec<T> {
    std::iter::from_fn(|| due.pop_first()).take(BATCH).collect()
}

impl ReportedState {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    pub fn has_backlog(&self) -> bool {
        !self.due_calls.is_empty() || !self.due_users.is_empty()
    }

    /// What has changed since the last call, or all at the first.
    pub fn gather(
        &mut self,
        server: &mut Server,
        receptions: &[(SocketAddr, LegReception)],
    ) -> Vec<Detection> {
        self.due_calls.extend(server.b2bua_mut().take_touched());
        self.due_users.extend(server.registrar_mut().take_touched());
        if !std::mem::replace(&mut self.has_begun, true) {
            self.due_calls.extend(server.b2bua().keys());
            self.due_users.extend(server.registrar().by_user().map(|(user, _)| user.clone()));
        }
        let mut news = Vec::new();
        for user in take_batch(&mut self.due_users) {
            // A call may have begun before its device registered.
            self.due_calls.extend(server.b2bua().keys_of_user(&user));
            self.report_user(server, user, &mut news);
        }
        for key in take_batch(&mut self.due_calls) {
            self.report_call(server, key, &mut news);
        }
        for (translator, reception) in receptions {
            self.report_quality(*translator, reception, &mut news);
        }
        news
    }

    /// Empties the server's lists of changed calls and users, while nobody can be told of them.
    pub fn discard_changes(server: &mut Server) {
        server.b2bua_mut().take_touched();
        server.registrar_mut().take_touched();
    }

    fn report_quality(
        &self,
        translator: SocketAddr,
        report: &LegReception,
        news: &mut Vec<Detection>,
    ) {
        let key = self.call_of.get(&(Some(translator), report.binding));
        let Some(call) = key.and_then(|key| self.calls.get(key)) else { return };
        for (side, leg) in Side::BOTH.into_iter().zip(&call.legs) {
            let Some(leg) = leg else { continue };
            let fact = Fact::Quality {
                session: leg.session.id.clone(),
                is_uplink: side != report.leg,
                reception: report.reception,
            };
            news.push(Detection { user: leg.user.clone(), fact });
        }
    }

    fn report_user(&mut self, server: &Server, user: String, news: &mut Vec<Detection>) {
        let identities = server.registrar().of_user(&user).map(|known| known.identity.clone());
        let foreign: BTreeSet<Identity> =
            identities.filter(|identity| identity.host.is_some()).collect();
        let mut all = self.foreign.remove(&user).unwrap_or_default();
        all.extend(foreign.iter().cloned().chain([Identity { user: user.clone(), host: None }]));
        self.foreign.extend((!foreign.is_empty()).then_some((user, foreign)));
        for identity in all {
            let devices = server.contacts_of(&identity).filter_map(|known| {
                Some(Registered {
                    device: known.device().parse().ok()?,
                    until: server.b2bua().wall_clock().timestamp(known.expires),
                })
            });
            let fact = Fact::Registrations(devices.collect());
            news.extend(name_of(&identity).map(|user| Detection { user, fact }));
        }
    }

    fn report_call(&mut self, server: &Server, key: CallKey, news: &mut Vec<Detection>) {
        let mut old = self.calls.remove(&key).unwrap_or_default();
        let mut call = ReportedCall::default();
        old.bindings.iter().for_each(|binding| _ = self.call_of.remove(binding));
        for side in Side::BOTH {
            let before = old.legs[side as usize].take();
            let party = server.b2bua().party(key, side);
            if let Some(party) = party.as_ref().filter(|party| party.owner.is_some()) {
                call.bindings.clone_from(&party.bindings);
            }
            let now = party.and_then(|party| leg_of(server, party, side, before.as_ref()));
            match (before, &now) {
                (Some(before), Some(now)) if before.session == now.session => {}
                (_, Some(ReportedLeg { user, session, .. })) => {
                    news.push(Detection {
                        user: user.clone(),
                        fact: Fact::Session(Box::new(session.clone())),
                    });
                }
                (Some(ReportedLeg { user, session, .. }), None) => {
                    news.push(Detection { user, fact: Fact::Ended(session.id) })
                }
                (None, None) => {}
            }
            call.legs[side as usize] = now;
        }
        if call.legs.iter().any(Option::is_some) {
            self.call_of.extend(call.bindings.iter().map(|binding| (*binding, key)));
            self.calls.insert(key, call);
        }
    }
}
