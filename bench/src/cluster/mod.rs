//! `niobus-bench cluster`: three nodes of niobus beside three of JetStream, under load and as
//! their leaders die.

mod jetstream;
mod niobus;
mod nodes;
mod report;
pub(crate) mod scaling;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use niobus_codec::text::parse_duration;

use crate::server::Product;
use crate::table::figure;
use crate::threads::join;
use jetstream::JetStreamLink;
use niobus::NiobusLink;
use nodes::{Link, NODES, Nodes};
use report::Samples;

/// How often a follower is asked who leads, during the load.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many times to load a fresh cluster of each product; the median counts
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(0..=1000))]
    rounds: u32,
    /// How long each load publishes
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_duration)]
    duration: Duration,
    /// How many times to kill the leader
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(0..=1000))]
    kills: u32,
    /// How many times to kill JetStream's leader [default: as --kills]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(0..=1000))]
    peer_kills: Option<u32>,
    /// Print every sample as JSON rather than a table
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<String> {
    let mut ours = Samples::new(Product::Niobus)?;
    let mut peer = Samples::new(Product::Nats)
        .inspect_err(|error| eprintln!("leaving out JetStream: {error}"))
        .ok();
    for _ in 0..args.rounds {
        load::<NiobusLink>(args.duration, &mut ours).context("load on niobus")?;
        if let Some(peer) = &mut peer {
            load::<JetStreamLink>(args.duration, peer).context("load on JetStream")?;
        }
    }
    fail_over::<NiobusLink>(args.kills, &mut ours).context("failover of niobus")?;
    if let Some(peer) = &mut peer {
        let kills = args.peer_kills.unwrap_or(args.kills);
        fail_over::<JetStreamLink>(kills, peer).context("failover of JetStream")?;
    }
    let all: Vec<_> = [ours].into_iter().chain(peer).collect();
    Ok(if args.json { serde_json::to_string(&all)? + "\n" } else { report::table(&all) })
}

fn load<L: Link>(duration: Duration, samples: &mut Samples) -> Result<()> {
    let nodes = Nodes::<L>::start()?;
    let leader = nodes.await_health()?;
    let follower = nodes.connect((leader + 1) % NODES)?;
    let first = nodes.name(leader);
    let (rate, changes) = thread::scope(|scope| {
        let (running, ended) = mpsc::channel();
        let watcher = scope.spawn(move || leader_changes(first, watch(follower, ended)));
        let rate = L::load(nodes.address(leader), duration);
        drop(running);
        anyhow::Ok((rate?, join(watcher)?))
    })?;
    eprintln!("{}: {} per second, {changes} leader changes", samples.product, figure(rate));
    samples.confirmed_per_second.push(rate);
    samples.leader_changes.push(changes);
    Ok(())
}

/// Whom a node names as leader, until the channel closes. A node that is too busy to answer has
/// not thereby lost its leader.
fn watch(mut link: impl Link, ended: mpsc::Receiver<()>) -> impl Iterator<Item = Option<u16>> {
    let due = move || ended.recv_timeout(WATCH_INTERVAL) == Err(RecvTimeoutError::Timeout);
    std::iter::repeat_with(due).take_while(|due| *due).filter_map(move |_| match link.view() {
        Ok(view) => Some(view.leader),
        Err(error) => {
            eprintln!("a follower did not say who leads: {error}");
            None
        }
    })
}

/// How often a leader was lost, even if the same node then won again.
fn leader_changes(first: u16, seen: impl Iterator<Item = Option<u16>>) -> usize {
    let mut last = Some(first);
    seen.filter(|&now| std::mem::replace(&mut last, now).is_some_and(|last| now != Some(last)))
        .count()
}

fn fail_over<L: Link>(kills: u32, samples: &mut Samples) -> Result<()> {
    if kills == 0 {
        return Ok(());
    }
    let mut nodes = Nodes::<L>::start()?;
    for kill in 1..=kills as usize {
        let leader = nodes.await_health()?;
        let mut survivor = nodes.connect((leader + 1 + kill % (NODES - 1)) % NODES)?;
        survivor.publish().context("before a kill")?;
        let start = Instant::now();
        nodes.server(leader).kill()?;
        survivor.publish().context("after a kill")?;
        let ms = start.elapsed().as_secs_f64() * 1e3;
        eprintln!("{}: kill {kill} of {kills}, {} ms", samples.product, figure(ms));
        samples.failover_ms.push(ms);
        nodes.server(leader).start_again()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lost_leader_counts_once() {
        let changes = |seen: &[Option<u16>]| leader_changes(1, seen.iter().copied());
        assert_eq!(changes(&[Some(1), Some(1)]), 0);
        assert_eq!(changes(&[Some(2), Some(2)]), 1);
        assert_eq!(changes(&[None, None, Some(2)]), 1);
        assert_eq!(changes(&[None, Some(1), Some(3)]), 2);
    }
}
