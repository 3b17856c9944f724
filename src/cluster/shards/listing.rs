//! What an operator is shown, gathered from the nodes and the shards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use niobus_codec::{NodeInfo, NodeRole, Position, ReplicaInfo, ReplicaState};

use super::board::Board;
use super::fetching;
use super::host::Host;
use crate::cluster::mesh::NodeId;
use crate::cluster::wire::{self, Call, Group, Query, Verb};
use crate::store::node::Plan;
use crate::store::{Answer, DEAD_LETTERS_MAX, DurableFacts, Outcome, Request};

/// Without a node's word by then, what it last said is used.
const ASK_TIME_MAX: Duration = Duration::from_millis(500);

pub(super) async fn nodes(host: Arc<Host>) -> Outcome {
    let call = Call::new(Verb::Report, Group::ROOT).encode();
    let ask = async |node| {
        Some((node, wire::ask(&host.mesh, node, call.clone(), ASK_TIME_MAX).await.ok()?.report?))
    };
    let others = host.mesh.topology().nodes.into_keys().filter(|node| *node != host.mesh.me());
    let reports = join_all(others.map(ask)).await;
    // A copy, since these may be older than what the node is told meanwhile.
    let mut board = host.board.lock().clone();
    for (node, report) in reports.into_iter().flatten().chain([(host.mesh.me(), host.report())]) {
        board.note(node, report);
    }
    let plan = host.replica(Group::ROOT).map(|root| root.view.plan()).unwrap_or_default();
    let mut nodes: Vec<_> =
        board.topology().nodes.keys().map(|id| describe(&board, &plan, *id)).collect();
    nodes.sort_unstable_by(|a, b| a.address.cmp(&b.address));
    Ok(Answer::Nodes(nodes))
}

pub(super) async fn durables(host: Arc<Host>) -> Outcome {
    let root = host.replica(Group::ROOT)?;
    let blank = |(id, spec)| (id, DurableFacts { id, spec, ..DurableFacts::default() });
    let mut all: BTreeMap<_, _> = root.view.durables().into_iter().map(blank).collect();
    let shards = if all.is_empty() { 0 } else { root.view.layout().shards };
    for answer in try_join_all((0..shards).map(|shard| durables_in(&host, shard))).await? {
        let Answer::Durables(parts) = answer else { continue };
        for part in parts {
            if let Some(facts) = all.get_mut(&part.id) {
                facts.backlog += part.backlog;
                facts.dead_letters += part.dead_letters;
                facts.age_ms = facts.age_ms.max(part.age_ms);
            }
        }
    }
    Ok(Answer::Durables(all.into_values().collect()))
}

pub(super) async fn dead_letters(host: Arc<Host>, name: String, after: Position) -> Outcome {
    let root = host.replica(Group::ROOT)?;
    let (_, spec) = root.view.durable(&name)?;
    let mut letters = Vec::new();
    for shard in root.view.layout().shards_of(&spec.pattern).filter(|shard| *shard >= after.shard())
    {
        let request = Request::ListDeadLetters {
            name: name.clone(),
            after: after.max(Position::new(shard, 0)),
        };
        if letters.len() < DEAD_LETTERS_MAX
            && let Answer::DeadLetters(more) = fetching::read(&host, shard, request).await?
        {
            letters.extend(more);
        }
    }
    letters.truncate(DEAD_LETTERS_MAX);
    Ok(Answer::DeadLetters(letters))
}

/// An operator needs the list most when something is wrong, so any replica will do at need.
async fn durables_in(host: &Host, shard: u16) -> Outcome {
    let group = Group(shard);
    let furthest = {
        let board = host.board.lock();
        let furthest = board.replicas(group).max_by_key(|(_, replica)| replica.applied);
        furthest.filter(|_| board.leader(group).is_none()).map(|(node, _)| node)
    };
    let Some(node) = furthest else {
        return fetching::read(host, shard, Request::ListDurables).await;
    };
    let query = Some(Query { from_any: true, ..Query::of(Request::ListDurables) });
    host.ask(node, Call { query, ..Call::new(Verb::Read, group) }.encode(), ASK_TIME_MAX)
        .await?
        .into_outcome()
}

fn describe(board: &Board, plan: &Plan, id: NodeId) -> NodeInfo {
    let mut info = NodeInfo::default();
    let Some(node) = board.topology().nodes.get(&id).cloned() else { return info };
    let replica = |group, is_wanted| describe_replica(board, group, id, &node.address, is_wanted);
    let placed = (0..).zip(&plan.placements);
    info.replicas = placed
        .filter_map(|(shard, at)| replica(Group(shard), at.nodes.contains(&node.address)))
        .collect();
    let root = replica(Group::ROOT, true).unwrap_or_default();
    let is_arriving = |replica: &ReplicaInfo| replica.state == ReplicaState::Arriving;
    info.role = match root.role {
        NodeRole::Follower
            if plan.placements.is_empty() || info.replicas.iter().any(is_arriving) =>
        {
            NodeRole::Learner
        }
        NodeRole::Leader if !node.reachable => NodeRole::Follower,
        role => role,
    };
    info.lag =
        root.lag.map(|lag| lag + info.replicas.iter().filter_map(|one| one.lag).sum::<u64>());
    info.leaving = plan.leaving.contains(&id);
    (info.address, info.client_address) = (node.address, node.client_address);
    (info.reachable, info.links) = (node.reachable, node.links);
    info
}

/// `None` if the node has no replica of the group, and is not to have one.
fn describe_replica(
    board: &Board,
    group: Group,
    node: NodeId,
    address: &str,
    is_wanted: bool,
) -> Option<ReplicaInfo> {
    let own = board.replicas(group).find(|(host, _)| *host == node).map(|(_, replica)| replica);
    let members = board.roster(group).map(|roster| roster.members.clone()).unwrap_or_default();
    let listed = members.nodes.iter().find(|peer| peer.address == address).map(|peer| peer.id);
    if !is_wanted && own.is_none() && listed.is_none() {
        return None;
    }
    let id = if board.report(node).is_some() { own.map(|own| own.id) } else { listed };
    // While the voters change, a newcomer's vote does not yet make up for a lost one.
    let votes = id.is_some_and(|id| {
        members.has(id) && members.voters.iter().all(|set| set.ids.contains(&id))
    });
    let furthest = board.replicas(group).map(|(_, replica)| replica.applied).max().unwrap_or(0);
    let mut info = ReplicaInfo::default();
    (info.shard, info.bytes) = (group.0, own.map_or(0, |own| own.bytes));
    info.lag = own.map(|own| furthest - own.applied);
    info.role = match votes {
        _ if board.leader(group).is_some_and(|(leader, _)| leader == node) => NodeRole::Leader,
        true => NodeRole::Follower,
        false => NodeRole::Learner,
    };
    info.state = match (is_wanted, votes) {
        (true, true) => ReplicaState::Placed,
        (true, false) => ReplicaState::Arriving,
        (false, _) => ReplicaState::Departing,
    };
    Some(info)
}
