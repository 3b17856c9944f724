//! Publishes that are confirmed as stored.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use niobus_client::{Client, Message};

use super::results::Sample;
use super::trials::Trial;
use crate::server::{Product, Server};
use crate::system::{self, JetStream, RedisStream, Stream};

const BODY_BYTES: usize = 128;

/// A peer gets the best of these. Redis reads only so much from one connection between two syncs.
const PEER_CONNECTIONS: [usize; 2] = [1, 4];

const NIOBUS: &str = "data_dir = \"data\"\n";
const REDIS: &str = "appendonly yes\nappendfsync always\nauto-aof-rewrite-percentage 0\n";
const JETSTREAM_SYNCED: &str = "jetstream { store_dir: data, sync_interval: always }\n";
const JETSTREAM_DEFAULT: &str = "jetstream { store_dir: data }\n";

pub(super) fn all(duration: Duration) -> Vec<Trial> {
    vec![
        trial("stored-1", "Stored, 1 in flight", Load { in_flight: 1, duration }),
        trial("stored-256", "Stored, 256 in flight", Load { in_flight: 256, duration }),
    ]
}

fn trial(name: &'static str, title: &'static str, load: Load) -> Trial {
    let synced = move |rate| Sample::rate(title, "confirmed per second, all syncing", rate);
    let beside_default =
        move |rate| Sample::rate(title, "the same, JetStream not syncing", rate).uncharted();
    let run = move |product| {
        Ok(match product {
            Product::Niobus => {
                load.niobus().map(|rate| vec![synced(rate), beside_default(rate)])?
            }
            Product::Nats => vec![
                synced(load.peer::<JetStream>(product, JETSTREAM_SYNCED)?),
                beside_default(load.peer::<JetStream>(product, JETSTREAM_DEFAULT)?),
            ],
            Product::Redis => vec![synced(load.peer::<RedisStream>(product, REDIS)?)],
            Product::Mosquitto => Vec::new(),
        })
    };
    Trial { name, run: Box::new(run) }
}

#[derive(Clone, Copy)]
struct Load {
    in_flight: usize,
    duration: Duration,
}

impl Load {
    fn peer<S: Stream>(self, product: Product, configuration: &str) -> Result<f64> {
        let mut best = 0.0;
        for connections in PEER_CONNECTIONS.into_iter().filter(|count| *count <= self.in_flight) {
            let server = Server::start_on_disk(product, configuration)?;
            let rate = self.warmed(|time| {
                system::append::<S>(server.address, connections, self.in_flight, BODY_BYTES, time)
            })?;
            best = rate.max(best);
        }
        Ok(best)
    }

    fn niobus(self) -> Result<f64> {
        let server = Server::start_on_disk(Product::Niobus, NIOBUS)?;
        let client = Client::connect(server.address)?;
        self.warmed(|time| publish(&client, self.in_flight, time))
    }

    fn warmed(self, run: impl Fn(Duration) -> Result<f64>) -> Result<f64> {
        run(self.duration / 10)?;
        run(self.duration)
    }
}

/// Returns receipts per second.
fn publish(client: &Client, in_flight: usize, duration: Duration) -> Result<f64> {
    let message = Message::new("s", [b'x'; BODY_BYTES]).persistent();
    let (mut pending, mut confirmed, mut last) = (VecDeque::new(), 0u64, None);
    let start = Instant::now();
    loop {
        let sending = start.elapsed() < duration;
        let receipt = if sending && in_flight == 1 {
            client.publish_confirmed(&message)?
        } else {
            while sending && pending.len() < in_flight {
                pending.push_back(client.publish_tracked(&message)?);
            }
            let Some(oldest) = pending.pop_front() else { break };
            oldest.wait()?
        };
        ensure!(
            receipt.is_stored() && !receipt.is_duplicate() && receipt.position() > last,
            "a message was not stored after the one before it: {receipt:?}"
        );
        (confirmed, last) = (confirmed + 1, receipt.position());
    }
    Ok(confirmed as f64 / start.elapsed().as_secs_f64())
}
