//! Changes that concern several groups. The root has a durable's settings and gives it its id, and
//! each shard that it spans keeps its backlog there.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use niobus_codec::{Code, Position};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::fetching;
use super::host::Host;
use super::line::Kind;
use crate::cluster::mesh::NodeId;
use crate::cluster::wire::{Call, Group, Verb, failed};
use crate::refusal::Refusal;
use crate::store::node::Change;
use crate::store::{Answer, DurableSpec, Fetch, Outcome, Request, Source, Start, stopping};

/// For this node to apply a change of the root, and for each other to answer about it.
const CATCH_UP_TIME_MAX: Duration = Duration::from_secs(5);
const ASK_RETRY: Duration = Duration::from_millis(50);

/// A change for the desk to send.
pub(super) struct Errand {
    pub(super) group: Group,
    pub(super) kind: Kind,
    pub(super) change: Change,
    pub(super) caller: oneshot::Sender<Outcome>,
}

#[derive(Clone)]
pub(super) struct Clerk {
    host: Arc<Host>,
    errands: mpsc::UnboundedSender<Errand>,
}

impl Clerk {
    pub(super) fn new(host: Arc<Host>) -> (Clerk, mpsc::UnboundedReceiver<Errand>) {
        let (errands, waiting) = mpsc::unbounded_channel();
        (Clerk { host, errands }, waiting)
    }

    /// Changes the root, and waits until every node that can be reached has applied that, or knows
    /// that it has not.
    pub(super) fn tell_all(
        &self,
        kind: Kind,
        change: Change,
    ) -> impl Future<Output = Outcome> + use<> {
        let (host, changed) = (self.host.clone(), self.change(Group::ROOT, kind, change));
        async move {
            let answer = changed.await?;
            let others = host.board.lock().topology().nodes.clone().into_keys();
            let others = others.filter(|node| *node != host.mesh.me());
            let calls = join_all(others.map(|node| has_heard(&host, node)));
            match tokio::join!(has_caught_up(&host), calls) {
                (true, heard) if !heard.contains(&false) => Ok(answer),
                (true, _) => Err(failed("another node is slow to answer: try again")),
                (false, _) => Err(failed("this node is still catching up: try again")),
            }
        }
    }

    /// The change has its place in line before the future is polled.
    fn change(
        &self,
        group: Group,
        kind: Kind,
        change: Change,
    ) -> impl Future<Output = Outcome> + use<> {
        let (caller, outcome) = oneshot::channel();
        // If the desk has stopped, `outcome` says so.
        self.errands.send(Errand { group, kind, change, caller }).ok();
        outcome_of(outcome)
    }
}

pub(super) async fn outcome_of(outcome: oneshot::Receiver<Outcome>) -> Outcome {
    outcome.await.unwrap_or_else(|_| Err(stopping()))
}

/// An empty change is committed after all that came before it.
pub(super) async fn catch_up(clerk: Clerk) -> Outcome {
    loop {
        clerk.change(Group::ROOT, Kind::Settle, Change::default()).await?;
        if has_caught_up(&clerk.host).await {
            return Ok(Answer::Done);
        }
    }
}

/// Every member that joins goes through all the steps, so a creation that was cut short is finished
/// before anyone is told of it.
pub(super) async fn create(clerk: Clerk, wanted: DurableSpec, from: Option<Start>) -> Outcome {
    clerk.tell_all(Kind::Other, Change::create(wanted.clone(), None, None)).await?;
    let root = clerk.host.replica(Group::ROOT)?;
    let ((id, spec), layout) = (root.view.durable(&wanted.name)?, root.view.layout());
    // The root's refusal is lost if its leader changes at the wrong moment.
    spec.check_same(&wanted)?;
    let in_shard = async |shard| {
        let from = match from.map(|start| start.in_shard(shard)) {
            Some(start) => Some(locate(&clerk.host, shard, start).await?),
            None => None,
        };
        clerk.change(Group(shard), Kind::Other, Change::create(spec.clone(), Some(id), from)).await
    };
    try_join_all(layout.shards_of(&spec.pattern).map(in_shard)).await.map(|_| Answer::Done)
}

/// Each shard's leader then deletes its part.
pub(super) async fn delete(clerk: Clerk, name: String) -> Outcome {
    clerk.tell_all(Kind::Other, Change::delete(name, None)).await
}

pub(super) async fn revive(
    clerk: Clerk,
    name: String,
    only: Option<Position>,
    discard: bool,
) -> Outcome {
    let root = clerk.host.replica(Group::ROOT)?;
    let (id, spec) = root.view.durable(&name)?;
    let shards = root.view.layout().shards_of(&spec.pattern);
    let shards: Vec<_> =
        shards.filter(|shard| only.is_none_or(|at| at.shard() == *shard)).collect();
    if shards.is_empty() {
        let text = format!("{name} has no dead letter at that position");
        return Err(Refusal::new(Code::NotFound, text));
    }
    let change = Change::revive(name, only.map(Position::sequence), discard);
    // These wait for as long as it takes, because the durable's feed must learn their outcome.
    let in_shard = |shard| clerk.change(Group(shard), Kind::Settle, change.clone());
    let (mut revived, mut refusal) = (Vec::new(), None);
    for outcome in join_all(shards.into_iter().map(in_shard)).await {
        match outcome {
            Ok(Answer::Revived(_, positions)) => revived.extend(positions),
            Ok(_) => return Ok(Answer::RevivedSome(id)),
            Err(why) => refusal = Some(why),
        }
    }
    refusal.filter(|_| revived.is_empty()).map_or(Ok(Answer::Revived(id, revived)), Err)
}

/// A node that cannot be reached counts, since it doubts by itself.
async fn has_heard(host: &Host, node: NodeId) -> bool {
    let call = Call { index: host.heard(Group::ROOT), ..Call::new(Verb::Await, Group::ROOT) };
    let is_reachable =
        || host.board.lock().topology().nodes.get(&node).is_some_and(|n| n.reachable);
    let asking = async {
        while host.ask(node, call.encode(), CATCH_UP_TIME_MAX).await.is_err() && is_reachable() {
            sleep(ASK_RETRY).await;
        }
    };
    timeout(CATCH_UP_TIME_MAX, asking).await.is_ok()
}

async fn has_caught_up(host: &Host) -> bool {
    match host.replica(Group::ROOT) {
        Ok(root) => root.reaches(host.heard(Group::ROOT), CATCH_UP_TIME_MAX).await,
        Err(_) => false,
    }
}

/// The sequence number at which `from` lies in a shard.
async fn locate(host: &Host, shard: u16, from: Start) -> Result<u64, Refusal> {
    if let Start::Position(position) = from {
        return Ok(position.sequence());
    }
    let source = Source::Replay { shard, pattern: ">".into(), filter: String::new(), from };
    let fetch = Fetch { source, level: 0, messages_max: 1, bytes_max: 1 };
    match fetching::read(host, shard, Request::Fetch(fetch)).await? {
        Answer::Fetched(found) => {
            Ok(found.runs.first().map_or(found.through.plus(1), |run| run.first).sequence())
        }
        _ => Err(failed("the shard answered something else")),
    }
}
