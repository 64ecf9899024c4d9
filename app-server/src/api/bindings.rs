//! Bindings. A session's is changed only through that session, so that signalling and maps agree.

use std::{collections::HashMap, net::SocketAddr};

use axum::http::StatusCode;
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Deserialize;
use sip_control::{
    b2bua::{Order, Side},
    media::{BindingId, LegSpec},
};
use translator_user::control::{BindingInfo, Drain, MAX_LABEL_LEN, MAX_LIST_LEN, Reply, Request};

use super::{
    failure::{Failure, Outcome},
    model::{Binding, BindingPage, Legs, Move, NewBinding, Nothing},
    paging::bad_cursor,
    patterns, sessions,
    state::Api,
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Which {
    #[schemars(with = "u64", range(max = u64::MAX))]
    id: BindingId,
    /// Needed only where several translators have a binding with this id.
    #[schemars(extend("pattern" = patterns::socket_address()))]
    translator: Option<SocketAddr>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// Only those of this translator.
    #[schemars(extend("pattern" = patterns::socket_address()))]
    translator: Option<SocketAddr>,
    /// The `next` of the page before.
    #[schemars(extend("pattern" = patterns::binding_cursor()))]
    after: Option<String>,
}

/// Where a listing stopped.
fn parse_cursor(text: &str) -> Outcome<(SocketAddr, BindingId)> {
    let cursor = text
        .split_once('/')
        .and_then(|(at, id)| Some((at.parse().ok()?, BindingId(id.parse().ok()?))));
    cursor.ok_or_else(bad_cursor)
}

async fn with_sessions(api: &Api, found: Vec<(SocketAddr, BindingInfo)>) -> Outcome<Vec<Binding>> {
    api.ask(move |node| {
        let mut owners: HashMap<_, _> =
            found.iter().map(|(at, info)| ((Some(*at), info.anchor.id), None)).collect();
        for (ticket, id) in node.server().b2bua().bindings() {
            owners.entry((ticket.translator, id)).and_modify(|owner| *owner = Some(ticket.call));
        }
        let binding = |(translator, info): (_, BindingInfo)| Binding {
            translator,
            session: owners[&(Some(translator), info.anchor.id)],
            info,
        };
        found.into_iter().map(binding).collect()
    })
    .await
}

async fn find_binding(api: &Api, Which { id, translator }: Which) -> Outcome<Binding> {
    let read = |at| async move { api.read_binding(at, id).await.map(|info| (at, info)) };
    let candidates = api.translators(translator)?;
    let mut found = Vec::new();
    for outcome in join_all(candidates.iter().copied().map(read)).await {
        match outcome {
            Ok(binding) => found.push(binding),
            Err(Failure(StatusCode::NOT_FOUND, _)) => {}
            Err(failure) if candidates.len() == 1 => {
                return Err(failure);
            }
            // It might have the binding that is meant.
            Err(Failure(status, cause)) => {
                return Err(Failure(status, cause + "; or name the binding's translator"));
            }
        }
    }
    if found.len() > 1 {
        return Err(Failure::new(
            StatusCode::CONFLICT,
            "several translators have such a binding; name one",
        ));
    }
    let binding = with_sessions(api, found).await?.pop();
    binding.ok_or_else(|| {
        Failure::new(StatusCode::NOT_FOUND, format_args!("there is no binding {id}"))
    })
}

/// `order` is for a session's binding, and `change` for the legs of a static one.
async fn change_binding(
    api: &Api,
    which: Which,
    order: Order,
    change: impl Fn(Side, LegSpec) -> LegSpec,
) -> Outcome<Binding> {
    let binding = find_binding(api, which).await?;
    let translator = binding.translator;
    let id = binding.info.anchor.id;
    if let Some(session) = binding.session {
        sessions::carry_out(api, session, order).await?;
    } else {
        require_static(&binding)?;
        let [a, b] = [(Side::A, binding.info.a.spec), (Side::B, binding.info.b.spec)]
            .map(|(side, old)| Some(change(side, old.clone())).filter(|new| *new != old));
        api.call(translator, Request::Update { binding: id, protocol: None, a, b }).await?;
        tracing::info!(%translator, binding = %id, ?order, "the operator changed a static binding");
    }
    Ok(Binding {
        translator,
        session: binding.session,
        info: api.read_binding(translator, id).await?,
    })
}

async fn set_buffering(api: &Api, which: Which, leg: Option<Side>, hold: bool) -> Outcome<Binding> {
    let order = if hold { Order::Hold(leg) } else { Order::Release(leg) };
    let change = |side, old| {
        if leg.is_none_or(|leg| leg == side) { LegSpec { hold, ..old } } else { old }
    };
    change_binding(api, which, order, change).await
}

fn require_static(binding: &Binding) -> Outcome<()> {
    let cause = match binding.session {
        Some(session) => format!("the binding belongs to session {session}; end that instead"),
        None if binding.info.lease_ms.is_some() => {
            "the binding belongs to a call of another AS or of a proxy".to_owned()
        }
        None => return Ok(()),
    };
    Err(Failure(StatusCode::CONFLICT, cause))
}

pub async fn list(api: Api, filter: Filter, _: Nothing) -> Outcome<BindingPage> {
    let cursor = filter.after.as_deref().map(parse_cursor).transpose()?;
    let mut found = Vec::new();
    let mut unreachable = Vec::new();
    let mut next = None;
    let candidates = api.translators(filter.translator)?.into_iter();
    for translator in candidates.skip_while(|address| cursor.is_some_and(|(at, _)| at != *address))
    {
        let after = cursor.filter(|(at, _)| *at == translator).map(|(_, id)| id);
        let is_up = api.translator_status(translator).await.stats.is_some();
        let reply =
            if is_up { api.call(translator, Request::List { after }).await.ok() } else { None };
        match reply {
            Some(Reply::Bindings(bindings)) => {
                found.extend(bindings.into_iter().map(|info| (translator, info)))
            }
            _ => unreachable.push(translator),
        }
        if found.len() >= MAX_LIST_LEN {
            next = found.last().map(|(at, info)| format!("{at}/{}", info.anchor.id));
            break;
        }
    }
    Ok(BindingPage { bindings: with_sessions(&api, found).await?, unreachable, next })
}

pub async fn get(api: Api, which: Which, _: Nothing) -> Outcome<Binding> {
    find_binding(&api, which).await
}

pub async fn create(api: Api, _: Nothing, new: NewBinding) -> Outcome<Binding> {
    if new.label.len() > MAX_LABEL_LEN {
        return Err(Failure::bad_request(format_args!("a label has up to {MAX_LABEL_LEN} bytes")));
    }
    let translator = match new.translator {
        Some(named) => named,
        None => {
            let answering = api
                .translator_statuses()
                .await
                .into_iter()
                .filter_map(|one| Some((one.address, one.stats?)));
            let least =
                answering.min_by_key(|(_, stats)| (stats.drain != Drain::Off, stats.load(0)));
            least.ok_or_else(|| Failure::new(StatusCode::BAD_GATEWAY, "no translator answers"))?.0
        }
    };
    let [a, b] = [new.a, new.b].map(|endpoint| endpoint.replacing(LegSpec::default()));
    let request =
        Request::Create { protocol: new.protocol, label: new.label, a, b, lease_ms: None };
    let Reply::Created(anchor) = api.call(translator, request).await? else {
        return Err(Failure::unexpected_reply());
    };
    tracing::info!(%translator, binding = %anchor.id, "the operator created a static binding");
    Ok(Binding { translator, session: None, info: api.read_binding(translator, anchor.id).await? })
}

pub async fn delete(api: Api, which: Which, _: Nothing) -> Outcome<Nothing> {
    let binding = find_binding(&api, which).await?;
    require_static(&binding)?;
    let translator = binding.translator;
    let id = binding.info.anchor.id;
    api.call(translator, Request::Delete { binding: id }).await?;
    tracing::info!(%translator, binding = %id, "the operator deleted a static binding");
    Ok(Nothing {})
}

pub async fn relocate(api: Api, which: Which, Move { leg, to }: Move) -> Outcome<Binding> {
    let order = Order::Move { binding: which.id, leg, to: to.media_address() };
    change_binding(
        &api,
        which,
        order,
        |side, old| if side == leg { to.replacing(old) } else { old },
    )
    .await
}

pub async fn buffer(api: Api, which: Which, Legs { leg }: Legs) -> Outcome<Binding> {
    set_buffering(&api, which, leg, true).await
}

pub async fn release(api: Api, which: Which, Legs { leg }: Legs) -> Outcome<Binding> {
    set_buffering(&api, which, leg, false).await
}
