//! Retention, the size limit and a full disk.

use niobus_codec::Code;

use super::rig::*;
use crate::refusal::Refusal;
use crate::store::*;

/// Publishes from `first` until refused, and returns the first number that was not stored.
fn fill(rig: &mut Rig, first: u64, round: u64) -> (u64, Refusal) {
    for first in (first..first + 100_000).step_by(10) {
        let append = Append { round, awaited_from: first, ..numbered("a", first..first + 10) };
        if let Err(refusal) = rig.append(append) {
            return (first, refusal);
        }
        rig.wait(0);
    }
    panic!("nothing was refused");
}

fn fill_and_drain_again_and_again(mut rig: Rig, squeeze: impl Fn(Rig) -> Rig) {
    let durable = rig.create("slow", "a", None);
    rig.create("idle", "b", None);
    let mut first = 0;
    for round in 0..3 {
        let (end, refusal) = fill(&mut rig, first, round);
        assert_eq!(refusal.code, Code::StoreFull);
        assert!(refusal.text.contains("the durable slow is furthest behind"), "{refusal:?}");
        assert!(end - first > 1000, "only {} were taken in round {round}", end - first);
        rig = squeeze(rig);
        assert_eq!(rig.create("slow", "a", None), durable);
        let pending = rig.pending(durable);
        assert_eq!(numbers(pending.clone()), all(first..end));
        for part in pending.chunks(3) {
            rig.ask(acks(durable, part.iter().map(|message| message.0))).unwrap();
            rig.wait(0);
        }
        first = end;
    }
}

#[test]
fn at_the_size_limit_publishers_are_refused_until_the_durable_catches_up() {
    let rig = Rig::new(Settings { store_bytes_max: 100_000, ..Settings::default() });
    fill_and_drain_again_and_again(rig, |rig| rig);
}

#[test]
fn a_full_disk_can_be_drained_also_after_a_start_and_publishing_resumes() {
    let squeezes: [fn(Rig) -> Rig; 3] = [|rig| rig, Rig::restart, Rig::cut_power];
    for squeeze in squeezes {
        let rig = Rig::new(Settings { segment_bytes: 20_000, ..Settings::default() });
        rig.disk.platter().capacity = Some(250_000);
        fill_and_drain_again_and_again(rig, squeeze);
    }
}

#[test]
fn a_full_disk_takes_any_number_of_acknowledgements_that_free_nothing() {
    let mut rig = Rig::new(Settings::default());
    let (fast, _slow) = (rig.create("fast", "a", None), rig.create("slow", "a", None));
    rig.disk.platter().capacity = Some(200_000);
    let (end, _) = fill(&mut rig, 0, 0);
    for sequence in 1..=end {
        rig.ask(acks(fast, [sequence])).unwrap();
    }
    let mut rig = rig.cut_power();
    assert_eq!((rig.facts("fast").backlog, rig.facts("slow").backlog), (0, end));
}

#[test]
fn publishing_resumes_when_someone_else_frees_the_disk() {
    let mut rig = Rig::new(Settings::default());
    let durable = rig.create("slow", "a", None);
    rig.disk.platter().capacity = Some(150_000);
    let (end, _) = fill(&mut rig, 0, 0);
    rig.disk.platter().capacity = None;
    rig.append(Append { round: 1, ..numbered("a", end..end + 1) }).unwrap();
    assert_eq!(numbers(rig.cut_power().pending(durable)), all(0..end + 1));
}

#[test]
fn retention_by_size_keeps_the_newest_and_a_replay_is_told_what_it_missed() {
    let mut rig = Rig::new(Settings { retention_bytes: 20_000, ..small() });
    rig.publish("a", 0..5000, 20);
    rig.wait(1000);
    let stored = rig.stored();
    assert!((600..900).contains(&stored.len()), "{}", stored.len());
    assert_eq!(stored, all(stored[0]..5000));
    for (sequence, missed) in [(0, false), (stored[0], true), (stored[0] + 1, false)] {
        let from = Start::Position(at(sequence));
        let source = Source::Replay { shard: 0, pattern: "a".into(), filter: String::new(), from };
        assert_eq!(rig.fetch(source, 1).unwrap().missed, missed);
    }
    assert_eq!(rig.writer.disk_bytes(), rig.disk.platter().used() as u64);
}

#[test]
fn unacknowledged_messages_outlive_retention_and_pin_no_segment() {
    let mut rig = Rig::new(Settings { segment_bytes: 50_000, ..Settings::default() });
    let durable = rig.create("work", "a", None);
    rig.publish("a", 1..10_001, 100);
    rig.ask(acks(durable, (1..10_001).filter(|sequence| sequence % 1000 != 0))).unwrap();
    rig.wait(6 * DAY_MS);
    assert_eq!(rig.stored().len(), 10_000);
    rig.wait(2 * DAY_MS);
    let mut rig = rig.cut_power();
    let survivors: Vec<_> = (1000..10_001).step_by(1000).collect();
    assert_eq!((&numbers(rig.pending(durable)), &rig.stored()), (&survivors, &survivors));
    let size = |name: &String| rig.disk.edit(name, |bytes| bytes.len());
    let mut sealed = rig.disk.segments();
    sealed.pop();
    assert!(sealed.iter().map(size).sum::<usize>() < 2000);
    rig.ask(acks(durable, survivors)).unwrap();
    rig.wait(1000);
    assert_eq!(rig.disk.segments().len(), 1);
}
