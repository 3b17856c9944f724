//! Clients that do anything at all. Afterwards the engine must still work, and hold nothing.

use fastrand::Rng;
use niobus_codec::datagram::{self as wire, Datagram, Verb};
use niobus_codec::record::{Envelope, ReplyTo};

use super::scripted_store::{DURABLE, ScriptedStore};
use super::sim::{Got, MOMENT, SECOND, Sim};

const SEEDS: u64 = 40;
const STEPS: usize = 600;
const CLIENTS: usize = 4;
const KEYS: [&str; 3] = ["x", "y", "z"];

struct Monkey {
    sim: Sim,
    store: ScriptedStore,
    rng: Rng,
    cut: [bool; CLIENTS],
}

#[test]
fn no_sequence_of_datagrams_breaks_blocks_or_leaks() {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut monkey = Monkey::new(seed);
        (0..STEPS).for_each(|_| monkey.step());
        monkey.finish_the_work();
        monkey.leave();
    }
}

impl Monkey {
    fn new(seed: u64) -> Monkey {
        let mut sim = Sim::new(|config| {
            (config.queue_max, config.keys_max) = (2000, 2 + seed as usize % 8);
            (config.ack_wait, config.key_idle, config.attempts_max) = (SECOND, SECOND, 2);
            if seed.is_multiple_of(2) {
                config.memory_max = 8 << 20;
            }
        });
        let store = ScriptedStore::attach(&mut sim);
        for index in 0..CLIENTS {
            sim.join(&format!("c{index}"));
        }
        Monkey { sim, store, rng: Rng::with_seed(seed), cut: [false; CLIENTS] }
    }

    fn step(&mut self) {
        let client = self.rng.usize(..CLIENTS);
        self.reconnect(client);
        match self.rng.u32(..100) {
            0..25 => self.publish(client),
            25..33 => self.subscribe(client),
            33..55 => {
                let verdict = self.rng.u32(..3);
                self.consume(client, verdict);
            }
            55..65 => {
                let datagram = self.any_datagram();
                self.sim.send(client, datagram);
            }
            65..67 => {
                self.sim.cut(client);
                self.cut[client] = true;
            }
            67..72 => self.sim.pass(MOMENT * self.rng.choice([1, 30, 600, 2500]).unwrap()),
            72..80 => self.store.work(&mut self.sim, self.rng.u32(..10) == 0),
            80..83 => self.store.catch_up(&mut self.sim),
            _ => drop(self.store.tell(&mut self.sim, self.rng.bool())),
        }
    }

    fn reconnect(&mut self, client: usize) {
        let peer = &mut self.sim.peers[client];
        if peer.closed.is_some() {
            peer.welcome = wire::Welcome::default();
        } else if !self.cut[client] {
            return;
        }
        let (session, unread) = (peer.welcome.session, peer.inbox.len());
        self.cut[client] = false;
        self.sim.connect(client);
        let peer = &mut self.sim.peers[client];
        if peer.welcome.session != session {
            peer.inbox.drain(..unread);
        }
    }

    fn number(&mut self) -> u64 {
        let small = self.rng.u64(..40);
        self.rng.choice([0, 1, small, small, u32::MAX.into(), u64::MAX]).unwrap()
    }

    fn publish(&mut self, client: usize) {
        let asker = self.sim.peers[self.rng.usize(..CLIENTS)].welcome.session;
        let envelope = Envelope {
            key: self.rng.choice(KEYS).filter(|_| self.rng.u32(..4) > 0),
            last: self.rng.u32(..4) == 0,
            key_idle_ms: Some(self.number()).filter(|_| self.rng.u32(..8) == 0),
            persistent: self.rng.u32(..8) == 0,
            retain: self.rng.u32(..16) == 0,
            ttl_ms: Some(self.number()).filter(|_| self.rng.u32(..4) == 0),
            reply_to: (self.rng.u32(..10) == 0).then_some(ReplyTo { session: asker, request: 1 }),
        };
        let topic = self.rng.choice(["t", "t", DURABLE, DURABLE, DURABLE, ""]).unwrap();
        // A large one fills the link, so that what follows it has to wait.
        let body = if self.rng.u32(..20) == 0 { "m".repeat(600_000) } else { "m".into() };
        self.sim.publish_with(client, topic, body, &envelope);
    }

    fn subscribe(&mut self, client: usize) {
        let (id, kind, number) = (self.rng.u32(1..4), self.rng.u32(..8), self.number());
        let pattern = self.rng.choice(["t", ">", "$sys.>"]).unwrap();
        self.sim.subscribe_with(client, pattern, |subscribe| {
            (subscribe.id, subscribe.window_messages) = (id, self.rng.u32(1..5));
            subscribe.drop_when_full = self.rng.bool();
            match kind {
                0..2 => subscribe.group = "g".into(),
                2..5 => (subscribe.durable, subscribe.pattern) = (DURABLE.into(), DURABLE.into()),
                5 => subscribe.from_position = Some(number.into()),
                _ => {}
            }
        });
    }

    /// Consumes one thing, and then acks it (0), nacks it (1) or says nothing.
    fn consume(&mut self, client: usize, verdict: u32) -> bool {
        let inbox = &mut self.sim.peers[client].inbox;
        inbox.retain(|got| !matches!(got, Got::Message(reply) if reply.subscription == 0));
        let Some(got) = self.sim.consume(client) else { return false };
        if let Got::Message(message) = got
            && let Some(position) = message.marks.position
        {
            let (subscription, delay_ms) = (message.subscription, self.rng.u64(..2) * 500);
            let spans = vec![wire::Span { first: position, count: 1 }];
            let nack = wire::Postpone { subscription, position, delay_ms, ..<_>::default() };
            match verdict {
                0 => self.sim.send(client, Datagram::Ack(wire::Ack { subscription, spans })),
                1 => self.sim.send(client, Datagram::Nack(nack)),
                _ => {}
            }
        }
        true
    }

    fn any_datagram(&mut self) -> Datagram<'static> {
        let (subscription, number, count) = (self.rng.u32(..4), self.number(), self.number());
        let (position, delay_ms) = (number.into(), count.min(3000));
        let postpone = wire::Postpone { subscription, position, delay_ms, ..<_>::default() };
        match self.rng.u32(..16) {
            0 => Datagram::Flush(wire::Flush { through: number }),
            1 => Datagram::Want(wire::Want { bytes: number, for_reply: self.rng.bool() }),
            2 => Datagram::GiveBack(wire::Credit { bytes: number }),
            3 => Datagram::Unsubscribe(wire::Unsubscribe { id: subscription }),
            4 => Datagram::Nack(postpone),
            5 => Datagram::Extend(postpone),
            6 => {
                let spans = vec![wire::Span { first: position, count: count as u32 }];
                Datagram::Ack(wire::Ack { subscription, spans })
            }
            7 => {
                let key = self.rng.choice(KEYS).unwrap().into();
                Datagram::CloseKey(wire::CloseKey { subscription, key })
            }
            8..11 => Datagram::Call(wire::Call { verb: Verb::ResendDead, ..<_>::default() }),
            _ => {
                use Verb::*;
                let verbs = [Clients, Groups, Drain, WaitDrained, Resume, Kick, AwaitAcks];
                let verb = self.rng.choice(verbs).unwrap();
                let name = format!("c{}", self.rng.usize(..=CLIENTS));
                Datagram::Call(wire::Call { verb, name, ..<_>::default() })
            }
        }
    }

    /// With everyone acking, and a member that is sure to be active, the durable must empty.
    fn finish_the_work(&mut self) {
        let member = self.sim.join("member");
        self.sim.subscribe_with(member, DURABLE, |subscribe| subscribe.durable = DURABLE.into());
        for _ in 0..40 {
            (0..CLIENTS).for_each(|client| self.reconnect(client));
            self.store.catch_up(&mut self.sim);
            while (0..=member).any(|client| self.consume(client, 0)) {
                self.store.catch_up(&mut self.sim);
            }
            self.sim.pass(250 * MOMENT);
        }
        assert!(self.store.pending.is_empty(), "stuck: {:?}", self.store.pending);
        assert!(self.sim.engine.lines.is_empty());
    }

    fn leave(mut self) {
        (0..self.sim.peers.len()).for_each(|client| self.sim.cut(client));
        self.sim.pass(60 * SECOND);
        self.store.catch_up(&mut self.sim);
        let (engine, stats) = (&self.sim.engine, self.sim.engine.stats());
        assert_eq!((stats.sessions, stats.subscriptions, stats.open_keys), (0, 0, 0));
        assert_eq!((stats.memory_bytes, engine.queues.len(), engine.groups.len()), (0, 0, 0));
    }
}
