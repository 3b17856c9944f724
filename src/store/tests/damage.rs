//! Torn tails, damaged files, and files that disagree.

use std::io::ErrorKind;

use niobus_codec::{Code, Position};

use super::disk::FakeDisk;
use super::rig::*;
use crate::store::disk::Disk;
use crate::store::log::{Entry, Log, Stamp};
use crate::store::verify::examine;
use crate::store::*;

fn refusal(disk: &FakeDisk) -> String {
    let error = Rig::open(disk.clone(), small()).err().expect("the store opened");
    assert_eq!(error.kind(), ErrorKind::InvalidData);
    assert!(!examine(disk, None).unwrap().damage.is_empty());
    assert_eq!(disk.platter().changes, 0, "a damaged store was changed");
    error.to_string()
}

fn written_bytes(disk: &FakeDisk, name: &str) -> usize {
    disk.edit(name, |bytes| bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1)
}

fn flip_number(disk: &FakeDisk, number: u64) {
    let body = format!("{number:020}");
    let flip = |bytes: &mut Vec<u8>| {
        bytes.windows(20).position(|found| found == body.as_bytes()).map(|at| bytes[at] ^= 1)
    };
    disk.segments().iter().find_map(|name| disk.edit(name, flip)).unwrap();
}

/// Several segments, a snapshot, and a durable that waits for all 400 messages.
fn filled() -> (FakeDisk, DurableId) {
    let mut rig = Rig::new(small());
    let durable = rig.create("work", "a", None);
    rig.publish("a", 0..400, 5);
    (rig.restart().disk, durable)
}

#[test]
fn a_last_entry_cut_at_any_byte_or_followed_by_zeros_costs_only_itself() {
    let mut rig = Rig::new(small());
    rig.publish("a", 0..3, 1);
    let name = &rig.disk.segments()[0];
    let start = written_bytes(&rig.disk, name);
    rig.publish("a", 3..4, 1);
    let end = written_bytes(&rig.disk, name);
    for (cut, zeros) in (start..=end).flat_map(|cut| [(cut, 0), (cut, 700)]) {
        let disk = rig.disk.copy();
        disk.edit(name, |bytes| {
            bytes.truncate(cut);
            bytes.resize(cut + zeros, 0);
        });
        let mut rig = Rig::open(disk, small()).unwrap();
        rig.publish("a", 9..10, 1);
        let expected: &[u64] = if cut == end { &[0, 1, 2, 3, 9] } else { &[0, 1, 2, 9] };
        assert_eq!(rig.cut_power().stored(), expected, "cut at {cut}");
    }
}

#[test]
fn a_flipped_bit_before_the_last_commit_is_reported_and_never_cut() {
    let mut rig = Rig::new(small());
    rig.publish("a", 0..3, 1);
    let name = &rig.disk.segments()[0];
    let end = written_bytes(&rig.disk, name);
    rig.publish("a", 3..4, 1);
    for offset in 0..end {
        let disk = rig.disk.copy();
        disk.edit(name, |bytes| bytes[offset] ^= 1 << (offset % 8));
        assert!(refusal(&disk).contains(name), "at {offset}");
    }
}

#[test]
fn a_body_that_holds_a_log_does_not_turn_a_tear_into_damage() {
    let mut other = Rig::new(small());
    other.publish("a", 0..9, 1);
    let name = &other.disk.segments()[0];
    let records = record("a", Default::default(), &other.disk.edit(name, |bytes| bytes.clone()));
    let mut rig = Rig::new(small());
    rig.append(Append { records: records.into(), ..numbered("a", 0..1) }).unwrap();
    rig.disk.edit(name, |bytes| bytes[40..104].fill(0));
    assert_eq!(rig.cut_power().stored(), [0; 0]);
}

#[test]
fn a_log_that_is_behind_its_snapshot_or_lacks_a_segment_is_refused() {
    let (whole, _) = filled();
    let names = whole.segments();
    for name in &names {
        let disk = whole.copy();
        disk.remove(name).unwrap();
        assert_eq!(refusal(&disk.copy()), format!("{name} is missing"));
    }
    let (disk, last) = (whole.copy(), names.last().unwrap());
    let end = written_bytes(&disk, last);
    disk.edit(last, |bytes| bytes.truncate(end - 1));
    assert!(refusal(&disk).contains("the snapshot shows"));
}

#[test]
fn a_lost_snapshot_is_rebuilt_from_a_whole_log_and_otherwise_refused() {
    let (whole, durable) = filled();
    let losses: [fn(&FakeDisk); 2] = [
        |disk| disk.remove("snapshot").unwrap(),
        |disk| disk.edit("snapshot", |bytes| bytes[30] ^= 1),
    ];
    for lose in losses {
        let disk = whole.copy();
        lose(&disk);
        assert_eq!(numbers(Rig::open(disk.copy(), small()).unwrap().pending(durable)), all(0..400));
        disk.remove(&disk.segments()[0]).unwrap();
        assert!(refusal(&disk.copy()).contains("entry 1 is in no snapshot"));
    }
}

#[test]
fn a_thinned_segment_shows_that_its_snapshot_is_lost_even_with_no_entry_left() {
    let mut rig = Rig::new(small());
    rig.create("work", "a", None);
    rig.publish("a", 0..1, 1);
    rig.publish("b", 1..200, 6);
    rig.wait(8 * DAY_MS);
    let disk = rig.restart().disk;
    let names = disk.segments();
    disk.edit(&names[0], |bytes| bytes.truncate(40));
    names[1..].iter().for_each(|name| disk.remove(name).unwrap());
    disk.remove("snapshot").unwrap();
    assert!(refusal(&disk.copy()).contains("entry 1 is in no snapshot"));
}

#[test]
fn damage_in_an_old_segment_fails_the_fetch_that_meets_it_and_skips_nothing() {
    let (disk, durable) = filled();
    flip_number(&disk, 52);
    let mut rig = Rig::open(disk, small()).unwrap();
    let good = rig.fetch(Source::Pending { durable, after: at(0) }, 400).unwrap();
    assert_eq!((numbers(contents(&good.runs)), good.at_end), (all(0..50), false));
    let failed = rig.fetch(Source::Pending { durable, after: good.through }, 400).unwrap_err();
    assert_eq!(failed.code, Code::StoreFailed);
    assert!(failed.text.contains("message 51") && failed.text.contains("admin verify"));
    assert_eq!(numbers(rig.replay("a", Start::Position(at(56)))), all(55..400));
}

#[test]
fn a_failed_read_is_not_damage() {
    let (disk, durable) = filled();
    disk.platter().reads_fail = true;
    assert_eq!(Rig::open(disk.clone(), small()).err().unwrap().kind(), ErrorKind::Other);
    disk.platter().reads_fail = false;
    let mut rig = Rig::open(disk.clone(), small()).unwrap();
    disk.platter().reads_fail = true;
    let failed = rig.try_replay("a", Start::Position(Position::default())).unwrap_err();
    assert!(failed.text.contains("try again"));
    disk.platter().reads_fail = false;
    assert_eq!(numbers(rig.pending(durable)), all(0..400));
}

#[test]
fn salvage_keeps_whatever_is_whole_at_its_position() {
    for lose_snapshot in [false, true] {
        let (disk, durable) = filled();
        flip_number(&disk, 52);
        disk.edit(&disk.segments()[1], |bytes| bytes[13] ^= 1);
        if lose_snapshot {
            disk.edit("snapshot", |bytes| bytes.truncate(9));
        }
        let target = FakeDisk::default();
        let found = examine(&disk, Some(&target)).unwrap();
        assert_eq!((found.messages, found.durables), (395, 1));
        assert!(found.damage.contains(&"5 messages are lost, from position 51 to 55".to_owned()));
        assert_eq!(examine(&target.synced(), None).unwrap().damage, [""; 0]);

        let mut rig = Rig::open(target.synced(), small()).unwrap();
        let expected: Vec<_> = (0..50).chain(55..400).map(|number| (number + 1, number)).collect();
        assert_eq!(rig.pending(durable), expected);
        assert!(rig.append(numbered("a", 399..401)).unwrap()[0].duplicate);
        assert_eq!(rig.restart().stored().len(), 396);
    }
}

#[test]
fn salvage_takes_no_salt_from_an_entry_that_is_damaged_too() {
    let (disk, _) = filled();
    // The segment's first index, and the high bits of its first entry's position.
    disk.edit(&disk.segments()[1], |bytes| (bytes[16], bytes[98]) = (1, 2));
    let target = FakeDisk::default();
    assert_eq!(examine(&disk, Some(&target)).unwrap().messages, 395);
    let kept = Rig::open(target.synced(), small()).unwrap().replay("a", Start::Time(0));
    assert_eq!(kept.len(), 395);
    assert!(kept.iter().all(|(sequence, number)| *sequence == number + 1));
}

#[test]
fn a_later_format_is_refused_as_such() {
    let (disk, _) = filled();
    disk.edit("snapshot", |bytes| {
        bytes[11] = 2;
        let (body, crc) = bytes.split_last_chunk_mut().unwrap();
        *crc = crc32fast::hash(body).to_be_bytes();
    });
    let error = Rig::open(disk, small()).err().unwrap();
    assert_eq!(error.to_string(), "the snapshot has format 2, and this version reads format 1");
}

#[test]
fn the_log_cuts_its_suffix_at_any_index_and_keeps_terms() {
    let entry = |index, term| Entry {
        stamp: Stamp { index, term, leader: 3, time_ms: index },
        first: 1,
        count: 0,
        command: &[9; 500],
        records: &[],
    };
    for cut in 1..=31 {
        let disk = FakeDisk::default();
        let mut log = Log::open(std::sync::Arc::new(disk.clone()), &[], 4096).unwrap();
        (1..=30).for_each(|index| log.append(&[entry(index, 1)]).unwrap());
        log.cut(cut).unwrap();
        log.append(&[entry(cut, 2)]).and_then(|()| log.sync()).unwrap();
        let expected: Vec<_> = (1..=cut).map(|i| entry(i, 1 + u64::from(i == cut)).stamp).collect();
        for log in [log, Log::open(std::sync::Arc::new(disk.synced()), &[], 4096).unwrap()] {
            let mut stamps = Vec::new();
            let read = log.read(1, |entry| {
                stamps.push(entry.stamp);
                Ok(())
            });
            read.unwrap();
            assert_eq!(stamps, expected);
        }
    }
}
