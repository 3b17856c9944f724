//! A resend is stored once, and nothing overtakes a refusal.

use std::collections::BTreeMap;

use niobus_codec::Code;

use super::rig::*;
use crate::store::*;

#[test]
fn a_resend_after_the_message_has_come_and_gone_is_stored_once() {
    let mut rig = Rig::new(small());
    let durable = rig.create("work", "a", None);
    rig.publish("a", 1..2, 1);
    rig.ask(acks(durable, [1])).unwrap();
    rig.wait(8 * DAY_MS);
    assert!(!rig.disk.segments().contains(&format!("{:020}.log", 1)));
    let mut rig = rig.cut_power();
    let placed = rig.append(numbered("a", 1..2)).unwrap();
    assert_eq!(placed, [Placed { count: 1, position: Some(at(1)), duplicate: true }]);
    assert_eq!((rig.pending(durable), rig.stored()), (vec![], vec![]));
}

#[test]
fn of_three_the_first_fails_and_none_overtakes_it() {
    let mut rig = Rig::new(small());
    rig.publish("a", 0..1, 1);
    rig.disk.fail_after(1, 1);
    for number in 1..4 {
        assert_eq!(
            rig.append(numbered("a", number..number + 1)).unwrap_err().code,
            Code::StoreFailed
        );
    }
    rig.append(Append { producer: [8; 16], ..numbered("a", 50..51) }).unwrap();
    for number in 1..4 {
        let placed = rig.append(Append { round: 1, ..numbered("a", number..number + 1) }).unwrap();
        assert!(!placed[0].duplicate);
    }
    assert_eq!(rig.cut_power().stored(), [0, 50, 1, 2, 3]);
}

#[test]
fn overlapping_appends_in_any_order_store_each_number_once() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut rig = Rig::new(small());
    let durable = rig.create("work", "a", None);
    let mut stored = BTreeMap::new();
    for step in 0..400 {
        let awaited_from = step * 2;
        let mut number = awaited_from + random.u64(..200);
        let sent = number..number + random.u64(1..9);
        for placed in rig.append(Append { awaited_from, ..numbered("a", sent.clone()) }).unwrap() {
            for sequence in (placed.position.unwrap().sequence()..).take(placed.count as usize) {
                assert_eq!(stored.insert(number, sequence), placed.duplicate.then_some(sequence));
                number += 1;
            }
        }
        assert_eq!(number, sent.end);
        rig = match random.u8(..40) {
            0 => rig.restart(),
            1 => rig.cut_power(),
            _ => rig,
        };
    }
    let mut expected: Vec<_> = stored.into_iter().map(|(number, at)| (at, number)).collect();
    expected.sort_unstable();
    assert_eq!(rig.pending(durable), expected);
    assert_eq!(rig.stored(), numbers(expected));
}

#[test]
fn a_producer_is_remembered_for_thirty_idle_days() {
    let mut rig = Rig::new(small());
    rig.publish("a", 1..2, 1);
    for (days, duplicate) in [(29, true), (29, true), (31, false)] {
        rig.wait(days * DAY_MS);
        rig.append(Append { producer: [days as u8; 16], ..numbered("a", 1..2) }).unwrap();
        assert_eq!(rig.append(numbered("a", 1..2)).unwrap()[0].duplicate, duplicate);
    }
}
