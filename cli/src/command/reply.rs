//! `niobus reply`.

use std::ffi::OsString;
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::Result;
use clap::ArgGroup;
use niobus_client::{Code, Delivery, Error, Message, Subscription};
use niobus_codec::text::parse_duration;

use super::ERROR_PROPERTY;
use crate::child::{self, CannotStart};
use crate::connect::{ClientArgs, Link, SubscribeArgs};
use crate::output::note;
use crate::stop::{Stop, TICK};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("answer").required(true), after_help = "\
COMMAND runs once a request, one at a time and never through a shell. It gets the body on standard \
input and the topic in NIOBUS_TOPIC; its standard output is the reply. If it fails, the reply has \
an `error` property.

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
    /// Exit after this many requests
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::with_deadline()?;
    let mut link = args.client.connect(&stop)?;
    let subscription = link.subscribe(args.what.subscribe(), &stop)?;
    let served = serve(&args, &subscription, &mut link, &stop);
    link.leave();
    served
}

fn serve(args: &Args, subscription: &Subscription, link: &mut Link, stop: &Stop) -> Result<()> {
    let mut answered = 0;
    while args.count.is_none_or(|count| answered < count.get()) && stop.check().is_ok() {
        link.events().for_each(note);
        match subscription.recv_timeout(TICK) {
            Ok(request) if request.is_request() => {
                answer(args, &request, stop)?;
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
fn answer(args: &Args, request: &Delivery, stop: &Stop) -> Result<()> {
    let Some((program, arguments)) = args.command.split_first() else {
        send(request, request.body());
        return Ok(());
    };
    let mut command = std::process::Command::new(program);
    command.args(arguments).env("NIOBUS_TOPIC", request.topic());
    match child::run(command, request.body().to_vec(), args.command_timeout, stop) {
        Ok(output) => send(request, &output),
        Err(cause) => {
            send_failure(request, &format!("{cause:#}"));
            if cause.is::<CannotStart>() {
                return Err(cause);
            }
        }
    }
    Ok(())
}

fn send(request: &Delivery, body: &[u8]) {
    match request.reply(body) {
        Err(error) if error.code() == Some(Code::MessageTooLarge) => {
            send_failure(request, &format!("the reply cannot be sent: {error}"));
        }
        outcome => report_unsent(request, outcome),
    }
}

fn send_failure(request: &Delivery, cause: &str) {
    note(format_args!("a request on {} failed: {cause}", request.topic()));
    let reply = Message::new(request.topic(), "").with_property(ERROR_PROPERTY, cause);
    report_unsent(request, request.reply_with(&reply));
}

fn report_unsent(request: &Delivery, outcome: Result<(), Error>) {
    if let Err(error) = outcome {
        note(format_args!("cannot reply to a request on {}: {error}", request.topic()));
    }
}
