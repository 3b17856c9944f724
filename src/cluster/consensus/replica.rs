//! A replica's parts, from their start to their stop.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Config, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::log::Log;
use super::machine::{Machine, Raft};
use super::network::Network;
use super::proposals::{ELECTION_MS, Proposer};
use super::reads::Reader;
use super::scribe::{Scribe, aside};
use super::types;
use crate::cluster::mesh::Mesh;
use crate::cluster::wire::Group;
use crate::store::Sink;
use crate::store::node::{Applied, Ballot, Change, Incoming, NodeStore, View};

/// No heartbeats are sent unasked, so this is how long one may take.
const HEARTBEAT_MS: u64 = 1000;
/// The replication of one call ends at this many entries, or sooner by its size.
const CALL_ENTRIES_MAX: u64 = 8192;
/// For openraft to end. The store is closed after that in any case.
const STOP_TIME_MAX: Duration = Duration::from_secs(5);
const UPKEEP_RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Replica {
    pub(crate) group: Group,
    /// Random, and new whenever its data is. In the root it is the node's id.
    pub(crate) id: u64,
    pub(crate) view: View,
    pub(super) raft: Raft,
    pub(super) log: Log,
    pub(super) scribe: Scribe,
    pub(super) dir: PathBuf,
    pub(super) proposer: Proposer,
    pub(super) reader: Reader,
    /// The index up to which entries have been applied, and their events told.
    pub(super) applied: watch::Receiver<u64>,
    /// The snapshot on its way in, and its transfer's number. A later one replaces it.
    pub(super) incoming: Arc<Mutex<Option<(u64, Incoming)>>>,
    /// Held while it changes the members.
    pub(super) changing: tokio::sync::Mutex<()>,
    /// The term in which it has offered the lead to an heir, and that in which it has given it up.
    pub(super) offered: Mutex<Option<u64>>,
    pub(super) abdicated: Mutex<Option<u64>>,
    /// The last ballot under which it has stood for election.
    pub(super) stood: Mutex<Option<Ballot>>,
    pub(super) changed: watch::Sender<()>,
    threads: Mutex<Vec<JoinHandle<io::Result<()>>>>,
}

/// Where a replica tells what happens.
pub(crate) struct Outlets {
    /// For the events of the entries that it applies.
    pub(crate) events: Option<Sink>,
    /// Signalled when its leader, its members or the plan may have changed.
    pub(crate) changed: watch::Sender<()>,
}

impl Replica {
    pub(crate) async fn start(
        group: Group,
        store: NodeStore,
        mesh: Mesh,
        Outlets { events: sink, changed }: Outlets,
    ) -> io::Result<Arc<Replica>> {
        let (id, view, dir) = (store.id(), store.view(), store.dir().to_owned());
        let (told, applied) = watch::channel(view.applied().0.index);
        let signal = changed.clone();
        let on_applied = Arc::new(move |Applied { last, events, reshaped }| {
            if let Some(sink) = sink.as_ref().filter(|_| !events.is_empty()) {
                sink(events);
            }
            told.send_replace(last.index);
            if reshaped {
                signal.send_replace(());
            }
        });
        let (upkeep, asked) = mpsc::unbounded_channel();
        let (scribe, writing) = Scribe::start(store, upkeep)?;
        let log = Log::open(scribe.clone(), view.clone()).await?;
        let (machine_scribe, machine_view) = (scribe.clone(), view.clone());
        let machine = Machine {
            scribe: machine_scribe,
            view: machine_view,
            log: log.clone(),
            dir: dir.clone(),
            on_applied,
        };
        let raft = Raft::new(id, config()?, Network { mesh, group }, log.clone(), machine).await;
        let raft = raft.map_err(io::Error::other)?;
        let (reader, reading) = Reader::start(&view)?;
        let proposer = Proposer::start(raft.clone(), view.clone(), scribe.clone());
        tokio::spawn(follow(group, raft.clone(), scribe.clone(), changed.clone()));
        tokio::spawn(keep_up(proposer.clone(), scribe.clone(), asked));
        Ok(Arc::new(Replica {
            group,
            id,
            view,
            raft,
            log,
            scribe,
            dir,
            proposer,
            reader,
            applied,
            incoming: Arc::default(),
            changing: tokio::sync::Mutex::default(),
            offered: Mutex::default(),
            abdicated: Mutex::default(),
            stood: Mutex::default(),
            changed,
            threads: Mutex::new(vec![writing, reading]),
        }))
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.scribe.status.lock().disk_bytes
    }

    /// Whether its disk has failed or hung for a while.
    pub(crate) fn is_stuck(&self) -> bool {
        self.scribe.is_stuck()
    }

    /// Whether it has applied the entry at `index` within the time.
    pub(crate) async fn reaches(&self, index: u64, time_max: Duration) -> bool {
        let mut applied = self.applied.clone();
        matches!(timeout(time_max, applied.wait_for(|at| *at >= index)).await, Ok(Ok(_)))
    }

    /// Lets the log go as far as retention has passed it.
    pub(crate) async fn purge(&self) {
        let wanted = self.scribe.status.lock().purge_wanted;
        let [saved, purged] = {
            let metrics = self.raft.metrics();
            let seen = metrics.borrow_watched();
            [seen.snapshot, seen.purged].map(|id| types::stamp_of(id).index)
        };
        // These fail only once consensus has ended, which `follow` reports.
        if saved < wanted {
            self.raft.trigger().snapshot().await.ok();
        }
        if wanted.min(saved) > purged {
            self.raft.trigger().purge_log(wanted.min(saved) - 1).await.ok();
        }
    }

    /// Saves the state and joins the threads.
    pub(crate) async fn stop(&self) -> io::Result<()> {
        self.scribe.give_up_on_failure();
        if !matches!(timeout(STOP_TIME_MAX, self.raft.shutdown()).await, Ok(Ok(()))) {
            log::warn!("the replication of {} did not stop cleanly", self.group);
        }
        self.scribe.stop();
        self.reader.close();
        let (threads, incoming) =
            (std::mem::take(&mut *self.threads.lock()), self.incoming.clone());
        aside(move || {
            incoming.lock().take();
            let failed = |_| Err(io::Error::other("one of its threads failed"));
            let joined = threads.into_iter().map(|thread| thread.join().unwrap_or_else(failed));
            joined.collect::<Vec<_>>().into_iter().collect()
        })
        .await
    }
}

fn config() -> io::Result<Arc<Config>> {
    let config = Config {
        enable_tick: false,
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.start,
        election_timeout_max: ELECTION_MS.end,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // Damage to a node's last write looks like a torn one, and is cut.
        allow_log_reversion: Some(true),
        max_payload_entries: CALL_ENTRIES_MAX,
        // Retention decides when to purge.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        backoff: "20ms 40ms ...200ms".to_owned(),
        ..Config::default()
    };
    config.validate().map(Arc::new).map_err(io::Error::other)
}

/// Tells the store and the node what changes, until consensus ends.
async fn follow(group: Group, raft: Raft, scribe: Scribe, changed: watch::Sender<()>) {
    let (mut changes, mut leader) = (raft.server_metrics(), None);
    loop {
        let seen = changes.borrow_and_update().clone();
        if std::mem::replace(&mut leader, seen.current_leader) != leader {
            if let Some(address) = leader.and_then(|id| seen.membership_config.get_node(&id)) {
                let level =
                    if leader == Some(seen.id) { log::Level::Info } else { log::Level::Debug };
                log::log!(level, "{address} leads {group}, in term {}", seen.vote.leader_id.term);
            }
            scribe.tell(move |store| store.set_leading(leader == Some(seen.id)));
        }
        changed.send_replace(());
        if changes.changed().await.is_err() {
            break;
        }
    }
    changed.send_replace(());
    if !scribe.is_stopping() {
        let fatal = raft.metrics().borrow_watched().running_state.clone().err();
        let cause = fatal.map_or("consensus has ended".to_owned(), |fatal| fatal.to_string());
        log::error!("this node no longer stores {group}: {cause}; check its disk, and restart it");
    }
}

/// Proposes what the store asks for by itself. Each of these does no harm if it comes twice.
async fn keep_up(proposer: Proposer, scribe: Scribe, mut asked: mpsc::UnboundedReceiver<Change>) {
    while let Some(change) = asked.recv().await {
        if let Err(why) = proposer.write(change).await {
            log::debug!("upkeep will be tried again: {}", why.text);
            sleep(UPKEEP_RETRY).await;
        }
        scribe.tell(NodeStore::answered);
    }
}
