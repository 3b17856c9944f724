//! Many distinct filters on one topic: indexed beside scanned, and what other topics notice.

mod population;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use niobus_client::{Advertise, Client, Message, Subscribe, Subscription};

use self::population::{Event, Filter};
use super::effort::Effort;
use crate::server::{Product, Server};
use crate::system::PATIENCE;
use crate::table::{self, figure};
use crate::threads::join;

const SIZES: [u32; 3] = [20_000, 200_000, 1_000_000];
/// The size at which other topics are watched.
const MAIN_SIZE: u32 = 200_000;
const SCAN_FILTERS_MAX: u32 = 200_000;
/// A scan is so slow that a buffer full of events would take hours.
const SCAN_EVENTS_AHEAD_MAX: u32 = 8;
const SUBSCRIBE_TIME_MAX: Duration = Duration::from_secs(120);
const STEADY_INTERVAL: Duration = Duration::from_millis(1);
const FILTERED: &str = "filtered";
const OTHER: &str = "other";

pub(super) fn run(effort: &Effort) -> Result<String> {
    let sizes = effort.count.map_or(SIZES.to_vec(), |count| vec![count]);
    let heads = ["Filters", "Events/s", "Matches each", "Subscribing, s", "Bytes each", "Of scan"];
    let mut rows = vec![heads.map(String::from).to_vec()];
    for size in sizes {
        let measure = |lookup| effort.medians(|| filtered(size, lookup, effort.duration));
        let indexed = measure(Lookup::Index)?;
        let scanned = (size <= SCAN_FILTERS_MAX).then(|| measure(Lookup::Scan)).transpose()?;
        let row = |name, [rate, matches, seconds, bytes]: [f64; 4]| {
            vec![
                format!("{size} {name}"),
                figure(rate),
                format!("{matches:.1}"),
                format!("{seconds:.2}"),
                format!("{bytes:.0}"),
                scanned.map_or("-".into(), |scanned| figure(rate / scanned[0])),
            ]
        };
        rows.push(row("indexed", indexed));
        rows.extend(scanned.map(|scanned| row("scanned", scanned)));
    }

    let size = effort.count.unwrap_or(MAIN_SIZE);
    let figures = effort.medians(|| bystanders(size, effort.duration))?;
    let names = [
        "Unfiltered events/s",
        "Longest pause while subscribing, ms",
        "Longest pause while unsubscribing, ms",
    ];
    let heads = ["On another topic".into(), format!("With {size}"), "Without".into()];
    let mut others = vec![heads.to_vec()];
    let row = |(name, pair): (&str, &[f64])| vec![name.into(), figure(pair[0]), figure(pair[1])];
    others.extend(names.into_iter().zip(figures.chunks(2)).map(row));
    Ok(format!("{}\n{}", table::render(&rows), table::render(&others)))
}

#[derive(Clone, Copy, PartialEq)]
enum Lookup {
    Index,
    Scan,
}

/// Events per second, matches per event, seconds to subscribe, and bytes per subscription.
fn filtered(size: u32, lookup: Lookup, duration: Duration) -> Result<[f64; 4]> {
    let server = Server::start(Product::Niobus, "")?;
    let publisher = Client::connect(server.address)?;
    let subscriber = Client::connect(server.address)?.with_timeout(SUBSCRIBE_TIME_MAX);
    let requests = requests(size, lookup);
    let (before, start) = (server.resident_kib()?, Instant::now());
    let subscription = subscriber.subscribe_all(requests)?;
    let seconds = start.elapsed().as_secs_f64();
    let bytes = (server.resident_kib()? - before) * 1024.0 / f64::from(size);

    let mut stream = stream(&publisher, &subscription, FILTERED, size, lookup, duration)?;
    let expected = (0..stream.events)
        .flat_map(|number| Event::new(number, size).matches(size).map(move |at| (number, at)));
    stream.deliveries.sort_unstable();
    ensure!(
        expected.eq(stream.deliveries.iter().copied()),
        "with {size} filters, the deliveries differ from the computed matches"
    );
    let matches = stream.deliveries.len() as f64 / f64::from(stream.events);
    Ok([stream.rate, matches, seconds, bytes])
}

/// With the filters and without: a plain subscription's rate, then the two longest pauses.
fn bystanders(size: u32, duration: Duration) -> Result<[f64; 6]> {
    let server = Server::start(Product::Niobus, "")?;
    let publisher = Client::connect(server.address)?;
    let subscriber = Client::connect(server.address)?.with_timeout(SUBSCRIBE_TIME_MAX);
    let plain = Client::connect(server.address)?.subscribe(OTHER)?;
    let rate = |duration| -> Result<f64> {
        let stream = stream(&publisher, &plain, OTHER, size, Lookup::Index, duration)?;
        let expected = (0..stream.events).map(|number| (number, 0));
        ensure!(expected.eq(stream.deliveries), "an unfiltered message is missing");
        Ok(stream.rate)
    };
    // A longer watch finds a longer pause, so the quiet one lasts as long as the busy one.
    let quiet = |time| {
        let wait = || {
            thread::sleep(time);
            Ok(())
        };
        longest_pause(&publisher, &plain, wait).map(|(pause, ..)| pause)
    };

    // Buffers grow to their working size first.
    rate(duration / 4)?;
    let rate_without = rate(duration)?;
    let requests = requests(size, Lookup::Index);
    let (adding, adding_time, subscription) =
        longest_pause(&publisher, &plain, || Ok(subscriber.subscribe_all(requests)?))?;
    let rate_with = rate(duration)?;
    // The broker removes filters bit by bit, and tells an advertiser when the last has gone.
    let interest = subscriber.advertise(Advertise::topic(FILTERED))?;
    interest.wait_for_subscribers(PATIENCE)?;
    let (removing, removing_time, ()) = longest_pause(&publisher, &plain, || {
        let start = Instant::now();
        subscription.unsubscribe();
        while interest.has_subscribers() {
            ensure!(start.elapsed() < SUBSCRIBE_TIME_MAX, "the broker keeps the subscriptions");
            thread::sleep(STEADY_INTERVAL);
        }
        Ok(())
    })?;
    Ok([rate_with, rate_without, adding, quiet(adding_time)?, removing, quiet(removing_time)?])
}

/// The most milliseconds from publishing to delivery during `work`, and its time and result.
fn longest_pause<T>(
    publisher: &Client,
    plain: &Subscription,
    work: impl FnOnce() -> Result<T>,
) -> Result<(f64, Duration, T)> {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let steady = scope.spawn(|| -> Result<Duration> {
            let mut longest = Duration::ZERO;
            loop {
                let start = Instant::now();
                publisher.publish(Message::new(OTHER, []))?;
                plain.recv_timeout(PATIENCE)?;
                longest = longest.max(start.elapsed());
                if done.load(SeqCst) {
                    return Ok(longest);
                }
                thread::sleep(STEADY_INTERVAL);
            }
        });
        let start = Instant::now();
        let outcome = work();
        let time = start.elapsed();
        done.store(true, SeqCst);
        let longest = join(steady)??;
        Ok((longest.as_secs_f64() * 1000.0, time, outcome?))
    })
}

struct Stream {
    events: u32,
    rate: f64,
    /// The event's number and the subscription's index.
    deliveries: Vec<(u32, u32)>,
}

/// Publishes events for `duration`, and times them until the last has been delivered.
fn stream(
    publisher: &Client,
    subscription: &Subscription,
    topic: &str,
    size: u32,
    lookup: Lookup,
    duration: Duration,
) -> Result<Stream> {
    let start = Instant::now();
    thread::scope(|scope| {
        let receiving = scope.spawn(|| receive(subscription));
        let mut events = 0;
        while events == 0 || (start.elapsed() < duration && events < u32::MAX) {
            publisher.publish(Event::new(events, size).message(topic))?;
            events += 1;
            if lookup == Lookup::Scan && events.is_multiple_of(SCAN_EVENTS_AHEAD_MAX) {
                publisher.flush()?;
            }
        }
        publisher.publish(Message::new(topic, []).with_property("finished", true))?;
        let deliveries = join(receiving)??;
        Ok(Stream { events, rate: f64::from(events) / start.elapsed().as_secs_f64(), deliveries })
    })
}

/// Receives until the empty message that ends a stream.
fn receive(subscription: &Subscription) -> Result<Vec<(u32, u32)>> {
    let mut deliveries = Vec::new();
    loop {
        let delivery = subscription.recv_timeout(PATIENCE).context("the stream did not end")?;
        let Some(number) = delivery.body().first_chunk() else { return Ok(deliveries) };
        deliveries.push((u32::from_le_bytes(*number), delivery.subscription_index() as u32));
    }
}

/// The filters in order, and after them one for the end of a stream.
fn requests(size: u32, lookup: Lookup) -> Vec<Subscribe> {
    let texts = (0..size).map(|index| match lookup {
        Lookup::Index => Filter::at(index).text(),
        Lookup::Scan => format!("NOT (NOT ({}))", Filter::at(index).text()),
    });
    let texts = texts.chain(["finished = TRUE".into()]);
    texts.map(|text| Subscribe::to(FILTERED).filter(text)).collect()
}
