//! A run must notice each way in which a system can spoil a message.

use super::*;
use crate::stamp::STAMP_BYTES;
use crate::system::Niobus;

/// Publishes, for the number that it is given, the numbers that `spoil` returns.
struct Spoiler<T> {
    inner: T,
    spoil: fn(u32) -> Vec<u32>,
}

impl System for Spoiler<Niobus> {
    fn subscribe(&self, patterns: &[Vec<String>]) -> Result<Vec<Box<dyn Receiver>>> {
        self.inner.subscribe(patterns)
    }

    fn publisher(&self, topics: &Arc<Topics>, size: usize) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(Spoiler { inner: self.inner.publisher(topics, size)?, spoil: self.spoil }))
    }
}

impl Publisher for Spoiler<Box<dyn Publisher>> {
    fn publish(&mut self, topic: usize, stamp: [u8; STAMP_BYTES]) -> Result<()> {
        (self.spoil)(u32::from_le_bytes(stamp[8..12].try_into()?)).into_iter().try_for_each(
            |number| {
                self.inner.publish(topic, Stamp { publisher: 0, number, sent_ns: 0 }.to_bytes())
            },
        )
    }

    fn push(&mut self) -> Result<()> {
        self.inner.push()
    }
}

fn run_spoilt(patience: Duration, spoil: fn(u32) -> Vec<u32>) -> Result<Outcome> {
    let broker = niobus::Broker::builder().listen("127.0.0.1:0").start()?;
    let system = Spoiler { inner: Niobus::new(broker.local_addr().into()), spoil };
    Prepared::new(&system, &Workload::simple(Duration::from_millis(200)), patience)?.run()
}

#[test]
fn a_sound_run_counts_what_was_received() {
    let outcome = run_spoilt(PATIENCE, |number| vec![number]).unwrap();
    assert_eq!(outcome.delivered, outcome.published);
}

#[test]
fn a_loss_a_repeat_and_a_swap_each_fail_the_run() {
    let failure = |patience, spoil| run_spoilt(patience, spoil).err().unwrap().to_string();
    assert!(failure(PATIENCE, |n| if n == 7 { vec![] } else { vec![n] }).contains("lost"));
    assert!(failure(PATIENCE, |n| vec![n; 1 + usize::from(n == 7)]).contains("repeated"));
    assert!(
        failure(PATIENCE, |n| vec![if n / 2 == 3 { n ^ 1 } else { n }]).contains("out of order")
    );
    let tail_lost = failure(Duration::from_millis(200), |n| if n < 7 { vec![n] } else { vec![] });
    assert!(tail_lost.contains("deliveries were lost"));
}

#[test]
fn a_run_that_is_over_before_it_starts_still_delivers() {
    let broker = niobus::Broker::builder().listen("127.0.0.1:0").start().unwrap();
    let system = Niobus::new(broker.local_addr().into());
    for in_flight in [None, Some(1)] {
        let workload = Workload { in_flight, ..Workload::simple(Duration::from_nanos(1)) };
        let outcome = Prepared::new(&system, &workload, PATIENCE).unwrap().run().unwrap();
        assert_eq!(outcome.delivered, workload.burst());
    }
}
