//! Who is in the cluster, as the leader changes it and an operator sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use niobus_codec::{Code, NodeInfo, NodeRole};
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, RaftMetrics};

use super::node::{Node, Raft};
use super::types::{self, Types};
use super::wire::{Call, Lag, Reply, Verb, failed};
use crate::cluster::mesh::NodeId;
use crate::refusal::Refusal;
use crate::store::Answer;

/// For a change of members to be committed.
pub(super) const CHANGE_TIME_MAX: Duration = Duration::from_secs(5);
/// Without the leader's word by then, nodes are listed without their lag.
const LAG_TIME_MAX: Duration = Duration::from_millis(500);

pub(super) fn metrics(raft: &Raft) -> RaftMetrics<Types> {
    raft.metrics().borrow_watched().clone()
}

/// Makes a node a learner, in place of any that had its address. Another node than the leader
/// only says who that is.
pub(super) async fn admit(node: &Node, id: NodeId, address: String) -> Result<Reply, Refusal> {
    let raft = node.raft()?;
    let RaftMetrics { current_leader, membership_config: known, .. } = metrics(raft);
    if current_leader != Some(node.mesh.me()) {
        let leader =
            current_leader.and_then(|leader| known.get_node(&leader)).ok_or_else(no_leader)?;
        return Ok(Reply { leader: Some(leader.clone()), ..Reply::default() });
    }
    if let Some((&old, _)) = known.nodes().find(|(old, at)| **old != id && **at == address) {
        if old == node.mesh.me() || is_reachable(node, old) {
            return Err(failed(format!("a running node has the address {address}")));
        }
        log::warn!("the node at {address} has lost its data, and joins again as a learner");
        dismiss(raft, old).await?;
    }
    if known.get_node(&id) != Some(&address) {
        change(raft, ChangeMembers::SetNodes(BTreeMap::from([(id, address.clone())]))).await?;
        log::info!("the node at {address} has joined the cluster");
    }
    let members = types::members_of(metrics(raft).membership_config.membership());
    Ok(Reply { members, ..Reply::default() })
}

/// Gives a vote to each learner that has the entry `caught_up`, and finishes a change of voters
/// that an earlier leader began.
pub(super) async fn promote(node: &Node, caught_up: Option<u64>) -> Result<(), Refusal> {
    let raft = node.raft()?;
    let RaftMetrics { membership_config, replication, .. } = metrics(raft);
    let (membership, matched) = (membership_config.membership(), replication.unwrap_or_default());
    let is_ready = |id: &NodeId| {
        let last = matched.get(id).copied().flatten();
        last.is_some_and(|last| Some(last.index) >= caught_up) && is_reachable(node, *id)
    };
    let ready: BTreeSet<_> = membership.learner_ids().filter(is_ready).collect();
    if !ready.is_empty() || membership.get_joint_config().len() > 1 {
        change(raft, ChangeMembers::AddVoterIds(ready.clone())).await?;
    }
    for address in ready.iter().filter_map(|id| membership.get_node(id)) {
        log::info!("the node at {address} has caught up, and votes");
    }
    Ok(())
}

/// On the leader.
pub(super) async fn remove(node: &Node, address: &str) -> Result<Reply, Refusal> {
    let raft = node.raft()?;
    let known = metrics(raft).membership_config;
    let Some((&id, _)) = known.nodes().find(|(_, at)| *at == address) else {
        return Err(Refusal::new(Code::NotFound, format!("no node has the address {address}")));
    };
    let staying: Vec<_> = known.voter_ids().filter(|voter| *voter != id).collect();
    let running = staying.iter().filter(|id| **id == node.mesh.me() || is_reachable(node, **id));
    if running.count() * 2 <= staying.len() {
        let text =
            format!("without {address} no majority would be running: start other nodes first");
        return Err(Refusal::new(Code::BadCall, text));
    }
    dismiss(raft, id).await?;
    log::info!("the node at {address} has been removed from the cluster");
    Ok(Reply::default())
}

/// Empty unless this node leads.
pub(super) fn lags(raft: &Raft) -> Vec<Lag> {
    let RaftMetrics { id: me, replication, last_log_index, .. } = metrics(raft);
    let end = last_log_index.map_or(0, |index| index + 1);
    let lag = |(node, matched)| {
        let reached = if node == me { end } else { types::stamp_of(matched).index };
        Lag { node, entries: end.saturating_sub(reached) }
    };
    replication.into_iter().flatten().map(lag).collect()
}

/// For an operator, on any node.
pub(super) async fn ask_to_remove(node: Arc<Node>, address: String) -> Result<Answer, Refusal> {
    let leader = metrics(node.raft()?).current_leader.ok_or_else(no_leader)?;
    let call = Call { name: address, ..Call::new(Verb::Remove) };
    node.ask(leader, call.encode(), 2 * CHANGE_TIME_MAX).await.map(|_| Answer::Done)
}

pub(super) async fn list(node: Arc<Node>) -> Result<Answer, Refusal> {
    let seen = node.raft().ok().map(metrics);
    let leader = seen.as_ref().and_then(|seen| seen.current_leader);
    // While the voters change, a newcomer's vote does not yet make up for a lost one.
    let sets: Vec<_> = seen
        .iter()
        .flat_map(|seen| seen.membership_config.membership().get_joint_config())
        .collect();
    let votes = |id| !sets.is_empty() && sets.iter().all(|set| set.contains(&id));
    let mut lags = Vec::new();
    if let Some(leader) = leader
        && let Ok(reply) = node.ask(leader, Call::new(Verb::Lag).encode(), LAG_TIME_MAX).await
    {
        lags = reply.lags;
    }
    let mut nodes = Vec::new();
    for (id, known) in node.mesh.topology().nodes {
        let mut info = NodeInfo::default();
        info.role = match votes(id) {
            true if leader == Some(id) && known.reachable => NodeRole::Leader,
            true => NodeRole::Follower,
            false => NodeRole::Learner,
        };
        info.lag = lags.iter().find(|lag| lag.node == id).map(|lag| lag.entries);
        (info.address, info.client_address) = (known.address, known.client_address);
        (info.reachable, info.links) = (known.reachable, known.links);
        nodes.push(info);
    }
    nodes.sort_unstable_by(|a, b| a.address.cmp(&b.address));
    Ok(Answer::Nodes(nodes))
}

/// Ends when another node leads, or none can.
pub(super) async fn hand_over(node: Arc<Node>) {
    let Ok(raft) = node.raft() else { return };
    let RaftMetrics { id: me, membership_config, replication, .. } = metrics(raft);
    let heirs = membership_config.voter_ids().filter(|id| *id != me && is_reachable(&node, *id));
    let Some(heir) = heirs.max_by_key(|id| replication.as_ref().map(|all| all.get(id))) else {
        return;
    };
    raft.runtime_config().elect(false);
    if raft.is_leader() && raft.trigger().transfer_leader(heir).await.is_ok() {
        let passed = |seen: &RaftMetrics<Types>| seen.current_leader.is_some_and(|id| id != me);
        if raft.wait(None).metrics(passed, "hand over").await.is_ok() {
            log::info!("handed the lead to another node");
        }
    }
}

fn is_reachable(node: &Node, id: NodeId) -> bool {
    node.mesh.topology().nodes.get(&id).is_some_and(|known| known.reachable)
}

async fn dismiss(raft: &Raft, id: NodeId) -> Result<(), Refusal> {
    let (votes, id) = (raft.voter_ids().any(|voter| voter == id), BTreeSet::from([id]));
    let removal =
        if votes { ChangeMembers::RemoveVoters(id) } else { ChangeMembers::RemoveNodes(id) };
    change(raft, removal).await
}

async fn change(raft: &Raft, change: ChangeMembers<NodeId, String>) -> Result<(), Refusal> {
    let cause =
        match tokio::time::timeout(CHANGE_TIME_MAX, raft.change_membership(change, false)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(error)) => {
                log::debug!("a change of members was refused: {error}");
                "another change, or an election, is under way".to_owned()
            }
            Err(_) => "no majority has confirmed it".to_owned(),
        };
    Err(failed(format!("the cluster's members cannot be changed just now: {cause}; try again")))
}

fn no_leader() -> Refusal {
    failed("the cluster has no leader: try again when a majority of its nodes is running")
}
