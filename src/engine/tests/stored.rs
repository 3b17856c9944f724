//! The engine in front of a slow store.

use niobus_codec::Code;
use niobus_codec::datagram::{Ack, Call, Datagram, Span, Unsubscribe, Verb};
use niobus_codec::record::Envelope;

use super::scripted_store::{DURABLE, ScriptedStore};
use super::sim::{Got, Sim};
use crate::engine::feeding::SETTLES_MAX;
use crate::engine::storage::CALLS_MAX;
use crate::refusal::Refusal;
use crate::store::{Answer, Event, Outcome, Placed, Ticket};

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

/// Publishes to `t`, and returns the ticket of the append.
fn store(sim: &mut Sim, client: usize, body: &str) -> Ticket {
    sim.publish_with(client, "t", body, &Envelope { persistent: true, ..Envelope::default() });
    sim.engine.store_requests().unwrap().next_back().unwrap().0
}

/// Returns how many refusals the client has had.
fn answer(sim: &mut Sim, client: usize, ticket: Ticket, outcome: Outcome) -> usize {
    sim.engine.store_event(Event::Answer(ticket, outcome));
    sim.settle();
    sim.peers[client].control().filter(|datagram| matches!(datagram, Datagram::Refused(_))).count()
}

#[test]
fn a_refusal_is_told_only_when_no_other_shard_can_still_refuse() {
    let mut sim = Sim::new(|_| {});
    ScriptedStore::attach(&mut sim);
    let client = sim.join("");
    let tickets = ["first", "second"].map(|body| store(&mut sim, client, body));
    let full = || Err(Refusal::new(Code::StoreFull, ""));
    assert_eq!(tickets.map(|ticket| answer(&mut sim, client, ticket, full())), [0, 2]);
}

#[test]
fn a_stored_message_is_delivered_though_the_root_has_refused_its_value() {
    let mut sim = Sim::new(|_| {});
    ScriptedStore::attach(&mut sim);
    let (client, live) = (sim.join(""), sim.join(""));
    sim.subscribe(live, "t", 10);
    let ticket = store(&mut sim, client, "value");
    let placed = vec![Placed { count: 1, position: Some(1.into()), duplicate: false }];
    let outcome = Ok(Answer::AppendedOnly(placed, Refusal::new(Code::StoreFailed, "")));
    assert_eq!(answer(&mut sim, client, ticket, outcome), 1);
    assert_eq!(sim.consume_all(live), ["value"]);
}

/// A member acknowledges many messages, one at a time, while the store answers only reads.
fn ack_while_writes_hang() -> (Sim, ScriptedStore, usize) {
    let mut sim = Sim::new(|_| {});
    let mut store = ScriptedStore::attach(&mut sim);
    let member = sim.join("");
    sim.subscribe_with(member, DURABLE, |subscribe| subscribe.durable = DURABLE.into());
    (0..3 * SETTLES_MAX).for_each(|number| sim.publish(member, DURABLE, number));
    store.catch_up(&mut sim);
    while let Some(Got::Message(message)) = sim.consume(member) {
        let spans = vec![Span { first: message.marks.position.unwrap(), count: 1 }];
        sim.send(member, Datagram::Ack(Ack { subscription: 1, spans }));
    }
    store.work(&mut sim, false);
    assert_eq!(store.pending.len(), 2 * SETTLES_MAX, "the rest are kept back");
    (sim, store, member)
}

#[test]
fn acks_for_a_store_that_hangs_are_kept_back_until_it_answers() {
    let (mut sim, mut store, _) = ack_while_writes_hang();
    store.catch_up(&mut sim);
    assert!(store.pending.is_empty());
}

#[test]
fn a_flush_or_the_last_members_leaving_submits_the_acks_that_were_kept_back() {
    let flush = Datagram::Call(Call { id: 9, verb: Verb::AwaitAcks, ..Call::default() });
    for last_word in [flush, Datagram::Unsubscribe(Unsubscribe { id: 1 })] {
        let (mut sim, mut store, member) = ack_while_writes_hang();
        sim.send(member, last_word);
        store.work(&mut sim, false);
        assert!(store.pending.is_empty());
    }
}

#[test]
fn a_round_that_an_earlier_session_had_refused_is_refused_at_once() {
    let mut sim = Sim::new(|_| {});
    ScriptedStore::attach(&mut sim);
    let client = sim.join("");
    sim.engine.sessions.values_mut().for_each(|session| session.intake.refused_round = Some(0));
    sim.publish_with(client, "t", "late", &Envelope { persistent: true, ..Envelope::default() });
    assert!(sim.peers[client].control().any(|datagram| matches!(datagram, Datagram::Refused(_))));
}

#[test]
fn a_node_that_is_told_of_its_lag_while_it_catches_up_does_so_again() {
    let mut sim = Sim::new(|_| {});
    let mut store = ScriptedStore::attach(&mut sim);
    sim.engine.federate(1 << 56);
    store.work(&mut sim, false);
    sim.engine.doubt_anew();
    assert!(store.tell(&mut sim, false));
    assert!(sim.engine.waits_in_doubt());
    store.catch_up(&mut sim);
    assert!(!sim.engine.waits_in_doubt());
}
