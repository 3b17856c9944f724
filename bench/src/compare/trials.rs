//! The trials. Each run starts a fresh server.

use std::time::Duration;

use anyhow::Result;

use super::results::{Measure, Sample};
use crate::certificate::Certificate;
use crate::run::{Outcome, PATIENCE, Prepared};
use crate::server::{Product, Server};
use crate::system::{self, System};
use crate::workload::{Topics, Workload};

/// What may be on its way to all lanes together. It keeps every peer busy, and under the limit at
/// which it would cut off a slow consumer.
const WINDOW_BYTES: usize = 4 << 20;
const IDLE_SUBSCRIBERS: usize = 9000;

pub(super) struct Trial {
    pub(super) name: &'static str,
    pub(super) run: Box<dyn Fn(Product) -> Result<Vec<Sample>>>,
}

pub(super) fn all(duration: Duration) -> Vec<Trial> {
    let simple = || Workload::simple(duration);
    let spread = Workload { publishers: 100, subscribers: 100, topics: 10_000, ..simple() };
    let chatter = |publishers| Workload {
        publishers,
        one_at_a_time: true,
        in_flight: Some(publishers as u64),
        ..simple()
    };
    let topics = |topics, wildcard| Workload { topics, wildcard, ..simple() };
    vec![
        throughput("single", "1 to 1, 128 B", simple()),
        throughput("fan-out", "1 to 50, 128 B", Workload { subscribers: 50, ..simple() }),
        throughput("large", "1 to 1, 16 KiB", Workload { size: 16 << 10, ..simple() }),
        throughput("spread", "100 to 100 over 10,000 topics", spread),
        throughput("chatter", "1,000 connections, one message at a time", chatter(1000)),
        tls("tls-single", "TLS, 1 to 1, 128 B", simple()),
        tls("tls-large", "TLS, 1 to 1, 16 KiB", Workload { size: 16 << 10, ..simple() }),
        latency(Workload { in_flight: Some(1), ..simple() }),
        Trial { name: "idle", run: Box::new(move |product| idle(product, duration)) },
        growth("growth-connections", "100 to 1,000 connections", [100, 1000].map(chatter)),
        growth("growth-topics", "1,000 to 10,000 topics", [1000, 10_000].map(|n| topics(n, true))),
        growth(
            "growth-subscriptions",
            "1,000 to 10,000 subscriptions",
            [1000, 10_000].map(|count| topics(count, false)),
        ),
    ]
}

pub(super) fn sample(workload: &'static str, unit: &'static str, value: f64) -> Sample {
    Sample { measure: Measure { workload, unit, more_is_better: false, charted: false }, value }
}

impl Sample {
    pub(super) fn rate(workload: &'static str, unit: &'static str, value: f64) -> Sample {
        Sample { measure: Measure { workload, unit, more_is_better: true, charted: true }, value }
    }

    pub(super) fn uncharted(mut self) -> Sample {
        self.measure.charted = false;
        self
    }

    fn charted(mut self) -> Sample {
        self.measure.charted = true;
        self
    }
}

struct Measured {
    outcome: Outcome,
    cpu_ns_per_delivery: f64,
    peak_mib: f64,
}

fn measure(product: Product, workload: &Workload) -> Result<Measured> {
    let server = Server::start(product, "")?;
    measure_on(&server, &*server.system(), workload)
}

fn measure_on(server: &Server, system: &dyn System, workload: &Workload) -> Result<Measured> {
    let window = (WINDOW_BYTES / workload.size / workload.lanes()) as u64;
    let workload = Workload { in_flight: workload.in_flight.or(Some(window)), ..workload.clone() };
    let mut prepared = Prepared::new(system, &workload, PATIENCE)?;
    prepared.warm_up()?;
    let before = server.cpu_time()?;
    let outcome = prepared.run()?;
    let cpu = server.cpu_time()?.saturating_sub(before);
    Ok(Measured {
        cpu_ns_per_delivery: cpu.as_nanos() as f64 / outcome.delivered as f64,
        peak_mib: server.peak_resident_kib()? / 1024.0,
        outcome,
    })
}

fn throughput(name: &'static str, title: &'static str, workload: Workload) -> Trial {
    let run = move |product| {
        let measured = measure(product, &workload)?;
        let cpu = sample(title, "broker CPU ns per delivery", measured.cpu_ns_per_delivery);
        Ok(vec![
            Sample::rate(title, "deliveries per second", measured.outcome.deliveries_per_second()),
            if name == "single" { cpu.charted() } else { cpu },
            sample(title, "broker peak MiB", measured.peak_mib),
        ])
    };
    Trial { name, run: Box::new(run) }
}

fn tls(name: &'static str, title: &'static str, workload: Workload) -> Trial {
    let run = move |product| {
        let certificate = Certificate::for_loopback()?;
        let Some((server, system)) = Server::start_with_tls(product, &certificate)? else {
            return Ok(Vec::new());
        };
        let measured = measure_on(&server, &*system, &workload)?;
        let rate = measured.outcome.deliveries_per_second();
        Ok(vec![
            Sample::rate(title, "deliveries per second", rate).uncharted(),
            sample(title, "broker CPU ns per delivery", measured.cpu_ns_per_delivery),
        ])
    };
    Trial { name, run: Box::new(run) }
}

fn latency(workload: Workload) -> Trial {
    let run = move |product| {
        let outcome = measure(product, &workload)?.outcome;
        Ok(vec![
            sample("One at a time", "p50 µs", outcome.latency_us(0.5)).charted(),
            sample("One at a time", "p99 µs", outcome.latency_us(0.99)),
        ])
    };
    Trial { name: "latency", run: Box::new(run) }
}

/// How much more a delivery costs the broker with ten times as much of something.
fn growth(name: &'static str, title: &'static str, [small, large]: [Workload; 2]) -> Trial {
    let run = move |product| {
        let before = measure(product, &small)?.cpu_ns_per_delivery;
        let after = measure(product, &large)?.cpu_ns_per_delivery;
        Ok(vec![sample(title, "factor on CPU per delivery", after / before)])
    };
    Trial { name, run: Box::new(run) }
}

fn idle(product: Product, duration: Duration) -> Result<Vec<Sample>> {
    let server = Server::start(product, "")?;
    // Lets start-up finish first.
    std::thread::sleep(duration / 4);
    let cpu_before = server.cpu_time()?;
    std::thread::sleep(duration / 2);
    let idle_cpu = server.cpu_time()?.saturating_sub(cpu_before).div_duration_f64(duration / 2);

    let count = IDLE_SUBSCRIBERS;
    let topics =
        Topics::new(&Workload { subscribers: count, topics: count, ..Workload::simple(duration) });
    let before = server.resident_kib()?;
    let _connected = match product {
        Product::Niobus => {
            (system::idle_subscribers(server.address, &topics.patterns)?, Vec::new())
        }
        _ => (Vec::new(), server.system().subscribe(&topics.patterns)?),
    };
    // Lets a peer trim the buffers of its last connections.
    std::thread::sleep(duration.min(Duration::from_secs(3)));
    let each = (server.resident_kib()? - before) / count as f64;
    Ok(vec![
        sample("9,000 idle subscribers", "KiB each", each).charted(),
        sample("No clients", "CPU µs per second", idle_cpu * 1e6),
    ])
}
