//! The engine in front of a slow store.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Unsubscribe};

use super::scripted_store::ScriptedStore;
use super::sim::Sim;
use crate::engine::storage::CALLS_MAX;

/// Starts a replay and ends it. Returns why it was refused, if it was.
fn replay_briefly(sim: &mut Sim, client: usize) -> Option<Code> {
    sim.subscribe_with(client, "t", |subscribe| subscribe.from_time_ms = Some(0));
    sim.send(client, Datagram::Unsubscribe(Unsubscribe { id: 1 }));
    match sim.peers[client].last_control() {
        Some(Datagram::Done(done)) => done.code,
        other => panic!("no answer but {other:?}"),
    }
}

#[test]
fn replays_that_come_and_go_cannot_pile_up_reads() {
    let mut sim = Sim::new(|_| {});
    let mut store = ScriptedStore::attach(&mut sim);
    let client = sim.join("restless");
    for _ in 0..CALLS_MAX {
        assert_eq!(replay_briefly(&mut sim, client), None);
    }
    assert_eq!(replay_briefly(&mut sim, client), Some(Code::QueueFull));
    store.catch_up(&mut sim);
    assert_eq!(replay_briefly(&mut sim, client), None);
}
