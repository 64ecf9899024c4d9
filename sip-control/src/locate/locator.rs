//! What is known of named servers: DNS's answers, who has failed lately, and who has which call.

use std::{
    collections::{HashMap, VecDeque},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use rand::{SeedableRng, rngs::StdRng};

use super::{
    answer::{Answer, MAX_SERVERS},
    query::Query,
};
use crate::{flow::Peer, time::Time};

const MAX_ANSWERS: usize = 1024;
const MAX_LOOKUPS: usize = 128;
/// Most messages that wait for one look-up.
const MAX_WAITING: usize = 1024;
const MAX_FAILURES: usize = 1024;
/// The servers of at least so many of the latest calls are remembered, and at most of twice as
/// many.
const REMEMBERED_CALLS: usize = 100_000;
const SHORTEST_LIFETIME: Duration = Duration::from_secs(1);
const LONGEST_LIFETIME: Duration = Duration::from_secs(300);
/// Of an answer without a server.
const EMPTY_LIFETIME: Duration = Duration::from_secs(5);
/// How long a server that failed is tried last.
const FAILURE_MEMORY: Duration = Duration::from_secs(30);

struct CachedAnswer {
    answer: Answer,
    until: Time,
}

#[derive(PartialEq, Eq, Hash)]
struct NamedServer {
    name: Arc<str>,
    server: Peer,
}

/// `W` is something that waits for a look-up.
pub(crate) struct Locator<W> {
    /// It is looked up at the start, and other names never take its place in a table.
    next_hop: Option<Query>,
    answers: HashMap<Query, CachedAnswer>,
    waiting: HashMap<Query, Vec<W>>,
    to_ask: VecDeque<Query>,
    failed_until: HashMap<NamedServer, Time>,
    /// By the hash of the Call-ID.
    calls: HashMap<u64, NamedServer>,
    older_calls: HashMap<u64, NamedServer>,
}

fn hash(call_id: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    call_id.hash(&mut hasher);
    hasher.finish()
}

impl<W> Locator<W> {
    pub fn new(next_hop: Option<Query>) -> Self {
        Self {
            answers: HashMap::new(),
            waiting: next_hop.iter().map(|query| (query.clone(), Vec::new())).collect(),
            to_ask: next_hop.iter().cloned().collect(),
            failed_until: HashMap::new(),
            calls: HashMap::new(),
            older_calls: HashMap::new(),
            next_hop,
        }
    }

    pub fn poll_query(&mut self) -> Option<Query> {
        self.to_ask.pop_front()
    }

    /// The last answer, however old.
    pub fn last_answer(&self, query: &Query) -> Option<&Answer> {
        self.answers.get(query).map(|cached| &cached.answer)
    }

    /// The servers of one address family, in the order that this call tries them. `None` when DNS
    /// must be asked.
    ///
    /// One call always gets the same order, with the server that has answered it before in front.
    pub fn servers(
        &self,
        now: Time,
        query: &Query,
        call_id: &str,
        is_ipv4: bool,
    ) -> Option<Vec<Peer>> {
        let cached = self.answers.get(query).filter(|cached| now < cached.until)?;
        let mut servers = cached.answer.servers(&mut StdRng::seed_from_u64(hash(call_id)));
        servers
            .retain(|server| server.host.ip().is_some_and(|address| address.is_ipv4() == is_ipv4));
        let own = self.server_of(call_id).map(|known| &known.server);
        servers.sort_by_cached_key(|server| {
            let named = NamedServer { name: query.name.clone(), server: server.clone() };
            (Some(server) != own, self.failed_until.get(&named).is_some_and(|until| now < *until))
        });
        servers.truncate(MAX_SERVERS);
        Some(servers)
    }

    /// Has DNS asked, unless that is under way. False when there is no room to wait.
    pub fn wait_for(&mut self, query: &Query, waiter: W) -> bool {
        if !self.waiting.contains_key(query) {
            if self.waiting.len() >= MAX_LOOKUPS && self.next_hop.as_ref() != Some(query) {
                return false;
            }
            self.to_ask.push_back(query.clone());
        }
        let waiting = self.waiting.entry(query.clone()).or_default();
        let has_room = waiting.len() < MAX_WAITING;
        if has_room {
            waiting.push(waiter);
        }
        has_room
    }

    /// Keeps an answer, and returns what has waited for it.
    pub fn learn(&mut self, now: Time, query: Query, mut answer: Answer) -> Vec<W> {
        let mut lifetime = answer.lifetime.clamp(SHORTEST_LIFETIME, LONGEST_LIFETIME);
        let earlier = self.answers.remove(&query).map(|cached| cached.answer);
        if answer.targets.is_empty() {
            lifetime = EMPTY_LIFETIME;
            if self.next_hop.as_ref() == Some(&query)
                && earlier.as_ref().is_none_or(|old| !old.targets.is_empty())
            {
                tracing::warn!("DNS gives no server for the next hop {query}");
            }
        }
        if let Some(earlier) = earlier.filter(|earlier| answer.is_poorer_than(earlier)) {
            answer = earlier;
            lifetime = FAILURE_MEMORY;
        }
        if self.answers.len() >= MAX_ANSWERS {
            let others =
                self.answers.iter().filter(|(known, _)| Some(*known) != self.next_hop.as_ref());
            if let Some(oldest) =
                others.min_by_key(|(_, cached)| cached.until).map(|(known, _)| known.clone())
            {
                self.answers.remove(&oldest);
            }
        }
        let waiting = self.waiting.remove(&query).unwrap_or_default();
        self.answers.insert(query, CachedAnswer { answer, until: now + lifetime });
        waiting
    }

    /// A server was silent, or could not be reached.
    pub fn note_failure(&mut self, now: Time, query: &Query, server: &Peer) {
        if self.failed_until.len() >= MAX_FAILURES {
            self.failed_until.retain(|_, until| now < *until);
        }
        if self.failed_until.len() < MAX_FAILURES {
            let named = NamedServer { name: query.name.clone(), server: server.clone() };
            if self
                .failed_until
                .insert(named, now + FAILURE_MEMORY)
                .is_none_or(|until| until <= now)
            {
                tracing::warn!("{server}, a server of {query}, does not answer");
            }
        }
    }

    /// A server has taken a request of this call.
    pub fn note_server(&mut self, call_id: &str, query: &Query, server: &Peer) {
        if self.calls.len() >= REMEMBERED_CALLS {
            self.older_calls = std::mem::take(&mut self.calls);
        }
        self.calls.insert(
            hash(call_id),
            NamedServer { name: query.name.clone(), server: server.clone() },
        );
    }

    /// The name under which this call has found `server`.
    pub fn name_of(&self, call_id: &str, server: &Peer) -> Option<&Arc<str>> {
        self.server_of(call_id).filter(|known| known.server == *server).map(|known| &known.name)
    }

    fn server_of(&self, call_id: &str) -> Option<&NamedServer> {
        let key = hash(call_id);
        self.calls.get(&key).or_else(|| self.older_calls.get(&key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{flow::Transport, locate::Target};

    fn query(number: usize) -> Query {
        Query::new(format!("host{number}").into(), None, None)
    }

    fn answer() -> Answer {
        Answer::new(
            vec![Target::new(0, 0, Transport::Udp, vec![([192, 0, 2, 1], 5060).into()])],
            LONGEST_LIFETIME,
        )
    }

    #[test]
    fn other_names_fill_the_tables_only_to_their_limits_and_never_displace_the_next_hop() {
        let mut locator = Locator::new(Some(query(0)));
        locator.learn(Time::ZERO, query(0), answer());
        assert_eq!(
            (1..1000).filter(|number| locator.wait_for(&query(*number), ())).count(),
            MAX_LOOKUPS
        );
        assert_eq!((0..5000).filter(|_| locator.wait_for(&query(0), ())).count(), MAX_WAITING);
        for number in 1..2 * MAX_ANSWERS {
            let now = Time::ZERO + Duration::from_millis(number as u64);
            locator.learn(now, query(number), answer());
            locator.note_failure(
                now,
                &query(number),
                &Peer::new(Transport::Udp, ([192, 0, 2, 1], 5060).into()),
            );
        }
        assert_eq!(
            (locator.answers.len(), locator.failed_until.len()),
            (MAX_ANSWERS, MAX_FAILURES)
        );
        assert!(locator.last_answer(&query(0)).is_some());
    }
}
