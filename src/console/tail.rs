//! A live tail: a subscription from inside the process, as server-sent events.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self as std_mpsc, RecvTimeoutError};
use std::time::{Duration, Instant};

use axum::Extension;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::sse::{Event, KeepAlive};
use axum::response::{IntoResponse, Response, Sse};
use futures_util::stream;
use niobus_codec::datagram::{
    self, Advance, Close, Consumed, Datagram, Done, Ended, Heartbeat, Hello, Subscribe, VERSION,
};
use niobus_codec::deliver::Run;
use niobus_codec::frame::Decoder;
use niobus_codec::record::{Envelope, Record};
use niobus_codec::{Code, Value};
use serde::Deserialize;
use serde_json::{Map, Value as Json, json};
use tokio::sync::mpsc;

use super::context::{Context, Peer, TAILS_MAX};
use super::failure::Failure;
use super::login::Operator;
use crate::local::LocalLink;

/// Further messages in that second are counted as a gap.
const SHOWN_PER_SECOND_MAX: u32 = 100;
/// Likewise those that a slow reader leaves no room for.
const EVENTS_QUEUED_MAX: usize = 128;
const BODY_BYTES_MAX: usize = 4096;
const WINDOW_BYTES: u32 = 1 << 20;
const WINDOW_MESSAGES: u32 = 8192;
/// How soon a quiet tail notices that its reader or its login has gone.
const TICK: Duration = Duration::from_millis(100);
const SUBSCRIPTION: u32 = 1;

#[derive(Deserialize)]
pub(super) struct Selection {
    pattern: String,
    #[serde(default)]
    filter: String,
}

/// Failures come as an event, because a browser shows a page nothing of a refused stream.
pub(super) async fn tail(
    State(context): State<Arc<Context>>,
    Extension(operator): Extension<Operator>,
    Extension(peer): Extension<Peer>,
    query: Result<Query<Selection>, QueryRejection>,
) -> Result<Response, Failure> {
    let Query(selection) = query?;
    let (events, mut queued) = mpsc::channel(EVENTS_QUEUED_MAX);
    let last_word = events.clone().try_reserve_owned().map_err(Failure::internal)?;
    let error = |text: String| json!({ "error": text });
    match context.tails.clone().try_acquire_owned() {
        Ok(place) => drop(tokio::task::spawn_blocking(move || {
            let _place = place;
            if let Err(why) = follow(&context, &operator, peer.address, selection, events) {
                last_word.send(error(why.text));
            }
        })),
        Err(_) => drop(last_word.send(error(format!("{TAILS_MAX} tails are open: close one")))),
    }
    let event = |data: Json| Ok::<_, Infallible>(Event::default().data(data.to_string()));
    let events = stream::poll_fn(move |task| queued.poll_recv(task).map(|data| data.map(event)));
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

/// Runs until the reader has gone.
fn follow(
    context: &Context,
    operator: &Operator,
    peer: SocketAddr,
    Selection { pattern, filter }: Selection,
    events: mpsc::Sender<Json>,
) -> Result<(), Failure> {
    let (output, input) = std_mpsc::channel();
    // This fails only once the tail has ended.
    let output = move |bytes| drop(output.send(bytes));
    let link = LocalLink::open(&context.driver, operator.principal.clone(), peer, output)
        .map_err(Failure::internal)?;
    let name = format!("console-tail-{:08x}", getrandom::u32().map_err(Failure::internal)?);
    link.send(&Datagram::Hello(Hello { version: VERSION, name, ..Hello::default() }));
    link.send(&Datagram::Subscribe(Subscribe {
        id: SUBSCRIPTION,
        pattern,
        filter,
        window_bytes: WINDOW_BYTES,
        window_messages: WINDOW_MESSAGES,
        drop_when_full: true,
        ..Subscribe::default()
    }));
    let mut tail = Tail { link, events, received: 0, missed: 0, allowance: SHOWN_PER_SECOND_MAX };
    let (mut decoder, mut second) = (Decoder::new(u32::MAX as usize), Instant::now());
    while !tail.events.is_closed() {
        let arrived = input.recv_timeout(TICK);
        operator.renew(context)?;
        if second.elapsed() >= Duration::from_secs(1) {
            (second, tail.allowance) = (Instant::now(), SHOWN_PER_SECOND_MAX);
            tail.report_gap();
        }
        let mut bytes: &[u8] = match &arrived {
            Ok(Some(bytes)) => bytes,
            Err(RecvTimeoutError::Timeout) => continue,
            _ => return Err(Failure::coded(Code::LinkLost, "the broker has closed the tail")),
        };
        while let Some(taken) =
            decoder.next(&mut bytes, |body| tail.take(body)).map_err(Failure::internal)?
        {
            taken?;
        }
    }
    Ok(())
}

/// It consumes at once and skips what it cannot show, so that what it shows is fresh.
struct Tail {
    link: LocalLink,
    events: mpsc::Sender<Json>,
    received: u64,
    /// Not yet reported as a gap.
    missed: u64,
    /// How many more it may show in this second.
    allowance: u32,
}

impl Tail {
    fn take(&mut self, body: &[u8]) -> Result<(), Failure> {
        let datagram = Datagram::decode(body).map_err(Failure::internal)?;
        self.received += u64::from(datagram::is_sequenced(datagram.kind()));
        match datagram {
            Datagram::Deliver(mut runs) => {
                while !runs.is_empty() {
                    self.consume(Run::take(&mut runs).map_err(Failure::internal)?);
                }
            }
            Datagram::Gap(gap) => self.missed += gap.count,
            Datagram::Done(Done { code: Some(code), text, .. })
            | Datagram::Ended(Ended { code, text, .. })
            | Datagram::Close(Close { code, text, .. }) => return Err(Failure::coded(code, text)),
            _ => {}
        }
        // The broker sends something at every heartbeat, so answering keeps the link alive.
        self.link.send(&Datagram::Heartbeat(Heartbeat { received: self.received, answer: false }));
        Ok(())
    }

    fn consume(&mut self, run: Run<'_>) {
        let (mut records, mut left) = (run.records, u64::from(run.count));
        while self.allowance > 0
            && let Ok(record) = Record::take(&mut records)
        {
            (self.allowance, left) = (self.allowance - 1, left.saturating_sub(1));
            let shown = self.report_gap() && self.events.try_send(describe(&record)).is_ok();
            self.missed += u64::from(!shown);
        }
        self.missed += left;
        let advance = Advance {
            subscription: run.subscription,
            messages: run.count,
            bytes: run.records.len() as u64,
        };
        self.link.send(&Datagram::Consumed(Consumed { advances: vec![advance] }));
    }

    /// Returns whether the reader now knows of all that it has missed.
    fn report_gap(&mut self) -> bool {
        if self.missed > 0 && self.events.try_send(json!({ "gap": self.missed })).is_ok() {
            self.missed = 0;
        }
        self.missed == 0
    }
}

impl Drop for Tail {
    /// Otherwise the session would wait out its grace time.
    fn drop(&mut self) {
        self.link.send(&Datagram::Close(Close::default()));
    }
}

fn describe(record: &Record<'_>) -> Json {
    let properties = record.properties().map(|(name, value)| {
        let value = match value {
            Value::Bool(value) => value.into(),
            Value::Int(value) => value.into(),
            Value::Float(value) if value.is_finite() => value.into(),
            other => other.to_string().into(),
        };
        (name.to_owned(), value)
    });
    json!({
        "topic": String::from_utf8_lossy(record.topic),
        "key": Envelope::skim(record.fields).key,
        "properties": properties.collect::<Map<_, _>>(),
        "body": String::from_utf8_lossy(&record.body[..record.body.len().min(BODY_BYTES_MAX)]),
        "bytes": record.body.len(),
    })
}
