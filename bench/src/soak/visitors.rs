//! Clients that come, do one thing, and go. No name, topic or filter of theirs is used twice, so
//! whatever the broker keeps of them adds up.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use niobus_client::{
    Advertise, Client, Delivery, Error, Message, Options, Start, Subscribe, Value, WhenFull,
};
use niobus_codec::datagram::{self, Datagram, Hello, VERSION, Want};
use niobus_codec::fields::Secret;

use super::residents::{DURABLE_WORKERS, ECHO, JOBS, LIVE, ORDERS, WORKERS, number_of};
use crate::system::PATIENCE;

const PAUSE: Duration = Duration::from_millis(100);
const STAY: Duration = Duration::from_millis(300);
/// Long enough to fill a queue and pass the stall limit.
const STALL: Duration = Duration::from_millis(1500);
/// Long enough for the broker to miss its heartbeats. Older sockets are closed.
const SILENCE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy)]
enum Visit {
    /// Falls silent, and leaves its socket open.
    Silent,
    /// Falls silent, and resets its connection.
    Reset,
    /// Runs an errand, and then closes the client or drops it.
    Orderly(Errand),
}

#[derive(Clone, Copy, Debug)]
enum Errand {
    Retained,
    Filter,
    Group,
    SharedDurable,
    OwnDurable,
    Replay,
    Request,
    OwnTopic,
    Stall,
}

const VISITS: [Visit; 12] = [
    Visit::Silent,
    Visit::Reset,
    Visit::Reset,
    Visit::Orderly(Errand::Retained),
    Visit::Orderly(Errand::Filter),
    Visit::Orderly(Errand::Group),
    Visit::Orderly(Errand::SharedDurable),
    Visit::Orderly(Errand::OwnDurable),
    Visit::Orderly(Errand::Replay),
    Visit::Orderly(Errand::Request),
    Visit::Orderly(Errand::OwnTopic),
    Visit::Orderly(Errand::Stall),
];

/// Visits until the run is over, and returns how often.
pub(super) fn run(address: SocketAddr, random: &mut Rng, over: &OnceLock<()>) -> Result<u64> {
    let (mut silent, mut visits) = (Vec::<(Instant, TcpStream)>::new(), 0);
    let mut round = VISITS;
    random.shuffle(&mut round);
    for visit in round.into_iter().cycle().take_while(|_| over.get().is_none()) {
        let name = format!("v{:x}", random.u64(..));
        match visit {
            Visit::Silent => silent.push((Instant::now(), fall_silent(address, &name, random)?)),
            Visit::Reset => drop(fall_silent(address, &name, random)?),
            Visit::Orderly(errand) => {
                let client = Client::connect(Options::from(address).name(&name))?;
                carry_out(&client, errand, &name, random, over)
                    .with_context(|| format!("{errand:?}"))?;
                if random.bool() {
                    client.close()?;
                }
            }
        }
        silent.retain(|(since, _)| since.elapsed() < SILENCE);
        visits += 1;
        thread::sleep(PAUSE);
    }
    Ok(visits)
}

fn carry_out(
    client: &Client,
    errand: Errand,
    name: &str,
    random: &mut Rng,
    over: &OnceLock<()>,
) -> Result<()> {
    match errand {
        Errand::Retained => stay(client, Subscribe::to("state.*"), |_| Ok(())),
        Errand::Filter => {
            let least = random.i64(0..100);
            let filter = format!("n >= {least} OR name = '{name}'");
            stay(client, Subscribe::to(LIVE).filter(filter), |delivery| {
                let n = delivery.property("n");
                ensure!(matches!(n, Some(Value::Int(n)) if n >= least), "{n:?} passed the filter");
                Ok(())
            })
        }
        Errand::Group => {
            let group = if random.bool() { WORKERS } else { name };
            stay(client, Subscribe::to(LIVE).group(group), |_| Ok(()))
        }
        Errand::SharedDurable => {
            stay(client, Subscribe::to(JOBS).durable(DURABLE_WORKERS), |job| settle(job, random))
        }
        Errand::OwnDurable => {
            let own = Subscribe::to(JOBS).durable(name).attempts_max(1);
            stay(client, own, |job| settle(job, random))?;
            client.flush()?;
            Ok(client.admin().delete_durable(name)?)
        }
        Errand::Replay => {
            let mut last = None;
            let replay = Subscribe::to(ORDERS).start_from(Start::Beginning).window_messages(64);
            stay(client, replay, |delivery| {
                let number = Some(number_of(delivery)?);
                ensure!(number > last, "a replay gave {number:?} after {last:?}");
                last = number;
                Ok(())
            })
        }
        Errand::Request => {
            let mut reply = client.send_request(Message::new(ECHO, name))?;
            let start = Instant::now();
            // Nobody replies once the run is over.
            while over.get().is_none() {
                match reply.wait_timeout(PAUSE) {
                    Err(Error::Timeout { .. }) if start.elapsed() < PATIENCE => continue,
                    reply => ensure!(reply?.body() == name.as_bytes(), "a wrong reply came"),
                }
                break;
            }
            Ok(())
        }
        Errand::OwnTopic => {
            let topic = format!("own.{name}");
            let _advertised = client.advertise(Advertise::topic(&topic))?;
            let own = client.subscribe(format!("*.{name}").as_str())?;
            client.publish(Message::new(&topic, name).retain())?;
            client.publish_confirmed(Message::new(&topic, "").retain())?;
            ensure!(own.recv_timeout(PATIENCE)?.body() == name.as_bytes(), "a wrong message came");
            Ok(())
        }
        Errand::Stall => {
            let policy = if random.bool() { WhenFull::Wait } else { WhenFull::Drop };
            let _unread =
                client.subscribe(Subscribe::to(LIVE).window_messages(8).when_full(policy))?;
            thread::sleep(STALL);
            Ok(())
        }
    }
}

fn stay(
    client: &Client,
    to: Subscribe,
    mut take: impl FnMut(&Delivery) -> Result<()>,
) -> Result<()> {
    let (subscription, start) = (client.subscribe(to)?, Instant::now());
    while let Some(left) = STAY.checked_sub(start.elapsed()) {
        match subscription.recv_timeout(left) {
            Ok(delivery) => take(&delivery)?,
            Err(Error::Timeout { .. } | Error::Gap { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Acknowledges most jobs, gives some back and forgets some.
fn settle(job: &Delivery, random: &mut Rng) -> Result<()> {
    match random.u8(..8) {
        0 => job.nack(PAUSE, "not now")?,
        1 => {}
        _ => job.ack()?,
    }
    Ok(())
}

/// Subscribes, takes credit and starts a datagram, and never says another word. The client
/// library cannot be made to do that.
fn fall_silent(address: SocketAddr, name: &str, random: &mut Rng) -> Result<TcpStream> {
    let instance = Secret(random.u128(..).to_be_bytes());
    let hello = Hello { version: VERSION, name: name.into(), instance, ..Hello::default() };
    let (pattern, group, durable) =
        [(LIVE, "", ""), (LIVE, WORKERS, ""), (JOBS, "", DURABLE_WORKERS)][random.usize(..3)];
    let subscribe = datagram::Subscribe {
        id: 1,
        pattern: pattern.into(),
        group: group.into(),
        durable: durable.into(),
        window_bytes: 64 << 10,
        window_messages: 64,
        ..Default::default()
    };
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(&Datagram::Hello(hello).encode())?;
    socket.read_exact(&mut [0]).context("the broker does not answer a Hello")?;
    let want = Datagram::Want(Want { bytes: 4096, for_reply: false }).encode();
    socket.write_all(&[&Datagram::Subscribe(subscribe).encode(), &want, &want[..14]].concat())?;
    thread::sleep(PAUSE);
    Ok(socket)
}
