//! openraft's own tests of a store, and what a restart applies.

use std::sync::Arc;
use std::thread::JoinHandle;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::log::Log;
use super::machine::Machine;
use super::scribe::Scribe;
use super::types::Types;
use crate::store::node::{self, Change, Logged, NodeStore, Stamp};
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
