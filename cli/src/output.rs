//! Messages on standard output, and notes on standard error.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::fd::AsFd;

use anyhow::{Result, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use niobus_client::{Delivery, Position, Value};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;
use serde_json::{Map, Value as Json};

/// Small, because no message is consumed while a write blocks: behind a slow reader, a large
/// buffer would make the subscriber look stalled to the broker.
pub(crate) const BUFFER_BYTES_MAX: usize = 8 * 1024;

pub(crate) struct Output {
    // `Stdout` would add a line buffer of its own.
    writer: BufWriter<File>,
    json: bool,
    keep_final_newline: bool,
    show_attempts: bool,
}

impl Output {
    pub(crate) fn stdout(json: bool) -> Result<Output> {
        let file = File::from(io::stdout().as_fd().try_clone_to_owned().map_err(write_failure)?);
        let writer = BufWriter::with_capacity(BUFFER_BYTES_MAX, file);
        Ok(Output { writer, json, keep_final_newline: false, show_attempts: false })
    }

    /// Adds no newline to a body that ends with one, as the output of most commands does.
    pub(crate) fn keeping_final_newline(self) -> Output {
        Output { keep_final_newline: true, ..self }
    }

    /// Only a durable counts attempts.
    pub(crate) fn showing_attempts(self, show_attempts: bool) -> Output {
        Output { show_attempts, ..self }
    }

    pub(crate) fn print(&mut self, delivery: &Delivery) -> Result<()> {
        self.write(delivery).map_err(write_failure)
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        self.writer.flush().map_err(write_failure)
    }

    /// Notices that the pipe has closed, without waiting for a message to write to it.
    pub(crate) fn check_reader(&self) -> Result<(), ReaderGone> {
        let mut watched = [PollFd::new(self.writer.get_ref(), PollFlags::OUT)];
        let polled = poll(&mut watched, Some(&Timespec::default())).is_ok();
        let closed = watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP);
        if polled && closed { Err(ReaderGone) } else { Ok(()) }
    }

    fn write(&mut self, delivery: &Delivery) -> io::Result<()> {
        if self.json {
            serde_json::to_writer(&mut self.writer, &JsonLine::of(delivery, self.show_attempts))?;
        } else {
            self.writer.write_all(delivery.body())?;
            if self.keep_final_newline && delivery.body().ends_with(b"\n") {
                return Ok(());
            }
        }
        self.writer.write_all(b"\n")
    }
}

pub(crate) fn print_text(text: &str) -> Result<()> {
    io::stdout().write_all(text.as_bytes()).map_err(write_failure)
}

/// Writes a line on standard error in one piece.
pub(crate) fn note(text: impl Display) {
    // There is nowhere left to report that standard error has failed.
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

pub(crate) fn write_failure(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => anyhow!(ReaderGone),
        _ => anyhow!(error).context("cannot write to standard output"),
    }
}

/// Whoever read standard output has had enough, as `head` does. It is no failure.
#[derive(Debug)]
pub(crate) struct ReaderGone;

impl Display for ReaderGone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for ReaderGone {}

#[derive(Serialize)]
struct JsonLine<'a> {
    topic: &'a str,
    key: Option<&'a str>,
    properties: Map<String, Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<Position>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attempt: Option<u32>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    retained: bool,
}

impl JsonLine<'_> {
    fn of(delivery: &Delivery, show_attempt: bool) -> JsonLine<'_> {
        let body = str::from_utf8(delivery.body()).ok();
        let properties = delivery.properties().map(|(name, value)| (name.into(), to_json(value)));
        JsonLine {
            topic: delivery.topic(),
            key: delivery.key(),
            properties: properties.collect(),
            body,
            body_base64: body.is_none().then(|| BASE64_STANDARD.encode(delivery.body())),
            position: delivery.position(),
            attempt: show_attempt.then(|| delivery.attempt()),
            retained: delivery.is_retained(),
        }
    }
}

fn to_json(value: Value<'_>) -> Json {
    match value {
        Value::Bool(value) => value.into(),
        Value::Int(value) => value.into(),
        Value::Float(value) if value.is_finite() => value.into(),
        // Text, and what JSON has no spelling for.
        other => other.to_string().into(),
    }
}
