//! What the context server tells, for people.

use context_server::model::{
    DeviceContext, Habit, Issued, Name, Network, Preferences, SessionContext, Trigger, UserContext,
    Verdict,
};
use serde::Serialize;
use sip_control::media::Reception;

use super::{
    show::listed,
    table::{or_dash, table},
};

/// As the API spells it.
fn word(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|value| value.as_str().map(str::to_owned))
        .unwrap_or_default()
}

fn yes_or_no(holds: bool) -> String {
    if holds { "yes" } else { "no" }.to_owned()
}

fn names(names: &[Name]) -> String {
    listed(names.iter().map(ToString::to_string))
}

pub fn preferences(preferences: &Preferences) -> String {
    let Preferences {
        mode,
        devices,
        network_types,
        smallest_screen,
        utc_offset_minutes,
        never_learn,
    } = preferences;
    format!(
        "mode             {}\ndevices          {}\nnetwork types    {}\nsmallest screen  \
         {smallest_screen}\nUTC offset       {utc_offset_minutes} minutes\nlearns           {}\n",
        word(mode),
        names(devices),
        names(network_types),
        yes_or_no(!never_learn)
    )
}

pub fn context(context: UserContext) -> String {
    let device = |DeviceContext { name, features, is_near, is_registered, is_subscribed }| {
        let [near, registered, subscribed] = [is_near, is_registered, is_subscribed].map(yes_or_no);
        let kind = or_dash(features.kind);
        let screen = or_dash(features.screen);
        let interface = or_dash(features.interface);
        [name.to_string(), kind, screen, interface, near, registered, subscribed]
    };
    let loss = |reception: Option<Reception>| {
        or_dash(reception.map(|heard| format!("{:.0}%", heard.loss * 100.0)))
    };
    let session = |SessionContext { session, downlink, uplink }| {
        let id = session.id.to_string();
        let codecs = names(&session.codecs);
        let kbit = session.kbit.to_string();
        [id, session.peer_uri, or_dash(session.device), codecs, kbit, loss(downlink), loss(uplink)]
    };
    [
        preferences(&context.preferences),
        table(
            "DEVICE TYPE SCREEN ON NEAR REGISTERED SUBSCRIBED",
            context.devices.into_iter().map(device),
        ),
        table(
            "SESSION PEER DEVICE CODECS KBIT/S LOSS-DOWN LOSS-UP",
            context.sessions.into_iter().map(session),
        ),
    ]
    .join("\n")
}

pub fn verdicts(verdicts: Vec<Verdict>) -> String {
    let row = |Verdict { session, peer_uri, device, interface, is_possible, reasons, .. }| {
        [
            session.to_string(),
            peer_uri,
            device.to_string(),
            or_dash(interface),
            yes_or_no(is_possible),
            reasons.join("; "),
        ]
    };
    table("SESSION PEER DEVICE OVER POSSIBLE WHY", verdicts.into_iter().map(row))
}

pub fn triggers(triggers: Vec<Trigger>) -> String {
    let row = |Trigger { id, device, action, state, reason, .. }| {
        [id.to_string(), word(state), device.to_string(), action.to_string(), reason]
    };
    table("ID STATE DEVICE ACTION WHY", triggers.into_iter().map(row))
}

pub fn habits(habits: Vec<Habit>) -> String {
    let row = |Habit { peer_uri, part_of_day, device, count, is_in_force }| {
        [peer_uri, word(part_of_day), device.to_string(), count.to_string(), yes_or_no(is_in_force)]
    };
    table("PEER WHEN DEVICE MOVES IN-FORCE", habits.into_iter().map(row))
}

pub fn networks(networks: Vec<Network>) -> String {
    let row = |Network { name, condition }| {
        [
            name.to_string(),
            or_dash(condition.available_kbit),
            or_dash(condition.delay_ms),
            or_dash(condition.loss),
        ]
    };
    table("NETWORK KBIT/S DELAY-MS LOSS", networks.into_iter().map(row))
}

pub fn tokens(tokens: Vec<Issued>) -> String {
    let row = |Issued { id, user, .. }| {
        [id, user.map_or("(detector)".to_owned(), |user| user.to_string())]
    };
    table("ID USER", tokens.into_iter().map(row))
}
