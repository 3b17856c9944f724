//! Recovery from whatever a fuzzer does to a store's files.

use std::sync::LazyLock;

use niobus_codec::Position;
use niobus_codec::record::{Envelope, Record};

use super::disk::FakeDisk;
use super::rig::*;
use super::tamper::tamper;
use crate::refusal::Refusal;
use crate::store::disk::Disk;
use crate::store::verify::examine;
use crate::store::*;

/// Each message's sequence number and record.
type Messages = Vec<(u64, Vec<u8>)>;

/// Stores that have crashed: with no snapshot yet, with one, and after retention has thinned them.
static STORES: LazyLock<[(FakeDisk, Messages); 3]> =
    LazyLock::new(|| [crashed("b", 0, 0), crashed(&"b".repeat(250), 36, 0), crashed("b", 200, 8)]);

/// The first byte picks a store, and the rest are edits to its files. The store is then verified,
/// salvaged, opened, read, added to and opened again.
///
/// Nothing may panic. Unless checksums were forged, nothing may be read that was not written.
pub fn recovery(input: &[u8]) -> bool {
    let [store, edits @ ..] = input else { return false };
    let (original, written) = &STORES[usize::from(*store) % STORES.len()];
    let disk = original.copy();
    let honest = !tamper(&disk, edits);

    let copy = FakeDisk::default();
    let verified = examine(&disk, Some(&copy));
    assert!(verified.is_ok() || !honest, "{verified:?}");
    if let Ok(verified) = &verified {
        let salvaged = Rig::open(copy, small()).map(|mut rig| read(&mut rig));
        if honest {
            let salvaged = salvaged.unwrap().unwrap();
            assert_eq!(salvaged.len() as u64, verified.messages);
            assert!(salvaged.iter().all(|message| written.binary_search(message).is_ok()));
        }
    }
    let sound = honest && verified.is_ok_and(|verified| verified.damage.is_empty());

    let mut rig = match Rig::open(disk, small()) {
        Ok(rig) => rig,
        Err(error) => {
            assert!(!sound, "verified, but {error}");
            return false;
        }
    };
    let before = read(&mut rig);
    assert!(before.is_ok() || !sound, "verified, but {before:?}");
    if honest && let Ok(before) = &before {
        // The end of a log can go without a trace. Nothing else can.
        assert!(written.starts_with(before));
    }

    let append = Append { producer: [9; 16], ..numbered("a", 0..1) };
    let placed = rig.append(append.clone());
    rig.wait(0);
    let (_, closed) = rig.writer.close();
    let after = Rig::open(rig.disk.synced(), small()).map(|mut rig| read(&mut rig));
    if honest && let Ok(mut expected) = before {
        closed.unwrap();
        expected.push((placed.unwrap()[0].position.unwrap().sequence(), append.records.into()));
        assert_eq!(after.unwrap().unwrap(), expected);
    }
    true
}

/// Reads all that there is, and returns what a replay gives.
fn read(rig: &mut Rig) -> Result<Messages, Refusal> {
    let start = Position::default();
    let mut failure = None;
    for (durable, spec) in rig.writer.shard().recovered().durables {
        let letters = rig.ask(Request::ListDeadLetters { name: spec.name, after: start });
        let pending = rig.fetch(Source::Pending { durable, after: start }, u32::MAX);
        failure = failure.or(letters.err()).or(pending.err());
    }
    rig.ask(Request::ListDurables)?;
    let replay = |from| Source::Replay { shard: 0, pattern: ">".into(), filter: "".into(), from };
    failure = failure.or(rig.fetch(replay(Start::Time(1)), 1).err());
    let (mut from, mut messages) = (start, Vec::new());
    loop {
        let fetched = rig.fetch(replay(Start::Position(from)), u32::MAX)?;
        for run in fetched.runs {
            let mut rest = &run.records[..];
            for sequence in (run.first.sequence()..).take(run.count as usize) {
                let mut bytes = Vec::new();
                Record::take(&mut rest).unwrap().put(&mut bytes);
                messages.push((sequence, bytes));
            }
        }
        if fetched.at_end {
            return failure.map_or(Ok(messages), Err);
        }
        assert!(fetched.through >= from, "a replay makes no progress");
        from = fetched.through.plus(1);
    }
}

/// A store that has had every kind of command, and the messages that it keeps.
fn crashed(filler_topic: &str, fillers: u64, days: u64) -> (FakeDisk, Messages) {
    let mut rig = Rig::new(small());
    let work = rig.create("work", "a", None);
    let filtered = DurableSpec { filter: "x > 1".into(), ..spec("filtered", "*") };
    rig.ask(Request::Create { spec: filtered, from: None }).unwrap();
    let marks = Envelope { key: Some("k"), retain: true, ..Envelope::default() };
    rig.append(marked("a", 1..5, Envelope { ttl_ms: Some(99 * DAY_MS), ..marks })).unwrap();
    rig.publish(filler_topic, 10..10 + fillers, 6);
    let dead = vec![(at(1), "poison".into()), (at(2), "poison".into())];
    let settle = Settle { durable: work, acked: vec![(at(3), 1)], failed: vec![at(4)], dead };
    rig.ask(Request::Settle(settle)).unwrap();
    rig.wait(days * DAY_MS);
    if fillers > 0 {
        rig = rig.restart();
    }
    rig.append(marked("a", 1000..1003, marks)).unwrap();
    rig.ask(Request::Revive { name: "work".into(), position: Some(at(2)), discard: false })
        .unwrap();
    rig.create("late", ">", Some(Start::Position(at(2))));
    rig.writer.tend();
    rig.ask(Request::Delete { name: "filtered".into() }).unwrap();
    rig.append(numbered("a", 1003..1005)).unwrap();
    let kept = read(&mut rig).unwrap();
    assert_eq!(kept.len() as u64, if days > 0 { 8 } else { 9 + fillers });

    // Most offsets would otherwise fall among zeros.
    let disk = rig.disk.synced();
    disk.remove("reserve").unwrap();
    disk.edit(disk.segments().last().unwrap(), |bytes| {
        bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1);
    });
    (disk, kept)
}
