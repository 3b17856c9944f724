//! A publisher of numbered stored messages on each of the first nodes, and one member of a
//! durable that spans all shards.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use niobus::Broker;
use niobus_client::{Client, Delivery, Error, Message, Start, Subscribe, Subscription};

use super::checker::{Confirmed, Id, Replay, TOPICS, check};
use super::nodes::{Cluster, NODES};
use crate::harness::{DEADLINE, Signal};

const PATTERN: &str = "*.load.*";
const LAST: &str = "last";
/// How many messages each publisher has in flight.
const BATCH: u64 = 16;
/// A publisher rests for as long as its batch took, within these. That leaves processor time for
/// the tests that run alongside.
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_millis(500);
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

    /// Demands progress, stops publishing, and checks the durable, a replay and each of the three
    /// nodes' own copies. It stops the cluster.
    #[track_caller]
    pub(super) fn verify(mut self, cluster: &mut Cluster) -> Outcome {
        cluster.wait_until_whole();
        self.wait_for_progress(cluster);
        self.shared.publishers_stop.store(true, Relaxed);
        self.publishers.drain(..).for_each(|publisher| publisher.join().unwrap());
        let outcome = std::mem::take(&mut *self.shared.outcome.lock().unwrap());

        let client = cluster.connect(cluster.members()[0]);
        for topic in 0..TOPICS {
            client
                .publish_confirmed(Message::new(format!("t{topic}.load.{LAST}"), "").persistent())
                .unwrap();
        }
        let mut replays = vec![replay(&client)];
        cluster.wait_for("the durable to deliver all that is stored", || {
            let delivered = self.shared.delivered.lock().unwrap();
            replays[0].iter().all(|(_, id)| delivered.contains(id)).then_some(())
        });
        assert_eq!(self.shared.delivered.lock().unwrap().len(), replays[0].len());
        self.shared.member_stops.store(true, Relaxed);

        cluster.wait_for("every copy to catch up", || {
            cluster.view(cluster.members()[0]).iter().all(|node| node.lag == Some(0)).then_some(())
        });
        cluster.members().into_iter().for_each(|node| drop(cluster.stop(node, Signal::KILL)));
        replays.extend(cluster.members().into_iter().map(|node| replay_alone(cluster.data(node))));
        let violations = check(&outcome.confirmed, &replays);
        let first = &violations[..violations.len().min(20)];
        assert!(violations.is_empty(), "{} violations: {first:?}", violations.len());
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
            let id = Id { publisher, number };
            let message =
                Message::new(format!("t{}.load.{publisher}", id.topic()), number.to_string());
            let is_marked = marked == Marked::All || (number / BATCH).is_multiple_of(2);
            let message = if is_marked { message.persistent() } else { message };
            (id, client.publish_tracked(message))
        };
        for first in
            (0..).step_by(BATCH as usize).take_while(|_| !self.publishers_stop.load(Relaxed))
        {
            let started = Instant::now();
            for (id, pending) in (first..first + BATCH).map(send).collect::<Vec<_>>() {
                let receipt = pending.and_then(|pending| pending.wait());
                assert!(!matches!(receipt, Err(Error::Timeout { .. })), "no answer for {id:?}");
                assert!(!matches!(&receipt, Ok(receipt) if !receipt.is_stored()), "{id:?} is live");
                let mut outcome = self.outcome.lock().unwrap();
                match receipt {
                    Ok(receipt) => _ = outcome.confirmed.insert(id, receipt.position()),
                    Err(error) => *outcome.failures.entry(error.to_string()).or_default() += 1,
                }
            }
            thread::sleep(started.elapsed().clamp(PAUSE_MIN, PAUSE_MAX));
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

/// What a node has stored, as a new cluster would have it that is salvaged from that node alone.
fn replay_alone(data: &Path) -> Replay {
    let salvaged = tempfile::tempdir().unwrap();
    assert_eq!(niobus::salvage(data, &salvaged).unwrap().damage, [""; 0]);
    let node = Broker::builder().listen("127.0.0.1:0").cluster_listen("127.0.0.1:0");
    let node = node.data_dir(salvaged.path()).bootstrap(true).start().unwrap();
    replay(&Client::connect(node.local_addr()).unwrap())
}

/// What is stored before the last message of each topic.
fn replay(client: &Client) -> Replay {
    let stored = client.subscribe(Subscribe::to(PATTERN).start_from(Start::Beginning)).unwrap();
    let (mut replay, mut ended) = (Replay::new(), 0);
    while ended < TOPICS {
        let delivery = stored.recv_timeout(DEADLINE).unwrap();
        match id_of(&delivery) {
            Some(id) => replay.push((delivery.position().unwrap(), id)),
            None => ended += 1,
        }
    }
    replay.sort_by_key(|(_, id)| id.topic());
    replay
}

/// The last messages have none.
fn id_of(delivery: &Delivery) -> Option<Id> {
    (!delivery.topic().ends_with(LAST)).then(|| Id {
        publisher: delivery.topic().rsplit('.').next().unwrap().parse().unwrap(),
        number: str::from_utf8(delivery.body()).unwrap().parse().unwrap(),
    })
}
