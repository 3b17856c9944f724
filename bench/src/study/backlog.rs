//! A deep backlog: what it costs while it waits, and how fast it is worked off.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use niobus_client::{Client, Message, Subscribe};

use super::effort::Effort;
use crate::server::{Product, Server};
use crate::system::PATIENCE;
use crate::table::{self, figure};

const MESSAGES: u32 = 10_000_000;
const BODY_BYTES: usize = 128;
const TOPIC: &str = "backlog";

const MEASURES: [&str; 7] = [
    "Filling, per second",
    "Resident MiB once filled",
    "Restart after SIGKILL, ms",
    "Restart after a clean stop, ms",
    "Resident MiB after a restart",
    "Reading and acking, per second",
    "Peak MiB while reading",
];

pub(super) fn run(effort: &Effort) -> Result<String> {
    let count = u64::from(effort.count.unwrap_or(MESSAGES));
    let figures = effort.medians(|| round(count))?;
    let mut rows = vec![vec![format!("{count} messages of {BODY_BYTES} B"), "Median".into()]];
    let row = |(name, value): (&str, f64)| vec![name.into(), figure(value)];
    rows.extend(MEASURES.into_iter().zip(figures).map(row));
    Ok(table::render(&rows))
}

fn round(count: u64) -> Result<[f64; MEASURES.len()]> {
    let mut server = Server::start_on_disk(Product::Niobus, "data_dir = \"data\"\n")?;
    let filling = fill(&server, count)?;
    let filled_mib = server.resident_kib()? / 1024.0;
    // The kill comes first: after a clean stop there would be nothing left to recover.
    server.kill()?;
    let after_kill_ms = restart(&mut server, count)?;
    server.stop()?;
    let after_stop_ms = restart(&mut server, count)?;
    let restarted_mib = server.resident_kib()? / 1024.0;
    let reading = work_off(&server, count)?;
    let peak_mib = server.peak_resident_kib()? / 1024.0;
    Ok([filling, filled_mib, after_kill_ms, after_stop_ms, restarted_mib, reading, peak_mib])
}

fn durable() -> Subscribe {
    Subscribe::to(TOPIC).durable("study")
}

/// Returns messages per second.
fn fill(server: &Server, count: u64) -> Result<f64> {
    let client = Client::connect(server.address)?.with_timeout(PATIENCE);
    drop(client.subscribe(durable())?);
    let (start, mut message) = (Instant::now(), Message::new(TOPIC, [b'x'; BODY_BYTES]));
    for number in 0..count {
        message.body_mut()[..8].copy_from_slice(&number.to_le_bytes());
        client.publish(&message)?;
    }
    client.flush()?;
    let rate = count as f64 / start.elapsed().as_secs_f64();
    expect_backlog(&client, count)?;
    client.close()?;
    Ok(rate)
}

/// Returns the milliseconds from the start of the process until it reports the whole backlog.
fn restart(server: &mut Server, count: u64) -> Result<f64> {
    let start = Instant::now();
    server.start_again()?;
    let client = Client::connect(server.address)?.with_timeout(PATIENCE);
    expect_backlog(&client, count)?;
    let milliseconds = start.elapsed().as_secs_f64() * 1e3;
    client.close()?;
    Ok(milliseconds)
}

/// Returns messages per second, until the last ack is stored.
fn work_off(server: &Server, count: u64) -> Result<f64> {
    let client = Client::connect(server.address)?.with_timeout(PATIENCE);
    let start = Instant::now();
    let member = client.subscribe(durable())?;
    for number in 0..count {
        let message = member.recv_timeout(PATIENCE)?;
        let body = message.body();
        ensure!(
            body.len() == BODY_BYTES && body.starts_with(&number.to_le_bytes()),
            "another message came in place of number {number}"
        );
        message.ack()?;
    }
    client.flush()?;
    let rate = count as f64 / start.elapsed().as_secs_f64();
    expect_backlog(&client, 0)?;
    client.close()?;
    Ok(rate)
}

fn expect_backlog(client: &Client, count: u64) -> Result<()> {
    let backlog = client.admin().durables()?.first().context("the durable is gone")?.backlog;
    ensure!(backlog == count, "the backlog is {backlog}, not {count}");
    Ok(())
}
