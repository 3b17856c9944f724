//! Reads from a shard's leader, and waits there for more on behalf of those who have read it all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::host::Host;
use crate::cluster::consensus::WATCH_TIME_MAX;
use crate::cluster::wire::{Call, Group, Query, Reply, Verb, failed};
use crate::store::{DurableId, Event, Fetch, Outcome, Request, Sink, Source};

/// A read fails if its shard has no leader for this long.
const READ_TIME_MAX: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(25);
/// Stands for every replay among those who wait. No durable has this id.
const REPLAYS: DurableId = 0;

pub(super) struct Fetcher {
    host: Arc<Host>,
    sink: Sink,
    watches: Mutex<BTreeMap<u16, Watch>>,
}

#[derive(Default)]
struct Watch {
    /// Those who have fetched since they were last told of growth. A task runs while there are any.
    waiting: BTreeSet<DurableId>,
    /// All growth up to this index has been told.
    index: u64,
}

impl Fetcher {
    pub(super) fn new(host: Arc<Host>, sink: Sink) -> Fetcher {
        Fetcher { host, sink, watches: Mutex::default() }
    }

    pub(super) async fn fetch(self: Arc<Fetcher>, fetch: Fetch) -> Outcome {
        let (shard, reader) = match &fetch.source {
            Source::Pending { durable, after } => (after.shard(), Some(*durable)),
            Source::Exactly { positions, .. } => {
                (positions.first().map_or(0, |at| at.shard()), None)
            }
            Source::Replay { shard, .. } => (*shard, Some(REPLAYS)),
        };
        if let Some(reader) = reader {
            let mut watches = self.watches.lock();
            let watch = watches.entry(shard).or_default();
            if watch.waiting.insert(reader) && watch.waiting.len() == 1 {
                tokio::spawn(self.clone().watch(shard, watch.index));
            }
        }
        read(&self.host, shard, Request::Fetch(fetch)).await
    }

    async fn watch(self: Arc<Fetcher>, shard: u16, mut index: u64) {
        loop {
            let call = Call { index, ..Call::new(Verb::Watch, Group(shard)) };
            let reply = ask_leader(&self.host, &call, 2 * WATCH_TIME_MAX).await;
            if !reply.accepted {
                continue;
            }
            index = reply.index;
            self.host.hear(Group(shard), index);
            let root = self.host.replica(Group::ROOT);
            let is_done = {
                let mut watches = self.watches.lock();
                let watch = watches.entry(shard).or_default();
                watch.index = index;
                let waits =
                    |id: &DurableId| root.as_ref().is_ok_and(|root| root.view.has_durable(*id));
                watch.waiting.retain(|id| reply.grown.binary_search(id).is_err() && waits(id));
                watch.waiting.is_empty()
            };
            (self.sink)(vec![Event::Grown(shard, reply.grown)]);
            if is_done {
                return;
            }
        }
    }
}

/// It sees every change that this node has heard of.
pub(super) async fn read(host: &Host, shard: u16, request: Request) -> Outcome {
    let (group, query) = (Group(shard), Some(Query::of(request)));
    let call = Call { query, index: host.heard(group), ..Call::new(Verb::Read, group) };
    let reply =
        timeout(READ_TIME_MAX, ask_leader(host, &call, READ_TIME_MAX)).await.map_err(|_| {
            failed(format!("{group} has no leader: check that most of its nodes are running"))
        });
    reply.inspect(|reply| host.hear(group, reply.index))?.into_outcome()
}

/// Asks again and again, and anew whenever the leader changes.
async fn ask_leader(host: &Host, call: &Call, time_max: Duration) -> Reply {
    loop {
        let leader = host.leader(call.group);
        let asking = async {
            let Some(leader) = leader else { return std::future::pending().await };
            loop {
                match host.ask(leader, call.encode(), time_max).await {
                    Ok(reply) => return reply,
                    Err(_) => sleep(RETRY).await,
                }
            }
        };
        tokio::select! {
            reply = asking => return reply,
            () = host.leader_changes(call.group, leader) => {}
        }
    }
}
