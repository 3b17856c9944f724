//! Takes changes into the log, in the order in which they came, and tells what came of them.

use std::ops::Range;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use openraft::Instant as _;
use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::machine::Raft;
use super::scribe::Scribe;
use super::types::{Proposal, Types};
use crate::cluster::wire::{Reply, Told, failed};
use crate::refusal::Refusal;
use crate::store::node::{Change, View};

/// The lower bound is how long a vote may take, which a slow disk must fit. The upper is the leader's
/// lease. A follower that is awake stands by itself only after both, so that is the last resort.
pub(super) const ELECTION_MS: Range<u64> = 1500..2000;
/// For a majority to answer a heartbeat.
const RENEWAL_TIME_MAX: Duration = Duration::from_secs(1);
/// For changes to be committed. They may yet be, afterwards.
const COMMIT_TIME_MAX: Duration = Duration::from_secs(5);
/// Keeps nodes from sending again at once to a leader whose disk is stuck.
const STUCK_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(super) struct Proposer {
    /// Each node's window bounds what waits here.
    batches: mpsc::UnboundedSender<Batch>,
    view: View,
    scribe: Scribe,
}

/// With where to send a future that ends once they and all before them have been applied, or one
/// cannot be.
type Batch = (Vec<Change>, oneshot::Sender<BoxFuture<'static, bool>>);

impl Proposer {
    pub(super) fn start(raft: Raft, view: View, scribe: Scribe) -> Proposer {
        let (batches, waiting) = mpsc::unbounded_channel();
        tokio::spawn(submit(raft, view.clone(), scribe.clone(), waiting));
        Proposer { batches, view, scribe }
    }

    /// Takes changes in turn. From the first that is refused on, none is logged, so that their
    /// node hears of the refusal before any later one takes effect.
    pub(super) fn propose(&self, changes: Vec<Change>) -> BoxFuture<'static, Reply> {
        let (view, room) = (self.view.clone(), self.scribe.status.lock().room.clone());
        let checks: Vec<_> = changes.iter().map(|change| view.check(change, &room)).collect();
        let admitted = checks.iter().take_while(|check| check.is_ok()).count();
        let applied = self.enqueue(changes[..admitted].to_vec());
        async move {
            // Until then, an earlier copy of a change that is refused now may be about to take effect.
            let is_current = applied.await;
            let tell = |(change, check): (&Change, Result<(), Refusal>)| {
                let outcome =
                    view.outcome_of(change).or(check.err().filter(|_| is_current).map(Err))?;
                Some(Told::of(change.turn()?.number, outcome))
            };
            let told: Vec<_> = changes.iter().zip(checks).filter_map(tell).collect();
            let accepted = admitted == changes.len() && told.len() == admitted;
            Reply { told, accepted, index: view.index(), ..Reply::default() }
        }
        .boxed()
    }

    /// For a change with no turn. Returns once this replica has applied it.
    pub(super) async fn write(&self, change: Change) -> Result<(), Refusal> {
        let applied = self.enqueue(vec![change]).await;
        applied.then_some(()).ok_or_else(|| failed("no majority has confirmed it: try again"))
    }

    fn enqueue(&self, changes: Vec<Change>) -> impl Future<Output = bool> + use<> {
        let (done, submitted) = oneshot::channel();
        // If the replica has stopped, `submitted` says so.
        self.batches.send((changes, done)).ok();
        let applied = async { Some(submitted.await.ok()?.await) };
        async { timeout(COMMIT_TIME_MAX, applied).await == Ok(Some(true)) }
    }
}

async fn submit(
    raft: Raft,
    view: View,
    scribe: Scribe,
    mut waiting: mpsc::UnboundedReceiver<Batch>,
) {
    while let Some((changes, done)) = waiting.recv().await {
        // What is sent again and again would pile up behind such a disk.
        let is_stuck = scribe.is_stuck();
        if is_stuck {
            sleep(STUCK_PAUSE).await;
        }
        if is_stuck || !renew_lease(&raft).await {
            // Their nodes send them again, and each would wait as long.
            while waiting.try_recv().is_ok() {}
            continue;
        }
        if changes.is_empty() {
            let Ok(applied) = fence(raft.clone()).await else { return };
            done.send(applied).ok();
            continue;
        }
        let time_ms = view.now_ms();
        let proposals = changes.into_iter().map(|change| Proposal { time_ms, change });
        let Ok(results) = raft.client_write_many(proposals).await else { return };
        // The caller may have given up.
        done.send(results.all(|result| async move { matches!(result, Ok(Ok(_))) }).boxed()).ok();
    }
}

/// A future that ends once all that is in the log now has been applied.
async fn fence(raft: Raft) -> Result<BoxFuture<'static, bool>, Fatal<Types>> {
    let last = raft.with_raft_state(|state| state.log_ids.last().map(|id| id.index)).await?;
    Ok(async move {
        raft.wait(Some(COMMIT_TIME_MAX)).applied_index_at_least(last, "fence").await.is_ok()
    }
    .boxed())
}

/// openraft takes no change unless a majority has answered lately, and an idle group is silent.
pub(super) async fn renew_lease(raft: &Raft) -> bool {
    let answered = raft.metrics().borrow_watched().last_quorum_acked;
    let is_fresh =
        answered.is_some_and(|at| at.elapsed() < Duration::from_millis(ELECTION_MS.end / 2));
    let renewal = raft.get_read_linearizer(ReadPolicy::ReadIndex);
    is_fresh || matches!(timeout(RENEWAL_TIME_MAX, renewal).await, Ok(Ok(_)))
}
