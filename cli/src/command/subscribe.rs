//! `niobus sub`.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use niobus_client::{Code, Delivery, Error, Subscribe, Subscription, WhenFull};
use niobus_codec::text::parse_duration;

use crate::connect::ClientArgs;
use crate::interest::SubscribeArgs;
use crate::link::Link;
use crate::output::{BUFFER_BYTES_MAX, Output, ReaderGone, note};
use crate::progress::Messages;
use crate::stop::{Interrupted, Stop, TICK};

/// With this many messages printed, the output is flushed so that they can be acknowledged.
const UNACKED_MESSAGES_MAX: usize = 1024;

#[derive(clap::Args)]
#[command(after_help = "\
Prints `subscribed` on standard error once the broker has confirmed, then each body and a newline \
on standard output. Reports each gap on standard error, and then exits 1 at the end. With \
--durable it acknowledges only what it has written out.

Examples:
  niobus sub 'weather.>'
  niobus sub 'weather.>' --filter 'wind_gust > 35 AND visib < 2'
  niobus sub 'weather.*' --json --count 10 --idle 5s
  niobus sub 'orders.>' --durable billing --from start")]
pub(super) struct Args {
    #[command(flatten)]
    what: SubscribeArgs,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Exit after this long without a message, such as 500ms or 2s
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    idle: Option<Duration>,
    /// Print one JSON object a line, with topic, key, properties, body, position and attempt
    #[arg(long)]
    json: bool,
    /// What the broker does when this subscriber falls behind
    #[arg(long, value_name = "POLICY", default_value = "wait")]
    when_full: Policy,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Policy {
    /// Hold publishers back while this subscriber makes progress
    Wait,
    /// Drop messages and report the gap
    Drop,
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::with_deadline()?;
    let mut link = args.client.connect(&stop)?;
    let subscription = link.subscribe(args.subscribe(), args.what.filter(), &stop)?;
    let mut gaps = 0;
    let printed = print(&args, &subscription, &mut link, &stop, &mut gaps);
    let confirmed = if args.what.is_durable() { link.confirm_acks(&stop) } else { Ok(()) };
    link.leave();
    match printed {
        Err(error) if !error.is::<Interrupted>() && !error.is::<ReaderGone>() => Err(error),
        _ if gaps > 0 => bail!("the output is incomplete: see the gaps reported above"),
        _ => confirmed,
    }
}

impl Args {
    fn subscribe(&self) -> Subscribe {
        self.what.subscribe().when_full(match self.when_full {
            Policy::Wait => WhenFull::Wait,
            Policy::Drop => WhenFull::Drop,
        })
    }
}

fn print(
    args: &Args,
    subscription: &Subscription,
    link: &mut Link,
    stop: &Stop,
    gaps: &mut u64,
) -> Result<()> {
    let mut printer = Printer::new(args)?;
    let mut printed = 0;
    while args.count.is_none_or(|count| printed < count.get()) && stop.check().is_ok() {
        let mut next = subscription.try_recv().transpose();
        if next.is_none() {
            printer.flush()?;
            next = wait(subscription, args.idle, link, &printer.output, stop)?;
        }
        let Some(next) = next else { break };
        match next {
            Ok(delivery) => {
                printer.print(delivery)?;
                printed += 1;
            }
            // A durable keeps whatever a lost session had not acknowledged.
            Err(Error::Gap { count: None, .. }) if printer.durable => {
                note("the session was lost, so some messages may come again");
            }
            Err(gap @ Error::Gap { .. }) => {
                printer.flush()?;
                *gaps += 1;
                note(format_args!("{gap} (after {})", Messages(printed)));
            }
            Err(Error::Drained) => break,
            Err(error) => return printer.flush().and(Err(error.into())),
        }
    }
    printer.flush()
}

/// Prints messages, and acknowledges a durable's once they have left this process.
struct Printer {
    output: Output,
    durable: bool,
    unacked: Vec<Delivery>,
    unacked_bytes: usize,
}

impl Printer {
    fn new(args: &Args) -> Result<Printer> {
        let durable = args.what.is_durable();
        let output = Output::stdout(args.json)?.showing_attempts(durable);
        Ok(Printer { output, durable, unacked: Vec::new(), unacked_bytes: 0 })
    }

    fn print(&mut self, delivery: Delivery) -> Result<()> {
        self.output.print(&delivery)?;
        if self.durable {
            self.unacked_bytes += delivery.body().len();
            self.unacked.push(delivery);
            if self.unacked.len() >= UNACKED_MESSAGES_MAX || self.unacked_bytes >= BUFFER_BYTES_MAX
            {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.output.flush()?;
        self.unacked_bytes = 0;
        self.unacked.drain(..).try_for_each(|delivery| match delivery.ack() {
            // The end of the session or subscription is reported when it is received.
            Err(error) if error.code() == Some(Code::Stale) => Ok(()),
            outcome => Ok(outcome?),
        })
    }
}

/// Waits for a message or a gap, or returns `None` after `idle` with neither, or once drained.
fn wait(
    subscription: &Subscription,
    idle: Option<Duration>,
    link: &mut Link,
    output: &Output,
    stop: &Stop,
) -> Result<Option<Result<Delivery, Error>>> {
    let since = Instant::now();
    loop {
        link.events().for_each(note);
        let left = idle.map_or(TICK, |idle| idle.saturating_sub(since.elapsed()));
        match subscription.recv_timeout(left.min(TICK)) {
            Err(Error::Timeout { .. }) if left.is_zero() || link.drained => break,
            Err(Error::Timeout { .. }) => {}
            next => return Ok(Some(next)),
        }
        stop.check()?;
        output.check_reader()?;
    }
    ensure!(
        link.client.is_connected(),
        "the broker is absent, so messages may have been missed: check that it runs"
    );
    Ok(None)
}
