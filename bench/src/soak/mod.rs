//! A long, mixed load on one broker process, whose memory and descriptors must stay flat.

mod residents;
mod usage;
mod visitors;

use std::sync::OnceLock;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use niobus_codec::text::parse_duration;

use crate::server::{Product, Server};
use residents::Residents;

/// Small, so that queues fill, sessions end and retention turns over many times in a run.
const SETTINGS: &str = r#"
data_dir = "data"
retention_size = "2MiB"
memory_max = "32MiB"
queue_max = "128KiB"
stall_limit = "100ms"
grace = "5s"
key_idle = "2s"
"#;
const VISITORS_AT_ONCE: usize = 4;
const SAMPLES: u32 = 400;
/// In a shorter run, the warm-up lasts beyond the first quarter.
const JUDGED_DURATION_MIN: Duration = Duration::from_secs(4 * 60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to run. Growth is judged only in a run of 4 minutes or more
    #[arg(long, value_name = "TIME", default_value = "20m", value_parser = parse_duration)]
    duration: Duration,
    /// Decides the sizes of messages, and what each client does
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

pub(crate) fn run(args: &Args) -> Result<String> {
    let mut server = Server::start_on_disk(Product::Niobus, SETTINGS)?;
    let (address, broker) = (server.address, server.id());
    let (residents, mut random) = (Residents::connect(address)?, Rng::with_seed(args.seed));
    // Set when time is up, or when any part has failed.
    let over = OnceLock::new();
    let (samples, counts, visits) = thread::scope(|scope| {
        let (over, residents, mut own) = (&over, &residents, random.fork());
        let steady = scope.spawn(move || ending(over, residents.run(&mut own, over)));
        let visit = |mut random: Rng| {
            scope.spawn(move || ending(over, visitors::run(address, &mut random, over)))
        };
        let visitors = [(); VISITORS_AT_ONCE].map(|()| visit(random.fork()));
        let samples = ending(over, watch(broker, args.duration, over));
        (samples, joined(steady), visitors.map(joined).into_iter().sum::<Result<u64>>())
    });
    let (samples, counts, visits) = (samples?, counts?, visits.context("a visitor failed")?);
    let cores = server.process_time()?.div_duration_f64(args.duration);
    residents.close()?;
    server.stop()?;

    let report = format!(
        "{counts}\n{visits} clients came and went. The broker used {cores:.2} of a core.\n\n{}\n",
        usage::table(&samples)
    );
    if args.duration < JUDGED_DURATION_MIN {
        return Ok(report + "The run is too short to judge growth.\n");
    }
    let risen = usage::risen(&samples);
    ensure!(risen.is_empty(), "over the tolerance: {}\n\n{report}", risen.join("; "));
    Ok(report + "Nothing rose by more than its tolerance.\n")
}

fn watch(broker: u32, duration: Duration, over: &OnceLock<()>) -> Result<Vec<usage::Sample>> {
    let (start, mut samples) = (Instant::now(), Vec::new());
    for step in (1..=SAMPLES).take_while(|_| over.get().is_none()) {
        thread::sleep((duration / SAMPLES * step).saturating_sub(start.elapsed()));
        samples.push(usage::sample(broker)?);
    }
    Ok(samples)
}

/// The first part to end stops the others.
fn ending<T>(over: &OnceLock<()>, result: T) -> T {
    over.get_or_init(|| ());
    result
}

fn joined<T>(thread: ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread of the load has panicked"))?
}
