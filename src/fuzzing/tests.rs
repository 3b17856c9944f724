//! A short, seeded run of each target.

use fastrand::Rng;
use niobus_codec::datagram::{Datagram, Publish, Subscribe};
use niobus_codec::deliver::Run;
use niobus_codec::record::{Envelope, Record, put_property};

use super::*;

/// Changes a few bytes of the seeds, many times. Some of the results must pass, and some must not.
fn mutate(target: fn(&[u8]) -> bool, seeds: &[&[u8]], runs: usize) {
    let (mut random, mut passed) = (Rng::with_seed(1), 0);
    for seed in seeds.iter().cycle().take(runs) {
        let mut input = seed.to_vec();
        for _ in 0..random.usize(1..4) {
            input[random.usize(..seed.len())] = random.u8(..) >> random.u8(..8);
        }
        passed += usize::from(target(&input));
    }
    assert!((runs / 10..runs).contains(&passed), "{passed} of {runs} passed");
}

#[test]
fn changed_datagrams_are_refused_or_make_the_round_trip() {
    let (mut fields, mut records, mut runs) = (Vec::new(), Vec::new(), Vec::new());
    put_property(&mut fields, "x", 1.5.into());
    Envelope { key: Some("k"), ttl_ms: Some(9), ..Envelope::default() }.put(&mut fields);
    Record { topic: b"a.b", fields: &fields, body: b"body" }.put(&mut records);
    Run { subscription: 1, count: 1, fields: &[3, 1, 2], records: &records }.put_header(&mut runs);
    runs.extend_from_slice(&records);
    let seeds = [
        Datagram::Publish(Publish { first: 1, fields: &[2, 1, 1], records: &records }),
        Datagram::Deliver(&runs),
        Datagram::Subscribe(Subscribe { id: 1, pattern: "a.>".into(), ..Subscribe::default() }),
    ];
    let seeds = seeds.map(|datagram| datagram.encode());
    // The header's last byte stands in for the size of the pieces.
    mutate(datagrams, &seeds.each_ref().map(|seed| &seed[11..]), 5000);
}

#[test]
fn changed_filters_are_refused_or_found_by_the_index() {
    let seeds: [&[u8]; 2] = [
        b"x > 1 AND y BETWEEN 2.5 AND 9 OR z IN (1, 'a')\n:2,3,a\n:0,NaN,1",
        b"x LIKE 'a_%' AND NOT (y * 2 = 4 OR z IS NULL)\n:abc,3,true",
    ];
    mutate(filters, &seeds, 3000);
}

#[test]
fn changed_stores_are_refused_or_recovered() {
    let seed = |n: u8| [n % 3, n % 8, n / 24, n % 5, n.wrapping_mul(37), 4, 3, 2, 1, n];
    let seeds = Vec::from_iter((0..120).map(seed));
    mutate(recovery, &Vec::from_iter(seeds.iter().map(|seed| &seed[..])), 360);
}

#[test]
fn impossible_numbers_under_a_right_checksum_are_refused() {
    const MAX: [u8; 8] = [0xff; 8];
    // The first entry's count, index, time and position. The last position is possible, but too far
    // ahead to list all that is missing.
    let edits: [(u8, &[u8]); 5] =
        [(56, &MAX[..4]), (64, &MAX), (88, &MAX), (96, &MAX), (96, &[0, 0, 0x7f, 0xff])];
    for (at, new) in edits {
        assert!(!recovery(&[&[0, 5, 0, 0, at, new.len() as u8], new].concat()), "byte {at}");
    }
    // The snapshot's next position, floor and base of ids.
    for tag in [3, 4, 14] {
        assert!(!recovery(&[&[1, 6, 0, 0, 0, 10, tag, 8], &MAX[..]].concat()), "tag {tag}");
    }
}

#[test]
fn an_adoption_reaches_no_further_than_the_log() {
    let adoption = [6, 1, 1, 1, 3, 13, 1, 1, 1, 2, 8, 127, 127, 127, 127, 127, 127, 127, 127];
    assert!(recovery(&[&[0, 7, 0, 0, 0, 19], &adoption[..]].concat()));
}
