//! Publishes that are confirmed as stored.

use std::time::Duration;

use anyhow::Result;
use niobus_client::Client;

use super::results::Sample;
use super::trials::Trial;
use crate::server::{Product, Server};
use crate::stored::{BODY_BYTES, PEER_CONNECTIONS, Resends, publish, warmed};
use crate::system::{self, JetStream, RedisStream, Stream};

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
            let rate = warmed(self.duration, |time| {
                system::append::<S>(server.address, connections, self.in_flight, BODY_BYTES, time)
            })?;
            best = rate.max(best);
        }
        Ok(best)
    }

    fn niobus(self) -> Result<f64> {
        let server = Server::start_on_disk(Product::Niobus, NIOBUS)?;
        let client = Client::connect(server.address)?;
        warmed(self.duration, |time| publish(&client, self.in_flight, time, Resends::Never))
    }
}
