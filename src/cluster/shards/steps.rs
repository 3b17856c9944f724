//! What a leader does next to bring its group into line with the plan. No clock and no I/O.
//!
//! A replica is always added, and has caught up, before another is taken away.

use std::collections::BTreeSet;

use super::placement::{REPLICAS, place};
use crate::store::node::Plan;

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    /// With none, it finishes a change of voters that an earlier leader began.
    Promote(BTreeSet<u64>),
    Demote(u64),
    Dismiss(u64),
    HandOver(u64),
    Replan(Plan),
    /// Something is catching up.
    Wait,
    /// Nothing can be done until something changes.
    Rest,
}

/// A group as its leader sees it.
pub(super) struct Survey {
    pub(super) leader: u64,
    pub(super) members: Vec<Member>,
    /// A change of voters is half done.
    pub(super) is_joint: bool,
}

#[derive(Clone, Default)]
pub(super) struct Member {
    pub(super) id: u64,
    pub(super) address: String,
    pub(super) votes: bool,
    /// Its node is present, has it, and is not stopping.
    pub(super) runs: bool,
    pub(super) has_caught_up: bool,
    /// In the root: the node has been missing for so long that its replicas are to be rebuilt.
    pub(super) is_lost: bool,
    /// In the root: no shard has a replica on the node, and it serves no client.
    pub(super) is_vacant: bool,
}

impl Survey {
    /// `wanted` are the addresses where the shard belongs, with the leader's first.
    pub(super) fn step_for_shard(&self, wanted: &[String]) -> Step {
        let is_wanted =
            |member: &Member| wanted.contains(&member.address) && !self.is_replaced(member);
        if let Some(step) = self.admissions(is_wanted) {
            return step;
        }
        let voter_at = |address: &String| {
            self.voters().find(|voter| voter.address == *address && is_wanted(voter))
        };
        let Some(seated) = wanted.iter().map(voter_at).collect::<Option<Vec<_>>>() else {
            return self.pause();
        };
        // A leader that stays gives way only to the first choice, and one that goes to any.
        let choices =
            if seated.iter().any(|voter| voter.id == self.leader) { 1 } else { seated.len() };
        let heir =
            seated.iter().take(choices).find(|heir| heir.id != self.leader && heir.is_ready());
        let surplus = self.voters().find(|voter| !is_wanted(voter) && self.can_spare(voter));
        match (heir, surplus) {
            (_, Some(voter)) if !wanted.is_empty() => Step::Dismiss(voter.id),
            (Some(heir), _) => Step::HandOver(heir.id),
            _ => self.pause(),
        }
    }

    pub(super) fn step_for_root(&self, plan: &Plan, shards: u16) -> Step {
        let next = self.next_plan(plan, shards);
        if (&next.placements, &next.leaving) != (&plan.placements, &plan.leaving) {
            return Step::Replan(next);
        }
        if let Some(step) = self.admissions(|member| !self.is_replaced(member)) {
            return step;
        }
        let leaves = |member: &Member| plan.leaving.contains(&member.id);
        if plan.leaving.contains(&self.leader) {
            let heir = self.voters().find(|voter| !leaves(voter) && voter.is_ready());
            return heir.map_or(self.pause(), |heir| Step::HandOver(heir.id));
        }
        let mut members = self.members.iter().filter(|member| self.can_spare(member));
        if let Some(gone) = members.find(|member| leaves(member) && member.is_vacant) {
            return Step::Dismiss(gone.id);
        }
        // Or the nodes that are left could lose the root sooner than a shard.
        match self.voters().find(|voter| voter.is_lost && self.can_spare(voter)) {
            Some(lost) if self.voters().count() > REPLICAS => Step::Demote(lost.id),
            _ => self.pause(),
        }
    }

    /// Whether the voters that `stay` would have a majority running.
    pub(super) fn has_majority(&self, stays: impl Fn(&Member) -> bool) -> bool {
        let staying = || self.voters().filter(|voter| stays(voter));
        staying().filter(|voter| voter.runs).count() * 2 > staying().count()
    }

    pub(super) fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.votes)
    }

    fn next_plan(&self, plan: &Plan, shards: u16) -> Plan {
        let staying = self.members.iter().filter(|member| !plan.leaving.contains(&member.id));
        let mut staying: Vec<_> = staying.filter(|member| !self.is_replaced(member)).collect();
        // Lost nodes keep their replicas as far as there are too few others to take them.
        let holds =
            |node: &Member| plan.placements.iter().any(|at| at.nodes.contains(&node.address));
        staying.sort_by_key(|member| (member.is_lost, !holds(member), &member.address));
        let present = staying.iter().filter(|member| !member.is_lost).count();
        let chosen = staying.iter().take(present.max(REPLICAS));
        let nodes: BTreeSet<_> = chosen.map(|member| member.address.as_str()).collect();
        let is_member = |id: &u64| self.members.iter().any(|member| member.id == *id);
        Plan {
            version: plan.version + 1,
            placements: place(shards, &plan.placements, &Vec::from_iter(nodes)),
            leaving: plan.leaving.iter().copied().filter(is_member).collect(),
        }
    }

    /// What is to be done about learners, and those whom they replace, if anything.
    fn admissions(&self, is_wanted: impl Fn(&Member) -> bool) -> Option<Step> {
        if self.is_joint {
            return Some(Step::Promote(BTreeSet::new()));
        }
        // First, or a group that seems whole again would have a dead voter, and bear no fault.
        let mut replaced = self.members.iter().filter(|member| self.is_replaced(member));
        if let Some(member) = replaced.find(|member| self.can_spare(member)) {
            return Some(Step::Dismiss(member.id));
        }
        let learners = || self.members.iter().filter(|member| !member.votes);
        let ready = learners().filter(|learner| is_wanted(learner) && learner.is_ready());
        let ready: BTreeSet<_> = ready.map(|learner| learner.id).collect();
        if !ready.is_empty() {
            return Some(Step::Promote(ready));
        }
        learners().find(|learner| !is_wanted(learner)).map(|learner| Step::Dismiss(learner.id))
    }

    fn pause(&self) -> Step {
        let is_behind = |member: &Member| member.runs && !member.has_caught_up;
        if self.members.iter().any(is_behind) { Step::Wait } else { Step::Rest }
    }

    fn can_spare(&self, member: &Member) -> bool {
        member.id != self.leader && self.has_majority(|voter| voter.id != member.id)
    }

    /// Another member has taken over its address.
    fn is_replaced(&self, member: &Member) -> bool {
        !member.runs
            && self.members.iter().any(|other| other.runs && other.address == member.address)
    }
}

impl Member {
    fn is_ready(&self) -> bool {
        self.runs && self.has_caught_up
    }
}
