//! openraft's own tests of a store, and what a replica does where timing is hard to arrange.

use std::net::TcpListener;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use niobus_codec::Code;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{ChangeMembers, StorageError};
use tempfile::TempDir;
use tokio::sync::{oneshot, watch};

use super::log::Log;
use super::machine::Machine;
use super::members::admission;
use super::scribe::Scribe;
use super::types::Types;
use super::{Outlets, Replica};
use crate::cluster::mesh::{self, Mesh};
use crate::cluster::wire::Group;
use crate::refusal::Refusal;
use crate::store::node::{self, Change, Logged, Members, NodeStore, Peer, Stamp, Turn, Voters};
use crate::store::{Append, Settings, Store};

struct Builder;

struct Running {
    scribe: Scribe,
    thread: Option<JoinHandle<std::io::Result<()>>>,
    _dir: TempDir,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.scribe.stop();
        self.thread.take().unwrap().join().unwrap().unwrap();
    }
}

impl StoreBuilder<Types, Log, Machine, Running> for Builder {
    async fn build(&self) -> Result<(Running, Log, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let store = open(&dir);
        let view = store.view();
        let (scribe, thread) =
            Scribe::start(store, tokio::sync::mpsc::unbounded_channel().0).unwrap();
        let (thread, on_applied) = (Some(thread), Arc::new(drop));
        let log = Log::open(scribe.clone(), view.clone()).await.unwrap();
        let path = dir.path().to_owned();
        let machine =
            Machine { scribe: scribe.clone(), view, log: log.clone(), dir: path, on_applied };
        Ok((Running { scribe, thread, _dir: dir }, log, machine))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}

#[test]
fn a_restart_applies_only_what_was_committed_and_the_rest_can_be_cut() {
    let dir = TempDir::new().unwrap();
    let mut store = open(&dir);
    store.found("here", |_| {}).unwrap();
    let changes = (0..4).map(|number| Change::append(&append(number), None)).collect();
    let entries = log(&mut store, changes);
    store.apply(&entries[..1]).unwrap();
    store.close().unwrap();
    store.apply(&entries[1..2]).unwrap();
    let id = store.id();
    drop(store);

    let mut store = open(&dir);
    assert_eq!((store.id(), store.view().applied().0.index, store.last_index()), (id, 3, 5));
    store.cut(4).unwrap();
    drop(store);
    assert_eq!(open(&dir).last_index(), 3);
    let refusal = Store::open(dir.path(), Settings::default()).err().unwrap();
    assert!(refusal.contains("belongs to a cluster's node"), "{refusal}");
}

#[test]
fn a_change_that_could_not_be_applied_is_refused() {
    let dir = TempDir::new().unwrap();
    let view = open(&dir).view();
    let unknown = Change { command: vec![200].into(), ..Change::default() };
    let cut_turn = Change { command: vec![10, 0].into(), ..Change::default() };
    for change in [unknown, cut_turn, Change::of_members(Members::default())] {
        assert_eq!(view.check(&change, &Ok(())).unwrap_err().code, Code::BadCall);
    }
    assert_eq!(view.check(&Change::default(), &Ok(())), Ok(()));
}

#[test]
fn retention_waits_for_a_copy_that_is_being_made() {
    let dir = TempDir::new().unwrap();
    let settings = Settings { retention_bytes: 1, segment_bytes: 4096, ..Settings::default() };
    let mut store = node::open(dir.path(), settings).unwrap();
    store.found("here", |_| {}).unwrap();
    store.set_leading(true);
    let commit = |store: &mut NodeStore, change| {
        let entries = log(store, vec![change]);
        store.apply(&entries).unwrap().last
    };
    (0..300).for_each(|number| _ = commit(&mut store, Change::append(&append(number), None)));
    let (mut capture, first) = (store.capture(), dir.path().join("00000000000000000001.log"));

    let trim = store.tend().unwrap();
    let last = commit(&mut store, trim);
    store.purge(last);
    store.tend();
    while capture.next_chunk().unwrap().is_some() {}
    assert!(first.exists());

    drop(capture);
    store.purge(last);
    store.tend();
    assert!(!first.exists());
}

#[test]
fn a_newcomer_replaces_the_voter_and_the_learner_that_had_its_address() {
    let nodes = [(1, "a"), (2, "b"), (3, "b"), (4, "c")];
    let nodes = nodes.map(|(id, address)| Peer { id, address: address.into() }).into();
    let members = Members { voters: vec![Voters { ids: vec![1, 3, 4] }], nodes };
    let gone = [ChangeMembers::RemoveVoters([3].into()), ChangeMembers::RemoveNodes([2].into())];
    let arrival = ChangeMembers::SetNodes([(5, "b".to_owned())].into());
    assert_eq!(
        admission(&members, 5, "b"),
        ChangeMembers::Batch(vec![ChangeMembers::Batch(gone.into()), arrival])
    );
}

#[tokio::test]
async fn a_resend_to_a_full_store_is_not_refused_while_its_first_copy_may_be_stored() {
    let dir = TempDir::new().unwrap();
    let replica = lone_leader(&dir).await;
    let ((held, holding), (release, released)) = (oneshot::channel(), oneshot::channel());
    replica.scribe.tell(move |_| {
        held.send(()).unwrap();
        released.blocking_recv().unwrap()
    });
    holding.await.unwrap();

    let propose = |number| {
        let turn = Turn { stream: 1, number, after: 0, open_from: 1 };
        replica.proposer.propose(vec![Change::append(&append(number), None).in_turn(turn)])
    };
    let first = propose(1);
    replica.scribe.status.lock().room = Err(Refusal::new(Code::StoreFull, ""));
    let (again, other) = (propose(1), propose(2));
    let (again, other, first, ()) =
        tokio::join!(biased; again, other, first, async { release.send(()).unwrap() });
    let codes = [first, again, other].map(|reply| reply.told[0].code);
    assert_eq!(codes, [None, None, Some(Code::StoreFull)]);
    replica.stop().await.unwrap();
}

async fn lone_leader(dir: &TempDir) -> Arc<Replica> {
    let mut store = open(dir);
    store.found("here", |_| {}).unwrap();
    let settings = mesh::Settings {
        listener: TcpListener::bind("127.0.0.1:0").unwrap(),
        address: "here".into(),
        client_address: String::new(),
        secret: String::new(),
        tls: None,
    };
    let mesh = Mesh::new(store.id(), settings).unwrap();
    let outlets = Outlets { events: None, changed: watch::Sender::new(()) };
    let replica = Replica::start(Group(0), store, mesh, outlets).await.unwrap();
    let index = replica.view.index();
    replica.stand(replica.standing().ballot).await;
    assert!(replica.reaches(index + 1, Duration::from_secs(30)).await);
    replica
}

fn open(dir: &TempDir) -> NodeStore {
    node::open(dir.path(), Settings::default()).unwrap()
}

fn append(first: u64) -> Append {
    let mut record = Vec::new();
    niobus_codec::record::Record { topic: b"a", fields: &[], body: &[] }.put(&mut record);
    Append { producer: [1; 16], first, count: 1, awaited_from: 0, round: 0, records: record.into() }
}

fn log(store: &mut NodeStore, changes: Vec<Change>) -> Vec<Logged> {
    let stamps =
        (store.last_index() + 1..).map(|index| Stamp { index, term: 1, leader: 1, time_ms: 1 });
    let entries: Vec<_> =
        stamps.zip(changes).map(|(stamp, change)| Logged { stamp, change }).collect();
    store.append(&entries).unwrap();
    entries
}
