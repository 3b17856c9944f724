//! An engine, a virtual clock, and scripted clients that speak the wire.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{self as wire, Datagram};
use niobus_codec::deliver::{Marks, Run};
use niobus_codec::fields::{Fields, Secret};
use niobus_codec::frame::Decoder;
use niobus_codec::record::{Envelope, Record};

use crate::config::Config;
use crate::connection_id::ConnectionId;
use crate::engine::{Action, Caller, Engine, Entropy, Relay, Step};
use crate::refusal::Refusal;

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MOMENT: Duration = Duration::from_millis(1);

pub(super) struct Sim {
    pub(super) engine: Engine,
    pub(super) peers: Vec<Peer>,
    /// For other nodes.
    pub(super) relays: Vec<Relay>,
    now: Instant,
    links_opened: u64,
}

#[derive(Default)]
pub(super) struct Peer {
    pub(super) welcome: wire::Welcome,
    /// Why the broker closed the last connection.
    pub(super) closed: Option<Code>,
    /// Stops its answers to heartbeats.
    pub(super) silent: bool,
    /// Delivered and not consumed yet.
    pub(super) inbox: VecDeque<Got>,
    /// Every other sequenced datagram's body.
    control: Vec<Vec<u8>>,
    link: Option<(ConnectionId, Decoder)>,
    name: String,
    attempts: u64,
    received: u64,
    published: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Got {
    Message(Message),
    Gap(u64),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Message {
    pub(super) subscription: u32,
    pub(super) body: String,
    pub(super) marks: Marks,
    record: Vec<u8>,
}

impl Peer {
    pub(super) fn control(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.control.iter().map(|body| Datagram::decode(body).unwrap())
    }

    pub(super) fn last_control(&self) -> Option<Datagram<'_>> {
        self.control.last().map(|body| Datagram::decode(body).unwrap())
    }

    pub(super) fn heartbeat(&self) -> wire::Heartbeat {
        wire::Heartbeat { received: self.received, answer: false }
    }

    pub(super) fn is_held(&self) -> bool {
        let change = |datagram| match datagram {
            Datagram::Hold(hold) if !hold.pattern.is_empty() => 1,
            Datagram::Release(_) => -1,
            _ => 0,
        };
        self.control().map(change).sum::<i32>() > 0
    }

    /// Takes bytes from the broker. Returns whether they call for a heartbeat.
    fn take(&mut self, mut bytes: &[u8]) -> bool {
        let mut answer = false;
        while let Some((_, decoder)) = &mut self.link
            && let Some(body) = decoder.next(&mut bytes, <[u8]>::to_vec).unwrap()
        {
            answer = true;
            self.received += u64::from(wire::is_sequenced(body[0]));
            match Datagram::decode(&body).unwrap() {
                Datagram::Welcome(welcome) => {
                    if welcome.session != self.welcome.session {
                        self.received = 0;
                    }
                    self.welcome = welcome;
                }
                Datagram::Close(close) => self.closed = Some(close.code),
                Datagram::Heartbeat(_) => {}
                Datagram::Gap(gap) => self.inbox.push_back(Got::Gap(gap.count)),
                Datagram::Deliver(runs) => self.take_runs(runs),
                _ => self.control.push(body),
            }
        }
        answer && !self.silent && self.closed.is_none()
    }

    fn take_runs(&mut self, mut runs: &[u8]) {
        while !runs.is_empty() {
            let Run { subscription, count, mut records, fields } = Run::take(&mut runs).unwrap();
            let marks = Marks::read_fields(fields).unwrap();
            for index in 0..count {
                let (start, marks) = (records, marks.after(index));
                let body = Record::take(&mut records).unwrap().body;
                let body = String::from_utf8_lossy(body).trim_end().into();
                let record = start[..start.len() - records.len()].into();
                self.inbox.push_back(Got::Message(Message { subscription, body, marks, record }));
            }
            assert!(records.is_empty());
        }
    }
}

impl Sim {
    pub(super) fn new(change: impl FnOnce(&mut Config)) -> Sim {
        let (mut config, now) = (Config::default(), Instant::now());
        change(&mut config);
        Sim {
            engine: Engine::new(config, now),
            peers: Vec::new(),
            relays: Vec::new(),
            now,
            links_opened: 0,
        }
    }

    /// Connects a new client, and returns its index.
    pub(super) fn join(&mut self, name: &str) -> usize {
        self.peers.push(Peer { name: name.into(), ..Peer::default() });
        self.connect(self.peers.len() - 1);
        self.peers.len() - 1
    }

    /// Connects, asking to resume whatever session the client had.
    pub(super) fn connect(&mut self, index: usize) {
        self.links_opened += 1;
        let id = ConnectionId(self.links_opened);
        let secret = Secret(u128::from(id.0).to_le_bytes());
        let entropy = Entropy { session: id.0, token: secret, producer: secret };
        self.engine.opened(id, ([127, 0, 0, 1], 1).into(), entropy);
        let peer = &mut self.peers[index];
        (peer.link, peer.closed) = (Some((id, Decoder::new(1 << 21))), None);
        peer.attempts += 1;
        let hello = wire::Hello {
            version: wire::VERSION,
            name: peer.name.clone(),
            instance: Secret((index as u128 + 1).to_le_bytes()),
            attempt: peer.attempts,
            session: peer.welcome.session,
            token: peer.welcome.token,
            received: peer.received,
            ..Default::default()
        };
        self.send(index, Datagram::Hello(hello));
    }

    pub(super) fn call(&mut self, verb: wire::Verb, name: &str) -> Result<Answer, Refusal> {
        let (sender, answer) = std::sync::mpsc::channel();
        self.engine.call(
            Caller::Local(sender),
            &wire::Call { verb, name: name.into(), ..Default::default() },
        );
        self.settle();
        answer.try_recv().unwrap()
    }

    pub(super) fn cut(&mut self, index: usize) {
        if let Some((id, _)) = self.peers[index].link.take() {
            self.engine.closed(id, "cut");
            self.settle();
        }
    }

    pub(super) fn send(&mut self, index: usize, datagram: Datagram<'_>) {
        self.feed(index, &datagram);
        self.settle();
    }

    fn feed(&mut self, index: usize, datagram: &Datagram<'_>) {
        let (id, _) = self.peers[index].link.as_ref().expect("a connection");
        self.engine.received(*id, &datagram.encode()[niobus_codec::frame::HEADER_BYTES..]);
    }

    /// Subscribes as id 1, with a window of `messages`.
    pub(super) fn subscribe(&mut self, index: usize, pattern: &str, messages: u32) {
        self.subscribe_with(index, pattern, |subscribe| subscribe.window_messages = messages);
    }

    pub(super) fn subscribe_with(
        &mut self,
        index: usize,
        pattern: &str,
        change: impl FnOnce(&mut wire::Subscribe),
    ) {
        let mut subscribe = wire::Subscribe {
            id: 1,
            pattern: pattern.into(),
            window_bytes: 1 << 20,
            window_messages: 1000,
            ..Default::default()
        };
        change(&mut subscribe);
        self.send(index, Datagram::Subscribe(subscribe));
    }

    /// Publishes a body padded to 100 bytes.
    pub(super) fn publish(&mut self, index: usize, topic: &str, body: impl ToString) {
        self.publish_with(index, topic, body, &Envelope::default());
    }

    pub(super) fn publish_with(
        &mut self,
        index: usize,
        topic: &str,
        body: impl ToString,
        envelope: &Envelope<'_>,
    ) {
        let (mut fields, mut records) = (Vec::new(), Vec::new());
        envelope.put(&mut fields);
        let body = format!("{:100}", body.to_string());
        Record { topic: topic.as_bytes(), fields: &fields, body: body.as_bytes() }
            .put(&mut records);
        self.peers[index].published += 1;
        let first = self.peers[index].published;
        self.send(
            index,
            Datagram::Want(wire::Want { bytes: records.len() as u64, for_reply: false }),
        );
        self.send(
            index,
            Datagram::Publish(wire::Publish { first, fields: &[], records: &records }),
        );
    }

    /// Takes the next thing from the client's inbox, and reports it consumed.
    pub(super) fn consume(&mut self, index: usize) -> Option<Got> {
        let got = self.peers[index].inbox.pop_front()?;
        if let Got::Message(Message { subscription, record, .. }) = &got {
            let advance = wire::Advance {
                subscription: *subscription,
                messages: 1,
                bytes: record.len() as u64,
            };
            self.send(index, Datagram::Consumed(wire::Consumed { advances: vec![advance] }));
        }
        Some(got)
    }

    /// Consumes until nothing more comes. A gap reads `gap N`.
    pub(super) fn consume_all(&mut self, index: usize) -> Vec<String> {
        let describe = |got| match got {
            Got::Message(message) => message.body,
            Got::Gap(count) => format!("gap {count}"),
        };
        std::iter::from_fn(|| self.consume(index)).map(describe).collect()
    }

    /// Moves the clock, and stops at each deadline on the way.
    pub(super) fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(deadline) = self.engine.next_deadline().filter(|deadline| *deadline <= end) {
            self.engine.at(deadline).fire_timers();
            self.settle();
        }
        self.now = end;
        self.engine.at(end);
    }

    /// Carries out the engine's actions, and those that follow from them.
    pub(super) fn settle(&mut self) {
        loop {
            let actions: Vec<_> = self.engine.actions().collect();
            if actions.is_empty() {
                return;
            }
            actions.into_iter().for_each(|action| self.carry_out(action));
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Link(id, Step::Send(bytes)) => {
                let is_on = |peer: &Peer| peer.link.as_ref().is_some_and(|(link, _)| *link == id);
                if let Some(index) = self.peers.iter().position(is_on)
                    && self.peers[index].take(&bytes)
                {
                    self.feed(index, &Datagram::Heartbeat(self.peers[index].heartbeat()));
                }
            }
            Action::Link(_, Step::KeepShort) | Action::Check(_) => {}
            Action::Relay(relay) => self.relays.push(*relay),
            Action::Link(id, Step::ReportDrained) => self.engine.drained(id),
            Action::Link(id, Step::Finish) | Action::Link(id, Step::Abort) => {
                self.engine.closed(id, "hung up")
            }
        }
    }
}
