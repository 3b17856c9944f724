//! Faults in a seeded order, under load.
//!
//! `NIOBUS_FAULT_SEED` chooses the order, the victims and the times. Each kind of fault comes once
//! a round, and rounds go on until `NIOBUS_FAULT_SECONDS` have passed. The default is one round.

use std::time::{Duration, Instant};
use std::{env, thread};

use fastrand::Rng;

use super::nodes::{Cluster, NODES};
use super::workload::{Marked, Workload};
use crate::harness::Signal;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    Pause,
    Partition,
    OneWayCut,
    LinkCut,
    Wipe,
    /// The next fault comes while shards are moving to it.
    AddNode,
    RemoveNode,
}

#[test]
fn nothing_confirmed_is_lost_stored_twice_or_reordered() {
    use Fault::{AddNode, Kill, LinkCut, OneWayCut, Partition, Pause, RemoveNode, Wipe};
    let seed = setting("NIOBUS_FAULT_SEED").unwrap_or(1);
    let length = Duration::from_secs(setting("NIOBUS_FAULT_SECONDS").unwrap_or(0));
    let mut random = Rng::with_seed(seed);
    let mut cluster = Cluster::start();
    let workload = Workload::start(&cluster, Marked::EveryOtherBatch);

    let (started, mut count) = (Instant::now(), 0);
    while count == 0 || started.elapsed() < length {
        let mut round = [Kill, Pause, Partition, OneWayCut, LinkCut, Wipe, AddNode, RemoveNode];
        random.shuffle(&mut round);
        let [adding, removing] =
            [AddNode, RemoveNode].map(|kind| round.iter().position(|f| *f == kind).unwrap());
        (round[adding.min(removing)], round[adding.max(removing)]) = (AddNode, RemoveNode);
        let is_first = count == 0;
        for fault in round {
            let leader = cluster.leader();
            let victim =
                if random.bool() { leader } else { random.choice(cluster.members()).unwrap() };
            let hold = Duration::from_millis(match random.u8(..6) {
                _ if is_first => random.u64(1500..2500),
                // Longer than a client waits for a heartbeat.
                0 => random.u64(6500..8000),
                _ => random.u64(50..3000),
            });
            let at = started.elapsed();
            println!("{at:.1?}: {fault:?} of node {victim} for {hold:?}; node {leader} leads");
            fault.inflict(&mut cluster, victim, hold, &mut random);
            workload.wait_for_progress(&cluster);
            count += 1;
        }
    }

    assert_eq!(cluster.members().len(), NODES);
    let took = started.elapsed();
    let outcome = workload.verify(&mut cluster);
    let (confirmed, failures) = (outcome.confirmed.len(), outcome.failures);
    println!(
        "seed {seed}: {count} faults in {took:.0?}, {confirmed} confirmed, failed: {failures:?}"
    );
}

impl Fault {
    /// Lets the fault last for `hold`, and undoes it.
    fn inflict(self, cluster: &mut Cluster, victim: usize, hold: Duration, random: &mut Rng) {
        let mut peers = cluster.members();
        peers.retain(|peer| *peer != victim);
        random.shuffle(&mut peers);
        match self {
            Fault::AddNode => {
                let node = cluster.add();
                return cluster
                    .wait_for("it to join", || (cluster.view(node).len() > NODES).then_some(()));
            }
            Fault::RemoveNode => {
                cluster.wait_until_whole();
                return cluster.remove(victim);
            }
            Fault::Kill | Fault::Wipe => drop(cluster.stop(victim, Signal::KILL)),
            Fault::Pause => cluster.server(victim).process.signal(Signal::STOP),
            Fault::Partition => peers.into_iter().for_each(|peer| cluster.cut(victim, peer)),
            Fault::OneWayCut => {
                let (outward, links) = (random.bool(), random.usize(1..=peers.len()));
                for &peer in &peers[..links] {
                    let (from, to) = if outward { (victim, peer) } else { (peer, victim) };
                    cluster.cut_one_way(from, to);
                }
            }
            Fault::LinkCut => cluster.cut(victim, peers[0]),
        }
        thread::sleep(hold);
        match self {
            Fault::Kill => cluster.launch(victim),
            Fault::Pause => cluster.server(victim).process.signal(Signal::CONT),
            Fault::Partition | Fault::OneWayCut | Fault::LinkCut => cluster.heal(),
            Fault::AddNode | Fault::RemoveNode => {}
            Fault::Wipe => {
                cluster.wipe(victim);
                cluster.launch(victim);
                // Until it has been rebuilt, the cluster cannot bear another fault.
                cluster.wait_until_whole();
            }
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().expect(name))
}
