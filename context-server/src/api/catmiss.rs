//! A user's context as the XML of the CATMISS paper's figure 2.

use serde::{Deserialize, Serialize};

use super::{
    refusal::{Outcome, Refusal},
    xml::writable,
};
use crate::{
    engine::{Fault, check_length},
    model::{Condition, DeviceContext, Features, Link, Name, Session, UserContext},
};

#[derive(Serialize, Deserialize)]
#[serde(rename = "ContextStatusInformation", rename_all = "PascalCase")]
pub struct Document {
    user_identifier: Named,
    #[serde(default)]
    terminal_information: Vec<Terminal>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Named {
    name: Name,
}

/// The figure has no codecs, screen or interfaces. Sessions are the AS's to tell, and are only
/// written.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Terminal {
    #[serde(rename = "@terminalInformationId")]
    id: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    terminal_type: Option<Named>,
    #[serde(default)]
    codec: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    screen_size: Option<f32>,
    #[serde(skip_deserializing)]
    video_session: Vec<VideoSession>,
    #[serde(default)]
    network_information: Vec<NetworkInformation>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct VideoSession {
    session_id: String,
    sip_uri_a: String,
    sip_uri_b: String,
    sdp_description: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct NetworkInformation {
    #[serde(rename = "@interface", skip_serializing_if = "Option::is_none")]
    interface: Option<Name>,
    network_name: Name,
    #[serde(alias = "Networktype", skip_serializing_if = "Option::is_none")]
    network_type: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    network_condition: Option<NetworkCondition>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct NetworkCondition {
    #[serde(skip_serializing_if = "Option::is_none")]
    available_bandwidth: Option<Bandwidth>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delay: Option<Delay>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Loss>,
}

/// In kbit/s.
#[derive(Serialize, Deserialize)]
struct Bandwidth {
    #[serde(rename = "@average")]
    average: Option<u32>,
    #[serde(rename = "@minimum", skip_serializing)]
    minimum: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Delay {
    #[serde(rename = "@packetOneWay")]
    one_way: Option<u32>,
    #[serde(rename = "@packetTwoWay", skip_serializing)]
    two_way: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Loss {
    #[serde(rename = "@packetLossRate")]
    rate: Option<f32>,
}

impl From<&Link> for NetworkInformation {
    fn from(link: &Link) -> Self {
        Self {
            interface: Some(link.interface.clone()),
            network_name: link.network.as_ref().unwrap_or(&link.interface).clone(),
            network_type: link.kind.clone(),
            network_condition: link.condition.map(
                |Condition { available_kbit, delay_ms, loss }| NetworkCondition {
                    available_bandwidth: available_kbit
                        .map(|kbit| Bandwidth { average: Some(kbit), minimum: None }),
                    delay: delay_ms.map(|delay| Delay { one_way: Some(delay), two_way: None }),
                    error: loss.map(|loss| Loss { rate: Some(loss) }),
                },
            ),
        }
    }
}

impl From<&Session> for VideoSession {
    fn from(Session { dialog, user_uri, peer_uri, sdp, .. }: &Session) -> Self {
        Self {
            session_id: writable(&format!(
                "{};{};{}",
                dialog.call_id, dialog.local_tag, dialog.remote_tag
            )),
            sip_uri_a: writable(user_uri),
            sip_uri_b: writable(peer_uri),
            sdp_description: writable(sdp),
        }
    }
}

pub fn write(context: &UserContext) -> Outcome<String> {
    let terminal = |DeviceContext { name, features, .. }: &DeviceContext| {
        let sessions = context.sessions.iter().map(|known| &known.session);
        Terminal {
            id: name.clone(),
            terminal_type: features.kind.clone().map(|name| Named { name }),
            codec: features.codecs.clone(),
            screen_size: features.screen,
            video_session: sessions
                .filter(|session| session.device.as_ref() == Some(name))
                .map(Into::into)
                .collect(),
            network_information: features.links.iter().map(Into::into).collect(),
        }
    };
    let user_identifier = Named { name: context.user.clone() };
    let document = Document {
        user_identifier,
        terminal_information: context.devices.iter().map(terminal).collect(),
    };
    quick_xml::se::to_string(&document).map(|text| writable(&text)).map_err(Refusal::bad_request)
}

impl NetworkInformation {
    fn add_to(self, links: &mut Vec<Link>) {
        let on_network =
            links.iter().find(|link| link.network.as_ref() == Some(&self.network_name));
        let interface = self.interface.or(on_network.map(|link| link.interface.clone()));
        let interface = interface.unwrap_or_else(|| self.network_name.clone());
        let old = links.extract_if(.., |link| link.interface == interface).next();
        let condition =
            self.network_condition.map(|NetworkCondition { available_bandwidth, delay, error }| {
                Condition {
                    available_kbit: available_bandwidth
                        .and_then(|bandwidth| bandwidth.average.or(bandwidth.minimum)),
                    delay_ms: delay
                        .and_then(|delay| delay.one_way.or(delay.two_way.map(|both| both / 2))),
                    loss: error.and_then(|error| error.rate),
                }
            });
        let kind = self.network_type.or(old.and_then(|old| old.kind));
        links.push(Link { interface, network: Some(self.network_name), kind, condition });
    }
}

impl Document {
    pub fn check_user(&self, user: &Name) -> Outcome<()> {
        let is_same = self.user_identifier.name == *user;
        is_same
            .then_some(())
            .ok_or_else(|| Refusal::bad_request(format_args!("UserIdentifier must be {user}")))
    }

    /// What it leaves out stays as it is `known`.
    pub fn devices<'a>(
        self,
        known: impl Fn(&Name) -> Option<&'a Features>,
    ) -> Result<Vec<(Name, Features)>, Fault> {
        // Before the merge, since each mention of a device copies all that is known of it.
        check_length("devices", &self.terminal_information)?;
        for terminal in &self.terminal_information {
            check_length("links", &terminal.network_information)?;
        }
        let merged = |terminal: Terminal| {
            let mut features = known(&terminal.id).cloned().unwrap_or_default();
            features.kind = terminal.terminal_type.map(|kind| kind.name).or(features.kind);
            features.screen = terminal.screen_size.or(features.screen);
            if !terminal.codec.is_empty() {
                features.codecs = terminal.codec;
            }
            terminal
                .network_information
                .into_iter()
                .for_each(|network| network.add_to(&mut features.links));
            (terminal.id, features)
        };
        Ok(self.terminal_information.into_iter().map(merged).collect())
    }
}
