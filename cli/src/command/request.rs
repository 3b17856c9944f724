//! `niobus request`.

use std::ffi::OsString;

use anyhow::{Result, bail};

use crate::compose::{Composer, ERROR_PROPERTY, MessageArgs, parse_topic};
use crate::connect::ClientArgs;
use crate::output::Output;
use crate::stop::Stop;

#[derive(clap::Args)]
#[command(after_help = "\
Exits 1 if nobody listens, if no reply comes within --timeout, or if the reply has an `error` \
property. With --persistent it waits for a durable's worker, even if none is attached yet.

Example:
  niobus request text.upper hello --timeout 2s")]
pub(super) struct Args {
    /// The topic that the responder listens on
    #[arg(value_parser = parse_topic)]
    topic: String,
    /// The body of the request
    #[arg(allow_negative_numbers = true)]
    body: OsString,
    #[command(flatten)]
    message: MessageArgs,
    /// Print the reply as a JSON object, with topic, key, properties and body
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    let stop = Stop::with_deadline()?;
    let request = Composer::new(args.topic, args.message).compose(args.body.as_encoded_bytes())?;
    let link = args.client.connect(&stop)?;
    let client = link.client.clone();
    let reply = stop.race(move || client.request(&request));
    link.leave();
    let reply = reply??;

    let failure = reply.property(ERROR_PROPERTY);
    let mut output = Output::stdout(args.json)?.keeping_final_newline();
    let silent = failure.is_some() && reply.body().is_empty() && !args.json;
    let printed = if silent { Ok(()) } else { output.print(&reply).and_then(|()| output.flush()) };
    if let Some(cause) = failure {
        bail!("the responder failed: {cause}");
    }
    printed
}
