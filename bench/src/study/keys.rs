//! Open keys: their memory, and the rate at which a group dispatches by them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use niobus_client::{Client, Error, Message, Subscribe, Subscription};

use super::effort::Effort;
use crate::server::{Product, Server};
use crate::system::PATIENCE;
use crate::table::{self, figure};
use crate::threads::join;

const KEYS: u32 = 1_000_000;
const BUSY_KEYS: u32 = 1000;
const BURST: u64 = 256;

pub(super) fn run(effort: &Effort) -> Result<String> {
    let keys = effort.count.unwrap_or(KEYS);
    let server = Server::start(
        Product::Niobus,
        &format!("key_idle = \"1h\"\nkeys_max = {}\n", 2 * u64::from(keys)),
    )?;
    let publisher = Client::connect(server.address)?;
    let plain = Client::connect(server.address)?.subscribe("plain")?;
    let member =
        Client::connect(server.address)?.subscribe(Subscribe::to("group").group("study"))?;
    let timed = |subscription, topic, keys: u32| {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
        let more = |sent: u64| !sent.is_multiple_of(BURST) || start.elapsed() < effort.duration;
        stream(&publisher, subscription, topic, |sent| {
            more(sent).then(|| (keys > 0).then(|| random.u32(..keys)))
        })
    };

    // Buffers grow to their working size first, so that they do not count as routes.
    timed(&member, "group", 0)?;
    let before = server.resident_kib()?;
    stream(&publisher, &member, "group", |sent| (sent < keys.into()).then_some(Some(sent as u32)))?;
    let bytes_each = (server.resident_kib()? - before) * 1024.0 / f64::from(keys);
    let open = publisher.admin().groups()?.first().map_or(0, |group| group.open_keys);
    ensure!(open == u64::from(keys), "{open} keys are open");

    let rates = effort.medians(|| {
        Ok([
            timed(&plain, "plain", 0)?,
            timed(&member, "group", 0)?,
            timed(&member, "group", BUSY_KEYS.min(keys))?,
            timed(&member, "group", keys)?,
        ])
    })?;
    let names = [
        "Plain subscription",
        "Group, no keys",
        "Group, 1,000 busy keys",
        "Group, all keys at random",
    ];
    let mut rows =
        vec![vec![format!("With {keys} keys open"), "Per second".into(), "Of plain".into()]];
    let row = |(name, rate): (&str, f64)| {
        vec![name.into(), figure(rate), format!("{:.2}", rate / rates[0])]
    };
    rows.extend(names.into_iter().zip(rates).map(row));
    Ok(format!("{}\n{bytes_each:.0} bytes for each open key\n", table::render(&rows)))
}

/// Publishes for as long as `next` gives a key, or no key, and returns deliveries per second.
fn stream(
    publisher: &Client,
    subscription: &Subscription,
    topic: &str,
    mut next: impl FnMut(u64) -> Option<Option<u32>>,
) -> Result<f64> {
    let (start, total) = (Instant::now(), AtomicU64::new(u64::MAX));
    thread::scope(|scope| {
        let receiving = scope.spawn(|| receive(subscription, &total));
        let (mut message, mut sent) = (Message::new(topic, [0; 128]), 0);
        let mut outcome = Ok(());
        while let Some(key) = next(sent).filter(|_| outcome.is_ok()) {
            if let Some(key) = key {
                let digits: [u8; 8] =
                    std::array::from_fn(|place| b'a' + (key >> (4 * place) & 15) as u8);
                message.set_key(std::str::from_utf8(&digits).unwrap_or_default());
            }
            message.body_mut()[..8].copy_from_slice(&sent.to_le_bytes());
            outcome = publisher.publish(&message);
            sent += 1;
        }
        total.store(sent, SeqCst);
        outcome?;
        let end = join(receiving)??;
        Ok(sent as f64 / (end - start).as_secs_f64())
    })
}

/// Returns when the last message came.
fn receive(subscription: &Subscription, total: &AtomicU64) -> Result<Instant> {
    const LOOK: Duration = Duration::from_millis(50);
    let (mut received, mut quiet) = (0u64, Duration::ZERO);
    while received < total.load(SeqCst) {
        match subscription.recv_timeout(LOOK) {
            Err(Error::Timeout { .. }) if quiet < PATIENCE => quiet += LOOK,
            message => {
                ensure!(
                    message?.body().starts_with(&received.to_le_bytes()),
                    "a message is missing"
                );
                (received, quiet) = (received + 1, Duration::ZERO);
            }
        }
    }
    Ok(Instant::now() - quiet)
}
