//! A publisher of numbered stored messages on each node, and one member of a durable.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use niobus_client::{Client, Delivery, Error, Event, Message, Start, Subscribe, Subscription};

use super::checker::{Confirmed, Id, Replay, check};
use super::nodes::{Cluster, NODES};
use crate::harness::DEADLINE;

const PATTERN: &str = "load.>";
const LAST_TOPIC: &str = "load.last";
/// How many messages each publisher has in flight.
const BATCH: u64 = 16;
/// Leaves processor time for the tests that run alongside.
const BATCH_PAUSE: Duration = Duration::from_millis(10);
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(100);

pub(super) struct Workload {
    shared: Arc<Shared>,
    publishers: Vec<JoinHandle<()>>,
}

/// Which messages are marked persistent. The others are stored because the durable matches them,
/// and their fate is unknown if their session is lost.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Marked {
    All,
    EveryOtherBatch,
}

#[derive(Default)]
struct Shared {
    publishers_stop: AtomicBool,
    member_stops: AtomicBool,
    outcome: Mutex<Outcome>,
    delivered: Mutex<HashSet<Id>>,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) confirmed: Confirmed,
    /// How often each error came in place of a receipt.
    pub(super) failures: BTreeMap<String, u64>,
}

impl Workload {
    /// Returns once every publisher has had a receipt.
    pub(super) fn start(cluster: &Cluster, marked: Marked) -> Workload {
        let shared = Arc::<Shared>::default();
        let durable = Subscribe::to(PATTERN).durable("load").attempts_max(u32::MAX);
        let (member, own) = (cluster.connect(0).subscribe(durable).unwrap(), Arc::clone(&shared));
        thread::spawn(move || own.consume(&member));
        let start = |node| {
            let (client, own) = (cluster.connect(node), Arc::clone(&shared));
            thread::spawn(move || own.publish(&client, node, marked))
        };
        let workload = Workload { publishers: (0..NODES).map(start).collect(), shared };
        workload.wait_for_progress(cluster);
        workload
    }

    /// Waits until every publisher has a receipt for a message that it has yet to send.
    #[track_caller]
    pub(super) fn wait_for_progress(&self, cluster: &Cluster) {
        let count = |publisher| {
            let own = Id { publisher, number: 0 }..=Id { publisher, number: u64::MAX };
            self.shared.outcome.lock().unwrap().confirmed.range(own).count() as u64
        };
        for (publisher, before) in (0..NODES).map(count).enumerate().collect::<Vec<_>>() {
            let what = format!("receipts for publisher {publisher}");
            cluster.wait_for(&what, || (count(publisher) > before + BATCH).then_some(()));
        }
    }

    /// Demands progress, stops publishing, and checks every node's copy and the durable.
    #[track_caller]
    pub(super) fn verify(mut self, cluster: &Cluster) -> Outcome {
        cluster.wait_until_whole();
        self.wait_for_progress(cluster);
        self.shared.publishers_stop.store(true, Relaxed);
        self.publishers.drain(..).for_each(|publisher| publisher.join().unwrap());
        let outcome = std::mem::take(&mut *self.shared.outcome.lock().unwrap());

        cluster.connect(0).publish_confirmed(Message::new(LAST_TOPIC, "").persistent()).unwrap();
        let replays: Vec<_> = (0..NODES).map(|node| replay(&cluster.connect(node))).collect();
        let violations = check(&outcome.confirmed, &replays);
        let first = &violations[..violations.len().min(20)];
        assert!(violations.is_empty(), "{} violations: {first:?}", violations.len());

        cluster.wait_for("the durable to deliver all that is stored", || {
            let delivered = self.shared.delivered.lock().unwrap();
            replays[0].iter().all(|(_, id)| delivered.contains(id)).then_some(())
        });
        assert_eq!(self.shared.delivered.lock().unwrap().len(), replays[0].len());
        outcome
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.shared.publishers_stop.store(true, Relaxed);
        self.shared.member_stops.store(true, Relaxed);
    }
}

impl Shared {
    fn publish(&self, client: &Client, publisher: usize, marked: Marked) {
        let send = |number: u64| {
            let message = Message::new(format!("load.{publisher}"), number.to_string());
            let is_marked = marked == Marked::All || (number / BATCH).is_multiple_of(2);
            let message = if is_marked { message.persistent() } else { message };
            (Id { publisher, number }, client.publish_tracked(message))
        };
        for first in
            (0..).step_by(BATCH as usize).take_while(|_| !self.publishers_stop.load(Relaxed))
        {
            for (id, pending) in (first..first + BATCH).map(send).collect::<Vec<_>>() {
                let receipt = pending.and_then(|pending| pending.wait());
                assert!(!matches!(receipt, Err(Error::Timeout { .. })), "no answer for {id:?}");
                assert!(!matches!(receipt, Ok(receipt) if !receipt.is_stored()), "{id:?} is live");
                let mut outcome = self.outcome.lock().unwrap();
                match receipt {
                    Ok(receipt) => _ = outcome.confirmed.insert(id, receipt.position()),
                    Err(error) => *outcome.failures.entry(error.to_string()).or_default() += 1,
                }
            }
            thread::sleep(BATCH_PAUSE);
        }
    }

    fn consume(&self, member: &Subscription) {
        while !self.member_stops.load(Relaxed) {
            match member.recv_timeout(RECEIVE_TIMEOUT) {
                Ok(delivery) => {
                    self.delivered.lock().unwrap().extend(id_of(&delivery));
                    // If the session has been lost, the message comes again.
                    drop(delivery.ack());
                }
                Err(Error::Timeout { .. } | Error::Gap { .. }) => {}
                Err(error) => panic!("the durable's member has ended: {error}"),
            }
        }
    }
}

/// What the client's node has stored before the last message.
fn replay(client: &Client) -> Replay {
    let stored = client.subscribe(Subscribe::to(PATTERN).start_at(Start::Beginning)).unwrap();
    let next = || {
        let delivery = stored.recv_timeout(DEADLINE).unwrap();
        Some((delivery.position().unwrap(), id_of(&delivery)?))
    };
    let replay = std::iter::from_fn(next).collect();
    let mut events = client.events();
    while let Ok(event) = events.recv_timeout(Duration::ZERO) {
        assert!(!matches!(event, Event::Disconnected { .. }), "the replay left its node: {event}");
    }
    replay
}

/// The last message has none.
fn id_of(delivery: &Delivery) -> Option<Id> {
    (delivery.topic() != LAST_TOPIC).then(|| Id {
        publisher: delivery.topic().rsplit('.').next().unwrap().parse().unwrap(),
        number: str::from_utf8(delivery.body()).unwrap().parse().unwrap(),
    })
}
