//! Every change of a session's state.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Verb};
use niobus_codec::fields::Secret;

use super::sim::{MOMENT, SECOND, Sim};

/// A simulation whose client 0 watches the sessions.
fn watched() -> Sim {
    let mut sim = Sim::new(|_| {});
    let watcher = sim.join("watcher");
    sim.subscribe(watcher, "$sys.clients.>", 1000);
    sim
}

/// The changes since the last call, as `name state reason`.
fn changes(sim: &mut Sim) -> Vec<String> {
    let describe = |body: String| {
        let change: serde_json::Value = serde_json::from_str(&body).unwrap();
        ["name", "state", "reason"].map(|key| change[key].as_str().unwrap()).join(" ")
    };
    sim.consume_all(0).into_iter().map(describe).collect()
}

#[test]
fn a_wrong_token_resumes_nothing_and_harms_nothing() {
    let mut sim = watched();
    let (owner, thief) = (sim.join("owner"), sim.join("thief"));
    sim.send(thief, Datagram::Close(Default::default()));
    changes(&mut sim);
    sim.peers[thief].welcome = sim.peers[owner].welcome.clone();
    sim.peers[thief].welcome.token = Secret([7; 16]);
    sim.connect(thief);
    assert_eq!(sim.peers[thief].welcome.previous_end, Some(Code::UnknownSession));
    assert_eq!(changes(&mut sim), ["thief active connected"]);
}

#[test]
fn a_client_that_was_replaced_or_kicked_while_away_is_told_and_stays_out() {
    let mut sim = watched();
    let (older, unwanted) = (sim.join("name"), sim.join("unwanted"));
    [older, unwanted].into_iter().for_each(|peer| sim.cut(peer));
    let newer = sim.join("name");
    sim.call(Verb::Kick, "unwanted").unwrap();
    [older, unwanted].into_iter().for_each(|peer| sim.connect(peer));
    let told = [older, unwanted, newer].map(|peer| sim.peers[peer].closed);
    assert_eq!(told, [Some(Code::Replaced), Some(Code::Kicked), None]);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Active,
    /// With the seconds left.
    Pending(u32),
    Stopped,
}

#[test]
fn every_change_follows_the_model_and_is_announced() {
    for seed in 0..20 {
        let (mut random, mut sim) = (fastrand::Rng::with_seed(seed), watched());
        let (mut peer, mut state) = (sim.join("it"), State::Active);
        let (mut owed, mut ending) = (Vec::new(), None);
        sim.subscribe(peer, "t", 1000);
        changes(&mut sim);
        for step in 0..200 {
            let (after, expected): (_, &[&str]) = match (random.u8(..9), state) {
                (0, State::Active) => {
                    sim.cut(peer);
                    (State::Pending(10), &["it pending link-lost"])
                }
                (1, State::Active) => {
                    sim.send(peer, Datagram::Heartbeat(sim.peers[peer].heartbeat()));
                    sim.peers[peer].silent = true;
                    sim.pass(6 * SECOND);
                    sim.peers[peer].silent = false;
                    (State::Pending(10), &["it pending heartbeat-timeout"])
                }
                (2, State::Active) => {
                    sim.send(peer, Datagram::Close(Default::default()));
                    ending = Some(Code::Closed);
                    (State::Stopped, &["it stopped closed"])
                }
                (3, State::Active | State::Pending(_)) => {
                    peer = sim.join("it");
                    sim.subscribe(peer, "t", 1000);
                    owed.clear();
                    (State::Active, &["it stopped replaced", "it active connected"])
                }
                (4, State::Active | State::Pending(_)) => {
                    sim.connect(peer);
                    (State::Active, &["it active reconnected"])
                }
                (4, State::Stopped) => {
                    sim.connect(peer);
                    assert_eq!(sim.peers[peer].welcome.previous_end, ending);
                    sim.subscribe(peer, "t", 1000);
                    owed.clear();
                    (State::Active, &["it active connected"])
                }
                (5 | 6, State::Pending(left @ ..=5)) => {
                    sim.pass(left * SECOND - MOMENT);
                    assert_eq!(changes(&mut sim), [""; 0]);
                    sim.pass(MOMENT);
                    ending = Some(Code::Expired);
                    (State::Stopped, &["it stopped expired"])
                }
                (5 | 6, State::Pending(left)) => {
                    sim.pass(5 * SECOND);
                    (State::Pending(left - 5), &[])
                }
                _ => {
                    sim.publish(0, "t", step);
                    owed.push(step.to_string());
                    (state, &[])
                }
            };
            state = after;
            assert_eq!(changes(&mut sim), expected, "seed {seed}, step {step}");
            assert_eq!(sim.engine.stats().subscriptions, 1 + usize::from(state != State::Stopped));
            if state == State::Active {
                assert_eq!(sim.consume_all(peer), std::mem::take(&mut owed));
            }
        }
    }
}
