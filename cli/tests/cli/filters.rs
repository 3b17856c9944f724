use niobus_client::{Advertise, Client, ValueType};

use crate::harness::Server;

#[test]
fn sub_and_reply_get_only_what_matches() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--filter", "-n < -1", "--latency-level=1", "--count=2"]);
    server.run(&["pub", "a", "--json"], "{\"n\":2}\n{\"n\":1}\n{}\n{\"n\":3}\n").ok();
    assert_eq!(sub.wait().text(), "{\"n\":2}\n{\"n\":3}\n");

    let _reply = server.listen(&["reply", "b", "--filter", "n = 1", "--echo"]);
    assert_eq!(server.run(&["request", "b", "yes", "--prop=n=1"], "").text(), "yes\n");
    server.run(&["request", "b", "no", "--prop=n=2"], "").fails(1, &["no-responders"]);
}

#[test]
fn bad_values_are_explained() {
    let server = Server::start();
    let shown = "write = rather than ==\n  wind == 3\n       ^\n";
    server.run(&["sub", "a", "--filter", "wind == 3"], "").fails(1, &[shown]);
    server.run(&["reply", "a", "--echo", "--filter", "wind == 3"], "").fails(1, &[shown]);
    server.run(&["sub", "a", "--latency-level=9"], "").fails(2, &["1..=8"]);
    server.run(&["sub", "a", "--round-robin"], "").fails(2, &["--group", "--durable"]);
}

#[test]
fn round_robin_members_take_turns() {
    let server = Server::start();
    let member = ["sub", "a", "--group=g", "--round-robin", "--count=50"];
    let members = [server.listen(&member), server.listen(&member)];
    server.run(&["pub", "a"], (0..100).map(|n| format!("{n}\n")).collect::<String>()).ok();
    for member in members {
        let numbers: Vec<u32> = member.wait().text().lines().map(|n| n.parse().unwrap()).collect();
        assert!(numbers.windows(2).all(|pair| pair[1] == pair[0] + 2), "{numbers:?}");
    }
}

#[test]
fn an_advertisement_is_listed_and_brings_warnings() {
    let server = Server::start();
    let client = Client::connect(server.address.as_str()).unwrap();
    let _radar =
        client.advertise(Advertise::topic("radar").with_property("range", ValueType::Int)).unwrap();
    let sub = server.listen(&["sub", "radar", "--filter", "rnage > 1", "--latency-level=2"]);
    sub.wait_for_stderr("warning: ");
    sub.wait_for_stderr("rnage");

    let topic = &server.json(&["admin", "topics"])[0][0];
    assert_eq!(topic["topic"], "radar");
    assert_eq!(topic["latency_level"], 2.0);
    let table = server.run(&["admin", "topics"], "").text();
    assert!(table.starts_with("TOPIC") && table.contains("range:int"), "{table}");
}

#[test]
fn groups_and_durables_show_their_filters() {
    let data = tempfile::tempdir().unwrap();
    let server = Server::on(data.path());
    for (flag, listing) in [("--group=g", "groups"), ("--durable=d", "durables")] {
        let _member = server.listen(&["sub", "a", flag, "--filter", "n > 1"]);
        let table = server.run(&["admin", listing], "").text();
        assert!(table.contains("FILTER") && table.contains("n > 1"), "{table}");
    }
}
