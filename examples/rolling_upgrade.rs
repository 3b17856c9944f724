//! Replaces three workers in turn under load, without losing or splitting a call:
//! `cargo run -p niobus --example rolling_upgrade`.
//!
//! A call is several messages with one key. A worker adds up their numbers, and answers the last.
//! A call that was split between two workers would get the wrong sum.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use niobus::Broker;
use niobus_client::{Client, Error, Message, Options, Subscribe, Value};

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

const PARTS: i64 = 5;
const CALLS_AT_ONCE: usize = 20;
const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> Outcome<()> {
    let broker = Broker::builder().listen("127.0.0.1:0").start()?;
    let (address, admin) = (broker.local_addr(), broker.admin());
    let old = ["old-1", "old-2", "old-3"].map(|name| (name, start_worker(address, name)));
    let (answered, done) = (AtomicU64::new(0), AtomicBool::new(false));

    let new = thread::scope(|scope| {
        let front_ends =
            ["a", "b"].map(|name| scope.spawn(|| front_end(address, name, &answered, &done)));
        let replace = |(name, worker): (&str, Outcome<Worker>)| {
            await_more_calls(&answered)?;
            let successor = start_worker(address, &name.replace("old", "new"))?;
            admin.drain(name)?;
            admin.wait_drained(name, PATIENCE)?;
            println!("{name} has stopped, after {} calls", join(worker?)?);
            Ok(successor)
        };
        let new: Outcome<Vec<_>> = old.into_iter().map(replace).collect();
        let busy = await_more_calls(&answered);
        done.store(true, Relaxed);
        front_ends
            .into_iter()
            .try_for_each(|thread| thread.join().map_err(|_| "a front end failed")?)?;
        busy.and(new)
    })?;

    for (number, worker) in (1..).zip(new) {
        admin.drain(&format!("new-{number}"))?;
        assert!(join(worker)? > 0, "a new worker got no work");
    }
    println!("{} calls, none lost and none split", answered.load(Relaxed));
    Ok(broker.shutdown()?)
}

/// Returns how many calls it answered.
type Worker = JoinHandle<Outcome<u64>>;

fn start_worker(address: SocketAddr, name: &str) -> Outcome<Worker> {
    let client = Client::connect(Options::from(address).name(name))?;
    let calls = client.subscribe(Subscribe::to("sum").group("adders"))?;
    Ok(thread::spawn(move || {
        let (mut sums, mut answered) = (HashMap::<String, i64>::new(), 0);
        loop {
            let part = match calls.recv() {
                Err(Error::Drained) => break,
                part => part?,
            };
            let (Some(key), Some(Value::Int(number))) = (part.key(), part.property("number"))
            else {
                return Err("a part has no key or no number".into());
            };
            *sums.entry(key.into()).or_default() += number;
            if part.is_last() {
                part.reply(sums.remove(key).unwrap_or_default().to_string())?;
                answered += 1;
            }
        }
        assert!(sums.is_empty(), "drained with calls unfinished");
        client.close()?;
        Ok(answered)
    }))
}

/// Keeps several calls open at a time, so that every drain finds some half done.
fn front_end(
    address: SocketAddr,
    name: &str,
    answered: &AtomicU64,
    done: &AtomicBool,
) -> Outcome<()> {
    let client = Client::connect(Options::from(address).timeout(PATIENCE))?;
    for round in (0u64..).take_while(|_| !done.load(Relaxed)) {
        let keys: Vec<_> =
            (0..CALLS_AT_ONCE).map(|call| format!("{name}-{round}-{call}")).collect();
        let part = |key: &String, number| {
            Message::new("sum", "").with_key(key).with_property("number", number)
        };
        for number in 1..PARTS {
            keys.iter().try_for_each(|key| client.publish(part(key, number)))?;
            client.flush()?;
        }
        let replies: Vec<_> =
            keys.iter().map(|key| client.send_request(part(key, PARTS).last())).collect();
        for reply in replies {
            assert_eq!(reply?.wait()?.body(), b"15", "a call was split");
            answered.fetch_add(1, Relaxed);
        }
    }
    Ok(client.close()?)
}

fn await_more_calls(answered: &AtomicU64) -> Outcome<()> {
    let (goal, start) = (answered.load(Relaxed) + 500, Instant::now());
    while answered.load(Relaxed) < goal {
        if start.elapsed() > PATIENCE {
            return Err("calls have stopped being answered".into());
        }
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn join(worker: Worker) -> Outcome<u64> {
    worker.join().map_err(|_| "a worker failed")?
}

#[test]
fn runs() {
    main().unwrap();
}
