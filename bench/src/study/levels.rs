//! Latency levels and the predicted choice of member, each on and off, under overload.
//!
//! Every run has two loads at once. Bulk streams and an urgent one share a link that cannot carry
//! them. Requests go to a group with one slow worker, and the answers come back on a topic of their
//! own, so that each is timed as it arrives. Times count from when a message was due to be sent.

mod link;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use niobus_client::{Choice, Client, Error, Message, Subscribe, Subscription};

use self::link::SlowLink;
use super::effort::Effort;
use crate::server::{Product, Server};
use crate::system::PATIENCE;
use crate::table::{self, figure};
use crate::threads::join;

const BULK_STREAMS: u32 = 4;
const BULK_BYTES: u32 = 8 * 1024;
/// Together the streams offer twice what the link carries.
const BULK_PER_SECOND: u32 = 2 * link::BYTES_PER_SECOND / BULK_STREAMS / BULK_BYTES;
const SMALL_BYTES: u32 = 64;
const URGENT_PER_SECOND: u32 = 500;
const WORK_TIMES_MS: [u64; 4] = [1, 1, 1, 10];
/// A quarter of this is too much for the slow worker. The four together manage about 3,000.
const REQUESTS_PER_SECOND: u32 = 1000;
/// Bulk traffic starts this much earlier, so that the link is full when timing begins.
const LEAD_TIME: Duration = Duration::from_millis(200);

const FIGURES: [&str; 5] =
    ["Urgent p50, ms", "Urgent p99, ms", "Bulk, MB/s", "Response mean, ms", "Response p99, ms"];

pub(super) fn run(effort: &Effort) -> Result<String> {
    let variants = [
        ("Neither", false, Choice::RoundRobin),
        ("Levels", true, Choice::RoundRobin),
        ("Prediction", false, Choice::default()),
        ("Both", true, Choice::default()),
    ];
    // Each round runs all four, so that a drift of the machine touches them alike.
    let medians = effort.medians(|| {
        let mut round = [0.0; 4 * FIGURES.len()];
        for ((name, levels, choice), figures) in
            variants.iter().zip(round.chunks_mut(FIGURES.len()))
        {
            figures.copy_from_slice(&measure(*levels, *choice, effort.duration).context(*name)?);
        }
        Ok(round)
    })?;
    let mut rows = vec![["Under overload"].into_iter().chain(FIGURES).map(String::from).collect()];
    for ((name, ..), figures) in variants.iter().zip(medians.chunks(FIGURES.len())) {
        let cell = |(&value, neither)| format!("{} ({:.3})", figure(value), value / neither);
        let cells = figures.iter().zip(medians).map(cell);
        rows.push([name.to_string()].into_iter().chain(cells).collect());
    }
    Ok(format!("{}\nIn brackets: the ratio to neither. Nothing was lost.\n", table::render(&rows)))
}

/// One run on a new broker, which gives the [`FIGURES`].
fn measure(levels: bool, choice: Choice, duration: Duration) -> Result<[f64; FIGURES.len()]> {
    let server = Server::start(Product::Niobus, "")?;
    let connect = || Client::connect(server.address);
    let link = SlowLink::connect(server.address)?;
    let behind_link = |topic: &str, level| {
        let to = Subscribe::to(topic);
        link.client.subscribe(if levels { to.latency_level(level) } else { to })
    };

    let lane = |topic: String, level| Ok((connect()?, behind_link(&topic, level)?, topic));
    let bulk = (0..BULK_STREAMS).map(|index| lane(format!("bulk.{index}"), 8));
    let bulk = bulk.collect::<Result<Vec<_>>>()?;
    let (alarm, urgent, _) = lane("urgent".into(), 1)?;
    let worker = |time_ms| {
        let client = connect()?;
        let requests = client.subscribe(Subscribe::to("work").group("study").choice(choice))?;
        Ok((client, requests, Duration::from_millis(time_ms)))
    };
    let workers = WORK_TIMES_MS.into_iter().map(worker).collect::<Result<Vec<_>>>()?;
    let asker = connect()?;
    let answers = asker.subscribe("answers")?;

    let now = Instant::now();
    let timed = now + LEAD_TIME..now + LEAD_TIME + duration;
    let bulk_plan = Plan::new(now, LEAD_TIME + duration, BULK_PER_SECOND, BULK_BYTES);
    let urgent_plan = Plan::new(timed.start, duration, URGENT_PER_SECOND, SMALL_BYTES);
    let request_plan = Plan::new(timed.start, duration, REQUESTS_PER_SECOND, SMALL_BYTES);
    let answered = AtomicBool::new(false);
    let figures = thread::scope(|scope| {
        let mut tasks = vec![
            scope.spawn(|| urgent_plan.send(&alarm, "urgent")),
            scope.spawn(|| request_plan.send(&asker, "work")),
        ];
        for (client, requests, time) in &workers {
            tasks.push(scope.spawn(|| work(client, requests, *time, &answered)));
        }
        let mut bulk_arrivals = Vec::new();
        for (client, subscription, topic) in &bulk {
            tasks.push(scope.spawn(|| bulk_plan.send(client, topic)));
            bulk_arrivals.push(scope.spawn(|| bulk_plan.receive(subscription)));
        }
        let urgent = scope.spawn(|| urgent_plan.receive(&urgent));
        let responses = request_plan.receive(&answers);
        answered.store(true, SeqCst);

        tasks.into_iter().try_for_each(|task| join(task)?)?;
        let responses = request_plan.delays_ms(&responses.context("requests")?);
        let urgent = urgent_plan.delays_ms(&join(urgent)?.context("urgent messages")?);
        let mut carried = 0;
        for arrivals in bulk_arrivals {
            let arrivals = join(arrivals)?.context("bulk messages")?;
            carried += arrivals.iter().filter(|&at| timed.contains(at)).count();
        }
        anyhow::Ok([
            percentile(&urgent, 50),
            percentile(&urgent, 99),
            carried as f64 * f64::from(BULK_BYTES) / duration.as_secs_f64() / 1e6,
            responses.iter().sum::<f64>() / responses.len() as f64,
            percentile(&responses, 99),
        ])
    })?;
    link.close()?;
    Ok(figures)
}

/// Numbered messages at a fixed rate.
struct Plan {
    start: Instant,
    interval: Duration,
    count: u32,
    body_bytes: u32,
}

impl Plan {
    fn new(start: Instant, duration: Duration, per_second: u32, body_bytes: u32) -> Plan {
        let count = ((duration.as_secs_f64() * f64::from(per_second)) as u32).max(1);
        Plan { start, interval: Duration::from_secs(1) / per_second, count, body_bytes }
    }

    fn due(&self, number: u32) -> Instant {
        self.start + self.interval * number
    }

    fn send(&self, client: &Client, topic: &str) -> Result<()> {
        let mut message = Message::new(topic, vec![0; self.body_bytes as usize]);
        for number in 0..self.count {
            thread::sleep(self.due(number).saturating_duration_since(Instant::now()));
            message.body_mut()[..4].copy_from_slice(&number.to_le_bytes());
            client.publish(&message)?;
        }
        Ok(client.flush()?)
    }

    /// When each message came, by its number. Fails unless each comes once.
    fn receive(&self, subscription: &Subscription) -> Result<Vec<Instant>> {
        let mut arrivals = vec![None; self.count as usize];
        for missing in (1..=self.count).rev() {
            let message = subscription
                .recv_timeout(PATIENCE)
                .with_context(|| format!("{missing} of {} are missing", self.count))?;
            let number = message.body().first_chunk().map(|bytes| u32::from_le_bytes(*bytes));
            let arrival = number.and_then(|number| arrivals.get_mut(number as usize));
            let arrival = arrival.context("a message is not of this run")?;
            ensure!(arrival.replace(Instant::now()).is_none(), "a message came twice");
        }
        Ok(arrivals.into_iter().flatten().collect())
    }

    /// Shortest first.
    fn delays_ms(&self, arrivals: &[Instant]) -> Vec<f64> {
        let delay = |(number, &at): (u32, &Instant)| (at - self.due(number)).as_secs_f64() * 1e3;
        let mut delays: Vec<_> = (0..).zip(arrivals).map(delay).collect();
        delays.sort_by(f64::total_cmp);
        delays
    }
}

fn work(client: &Client, requests: &Subscription, time: Duration, stop: &AtomicBool) -> Result<()> {
    const LOOK: Duration = Duration::from_millis(50);
    while !stop.load(SeqCst) {
        let request = match requests.recv_timeout(LOOK) {
            Err(Error::Timeout { .. }) => continue,
            request => request?,
        };
        thread::sleep(time);
        client.publish(Message::new("answers", request.body()))?;
    }
    Ok(())
}

fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}
