//! Power cuts and I/O errors at every step of a mixed workload.

use std::collections::{BTreeMap, BTreeSet};

use niobus_codec::Code;
use niobus_codec::record::Envelope;

use super::disk::FakeDisk;
use super::rig::*;
use crate::store::verify::examine;
use crate::store::*;

/// What the store has confirmed, and what it has been asked and not yet answered.
#[derive(Clone, Default)]
struct Model {
    /// The numbers of messages that the durable holds, by sequence number.
    held: BTreeMap<u64, u64>,
    dead: BTreeSet<u64>,
    retained: Option<u64>,
    appends: Vec<Append>,
    acking: Vec<u64>,
    burying: Vec<u64>,
}

struct Workload {
    rig: Rig,
    durable: DurableId,
    model: Model,
    random: fastrand::Rng,
    next_number: u64,
    round: u64,
}

fn settings() -> Settings {
    Settings { retention_bytes: 6000, ..small() }
}

/// The durable wants all but the topic `other`.
fn is_wanted(append: &Append) -> bool {
    append.records[5..].starts_with(b"job.")
}

impl Workload {
    fn new(seed: u64) -> Workload {
        let mut rig = Rig::new(settings());
        let durable = rig.create("work", "job.>", None);
        let random = fastrand::Rng::with_seed(seed);
        Workload { rig, durable, model: Model::default(), random, next_number: 1, round: 0 }
    }

    /// Adds to whatever was refused.
    fn plan(&mut self) {
        let Workload { model, random, .. } = self;
        for _ in 0..random.usize(..4) {
            let topic = ["job.a", "job.b", "job.last", "other"][random.usize(..4)];
            let numbers = self.next_number..self.next_number + random.u64(1..12);
            self.next_number = numbers.end;
            let envelope = Envelope { retain: topic == "job.last", ..Envelope::default() };
            model.appends.push(marked(topic, numbers, envelope));
        }
        let open = model.held.keys().filter(|sequence| !model.dead.contains(sequence));
        (model.acking, model.burying) = (Vec::new(), Vec::new());
        for sequence in open {
            match random.u8(..200) {
                0 => model.burying.push(*sequence),
                1..100 => model.acking.push(*sequence),
                _ => {}
            }
        }
    }

    fn carry_out(&mut self) {
        self.round += 1;
        let (model, round) = (&mut self.model, self.round);
        let append = |append: &Append| Request::Append(Append { round, ..append.clone() });
        let mut answers = self.rig.commit(model.appends.iter().map(append).collect()).into_iter();
        model.appends.retain(|append| match answers.next().unwrap() {
            Ok(Answer::Appended(placed)) => {
                let [Placed { position: Some(first), .. }] = placed[..] else { panic!() };
                let numbers = append.first..append.first + u64::from(append.count);
                if append.records[5..].starts_with(b"job.last") {
                    model.retained = model.retained.max(Some(numbers.end - 1));
                }
                if is_wanted(append) {
                    model.held.extend((first.sequence()..).zip(numbers));
                }
                false
            }
            other => {
                assert_eq!(other.unwrap_err().code, Code::StoreFailed);
                true
            }
        });
    }

    fn settle(&mut self) {
        let settle = Settle {
            durable: self.durable,
            acked: self.model.acking.iter().map(|sequence| (at(*sequence), 1)).collect(),
            failed: Vec::new(),
            dead: self.model.burying.iter().map(|sequence| (at(*sequence), "no".into())).collect(),
        };
        let mut answers = self.rig.commit(vec![Request::Settle(settle)]);
        while answers.is_empty() {
            answers = self.rig.commit(Vec::new());
        }
        answers.pop().unwrap().unwrap();
        let model = &mut self.model;
        model.held.retain(|sequence, _| !model.acking.contains(sequence));
        model.dead.extend(model.burying.drain(..));
        model.acking.clear();
    }

    fn rest(&mut self) {
        self.rig.wait(self.random.u64(..2) * 1000);
    }

    /// Runs `steps` rounds, and checks what a power cut at each change would have left.
    fn run(&mut self, steps: usize) -> usize {
        let mut count = 0;
        self.rig.disk.platter().cuts = Some((self.random.fork(), Vec::new()));
        for _ in 0..steps {
            self.plan();
            for step in [Workload::carry_out, Workload::settle, Workload::rest] {
                let before = self.model.clone();
                step(self);
                let cuts = std::mem::take(&mut self.rig.disk.platter().cuts.as_mut().unwrap().1);
                count += cuts.len();
                cuts.into_iter().for_each(|disk| check(disk, self.durable, &before, true));
            }
        }
        check(self.rig.disk.synced(), self.durable, &self.model, false);
        count
    }
}

fn check(disk: FakeDisk, durable: DurableId, model: &Model, cut_again: bool) {
    assert_eq!(examine(&disk, None).unwrap().damage, [""; 0]);
    disk.platter().cuts = cut_again.then(|| (fastrand::Rng::with_seed(0), Vec::new()));
    let mut rig = Rig::open(disk.clone(), settings()).unwrap();
    let cuts_in_recovery = disk.platter().cuts.take().map_or(Vec::new(), |cuts| cuts.1);
    if let Some(disk) = cuts_in_recovery.into_iter().nth(1) {
        check(disk, durable, model, false);
    }
    let retained = contents(&rig.writer.shard().recovered().retained);
    assert!(retained.first().map(|value| value.1) >= model.retained);

    rig.commit(model.appends.iter().cloned().map(Request::Append).collect());
    let mut rig = rig.cut_power();
    let request = Request::Revive { name: "work".into(), position: None, discard: false };
    let dead_letters = rig.facts("work").dead_letters as usize;
    assert!((model.dead.len()..=model.dead.len() + model.burying.len()).contains(&dead_letters));
    rig.ask(request).unwrap();
    let mut pending = rig.pending(durable);
    pending.retain(|(sequence, _)| !model.acking.contains(sequence));
    let confirmed = model.held.iter().filter(|(sequence, _)| !model.acking.contains(sequence));
    let confirmed: Vec<_> = confirmed.map(|(sequence, number)| (*sequence, *number)).collect();
    let resent = pending.split_off(confirmed.len().min(pending.len()));
    assert_eq!(pending, confirmed);
    let wanted = model.appends.iter().filter(|append| is_wanted(append));
    let expected = wanted.flat_map(|append| append.first..append.first + u64::from(append.count));
    assert_eq!(numbers(resent), expected.collect::<Vec<_>>());
}

#[test]
fn a_power_cut_at_any_write_or_sync_loses_nothing_confirmed() {
    for seed in 0..3 {
        let mut workload = Workload::new(seed);
        assert!(workload.run(90) > 400);
        let segments = workload.rig.disk.segments();
        let is_sparse = |name: &String| workload.rig.disk.edit(name, |bytes| bytes[35] == 1);
        assert!(segments.iter().any(is_sparse), "no segment was thinned");
        assert!(workload.rig.stored().len() < workload.next_number as usize / 2);
    }
}

#[test]
fn a_passing_error_at_any_write_or_sync_is_not_corruption() {
    for good in 0..150 {
        let mut workload = Workload::new(good % 3);
        workload.rig.disk.fail_after(good, 1 + good % 4);
        while workload.rig.disk.platter().changes < good + 20 {
            workload.plan();
            workload.carry_out();
            workload.settle();
            workload.rest();
        }
        workload.carry_out();
        assert!(workload.model.appends.is_empty(), "publishing did not resume");
        check(workload.rig.disk.synced(), workload.durable, &workload.model, false);
    }
}

#[test]
fn a_power_cut_among_passing_errors_loses_nothing_confirmed() {
    let mut workload = Workload::new(9);
    for round in 0..25 {
        workload.rig.disk.fail_after(round % 13, 1 + round % 3);
        workload.run(2);
    }
}

#[test]
fn a_commit_is_one_write_and_one_sync_and_an_idle_store_makes_none() {
    let mut rig = Rig::new(Settings::default());
    let durable = rig.create("work", "a", None);
    rig.publish("a", 0..1, 1);
    let counts = |rig: &Rig| {
        let platter = rig.disk.platter();
        (platter.changes - platter.syncs, platter.syncs)
    };
    let (writes, syncs) = counts(&rig);
    rig.publish("a", 1..101, 1);
    rig.commit(vec![Request::Append(numbered("a", 101..200)), acks(durable, 1..50)]);
    rig.wait(1000);
    assert!(rig.writer.idle_for().unwrap().as_secs() > 6 * DAY_MS / 1000);
    rig.wait(DAY_MS);
    assert_eq!(counts(&rig), (writes + 101, syncs + 101));
}

#[test]
fn without_sync_a_commit_does_not_wait_and_is_synced_soon() {
    let mut rig = Rig::new(Settings { sync: false, ..Settings::default() });
    rig.publish("a", 0..1, 1);
    let syncs = rig.disk.platter().syncs;
    rig.append(numbered("a", 1..9)).unwrap();
    assert_eq!(rig.disk.platter().syncs, syncs);
    rig.wait(1000);
    assert_eq!(rig.cut_power().stored(), all(0..9));
}
