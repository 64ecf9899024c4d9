//! The contacts that one request rings (RFC 3261 sections 16.6 and 16.7): those of one rank at
//! once, and the next rank when all of them have failed.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::{session::Cause, types::Destination},
    flow::Flow,
    message::{Request, Response, Status},
    registrar::Relocation,
    time::Time,
    transaction::ClientId,
};

/// How long one rank rings while another waits.
const RING_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Serialize, Deserialize)]
struct Branch {
    id: ClientId,
    destination: Destination,
    /// Of its latest early dialog.
    tag: Option<String>,
}

/// What each branch gets, once its target and route are put in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Template {
    pub request: Request,
    pub seq: u32,
    pub cause: Cause,
}

/// The contacts that have been rung and those that wait, with the best refusal so far.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ranks {
    waiting: VecDeque<Vec<Destination>>,
    branches: Vec<Branch>,
    template: Option<Template>,
    best_refusal: Option<Response>,
    next_rank_at: Option<Time>,
}

/// Lower is better: a global refusal, then the lowest class, and in it one that the caller can act
/// on.
fn preference(status: Status) -> (u16, u8) {
    let class = status.code() / 100 % 6;
    match status.code() {
        401 | 407 | 415 | 420 | 422 | 484 => (class, 0),
        408 | 503 => (class, 2),
        _ => (class, 1),
    }
}

impl Ranks {
    /// `None` when there is nobody to ring.
    pub fn new(ranks: Vec<Vec<Destination>>) -> Option<Self> {
        let waiting: VecDeque<_> = ranks.into_iter().filter(|rank| !rank.is_empty()).collect();
        let has_any = !waiting.is_empty();
        has_any.then(|| Self {
            waiting,
            branches: Vec::new(),
            template: None,
            best_refusal: None,
            next_rank_at: None,
        })
    }

    /// When the rank that rings gives way to the next.
    pub fn next_rank_at(&self) -> Option<Time> {
        self.next_rank_at
    }

    pub fn template(&self) -> Option<&Template> {
        self.template.as_ref()
    }

    pub fn use_template(&mut self, template: Template) {
        self.template = Some(template);
    }

    /// The contacts that must ring from `now` on. Empty when none is left.
    pub fn next_rank(&mut self, now: Time) -> Vec<Destination> {
        let rank = self.waiting.pop_front().unwrap_or_default();
        self.next_rank_at = (!self.waiting.is_empty()).then(|| now + RING_TIMEOUT);
        rank
    }

    pub fn add_branch(&mut self, id: ClientId, destination: Destination) {
        self.branches.push(Branch { id, destination, tag: None });
    }

    /// The branch `id` has responded with this To tag. Returns where it leads.
    pub fn note_response(&mut self, id: ClientId, tag: Option<&str>) -> Option<&Destination> {
        let branch = self.branches.iter_mut().find(|branch| branch.id == id)?;
        branch.tag = tag.map(str::to_owned);
        Some(&branch.destination)
    }

    /// Where the branch leads whose early dialog has this tag.
    pub fn destination_of(&self, tag: Option<&str>) -> Option<&Destination> {
        self.branches.iter().find(|it| it.tag.as_deref() == tag).map(|it| &it.destination)
    }

    pub fn note_refusal(&mut self, response: Response) {
        let is_better = |best: &Response| preference(response.status) < preference(best.status);
        if self.best_refusal.as_ref().is_none_or(is_better) {
            self.best_refusal = Some(response);
        }
    }

    pub fn into_best_refusal(self) -> Option<Response> {
        self.best_refusal
    }

    /// Follows a device that has registered anew. Returns the branches that lead to it.
    pub fn relocate(&mut self, relocation: &Relocation) -> Vec<ClientId> {
        for destination in self.waiting.iter_mut().flatten() {
            follow(destination, relocation);
        }
        let branches = self.branches.iter_mut();
        branches.filter_map(|it| follow(&mut it.destination, relocation).then_some(it.id)).collect()
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        let started = self.branches.iter_mut().map(|branch| &mut branch.destination);
        started.chain(self.waiting.iter_mut().flatten()).map(|destination| &mut destination.flow)
    }
}

/// Returns whether the destination has moved.
fn follow(destination: &mut Destination, relocation: &Relocation) -> bool {
    let has_moved = destination.keeps_flow && destination.flow == relocation.from;
    if has_moved {
        destination.flow = relocation.to.clone();
        destination.nat = relocation.nat;
    }
    has_moved
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{BOB, ELSEWHERE, at, destination};

    #[test]
    fn only_a_rank_with_another_behind_it_rings_for_a_limited_time() {
        let mut ranks =
            Ranks::new(vec![vec![destination(BOB)], Vec::new(), vec![destination(ELSEWHERE)]])
                .unwrap();
        assert_eq!(ranks.next_rank(at(0)).len(), 1);
        assert_eq!(ranks.next_rank_at(), Some(at(20)));
        assert_eq!(ranks.next_rank(at(20)).len(), 1);
        assert_eq!(ranks.next_rank_at(), None);
        assert!(Ranks::new(vec![Vec::new()]).is_none());
    }

    #[test]
    fn the_caller_gets_the_refusal_that_it_can_act_on() {
        let mut ranks = Ranks::new(vec![vec![destination(BOB)]]).unwrap();
        for status in
            [Status::SERVER_ERROR, Status::REQUEST_TIMEOUT, Status::UNAUTHORIZED, Status::BUSY_HERE]
        {
            ranks.note_refusal(Response::new(status));
        }
        assert_eq!(ranks.into_best_refusal().unwrap().status, Status::UNAUTHORIZED);
    }
}
