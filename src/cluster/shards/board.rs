//! What each node that is present last said of its replicas. No clock and no I/O.
//!
//! A claim to lead holds for as long as the mesh hears from its node. So the groups need no
//! heartbeats of their own.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::cluster::mesh::{NodeId, Topology};
use crate::cluster::wire::{Group, ReplicaReport, Report};
use crate::store::node::{Ballot, Members, Roster};

#[derive(Clone, Default)]
pub(super) struct Board {
    topology: Topology,
    reports: BTreeMap<NodeId, Report>,
    missing_since: BTreeMap<NodeId, Instant>,
}

impl Board {
    pub(super) fn topology(&self) -> &Topology {
        &self.topology
    }

    pub(super) fn set_topology(&mut self, topology: Topology, now: Instant) {
        self.topology = topology;
        let mut reports = std::mem::take(&mut self.reports);
        reports.retain(|node, report| self.is_current(*node, report));
        self.reports = reports;
        let missing = self.topology.nodes.iter().filter(|(_, node)| !node.reachable);
        let since = |id: NodeId| (id, self.missing_since.get(&id).copied().unwrap_or(now));
        self.missing_since = missing.map(|(id, _)| since(*id)).collect();
    }

    /// Returns whether it says more than that sizes and indexes have moved.
    pub(super) fn note(&mut self, from: NodeId, report: Report) -> bool {
        if !self.is_current(from, &report) {
            return false;
        }
        let gist = |mut report: Report| {
            report
                .replicas
                .iter_mut()
                .for_each(|replica| (replica.applied, replica.bytes) = (0, 0));
            report
        };
        self.reports.insert(from, report.clone()).map(gist) != Some(gist(report))
    }

    pub(super) fn started_ms(&self, node: NodeId) -> u64 {
        self.topology.nodes.get(&node).map_or(0, |node| node.started_ms)
    }

    pub(super) fn report(&self, node: NodeId) -> Option<&Report> {
        self.reports.get(&node)
    }

    pub(super) fn is_missing_for(&self, node: NodeId, time: Duration, now: Instant) -> bool {
        self.missing_since
            .get(&node)
            .is_some_and(|since| now.saturating_duration_since(*since) >= time)
    }

    pub(super) fn replicas(&self, group: Group) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        self.reports.iter().filter_map(move |(node, report)| {
            Some((*node, report.replicas.iter().find(|replica| replica.group == group)?))
        })
    }

    /// The report of the node that runs a replica.
    pub(super) fn host_of(&self, group: Group, id: u64) -> Option<&Report> {
        self.report(self.replicas(group).find(|(_, replica)| replica.id == id)?.0)
    }

    /// Whether a replica's node is present, and is not stopping.
    pub(super) fn runs(&self, group: Group, id: u64) -> bool {
        self.host_of(group, id).is_some_and(|node| !node.stopping)
    }

    pub(super) fn leader(&self, group: Group) -> Option<(NodeId, &ReplicaReport)> {
        let claims = self.replicas(group).filter(|(_, replica)| replica.leads);
        claims.max_by_key(|(_, replica)| rank(replica.ballot))
    }

    /// Whether a replica that has voted so has a leader, and so no need of an election.
    pub(super) fn is_led(&self, group: Group, ballot: Ballot) -> bool {
        self.leader(group).is_some_and(|(_, leader)| rank(leader.ballot) >= rank(ballot))
    }

    /// The replica that is to stand for election: of a majority that has lost its leader, the one
    /// that all of them will vote for. None while an election is under way.
    pub(super) fn candidate(&self, group: Group, members: &Members) -> Option<&ReplicaReport> {
        let all = || self.replicas(group).map(|(_, replica)| replica);
        let latest =
            all().map(|replica| replica.ballot).max_by_key(|ballot| (rank(*ballot), ballot.won))?;
        let find = |id: u64| all().find(|replica| replica.id == id);
        let leaderless = |id: &u64| {
            // A leader whose heir has failed it cannot stand again.
            let may_stand = *id != latest.node;
            Some((find(*id)?.leaderless_at?.rank(), self.runs(group, *id), may_stand, *id))
        };
        let has_majority = |ids: &[u64]| ids.iter().filter_map(leaderless).count() * 2 > ids.len();
        let voters = members.voters.iter().flat_map(|voters| &voters.ids);
        let (furthest, stays, _, id) = voters.filter_map(leaderless).max()?;
        // A winner's own word of that may come after its voters'. Nobody waits for one who stands
        // and has gone, or is behind.
        let is_awaited = |elect: &ReplicaReport| {
            let may_win = elect.leaderless_at.is_none_or(|last| last.rank() >= furthest);
            elect.ballot != latest || !latest.won && may_win
        };
        if find(latest.node).is_some_and(is_awaited) {
            return None;
        }
        find(id).filter(|_| stays && members.voters.iter().all(|voters| has_majority(&voters.ids)))
    }

    /// The newest members that are known to be committed.
    pub(super) fn roster(&self, group: Group) -> Option<&Roster> {
        let rosters = self.replicas(group).filter_map(|(_, replica)| replica.roster.as_ref());
        rosters.max_by_key(|roster| roster.set_by.rank())
    }

    /// A node is present while it can be reached, and for the mesh's short grace after that.
    fn is_current(&self, node: NodeId, report: &Report) -> bool {
        self.topology.nodes.get(&node).is_some_and(|node| {
            (node.reachable || node.epoch.is_some()) && node.started_ms == report.started_ms
        })
    }
}

fn rank(ballot: Ballot) -> (u64, u64) {
    (ballot.term, ballot.node)
}
