use bytes::Bytes;
use niobus_codec::LinkState;

use super::network::Network;
use crate::cluster::mesh::channel::KEPT_BYTES_MAX;
use crate::cluster::mesh::peer::Event;
use crate::cluster::mesh::router::GRACE_TICKS;

#[test]
fn links_that_come_and_go_lose_and_double_nothing() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut pairs = vec![(1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (1, 4)];
        let mut network = Network::new(4, &pairs);
        let epoch = network.epoch(1, 4);
        let (mut cut, mut sent) = (Vec::new(), [Vec::new(), Vec::new(), Vec::new()]);
        for number in 0..600_u32 {
            match random.u8(..20) {
                0 if cut.len() < 3 => {
                    let (a, b) = pairs.swap_remove(random.usize(..pairs.len()));
                    network.cut(a, b);
                    cut.push((b, a));
                }
                1 if !cut.is_empty() => {
                    let (a, b) = cut.swap_remove(random.usize(..cut.len()));
                    network.link(a, b);
                    pairs.push((a, b));
                }
                2..6 => {
                    let lane = random.u8(..3);
                    let mut message = vec![lane; [1, 30, 9_000, 150_000][random.usize(..4)]];
                    message.extend(number.to_be_bytes());
                    sent[usize::from(lane)].push(message.clone());
                    network.send(1, 4, lane, message);
                }
                _ => drop(network.step(random.usize(..network.wires.len()), random.usize(..6))),
            }
        }
        cut.into_iter().for_each(|(a, b)| network.link(a, b));
        network.settle();
        let received = network.messages(4);
        for (sent, lane) in sent.iter().zip(0..) {
            let received = received.iter().filter(|message| message[0] == lane);
            assert!(received.eq(sent), "seed {seed}, lane {lane}");
        }
        assert_eq!((network.epoch(1, 4), network.epoch(4, 1)), (epoch, epoch), "seed {seed}");
    }
}

#[test]
fn a_cut_that_one_end_notices_is_relayed_by_both_until_it_heals() {
    let mut network = Network::triangle();
    let call = network.at(1).call(2, "question".into()).unwrap();
    network.step(0, 0);
    network.cut(2, 1);
    network.settle();
    for node in [1, 2] {
        let link = &network.at(3).topology().nodes[&node].links[0];
        assert_eq!((link.state, link.via.as_deref()), (LinkState::Relayed, Some("3")));
    }
    let mut requests = network.at(2).take_events();
    requests.retain(|event| matches!(event, Event::Request(..)));
    let [Event::Request(caller, _)] = requests[..] else { panic!("{requests:?}") };
    network.at(2).reply(caller, "answer".into());
    network.settle();
    assert!(network.at(1).take_events().contains(&Event::Reply(call, Some("answer".into()))));

    network.link(1, 2);
    network.settle();
    assert_eq!(network.at(1).topology().nodes[&1].links[0].state, LinkState::Direct);
}

#[test]
fn a_route_has_at_most_four_hops() {
    let mut network = Network::new(6, &[(1, 2), (2, 3), (3, 4), (4, 5), (5, 6)]);
    network.send(1, 5, 0, "far");
    network.settle();
    assert_eq!(network.messages(5), ["far"]);
    assert!(!network.at(1).is_reachable(6));
}

#[test]
fn calls_fail_with_the_route_and_the_epoch_after_a_grace() {
    let mut network = Network::new(2, &[(1, 2)]);
    let epoch = network.epoch(1, 2);
    let call = network.at(1).call(2, Bytes::new()).unwrap();
    network.cut(1, 2);
    assert!(network.at(1).take_events().contains(&Event::Reply(call, None)));
    assert_eq!(network.at(1).call(2, Bytes::new()), None);
    network.tick(GRACE_TICKS - 1);
    assert_eq!(network.epoch(1, 2), epoch);
    network.send(1, 2, 0, "lost");
    network.tick(1);
    assert_eq!(network.epoch(1, 2), None);

    // Node 2 has noticed nothing, and must still be told.
    network.link(1, 2);
    network.settle();
    assert!(network.epoch(1, 2) > epoch && network.epoch(2, 1) > epoch);
    network.at(1).send(2, epoch.unwrap(), 0, vec!["stale".into()]);
    network.send(1, 2, 0, "fresh");
    network.settle();
    assert_eq!(network.messages(2), ["fresh"]);
}

#[test]
fn a_vacant_address_ends_the_epoch_only_if_no_route_is_left() {
    let mut network = Network::triangle();
    network.cut(1, 2);
    network.at(1).found_vacant("2");
    assert!(network.epoch(1, 2).is_some());
    network.cut(3, 2);
    network.settle();
    network.at(1).found_vacant("2");
    assert_eq!(network.epoch(1, 2), None);
}

#[test]
fn a_restart_gives_a_new_epoch_even_if_the_clock_went_back() {
    let mut network = Network::triangle();
    let epoch = network.epoch(1, 2);
    network.send(1, 2, 0, "for the old run");
    network.cut(1, 2);
    network.cut(3, 2);
    network.start(2, 3);
    network.link(2, 3);
    network.tick(2);
    assert!(network.epoch(1, 2) > epoch);
    network.send(1, 2, 0, "for the new run");
    network.settle();
    assert_eq!(network.messages(2), ["for the new run"]);
}

#[test]
fn an_overflow_gives_both_a_new_epoch_and_spares_calls() {
    let mut network = Network::triangle();
    let epoch = network.epoch(1, 2);
    network.at(1).call(2, Bytes::new()).unwrap();
    let mebibyte = Bytes::from(vec![0; 1 << 20]);
    (0..KEPT_BYTES_MAX >> 20).for_each(|_| network.send(1, 2, 8, mebibyte.clone()));
    network.settle();
    assert!(network.epoch(1, 2) > epoch && network.epoch(2, 1) > epoch);
    assert!(network.at(2).take_events().iter().any(|event| matches!(event, Event::Request(..))));
}

#[test]
fn messages_wait_for_both_to_count_each_other_as_members() {
    let mut network = Network::new(2, &[(1, 2)]);
    let (epoch, members) = (network.epoch(1, 2), network.at(2).members().clone());
    network.at(2).set_members([(2, "2".to_owned())].into());
    network.settle();
    assert_eq!(network.epoch(1, 2), None);
    assert!(network.at(1).call(2, Bytes::new()).is_some());
    network.at(2).set_members(members);
    network.settle();
    assert!(network.epoch(1, 2) > epoch && network.epoch(2, 1) > epoch);
}

#[test]
fn urgent_messages_pass_bulk_and_large_calls() {
    let mut network = Network::new(2, &[(1, 2)]);
    network.at(1).call(2, vec![0; 1 << 20].into()).unwrap();
    network.send(1, 2, 8, vec![0; 1 << 20]);
    network.step(0, usize::MAX);
    network.send(1, 2, 0, "urgent");
    network.at(2).take_events();
    network.step(0, usize::MAX);
    assert_eq!(network.at(2).take_events(), [Event::Message(1, "urgent".into())]);
}

#[test]
fn what_a_relay_drops_is_sent_again() {
    let mut network = Network::new(3, &[(1, 2), (2, 3)]);
    network.send(1, 3, 0, "first");
    network.step(0, 0);
    network.wires[0].frames.clear();
    network.send(1, 3, 0, "second");
    network.settle();
    assert!(network.messages(3).is_empty());
    network.tick(40);
    assert_eq!(network.messages(3), ["first", "second"]);
}
