//! `niobus pub`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use niobus_client::{Client, Error, Event, Message};
use niobus_codec::text::parse_size;

use crate::compose::{Composer, MessageArgs, parse_topic};
use crate::connect::ClientArgs;
use crate::input::Input;
use crate::lines::{Format, Lines};
use crate::link::Link;
use crate::progress::{Messages, Progress};
use crate::spool::Spool;
use crate::stop::{Stop, TICK};

/// After a signal, how long the messages already sent may take to be confirmed.
const LAST_FLUSH_TIME_MAX: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "\
Exits 0 only once the broker has confirmed every message. Waits for slow subscribers for as long \
as they make progress, and for an absent broker until --timeout, or with --outbox without limit.

Examples:
  niobus pub weather.nyc gusty --prop wind=41.4
  niobus pub weather.nyc --json --key-from origin < weather.jsonl
  niobus pub orders.new --outbox ./outbox < orders.txt")]
pub(super) struct Args {
    /// The topic, such as weather.nyc
    #[arg(value_parser = parse_topic)]
    topic: String,
    /// The body; without it, each line of standard input is a message
    #[arg(allow_negative_numbers = true)]
    body: Option<OsString>,
    #[command(flatten)]
    message: MessageArgs,
    /// Keep the message as its topic's last value, for new subscribers; an empty body clears it
    #[arg(long)]
    retain: bool,
    /// Write to this directory first, and send from there; with no input, send only what is left
    #[arg(long, value_name = "DIR")]
    outbox: Option<PathBuf>,
    /// Each body is a JSON object; its top-level booleans, numbers and strings become properties
    #[arg(long)]
    json: bool,
    /// Take each message's key from this top-level field
    #[arg(long, value_name = "FIELD", requires = "json", conflicts_with = "key")]
    key_from: Option<String>,
    /// Stop at a line longer than this
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = parse_size)]
    line_max: u64,
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::with_deadline()?;
    let mut composer = Composer::new(args.topic, args.message).retaining(args.retain);
    let mut format = Format::Bytes;
    if args.json {
        composer = composer.json(args.key_from);
        format = Format::Text;
    }
    let single = args.body.map(|body| composer.compose(body.as_encoded_bytes())).transpose()?;
    let lines = Lines::new(format, args.line_max);
    let Some(directory) = args.outbox else {
        return send(Publisher::new(args.client.connect(&stop)?, stop), single, lines, &composer);
    };
    let mut spool = Spool::open(&directory, args.client.options()?, stop)?;
    let adding = match single {
        Some(message) => spool.commit([&message].into_iter()),
        None => spool.stream(lines, &composer),
    };
    spool.finish(adding)
}

fn send(
    mut publisher: Publisher,
    single: Option<Message>,
    lines: Lines,
    composer: &Composer,
) -> Result<()> {
    let sending = match single {
        Some(message) => publisher.publish(&message),
        None => publisher.stream(lines, composer),
    };
    let sent = Messages(publisher.sent);
    let unconfirmed = format!("stopped with {sent} sent, not all confirmed");
    if publisher.in_doubt {
        publisher.link.leave();
        return sending.context(unconfirmed);
    }
    let confirming = publisher.confirm();
    publisher.link.leave();
    match (sending, confirming) {
        (Ok(()), Ok(())) => {
            publisher.progress.finish(sent.0);
            Ok(())
        }
        (Err(cause), Ok(())) => Err(cause.context(format!("stopped with {sent} published"))),
        (Ok(()), Err(cause)) => Err(cause.context(unconfirmed)),
        (Err(cause), Err(also)) => Err(cause.context(format!("{unconfirmed} ({also:#})"))),
    }
}

struct Publisher {
    link: Link,
    /// The link's client, with a deadline short enough to notice a signal between tries.
    client: Client,
    stop: Stop,
    progress: Progress,
    sent: u64,
    /// A message has failed or the broker is gone, so there is no confirmation to wait for.
    in_doubt: bool,
}

impl Publisher {
    fn new(link: Link, stop: Stop) -> Publisher {
        let client = link.client.with_timeout(TICK);
        Publisher { link, client, stop, progress: Progress::hidden(), sent: 0, in_doubt: false }
    }

    /// Publishes each line as it arrives, up to the end of the input or the first fault.
    fn stream(&mut self, mut lines: Lines, composer: &Composer) -> Result<()> {
        let input = Input::stdin().context("cannot read standard input")?;
        self.progress = Progress::of(&input);
        while !lines.is_ended() {
            self.stop.check()?;
            self.watch_link()?;
            self.progress.add_bytes(input.read_into(&mut lines, TICK)?);
            while let Some((number, line)) = lines.next_line()? {
                let sent = composer.compose(&line).and_then(|message| self.publish(&message));
                sent.with_context(|| format!("line {number}"))?;
            }
            self.progress.show(self.sent);
        }
        Ok(())
    }

    fn publish(&mut self, message: &Message) -> Result<()> {
        while !is_done(self.client.publish(message))? {
            self.stop.check()?;
            self.wait()?;
        }
        self.sent += 1;
        Ok(())
    }

    /// Waits until the broker has confirmed all that was sent.
    fn confirm(&mut self) -> Result<()> {
        let mut deadline = None;
        while !is_done(self.client.flush())? {
            if let Err(signal) = self.stop.check() {
                let now = Instant::now();
                if now >= *deadline.get_or_insert(now + LAST_FLUSH_TIME_MAX) {
                    return Err(anyhow!(signal));
                }
            }
            self.wait()?;
        }
        Ok(())
    }

    fn wait(&mut self) -> Result<()> {
        self.progress.show_waiting(self.sent);
        self.watch_link()
    }

    fn watch_link(&mut self) -> Result<()> {
        let outcome = self.report_events().and_then(|()| self.await_broker());
        self.in_doubt |= outcome.is_err();
        outcome
    }

    fn report_events(&mut self) -> Result<()> {
        for event in self.link.events() {
            match event {
                Event::PublishFailed(error) | Event::Closed(error) => return Err(error.into()),
                event => self.progress.note(event),
            }
        }
        Ok(())
    }

    /// Gives an absent broker the client's whole timeout to return, if it owes confirmations.
    fn await_broker(&self) -> Result<()> {
        if self.client.is_connected() {
            return Ok(());
        }
        let patient = self.link.client.clone();
        if !is_done(self.stop.race(move || patient.flush())?)? && !self.client.is_connected() {
            bail!("the broker is absent: check that it runs, or raise --timeout");
        }
        Ok(())
    }
}

/// Tells a call that may be tried again from one that has succeeded or failed.
fn is_done(outcome: Result<(), Error>) -> Result<bool, Error> {
    match outcome {
        Err(Error::HeldBack { .. } | Error::Timeout { .. }) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
