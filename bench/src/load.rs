//! The default command: one run against one broker.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use niobus::Broker;
use niobus_client::Options;
use serde_json::json;

use crate::run::{Outcome, PATIENCE, Prepared};
use crate::system::Niobus;
use crate::table::{self, figure};
use crate::workload::Workload;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
const QUANTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A broker's address, or a URL such as niobus+tls://HOST?tls_ca=FILE&user=NAME, with the
    /// password in NIOBUS_PASSWORD [default: a broker inside this process]
    #[arg(long, value_name = "ADDR")]
    server: Option<String>,
    #[command(flatten)]
    workload: Workload,
    /// Print one JSON object rather than a table
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<String> {
    let (options, embedded) = match &args.server {
        Some(server) => (remote(server)?, None),
        None => {
            let builder = Broker::builder().listen("127.0.0.1:0");
            let broker = builder.message_max(args.workload.size.max(1 << 20)).start()?;
            (broker.local_addr().into(), Some(broker))
        }
    };
    let outcome = run_with_progress(&Niobus::new(options), &args.workload)?;
    embedded.map(Broker::shutdown).transpose()?;
    Ok(report(&outcome, args))
}

fn remote(server: &str) -> Result<Options> {
    let options: Options = server.parse()?;
    Ok(match std::env::var_os("NIOBUS_PASSWORD").filter(|text| !text.is_empty()) {
        Some(text) => options.password(text.to_str().context("NIOBUS_PASSWORD is not UTF-8")?),
        None => options,
    })
}

fn run_with_progress(system: &Niobus, workload: &Workload) -> Result<Outcome> {
    let mut prepared = Prepared::new(system, workload, PATIENCE)?;
    let style = ProgressStyle::with_template("{bar:30} {elapsed} {msg}")?;
    let bar = ProgressBar::new(workload.duration.as_millis() as u64).with_style(style);
    let (window, start) = (prepared.window.clone(), Instant::now());
    let (running, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let rate = window.delivered() as f64 / start.elapsed().as_secs_f64();
                bar.set_position(start.elapsed().as_millis() as u64);
                bar.set_message(format!("{} deliveries/s", figure(rate)));
            }
            bar.finish_and_clear();
        });
        let _running = running;
        prepared.run()
    })
}

fn report(outcome: &Outcome, args: &Args) -> String {
    let (rate, seconds) = (outcome.deliveries_per_second(), outcome.elapsed.as_secs_f64());
    let megabytes = rate * args.workload.size as f64 / 1e6;
    let latencies = QUANTILES.map(|(name, quantile)| (name, outcome.latency_us(quantile)));
    if args.json {
        let report = json!({
            "published": outcome.published,
            "delivered": outcome.delivered,
            "seconds": seconds,
            "deliveries_per_second": rate,
            "megabytes_per_second": megabytes,
            "latency_us": serde_json::Value::from_iter(latencies),
        });
        return format!("{report}\n");
    }
    let mut rows = vec![
        vec!["Measure".into(), "Result".into()],
        vec!["Published".into(), outcome.published.to_string()],
        vec!["Delivered, once and in order".into(), outcome.delivered.to_string()],
        vec!["Published per second".into(), figure(outcome.published as f64 / seconds)],
        vec!["Deliveries per second".into(), figure(rate)],
        vec!["MB of bodies per second".into(), figure(megabytes)],
    ];
    rows.extend(latencies.map(|(name, us)| vec![format!("Latency {name}, µs"), figure(us)]));
    table::render(&rows)
}
