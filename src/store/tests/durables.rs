//! Durables, replay, dead letters, times to live and retained values.

use niobus_codec::record::Envelope;
use niobus_codec::{Code, Position};

use super::rig::*;
use crate::store::*;

#[test]
fn with_every_other_of_fifty_thousand_acked_exactly_the_rest_return() {
    let mut rig = Rig::new(Settings { segment_bytes: 300_000, ..Settings::default() });
    let durable = rig.create("work", "a", None);
    rig.publish("a", 1..50_001, 700);
    rig.ask(acks(durable, (1..50_001).step_by(2))).unwrap();
    let expected: Vec<_> = (2..50_001).step_by(2).map(|number| (number, number)).collect();
    let mut rig = rig.restart();
    assert_eq!(rig.pending(durable), expected);
    assert!(rig.disk.edit("snapshot", |bytes| bytes.len()) < 50_000 / 4, "two bits a message");
}

#[test]
fn a_match_behind_many_others_is_fetched_without_reading_them() {
    let mut rig = Rig::new(Settings::default());
    let durable = rig.create("work", "b", None);
    rig.publish("a", 0..60_000, 1000);
    rig.publish("b", 60_000..60_001, 1);
    rig.disk.platter().bytes_read = 0;
    assert_eq!(numbers(rig.pending(durable)), [60_000]);
    assert!(rig.disk.platter().bytes_read <= 128 << 10);
    assert_eq!(numbers(rig.replay("b", Start::Position(Position::default()))), [60_000]);
}

#[test]
fn a_durable_keeps_its_pattern_and_its_id_is_never_used_again() {
    let mut rig = Rig::new(small());
    let id = rig.create("work", "a", None);
    let mut create = |spec| rig.ask(Request::Create { spec, from: None }).map(drop);
    assert_eq!(create(spec("work", "b")).unwrap_err().code, Code::Mismatch);
    let foreign = DurableSpec { owner: "eve".into(), ..spec("work", "a") };
    assert_eq!(create(foreign).unwrap_err().code, Code::Mismatch);
    assert_eq!(create(spec("bad", "a..b")).unwrap_err().code, Code::BadPattern);
    create(DurableSpec { attempts_max: 3, ..spec("work", "a") }).unwrap();
    assert_eq!(rig.create("work", "a", None), id);
    let mut rig = rig.restart();
    assert_eq!(rig.facts("work").spec.attempts_max, 3);
    rig.ask(Request::Delete { name: "work".into() }).unwrap();
    assert!(matches!(rig.events[..], [Event::DurableDeleted(deleted)] if deleted == id));
    assert!(rig.create("work", "b", None) > id);
    let gone = rig.fetch(Source::Pending { durable: id, after: at(0) }, 1).unwrap_err();
    assert_eq!(gone.code, Code::NotFound);
}

#[test]
fn a_new_durable_adopts_the_past_in_steps_and_across_a_crash() {
    let mut rig = Rig::new(Settings::default());
    rig.publish("a", 0..10, 10);
    rig.publish("b", 10..40_000, 5000);
    rig.publish("a", 40_000..40_005, 5);
    let durable = rig.create("late", "a", Some(Start::Position(at(6))));
    rig.writer.tend();
    rig.append(numbered("a", 40_005..40_006)).unwrap();
    assert_eq!(rig.pending(durable), []);
    let mut rig = rig.cut_power();
    rig.wait(0);
    assert!(matches!(&rig.events[..], [Event::Grown(_, grown)] if grown == &[durable]));
    assert_eq!(numbers(rig.pending(durable)), [all(5..10), all(40_000..40_006)].concat());
}

#[test]
fn a_replay_starts_at_a_time() {
    let mut rig = Rig::new(small());
    rig.publish("a", 0..300, 7);
    rig.wait(60_000);
    let time_ms = rig.writer.shard().clock.now_ms();
    rig.publish("a", 300..600, 7);
    let mut rig = rig.restart();
    assert_eq!(numbers(rig.replay("a", Start::Time(time_ms))), all(300..600));
    assert_eq!(numbers(rig.replay("a", Start::Time(0))), all(0..600));
    assert_eq!(rig.replay("a", Start::Time(time_ms + DAY_MS)), []);
}

#[test]
fn a_long_scan_gives_other_readers_a_turn() {
    const STEP: u64 = fetch::SCAN_MESSAGES_MAX as u64;
    let mut rig = Rig::new(Settings::default());
    rig.publish("other", 1..2 * STEP + 1, 4096);
    rig.publish("wanted", 2 * STEP + 1..2 * STEP + 2, 1);
    let turns = [1, STEP + 1, 2 * STEP + 1].map(|first| {
        let (pattern, from) = ("wanted".into(), Start::Position(at(first)));
        let source = Source::Replay { shard: 0, pattern, filter: String::new(), from };
        let fetched = rig.fetch(source, 1).unwrap();
        (fetched.runs.len(), fetched.through.sequence(), fetched.at_end)
    });
    assert_eq!(turns, [(0, STEP, false), (0, 2 * STEP, false), (1, 2 * STEP + 1, true)]);
}

#[test]
fn failures_are_counted_and_dead_letters_listed_and_revived() {
    let mut rig = Rig::new(small());
    let durable = rig.create("work", "a", None);
    rig.append(marked("a", 1..4, Envelope { key: Some("k"), ..Envelope::default() })).unwrap();
    let settle = |failed, dead| Request::Settle(Settle { durable, acked: vec![], failed, dead });
    rig.ask(settle(vec![at(1), at(2), at(99)], vec![])).unwrap();
    rig.ask(settle(vec![at(2)], vec![(at(1), "poison".into())])).unwrap();
    let mut rig = rig.restart();
    let failures = |rig: &mut Rig| {
        let source = Source::Exactly { durable, positions: vec![at(1), at(2), at(3)] };
        let runs = rig.fetch(source, 1).unwrap().runs;
        runs.iter().map(|run| (run.first.sequence(), run.failures)).collect::<Vec<_>>()
    };
    assert_eq!(failures(&mut rig), [(2, 2), (3, 0)]);
    let listed = rig.ask(Request::ListDeadLetters { name: "work".into(), after: at(0) });
    let Ok(Answer::DeadLetters(letters)) = listed else { panic!() };
    let [letter] = &letters[..] else { panic!() };
    assert_eq!((letter.position, letter.attempts, &*letter.reason), (at(1), 2, "poison"));
    assert_eq!((&*letter.topic, letter.key.as_deref()), ("a", Some("k")));

    let revive = || Request::Revive { name: "work".into(), position: Some(at(1)), discard: false };
    assert!(matches!(rig.ask(revive()), Ok(Answer::Revived(_, revived)) if revived == [at(1)]));
    assert_eq!(failures(&mut rig), [(1, 0), (2, 2), (3, 0)]);
    assert_eq!(rig.ask(revive()).unwrap_err().code, Code::NotFound);
}

#[test]
fn an_expired_message_is_never_fetched_and_leaves_the_backlog_unasked() {
    let mut rig = Rig::new(small());
    let durable = rig.create("work", "a", None);
    let brief = Envelope { ttl_ms: Some(DAY_MS), retain: true, ..Envelope::default() };
    rig.append(marked("a", 0..5, brief)).unwrap();
    rig.publish("a", 5..6, 1);
    let mut rig = rig.restart();
    rig.wait(DAY_MS - 60_000);
    assert_eq!(numbers(rig.pending(durable)), all(0..6));
    rig.writer.shard().clock.skip(60_000);
    assert_eq!((numbers(rig.pending(durable)), rig.stored()), (vec![5], vec![5]));
    assert!(rig.writer.shard().recovered().retained.is_empty());
    rig.wait(DAY_MS / 64);
    let facts = rig.cut_power().facts("work");
    assert!(facts.backlog == 1 && facts.age_ms >= DAY_MS);
}

#[test]
fn a_retained_value_outlives_retention_until_it_is_cleared() {
    let mut rig = Rig::new(small());
    let retain = Envelope { retain: true, ..Envelope::default() };
    rig.append(marked("a", 0..3, retain)).unwrap();
    rig.append(marked("b", 3..4, retain)).unwrap();
    rig.wait(8 * DAY_MS);
    let mut rig = rig.cut_power();
    assert_eq!(rig.stored(), [0; 0]);
    assert_eq!(contents(&rig.writer.shard().recovered().retained), [(3, 2), (4, 3)]);
    rig.append(Append { records: record("a", retain, b"").into(), ..numbered("a", 4..5) }).unwrap();
    assert_eq!(contents(&rig.cut_power().writer.shard().recovered().retained), [(4, 3)]);
}
