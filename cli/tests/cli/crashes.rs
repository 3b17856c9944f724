//! `pub --outbox`, with brokers that are absent and processes that are killed.

use std::net::TcpListener;
use std::path::Path;

use niobus_client::Client;

use crate::harness::{Process, Server, Signal, niobus, text, wait_until};

const WAITING: &str = "in the outbox: waiting for the broker";

/// Commits `input` while the port's holder never answers, and returns the waiting process.
fn fill(outbox: &Path, silent: &TcpListener, input: &str) -> Process {
    let address = silent.local_addr().unwrap().to_string();
    let args = ["pub", "a", "--outbox", text(outbox), "--server", &address, "--timeout=1s"];
    let publisher = Process::spawn(niobus(&args)).feed(input);
    publisher.wait_for_stderr(WAITING);
    publisher
}

fn silent_port() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

#[test]
fn every_message_is_stored_once_and_in_order_though_both_ends_are_killed() {
    // Only a kill that comes before the outbox is empty counts.
    const KILLS: usize = 4;
    const ROUNDS_MAX: usize = 100;
    const LINES: usize = 300;
    let (data, outbox) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let send_rest = ["pub", "a", "--outbox", text(outbox.path())];
    let (silent, mut sent, mut cut_short) = (silent_port(), String::new(), 0);
    Server::on(data.path()).create_durable("d", "a");

    for round in 0..ROUNDS_MAX {
        let lines: String = (0..LINES).map(|line| format!("{round} {line:02000}\n")).collect();
        fill(outbox.path(), &silent, &lines).stop(Signal::KILL);
        sent += &lines;

        let server = Server::on(data.path());
        let client = Client::connect(&*server.address).unwrap();
        let stored = || client.admin().durables().unwrap()[0].backlog as usize;
        let before = stored();
        cut_short += usize::from(before < round * LINES);
        if cut_short == KILLS {
            break;
        }
        let publisher = Process::spawn(server.client(&send_rest)).feed("");
        assert!(wait_until(|| stored() > before));
        client.close().unwrap();
        let mut victims = [server.process, publisher];
        victims.rotate_left(round % 2);
        victims.iter().for_each(|victim| victim.signal(Signal::KILL));
    }
    assert_eq!(cut_short, KILLS);

    let server = Server::on(data.path());
    server.run(&send_rest, "").ok();
    assert_eq!(server.durable()["backlog"], sent.lines().count());
    let count = sent.lines().count().to_string();
    assert!(server.run(&["sub", "a", "--durable=d", "--count", &count], "").text() == sent);
}

#[test]
fn it_waits_for_a_broker_that_starts_later() {
    let (outbox, silent) = (tempfile::tempdir().unwrap(), silent_port());
    fill(outbox.path(), &silent, "1\n").stop(Signal::INT).fails(130, &["outbox"]);
    let publisher = fill(outbox.path(), &silent, "2\n");
    let address = silent.local_addr().unwrap().to_string();
    drop(silent);
    let server = Server::from(niobus(&["serve", "--listen", &address]));
    publisher.wait().ok();
    assert_eq!(server.run(&["sub", "a", "--from=start", "--count=2"], "").text(), "1\n2\n");
}

#[test]
fn lines_are_sent_as_they_arrive_and_a_refused_one_blocks_nothing() {
    let (server, outbox) = (Server::start(), tempfile::tempdir().unwrap());
    let sub = server.listen(&["sub", "a", "--count=2"]);
    let mut publisher =
        Process::spawn(server.client(&["pub", "a", "--outbox", text(outbox.path())]));
    publisher.write("first\n");
    sub.wait_for_stdout("first\n");
    publisher.feed("x".repeat(2 << 20) + "\nlast\n").wait().fails(1, &["message-too-large"]);
    assert_eq!(sub.wait().text(), "first\nlast\n");
}

#[test]
fn the_lines_before_a_bad_one_stay_in_the_outbox() {
    let (server, outbox) = (Server::start(), tempfile::tempdir().unwrap());
    let args = ["pub", "a", "--json", "--key-from=k", "--outbox", text(outbox.path())];
    for bad in ["{", r#"{"k":""}"#] {
        let input = format!("{{\"k\":1}}\n{bad}\n{{\"k\":3}}\n");
        server.run(&args, input).fails(1, &["1 message committed", "line 2"]);
    }
    server.run(&args, r#"{"k":4}"#).ok();
    let stored = server.json(&["sub", "a", "--from=start", "--count=3"]);
    assert_eq!(stored.iter().map(|message| &message["key"]).collect::<Vec<_>>(), ["1", "1", "4"]);
}
