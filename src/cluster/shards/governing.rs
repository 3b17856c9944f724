//! Each replica's task. While it leads, it carries out the steps that the plan calls for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use tokio::time::sleep;

use super::board::Board;
use super::host::Host;
use super::joining;
use super::steps::{Member, Step, Survey};
use crate::cluster::consensus::{Replica, Standing};
use crate::cluster::wire::{
    AWAIT_TIME_MAX, CHANGE_TIME_MAX, Call, Group, Reply, Verb, failed, no_leader,
};
use crate::refusal::Refusal;
use crate::store::node::{Change, Peer, Plan};
use crate::store::{Answer, Outcome};

/// Between steps. A member has caught up if it has all that the leader had a round ago.
const ROUND: Duration = Duration::from_millis(50);
const REMOVAL_RETRY_TIME_MAX: Duration = Duration::from_secs(8);

pub(super) async fn run(host: Arc<Host>, root: Arc<Replica>, replica: Arc<Replica>) {
    let (mut changed, mut last_index) = (host.changed.subscribe(), u64::MAX);
    loop {
        changed.mark_unchanged();
        replica.purge().await;
        let standing = replica.standing();
        let caught_up = std::mem::replace(&mut last_index, standing.last_index).min(last_index);
        let outcome = match host.stopping.load(Relaxed) {
            // It may have won an election that began before the stop.
            true => Ok(step_down(&host, &replica).await.is_some()),
            false => take_turn(&host, &root, &replica, &standing, caught_up).await,
        };
        if outcome.inspect_err(|why| log::debug!("{}: {}", replica.group, why.text)).unwrap_or(true)
        {
            sleep(ROUND).await;
        } else if changed.changed().await.is_err() {
            return;
        }
    }
}

/// For an operator, on any node. It waits out an election.
pub(super) async fn ask_to_remove(host: Arc<Host>, address: String) -> Outcome {
    let (root, started) = (host.replica(Group::ROOT)?, Instant::now());
    let call = Call { name: address, ..Call::new(Verb::Remove, Group::ROOT) };
    let was_member = root.standing().members.nodes.iter().any(|node| node.address == call.name);
    loop {
        let reply = match host.leader(Group::ROOT) {
            Some(leader) if leader == host.mesh.me() => remove(&host, &root, &call.name).await,
            Some(leader) => host.ask(leader, call.encode(), 2 * CHANGE_TIME_MAX).await,
            None => Err(no_leader()),
        };
        match reply {
            // So that a listing from this node shows it.
            Ok(reply) => _ = root.reaches(reply.index, AWAIT_TIME_MAX).await,
            Err(why) if why.code.is_retryable() && started.elapsed() < REMOVAL_RETRY_TIME_MAX => {
                sleep(ROUND).await;
                continue;
            }
            // An earlier try has taken effect after all, or another operator's.
            Err(why) if why.code == Code::NotFound && was_member => {}
            Err(why) => return Err(why),
        }
        return Ok(Answer::Done);
    }
}

/// On the root's leader: begins to remove a node.
pub(super) async fn remove(host: &Host, root: &Replica, address: &str) -> Result<Reply, Refusal> {
    let (standing, mut plan) = (root.standing(), root.view.plan());
    if !standing.leads {
        return Err(no_leader());
    }
    let survey = survey(host, root, &standing, 0);
    let Some(id) = survey.members.iter().find(|node| node.address == address).map(|node| node.id)
    else {
        return Err(Refusal::new(Code::NotFound, format!("no node has the address {address}")));
    };
    if plan.leaving.contains(&id) {
        return Ok(Reply::default());
    }
    plan.leaving.push(id);
    if !survey.has_majority(|voter| !plan.leaving.contains(&voter.id)) {
        let text =
            format!("without {address} no majority would be running: start other nodes first");
        return Err(Refusal::new(Code::BadCall, text));
    }
    root.write(Change::of_plan(Plan { version: plan.version + 1, ..plan })).await?;
    if !root.view.plan().leaving.contains(&id) && root.standing().members.has(id) {
        return Err(failed("the cluster is changing: try again"));
    }
    log::info!("{address} is being removed from the cluster");
    Ok(Reply { index: root.view.index(), ..Reply::default() })
}

/// At a stop. Returns whether another has taken the lead, or `None` if there is no call for that.
pub(super) async fn step_down(host: &Host, replica: &Replica) -> Option<bool> {
    let standing = replica.standing();
    let heir = heir(host, replica, &standing)?;
    replica.stand_no_more();
    standing.leads.then_some(())?;
    Some(hand_over(host, replica, heir).await.is_ok())
}

async fn hand_over(host: &Host, replica: &Replica, heir: u64) -> Result<(), Refusal> {
    replica.hand_over(heir, host.until(|board| !board.runs(replica.group, heir))).await
}

fn heir(host: &Host, replica: &Replica, standing: &Standing) -> Option<u64> {
    let survey = survey(host, replica, standing, 0);
    let heirs = survey.voters().filter(|voter| voter.runs && voter.id != replica.id);
    heirs.max_by_key(|voter| standing.matched.get(&voter.id)).map(|voter| voter.id)
}

/// Returns whether to look again soon.
async fn take_turn(
    host: &Host,
    root: &Replica,
    replica: &Replica,
    standing: &Standing,
    caught_up: u64,
) -> Result<bool, Refusal> {
    let (group, plan) = (replica.group, root.view.plan());
    // The lead comes back only once the replica has caught up, and so can write.
    if standing.leads
        && replica.is_stuck()
        && let Some(heir) = heir(host, replica, standing)
    {
        log::warn!("this node cannot write {group}, and hands over its lead");
        return hand_over(host, replica, heir).await.map(|()| true);
    }
    let wanted = plan.placements.get(usize::from(group.0)).map_or(&[][..], |at| &at.nodes);
    if wanted.iter().any(|node| node == host.mesh.address())
        && joining::join_shard(host, replica).await?
    {
        return Ok(true);
    }
    if !standing.leads || group != Group::ROOT && wanted.is_empty() {
        return Ok(false);
    }
    let survey = survey(host, replica, standing, caught_up);
    if group == Group::ROOT {
        let step = survey.step_for_root(&plan, root.view.layout().shards);
        return take(host, replica, &survey, step).await;
    }
    while let Some((id, name)) = replica.view.orphan(&root.view) {
        replica.write(Change::delete(name, Some(id))).await?;
    }
    take(host, replica, &survey, survey.step_for_shard(wanted)).await
}

async fn take(
    host: &Host,
    replica: &Replica,
    survey: &Survey,
    step: Step,
) -> Result<bool, Refusal> {
    let group = replica.group;
    let address =
        |id| survey.members.iter().find(|member| member.id == id).map_or("", |m| &m.address);
    match step {
        Step::Promote(learners) => {
            replica.promote(learners.clone()).await?;
            learners
                .into_iter()
                .for_each(|id| log::info!("{} has caught up on {group}", address(id)));
        }
        Step::Demote(id) => {
            replica.demote(id).await?;
            log::warn!(
                "{} has been missing too long: its replicas are rebuilt elsewhere",
                address(id)
            );
        }
        Step::Dismiss(id) => {
            replica.dismiss(id).await?;
            log::info!("{} has left {group}", address(id));
        }
        Step::HandOver(id) => hand_over(host, replica, id).await?,
        Step::Replan(plan) => replica.write(Change::of_plan(plan)).await?,
        Step::Wait => {}
        Step::Rest => return Ok(false),
    }
    Ok(true)
}

fn survey(host: &Host, replica: &Replica, standing: &Standing, caught_up: u64) -> Survey {
    let (group, shards) = (replica.group, replica.view.layout().shards);
    let (board, now) = (host.board.lock(), Instant::now());
    let describe = |Peer { id, address }: &Peer| Member {
        id: *id,
        address: address.clone(),
        votes: standing.members.votes(*id),
        runs: *id == replica.id || board.runs(group, *id),
        has_caught_up: *id == replica.id
            || standing.matched.get(id).is_some_and(|last| *last >= caught_up),
        is_lost: group == Group::ROOT && board.is_missing_for(*id, host.rebuild_after, now),
        is_vacant: group == Group::ROOT && is_vacant(&board, shards, *id, address),
    };
    let members = standing.members.nodes.iter().map(describe).collect();
    Survey { leader: replica.id, members, is_joint: standing.members.voters.len() > 1 }
}

fn is_vacant(board: &Board, shards: u16, node: u64, address: &str) -> bool {
    let has_left = |shard| {
        let roster = board.leader(Group(shard)).and_then(|(_, leader)| leader.roster.as_ref());
        roster.is_some_and(|roster| roster.members.nodes.iter().all(|peer| peer.address != address))
    };
    board.report(node).is_none_or(|report| report.retired) && (0..shards).all(has_left)
}
