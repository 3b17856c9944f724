//! `niobus-bench shards`: a cluster that grows from three nodes to five and shrinks again, under a
//! steady load.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use niobus_client::{Admin, Client, Message, NodeInfo, NodeRole, ReplicaState};
use niobus_codec::text::{parse_duration, parse_size};

use super::niobus::{configuration, is_settled};
use super::nodes::{RECOVERY_TIME_MAX, eventually, free_ports};
use crate::server::{Product, Server};
use crate::stored::BODY_BYTES;
use crate::table::{figure, render};
use crate::threads::join;

/// First tokens. Each batch has a message for every one, and so waits for every shard.
const TOKENS: usize = 256;
const BATCH_INTERVAL: Duration = Duration::from_millis(50);
const BULK_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How much to store before the first node is added
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    data: u64,
    /// How long to measure each node's processor time, idle and under load
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
}

/// A publisher, which notes the longest that a batch has waited for its receipts.
#[derive(Default)]
struct Load {
    paused: AtomicBool,
    stopped: AtomicBool,
    longest_us: AtomicU64,
}

struct Trial<'a> {
    names: [u16; 5],
    servers: Vec<Server>,
    admin: Admin,
    load: &'a Load,
    duration: Duration,
    nodes: Vec<Vec<String>>,
    phases: Vec<Vec<String>>,
}

pub(crate) fn run(args: &Args) -> Result<String> {
    let (names, load) = (free_ports::<5>()?, Load::default());
    let start =
        |name: &u16| Server::start_on_disk(Product::Niobus, &configuration(*name, names[0]));
    let servers = names[..3].iter().map(start).collect::<Result<Vec<_>>>()?;
    let client = Client::connect(servers[1].address)?.with_timeout(RECOVERY_TIME_MAX);
    let (admin, duration) = (client.admin(), args.duration);
    let nodes = vec![row("Node|Replicas|Leaders|Share of bytes|CPU under load|CPU idle")];
    let phases = vec![row("Phase|Took, s|Longest wait, ms")];
    let mut trial = Trial { names, servers, admin, load: &load, duration, nodes, phases };
    trial.settle()?;
    for number in 0..args.data as usize / BULK_BYTES {
        client.publish(
            Message::new(format!("t{}.bulk", number % TOKENS), vec![7; BULK_BYTES]).persistent(),
        )?;
    }
    client.flush()?;
    thread::scope(|scope| {
        let publisher = scope.spawn(|| load.publish(&client));
        let outcome = trial.grow_and_shrink(start);
        load.stopped.store(true, Relaxed);
        join(publisher)?.and(outcome)
    })?;
    Ok(format!("{}\n{}", render(&trial.phases), render(&trial.nodes)))
}

impl Trial<'_> {
    fn grow_and_shrink(&mut self, start: impl Fn(&u16) -> Result<Server>) -> Result<()> {
        self.phase("3 nodes, steady", Trial::measure_nodes)?;
        for name in [self.names[3], self.names[4]] {
            self.servers.push(start(&name)?);
            self.phase(&format!("Growing to {}", self.servers.len()), |trial| {
                trial.settle().map(drop)
            })?;
        }
        self.phase("5 nodes, steady", Trial::measure_nodes)?;
        // The first is the founder, which also manages the cluster.
        for (index, name) in [(0, self.names[0]), (3, self.names[4])] {
            let _running = self.servers.remove(index);
            self.phase(&format!("Shrinking to {}", self.servers.len()), |trial| {
                trial.admin.remove_node(&format!("127.0.0.1:{name}"))?;
                trial.settle().map(drop)
            })?;
        }
        Ok(())
    }

    fn phase(&mut self, name: &str, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let start = Instant::now();
        self.load.longest_us.store(0, Relaxed);
        work(self)?;
        let took = start.elapsed();
        // The batch that is under way counts too.
        thread::sleep(self.duration / 5);
        let longest_ms = self.load.longest_us.load(Relaxed) as f64 / 1e3;
        self.phases.push(vec![name.into(), figure(took.as_secs_f64()), figure(longest_ms)]);
        Ok(())
    }

    fn measure_nodes(&mut self) -> Result<()> {
        let loaded = self.core_shares()?;
        self.load.paused.store(true, Relaxed);
        thread::sleep(self.duration / 2);
        let (idle, nodes) = (self.core_shares()?, self.settle()?);
        self.load.paused.store(false, Relaxed);
        let bytes =
            |node: &NodeInfo| node.replicas.iter().map(|replica| replica.bytes).sum::<u64>() as f64;
        let percent = |share: f64| format!("{:.1}%", 100.0 * share);
        for (index, server) in self.servers.iter().enumerate() {
            let node = nodes.iter().find(|node| node.client_address == server.address.to_string());
            let node = node.ok_or_else(|| anyhow!("a node is not listed"))?;
            let placed =
                node.replicas.iter().filter(|replica| replica.state == ReplicaState::Placed);
            self.nodes.push(vec![
                format!("{} of {}", index + 1, nodes.len()),
                placed.clone().count().to_string(),
                placed.filter(|replica| replica.role == NodeRole::Leader).count().to_string(),
                percent(bytes(node) / nodes.iter().map(bytes).sum::<f64>()),
                percent(loaded[index]),
                percent(idle[index]),
            ]);
        }
        Ok(())
    }

    /// How much of one core each node takes.
    fn core_shares(&self) -> Result<Vec<f64>> {
        let times = || self.servers.iter().map(Server::process_time).collect::<Result<Vec<_>>>();
        let (start, before) = (Instant::now(), times()?);
        thread::sleep(self.duration);
        let used = times()?.into_iter().zip(before).map(|(after, before)| after - before);
        Ok(used.map(|used| used.div_duration_f64(start.elapsed())).collect())
    }

    fn settle(&self) -> Result<Vec<NodeInfo>> {
        eventually(|| {
            let nodes = self.admin.cluster()?;
            ensure!(
                nodes.len() == self.servers.len() && is_settled(&nodes),
                "shards are still moving"
            );
            Ok(nodes)
        })
    }
}

impl Load {
    fn publish(&self, client: &Client) -> Result<()> {
        let message =
            |token| Message::new(format!("t{token}.load"), [b'x'; BODY_BYTES]).persistent();
        let batch: Vec<_> = (0..TOKENS).map(message).collect();
        while !self.stopped.load(Relaxed) {
            let start = Instant::now();
            if !self.paused.load(Relaxed) {
                batch.iter().try_for_each(|message| client.publish(message))?;
                client.flush()?;
                self.longest_us.fetch_max(start.elapsed().as_micros() as u64, Relaxed);
            }
            thread::sleep(BATCH_INTERVAL.saturating_sub(start.elapsed()));
        }
        Ok(())
    }
}

fn row(cells: &str) -> Vec<String> {
    cells.split('|').map(String::from).collect()
}
