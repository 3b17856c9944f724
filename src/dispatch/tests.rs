//! A group against a model, while members, publishers and time come and go.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use slotmap::SlotMap;

use super::group::Keyed;
use super::{Choice, Group, Publisher, Standing};
use crate::session::QueueKey;

/// A message's key, or 0, and its number.
type Message = (u8, u32);

struct Model {
    group: Group<Message>,
    ids: SlotMap<QueueKey, ()>,
    /// What each member has been sent and has not consumed.
    members: Vec<(QueueKey, Standing, VecDeque<Message>)>,
    /// By key: what is not consumed yet, in order.
    owed: HashMap<u8, VecDeque<u32>>,
    sent_before: HashMap<u32, bool>,
}

impl Model {
    fn send(&mut self) {
        self.group.send(&mut Vec::new(), |to, item| {
            let (key, number) = item.message;
            assert_eq!(self.sent_before.insert(number, true), Some(item.possibly_seen));
            for (member, standing, inbox) in &mut self.members {
                if *member == to {
                    assert_ne!(*standing, Standing::Pending);
                    inbox.push_back(item.message);
                } else if key != 0 {
                    assert!(inbox.iter().all(|held| held.0 != key), "a key is at two members");
                }
            }
        });
    }

    fn consume(&mut self, index: usize, count: usize) {
        let (member, _, inbox) = &mut self.members[index];
        self.group.consumed(*member, count.min(inbox.len()), |item| {
            let (key, number) = inbox.pop_front().unwrap();
            assert_eq!(item.message, (key, number));
            let owed = self.owed.get_mut(&key).unwrap();
            let place = owed.iter().position(|owed| *owed == number).expect("consumed twice");
            assert!(key == 0 || place == 0, "a key is out of order");
            owed.remove(place);
            item.route
        });
    }

    fn join(&mut self) {
        let member = self.ids.insert(());
        self.group.join(member, Standing::Active, (1 << 20, 8));
        self.members.push((member, Standing::Active, VecDeque::new()));
    }
}

#[test]
fn a_key_is_at_one_member_in_order_and_nothing_is_lost() {
    for seed in 0..60 {
        let (mut random, mut now) = (fastrand::Rng::with_seed(seed), Instant::now());
        let mut model = Model {
            group: Group::new(
                [Choice::ShortestWait, Choice::RoundRobin][seed as usize % 2],
                Duration::from_millis(50),
                6,
                now,
            ),
            ids: SlotMap::default(),
            members: Vec::new(),
            owed: HashMap::new(),
            sent_before: HashMap::new(),
        };
        for number in 0..1500 {
            now += Duration::from_millis(random.u64(..3));
            model.group.at(now);
            let (index, key) = (random.usize(..model.members.len().max(1)), random.u8(..12));
            match random.u8(..40) {
                0 if model.members.len() < 4 => model.join(),
                1 => drop(model.group.publisher_stopped(random.u64(..3))),
                2 => model.group.sweep(),
                3..18 => {
                    let publisher = Publisher::Session(random.u64(..3));
                    let keyed =
                        Keyed { key: &[key], last: random.u8(..4) == 0, idle_ms: None, publisher };
                    model.group.offer(10, (key != 0).then_some(keyed), |_| Some((key, number)));
                    model.owed.entry(key).or_default().push_back(number);
                    model.sent_before.insert(number, false);
                }
                _ if model.members.is_empty() => {}
                18 => drop(model.group.leave(model.members.remove(index).0)),
                19 => model.group.close(model.members[index].0, &[key]),
                20 | 21 => {
                    let all =
                        [Standing::Active, Standing::Active, Standing::Draining, Standing::Pending];
                    model.members[index].1 = all[random.usize(..4)];
                    model.group.set_standing(model.members[index].0, model.members[index].1);
                }
                _ => model.consume(index, random.usize(1..4)),
            }
            model.send();
        }

        // After the faults, one sound member finishes everything.
        std::mem::take(&mut model.members)
            .iter()
            .for_each(|member| drop(model.group.leave(member.0)));
        model.join();
        for _ in 0..1500 {
            model.send();
            model.consume(0, 8);
        }
        assert!(model.owed.values().all(VecDeque::is_empty), "seed {seed}");
        model.group.at(now + Duration::from_secs(1)).sweep();
        let group = &model.group;
        assert_eq!(
            (group.open_keys(None), group.queued_bytes(None), group.sweep_due()),
            (0, 0, None)
        );
    }
}

/// Four workers, the first of them ten times slower, at 70% load. Returns the mean response and
/// how many the slow one did, in a simulation by steps of 100 µs.
fn respond(choice: Choice) -> (f64, usize) {
    let (start, mut ids, mut random) =
        (Instant::now(), SlotMap::<QueueKey, ()>::default(), fastrand::Rng::with_seed(1));
    let mut group = Group::new(choice, Duration::ZERO, 1, start);
    // Each with its time for a message, when it is free again, and its inbox.
    let mut workers = [100, 10, 10, 10].map(|steps| (ids.insert(()), steps, 0, VecDeque::new()));
    workers.iter().for_each(|worker| group.join(worker.0, Standing::Active, (1 << 20, 1000)));
    let (mut responses, mut by_slow) = (Vec::new(), 0);
    for step in 0..50_000 {
        group.at(start + Duration::from_micros(100) * step);
        if random.f64() < 0.7 * 0.31 {
            group.offer(1, None, |_| Some(step));
        }
        for (member, steps, free_at, inbox) in workers.iter_mut().filter(|worker| worker.2 <= step)
        {
            let Some(sent_at) = inbox.pop_front() else { continue };
            *free_at = step + *steps;
            responses.push(f64::from(*free_at - sent_at));
            by_slow += usize::from(*steps == 100);
            group.consumed(*member, 1, |_| None);
        }
        group.send(&mut Vec::new(), |to, item| {
            workers.iter_mut().find(|worker| worker.0 == to).unwrap().3.push_back(item.message);
        });
    }
    (responses.iter().sum::<f64>() / responses.len() as f64, by_slow)
}

#[test]
fn prediction_spares_a_slow_member_without_forgetting_it() {
    let ((predicted, by_slow), (in_turn, _)) =
        (respond(Choice::ShortestWait), respond(Choice::RoundRobin));
    assert!(
        predicted < 20.0 && in_turn > 10.0 * predicted && by_slow > 3,
        "{predicted} {in_turn} {by_slow}"
    );
}
