//! `niobus reply`.

use std::ffi::OsString;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::ArgGroup;
use niobus_client::{Code, Delivery, Error, Message, Subscription};
use niobus_codec::text::parse_duration;

use crate::child::{self, CannotStart};
use crate::compose::ERROR_PROPERTY;
use crate::connect::ClientArgs;
use crate::interest::SubscribeArgs;
use crate::link::Link;
use crate::output::note;
use crate::stop::{Stop, TICK};

/// How far a running command moves its deadline for the ack, unless --ack-wait says.
const EXTENSION_TIME: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(group = ArgGroup::new("answer").required(true), after_help = "\
COMMAND runs once a request, one at a time and never through a shell. It gets the body on standard \
input and the topic in NIOBUS_TOPIC; its standard output is the reply. If it fails, the reply has \
an `error` property.

With --durable, COMMAND runs for every message. Success acknowledges it; a failure gives it back \
with the reason, to be tried again.

Examples:
  niobus reply ping --echo
  niobus reply text.upper -- tr a-z A-Z")]
pub(super) struct Args {
    #[command(flatten)]
    what: SubscribeArgs,
    /// Answer each request with its own body
    #[arg(long, group = "answer")]
    echo: bool,
    /// The program that answers, and its arguments
    #[arg(last = true, group = "answer")]
    command: Vec<OsString>,
    /// Kill a COMMAND that runs for longer than this
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = parse_duration)]
    command_timeout: Duration,
    /// How long a durable keeps a failed message before the next attempt
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "durable", value_parser = parse_duration)]
    retry_delay: Duration,
    /// Exit after this many requests
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::with_deadline()?;
    let mut link = args.client.connect(&stop)?;
    let subscription = link.subscribe(args.what.subscribe(), args.what.filter(), &stop)?;
    let served = serve(&args, &subscription, &mut link, &stop);
    let confirmed = if args.what.is_durable() { link.confirm_acks(&stop) } else { Ok(()) };
    link.leave();
    served.and(confirmed)
}

fn serve(args: &Args, subscription: &Subscription, link: &mut Link, stop: &Stop) -> Result<()> {
    let mut answered = 0;
    while args.count.is_none_or(|count| answered < count.get()) && stop.check().is_ok() {
        link.events().for_each(note);
        match subscription.recv_timeout(TICK) {
            Ok(request) if request.is_request() || args.what.is_durable() => {
                handle(args, &request, link, stop)?;
                answered += 1;
            }
            Err(Error::Drained) => break,
            Err(Error::Timeout { .. }) if link.drained => break,
            Ok(_) | Err(Error::Timeout { .. }) => {}
            Err(gap @ Error::Gap { .. }) => note(gap),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Fails only if no later request could be answered either.
fn handle(args: &Args, request: &Delivery, link: &Link, stop: &Stop) -> Result<()> {
    let answered = work(args, request, stop).and_then(|body| send(request, body));
    let Err(cause) = answered else {
        if args.what.is_durable() {
            // An ack could overtake the reply, which a crash would then lose for good.
            if request.is_request() {
                report("reply to", request, link.client.flush());
            }
            report("acknowledge", request, request.ack());
        }
        return Ok(());
    };
    let reason = format!("{cause:#}");
    note(format_args!("a request on {} failed: {reason}", request.topic()));
    // The asker takes the first reply, so it must not hear of a failure that a retry may mend.
    let is_last_attempt = !args.what.is_durable()
        || args.what.attempts_max.is_some_and(|last| request.attempt() >= last.get());
    if request.is_request() && is_last_attempt {
        let reply = Message::new(request.topic(), "").with_property(ERROR_PROPERTY, &*reason);
        report("reply to", request, request.reply_with(&reply));
    }
    report("give back", request, request.nack(args.retry_delay, &reason));
    if cause.is::<CannotStart>() { Err(cause) } else { Ok(()) }
}

/// Returns the body of the reply.
fn work(args: &Args, request: &Delivery, stop: &Stop) -> Result<Vec<u8>> {
    let Some((program, arguments)) = args.command.split_first() else {
        return Ok(request.body().to_vec());
    };
    let mut command = std::process::Command::new(program);
    command.args(arguments).env("NIOBUS_TOPIC", request.topic());
    if let Some(position) = request.position() {
        command.env("NIOBUS_POSITION", position.to_string());
    }
    let extension = args.what.ack_wait.unwrap_or(EXTENSION_TIME);
    let mut extended_at: Option<Instant> = None;
    child::run(command, request.body().to_vec(), args.command_timeout, stop, || {
        if extended_at.is_none_or(|at| at.elapsed() >= extension / 3) {
            extended_at = Some(Instant::now());
            report("keep", request, request.extend(extension));
        }
    })
}

/// Fails if the reply itself is at fault.
fn send(request: &Delivery, body: Vec<u8>) -> Result<()> {
    if request.is_request() {
        match request.reply(body) {
            Err(error) if error.code() == Some(Code::MessageTooLarge) => {
                return Err(anyhow!("the reply cannot be sent: {error}"));
            }
            outcome => report("reply to", request, outcome),
        }
    }
    Ok(())
}

fn report(verb: &str, request: &Delivery, outcome: Result<(), Error>) {
    if let Err(error) = outcome {
        note(format_args!("cannot {verb} a request on {}: {error}", request.topic()));
    }
}
