//! What a node's tasks share: its replicas, and what it knows of the others'.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::board::Board;
use crate::cluster::consensus::Replica;
use crate::cluster::mesh::{Mesh, NodeId, Topology};
use crate::cluster::wire::{self, Call, Group, ReplicaReport, Reply, Report, failed};
use crate::refusal::Refusal;
use crate::store::node::{Roster, Stamp};

/// The engine, as far as it must follow the cluster.
pub(in crate::cluster) trait Observer: Send + Sync {
    fn set_outlook(&self, outlook: Outlook);

    /// The root has a change that this node has yet to apply.
    fn lag(&self);

    /// Sends the node's clients to other nodes. Returns whether they have all gone.
    fn retire(&self) -> bool;
}

/// What the root says of the nodes.
#[derive(Clone, Default, PartialEq)]
pub(in crate::cluster) struct Outlook {
    pub(in crate::cluster) leader: Option<NodeId>,
    pub(in crate::cluster) voters: Vec<NodeId>,
    pub(in crate::cluster) leaving: Vec<NodeId>,
}

pub(super) struct Host {
    pub(super) mesh: Mesh,
    pub(super) observer: Arc<dyn Observer>,
    pub(super) rebuild_after: Duration,
    pub(super) board: Mutex<Board>,
    /// Signalled whenever a task may have something to do, and at each beat.
    pub(super) changed: watch::Sender<()>,
    /// The address of the last member that has missed a node at this one's.
    pub(super) inviter: watch::Sender<Option<String>>,
    /// The newest members that came in a reply, which a node gets if it is none of them.
    pub(super) rumour: Mutex<Option<Roster>>,
    pub(super) stopping: AtomicBool,
    /// It is out of the cluster, or about to be, and has no clients left.
    pub(super) retired: AtomicBool,
    replicas: Mutex<BTreeMap<Group, Arc<Replica>>>,
    /// For each group, the highest index that this node has heard of. Reads must see that entry.
    heard: Mutex<BTreeMap<Group, u64>>,
}

impl Host {
    pub(super) fn new(mesh: Mesh, observer: Arc<dyn Observer>, rebuild_after: Duration) -> Host {
        let mut board = Board::default();
        board.set_topology(mesh.topology(), Instant::now());
        Host {
            mesh,
            observer,
            rebuild_after,
            board: Mutex::new(board),
            changed: watch::Sender::new(()),
            inviter: watch::Sender::new(None),
            rumour: Mutex::default(),
            stopping: AtomicBool::new(false),
            retired: AtomicBool::new(false),
            replicas: Mutex::default(),
            heard: Mutex::default(),
        }
    }

    pub(super) fn replica(&self, group: Group) -> Result<Arc<Replica>, Refusal> {
        let replica = self.replicas.lock().get(&group).cloned();
        replica.ok_or_else(|| failed(format!("the node is not yet ready for {group}")))
    }

    pub(super) fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.lock().values().cloned().collect()
    }

    pub(super) fn add(&self, replica: Arc<Replica>) {
        self.replicas.lock().insert(replica.group, replica);
        self.changed.send_replace(());
    }

    pub(super) fn remove(&self, group: Group) {
        self.replicas.lock().remove(&group);
        self.changed.send_replace(());
    }

    pub(super) fn set_topology(&self, topology: &Topology) {
        self.board.lock().set_topology(topology.clone(), Instant::now());
        self.changed.send_replace(());
    }

    /// Returns whether it was news.
    pub(super) fn note(&self, from: NodeId, report: Report) -> bool {
        let is_news = self.board.lock().note(from, report);
        if is_news {
            self.changed.send_replace(());
        }
        is_news
    }

    pub(super) fn report(&self) -> Report {
        let describe = |replica: &Arc<Replica>| {
            let (standing, (Stamp { index, .. }, roster)) =
                (replica.standing(), replica.view.applied());
            let is_led = standing.leads || self.board.lock().is_led(replica.group, standing.ballot);
            ReplicaReport {
                leaderless_at: (!is_led).then(|| replica.last_entry()),
                group: replica.group,
                id: replica.id,
                ballot: standing.ballot,
                leads: standing.leads,
                roster,
                applied: index,
                bytes: replica.disk_bytes(),
            }
        };
        let started_ms = self.board.lock().started_ms(self.mesh.me());
        Report {
            started_ms,
            stopping: self.stopping.load(Relaxed),
            retired: self.retired.load(Relaxed),
            replicas: self.replicas().iter().map(describe).collect(),
        }
    }

    pub(super) fn leader(&self, group: Group) -> Option<NodeId> {
        self.board.lock().leader(group).map(|(node, _)| node)
    }

    /// Ends when a group's leader is no longer `known`.
    pub(super) async fn leader_changes(&self, group: Group, known: Option<NodeId>) {
        self.until(|board| board.leader(group).map(|(node, _)| node) != known).await;
    }

    pub(super) async fn until(&self, holds: impl Fn(&Board) -> bool) {
        let mut changed = self.changed.subscribe();
        while !holds(&self.board.lock()) && changed.changed().await.is_ok() {}
    }

    pub(super) fn hear(&self, group: Group, index: u64) {
        let mut heard = self.heard.lock();
        let known = heard.entry(group).or_default();
        *known = index.max(*known);
    }

    pub(super) fn heard(&self, group: Group) -> u64 {
        self.heard.lock().get(&group).copied().unwrap_or(0)
    }

    /// Calls a group's replica on any node, also this one. Proposals keep the order of the calls.
    pub(super) fn ask(
        &self,
        to: NodeId,
        body: Vec<u8>,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        if to != self.mesh.me() {
            return wire::ask(&self.mesh, to, body, timeout);
        }
        let called = Call::decode(body.into()).map_err(failed);
        match called.and_then(|(call, rest)| Ok((self.replica(call.group)?, call, rest))) {
            Ok((replica, call, rest)) => replica.answer(call, rest),
            Err(why) => ready(Err(why)).boxed(),
        }
    }
}
