//! openraft's own tests of a store, and the order of changes when some are lost on the way.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::line::{Kind, Line};
use super::log::Log;
use super::machine::Machine;
use super::scribe::Scribe;
use super::types::Types;
use crate::store::node::{self, Change, Logged, NodeStore, Stamp};
use crate::store::{Answer, Append, Event, Request, Settings, Store};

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
        let (view, (scribe, jobs)) = (store.view(), Scribe::new(&store));
        let desk = tokio::sync::mpsc::unbounded_channel().0;
        let thread = Some(jobs.start(store, desk.clone()).unwrap());
        let log = Log::open(scribe.clone(), view.clone()).await.unwrap();
        let path = dir.path().to_owned();
        let machine = Machine { scribe: scribe.clone(), view, log: log.clone(), dir: path, desk };
        Ok((Running { scribe, thread, _dir: dir }, log, machine))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}

#[test]
fn changes_take_effect_once_and_in_order_whatever_is_lost_or_repeated() {
    let dir = TempDir::new().unwrap();
    let mut store = open(&dir);
    let (mut random, mut now) = (fastrand::Rng::with_seed(8), Instant::now());
    let mut line = Line::new(store.stream(), now);
    let (mut pushed, mut under_way, mut answered) = (0, Vec::new(), Vec::new());
    while answered.len() < 200 {
        for _ in 0..random.u64(..4).min(200 - pushed) {
            let change = store.view().change_for(append(pushed));
            line.push(Some(pushed), APPEND, change, now);
            pushed += 1;
        }
        under_way.extend(line.next_batch().into_iter().filter(|_| random.u8(..8) > 0));
        if random.u8(..4) == 0 {
            random.shuffle(&mut under_way);
            line.resend(now);
        }
        let arrived: Vec<_> = under_way.drain(..random.usize(..=under_way.len())).collect();
        let entries = log(&mut store, arrived);
        for event in store.apply(&entries).unwrap().events {
            if let Event::Answer(number, outcome) = event {
                line.resolve(number, outcome, now);
            }
        }
        answered.extend(std::iter::from_fn(|| line.next_answer()));
        now += Duration::from_millis(1);
    }
    let mut before = None;
    for (number, (ticket, outcome)) in answered.into_iter().enumerate() {
        let Ok(Answer::Appended(placed)) = outcome else { panic!("{outcome:?}") };
        assert_eq!((ticket, placed[0].duplicate), (Some(number as u64), false));
        assert!(placed[0].position > before);
        before = placed[0].position;
    }
}

#[test]
fn without_a_majority_messages_are_refused_for_their_round_and_acks_are_kept() {
    let start = Instant::now();
    let mut line = Line::new(1, start);
    line.push(Some(1), Kind::Settle, Ok(Change::default()), start);
    line.push(Some(2), APPEND, Ok(Change::default()), start);
    assert!(line.pass_time(start + Duration::from_secs(4)).is_empty());
    let now = start + Duration::from_secs(5);
    let refused = line.pass_time(now);
    assert!(matches!(&refused[..], [(Some(2), Err(why))] if why.code.is_retryable()));

    line.push(Some(3), APPEND, Ok(Change::default()), now);
    line.push(Some(4), Kind::Append { producer: [1; 16], round: 1 }, Ok(Change::default()), now);
    assert_eq!(line.next_batch().len(), 2);
    for number in [1, 4] {
        line.resolve(number, Ok(Answer::Done), now);
    }
    let answers = std::iter::from_fn(|| line.next_answer());
    let answers: Vec<_> = answers.map(|(ticket, outcome)| (ticket, outcome.is_ok())).collect();
    assert_eq!(answers, [(Some(1), true), (Some(3), false), (Some(4), true)]);
}

#[test]
fn a_restart_applies_only_what_was_committed_and_the_rest_can_be_cut() {
    let dir = TempDir::new().unwrap();
    let mut store = open(&dir);
    store.found("here".to_owned()).unwrap();
    let changes = (0..4).map(|number| store.view().change_for(append(number)).unwrap()).collect();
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

const APPEND: Kind = Kind::Append { producer: [1; 16], round: 0 };

fn open(dir: &TempDir) -> NodeStore {
    node::open(dir.path(), Settings::default()).unwrap()
}

fn append(first: u64) -> Request {
    let records = bytes::Bytes::new();
    Request::Append(Append {
        producer: [1; 16],
        first,
        count: 1,
        awaited_from: 0,
        round: 0,
        records,
    })
}

fn log(store: &mut NodeStore, changes: Vec<Change>) -> Vec<Logged> {
    let stamps =
        (store.last_index() + 1..).map(|index| Stamp { index, term: 1, leader: 1, time_ms: 1 });
    let entries: Vec<_> =
        stamps.zip(changes).map(|(stamp, change)| Logged { stamp, change }).collect();
    store.append(&entries).unwrap();
    entries
}
