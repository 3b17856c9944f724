//! The clients that stay for the whole run: a paced publisher, workers, and two that check.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use niobus_client::{Client, Delivery, Error, Message, Subscribe, Subscription};

use crate::system::PATIENCE;

/// Numbered and keyed, and not stored.
pub(super) const LIVE: &str = "live";
/// Numbered and stored.
pub(super) const ORDERS: &str = "orders";
/// Keyed and stored.
pub(super) const JOBS: &str = "jobs";
pub(super) const ECHO: &str = "echo";
/// The name of a group on [`LIVE`], and of a durable on [`JOBS`].
pub(super) const WORKERS: &str = "workers";
pub(super) const DURABLE_WORKERS: &str = "stored-workers";

const TICK: Duration = Duration::from_millis(20);
const LIVE_PER_TICK: u64 = 4;
const RETAINED_TOPICS: u32 = 50;

pub(super) struct Residents {
    publisher: Client,
    consumer: Client,
    live: Subscription,
    orders: Subscription,
    work: [Subscription; 3],
}

/// Follows a numbered stream.
#[derive(Default)]
struct Tally {
    next: u64,
    in_gaps: u64,
}

impl Residents {
    pub(super) fn connect(address: SocketAddr) -> Result<Residents> {
        let consumer = Client::connect(address)?;
        Ok(Residents {
            publisher: Client::connect(address)?,
            live: consumer.subscribe(LIVE)?,
            orders: consumer.subscribe(Subscribe::to(ORDERS).durable("checked"))?,
            work: [
                consumer.subscribe(ECHO)?,
                consumer.subscribe(Subscribe::to(LIVE).group(WORKERS))?,
                consumer.subscribe(Subscribe::to(JOBS).durable(DURABLE_WORKERS))?,
            ],
            consumer,
        })
    }

    /// Goes on until the run is over and everything has arrived. Returns what was counted.
    pub(super) fn run(&self, random: &mut Rng, over: &OnceLock<()>) -> Result<String> {
        let (mut live, mut orders, mut ticks) = (Tally::default(), Tally::default(), 0);
        while over.get().is_none() {
            self.publish(ticks, random)?;
            ticks += 1;
            thread::sleep(TICK);
            while live.take(self.live.try_recv()).context("the steady subscriber")? {}
            while orders.take(self.orders.try_recv()).context("the durable")? {}
            for subscription in &self.work {
                work_off(subscription)?;
            }
        }
        self.publisher.flush()?;
        live.finish(&self.live, ticks * LIVE_PER_TICK).context("the steady subscriber")?;
        orders.finish(&self.orders, ticks).context("the durable")?;
        ensure!(orders.in_gaps == 0, "the durable has missed {} messages", orders.in_gaps);
        Ok(format!(
            "{} live messages came in order, and gaps reported {} more. {} stored ones came in order.",
            live.next - live.in_gaps,
            live.in_gaps,
            orders.next
        ))
    }

    pub(super) fn close(self) -> Result<()> {
        Ok(self.publisher.close().and(self.consumer.close())?)
    }

    fn publish(&self, tick: u64, random: &mut Rng) -> Result<()> {
        for number in tick * LIVE_PER_TICK..(tick + 1) * LIVE_PER_TICK {
            let message = keyed(numbered(LIVE, number, random), number);
            self.publisher.publish(message.with_property("n", random.i64(0..100)))?;
        }
        self.publisher.publish(numbered(ORDERS, tick, random).persistent())?;
        let other = match random.u8(..4) {
            0 => numbered(&format!("state.{}", random.u32(..RETAINED_TOPICS)), 0, random).retain(),
            1 => keyed(numbered(JOBS, tick, random), tick).with_ttl(Duration::from_secs(1)),
            _ => keyed(numbered(JOBS, tick, random), tick),
        };
        Ok(self.publisher.publish(other)?)
    }
}

impl Tally {
    /// Returns whether anything had come.
    fn take(&mut self, received: Result<Option<Delivery>, Error>) -> Result<bool> {
        match received {
            Ok(None) => return Ok(false),
            Ok(Some(delivery)) => {
                self.count(number_of(&delivery)?)?;
                delivery.ack()?;
            }
            Err(Error::Gap { count: Some(count), .. }) => {
                self.next += count;
                self.in_gaps += count;
            }
            Err(error) => bail!("{error}, before message {}", self.next),
        }
        Ok(true)
    }

    fn count(&mut self, number: u64) -> Result<()> {
        ensure!(number == self.next, "message {number} came in place of {}", self.next);
        self.next += 1;
        Ok(())
    }

    fn finish(&mut self, subscription: &Subscription, published: u64) -> Result<()> {
        while self.next < published {
            self.take(subscription.recv_timeout(PATIENCE).map(Some))?;
        }
        ensure!(self.next == published, "it has counted {} of {published} messages", self.next);
        Ok(())
    }
}

pub(super) fn number_of(delivery: &Delivery) -> Result<u64> {
    Ok(u64::from_be_bytes(*delivery.body().first_chunk().context("a body is cut short")?))
}

fn work_off(subscription: &Subscription) -> Result<()> {
    loop {
        match subscription.try_recv() {
            Ok(None) => return Ok(()),
            Ok(Some(request)) if request.is_request() => request.reply(request.body())?,
            Ok(Some(delivery)) => delivery.ack()?,
            // A member that vanishes takes some with it.
            Err(Error::Gap { count: Some(_), .. }) => {}
            Err(error) => bail!("a worker: {error}"),
        }
    }
}

fn numbered(topic: &str, number: u64, random: &mut Rng) -> Message {
    let bytes_max = if random.u8(..100) == 0 { 64 << 10 } else { 1 << 10 };
    let mut body = vec![0; random.usize(8..bytes_max)];
    body[..8].copy_from_slice(&number.to_be_bytes());
    Message::new(topic, body)
}

/// No key is used again. Half of them are closed, and the others left to go idle.
fn keyed(message: Message, number: u64) -> Message {
    let message = message.with_key((number / 8).to_string());
    if number % 16 == 7 { message.last() } else { message }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_or_a_repeat_fails() {
        let mut tally = Tally::default();
        assert_eq!(
            [0, 2, 0, 1].map(|number| tally.count(number).is_ok()),
            [true, false, false, true]
        );
    }
}
