use std::process::Command;

use serde_json::json;

use crate::fixtures::files;
use crate::harness::{BINARY, Process, Server, Signal, niobus, text, wait_until};

#[test]
fn a_durable_goes_on_where_it_stopped_even_after_a_crash() {
    let data = tempfile::tempdir().unwrap();
    let server = Server::on(data.path());
    server.create_durable("d", "a.>");
    server.run(&["pub", "a.b"], "1\n2\n3\n4\n").ok();
    assert_eq!(server.run(&["sub", "a.>", "--durable=d", "--count=2"], "").text(), "1\n2\n");
    server.process.stop(Signal::KILL);

    let server = Server::on(data.path());
    let table = server.run(&["admin", "durables"], "").text();
    let row: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[..3], ["d", "a.>", "2"], "{table}");
    server.run(&["sub", "other", "--durable=d"], "").fails(1, &["a.>"]);
    let rest = server.json(&["sub", "a.>", "--durable=d", "--count=2"]);
    assert_eq!([&rest[0]["body"], &rest[1]["body"]], ["3", "4"]);
    assert_eq!(rest[0]["attempt"], 1);
    assert_eq!(server.durable()["backlog"], 0);

    assert_eq!(server.run(&["admin", "delete", "d"], "").text(), "d is deleted\n");
    assert_eq!(server.json(&["admin", "durables"]), [json!([])]);
    server.run(&["admin", "delete", "d"], "").fails(1, &["durable"]);
}

#[test]
#[cfg(target_os = "linux")]
fn what_cannot_be_written_out_is_not_acknowledged() {
    let server = Server::start();
    server.create_durable("d", "a");
    server.run(&["pub", "a"], "1\n2\n").ok();
    let mut command = Command::new("sh");
    let script = "exec \"$0\" sub a --durable d --server \"$1\" > /dev/full";
    command.args(["-c", script, BINARY, &server.address]);
    Process::spawn(command).wait().fails(1, &["cannot write"]);
    assert_eq!(server.run(&["sub", "a", "--durable=d", "--count=2"], "").text(), "1\n2\n");
}

#[test]
fn stored_messages_replay_from_the_start_a_position_or_a_time() {
    let server = Server::start();
    server.run(&["pub", "a", "--persistent"], "1\n2\n3\n").ok();
    let all = server.json(&["sub", "a", "--from=start", "--count=3"]);
    assert_eq!(all[1].get("attempt"), None);
    let first = |from: &str| server.run(&["sub", "a", "--from", from, "--count=1"], "").text();
    assert_eq!(first(&all[1]["position"].to_string()), "2\n");
    assert_eq!(first("1h"), "1\n");
    assert_eq!(first("2001-01-01T00:00:00Z"), "1\n");
}

#[test]
fn a_retained_value_greets_new_subscribers_and_an_expired_message_reaches_nobody() {
    let server = Server::start();
    server.run(&["pub", "a", "--retain"], "old\nnew\n").ok();
    let value = &server.json(&["sub", "a", "--count=1"])[0];
    assert_eq!((&value["body"], &value["retained"]), (&json!("new"), &json!(true)));

    server.create_durable("d", "b");
    // No process starts within a millisecond of the last one's exit.
    server.run(&["pub", "b", "brief", "--ttl=1ms"], "").ok();
    server.run(&["pub", "b", "lasting", "--ttl=1h"], "").ok();
    assert_eq!(server.run(&["sub", "b", "--durable=d", "--count=1"], "").text(), "lasting\n");
}

#[test]
fn a_stored_request_waits_for_a_worker_and_outlives_a_failed_attempt() {
    let server = Server::start();
    server.create_durable("d", "job");
    let request = ["request", "job", "hello", "--persistent", "--timeout=1m"];
    let asker = Process::spawn(server.client(&request));
    assert!(wait_until(|| server.durable()["backlog"] == 1));
    let worker = ["reply", "job", "--durable=d", "--count=1", "--retry-delay=1ms", "--"];
    server.run(&[&worker[..], &["false"]].concat(), "").ok();
    server.run(&[&worker[..], &["cat"]].concat(), "").ok();
    assert_eq!(asker.wait().text(), "hello\n");
    assert_eq!(server.durable()["backlog"], 0);
}

#[test]
fn dead_letters_are_listed_resent_and_discarded() {
    let server = Server::start();
    let flags = ["--durable=d", "--attempts-max=2", "--retry-delay=1ms", "--count=6"];
    let worker = server.listen(&[&["reply", "job"], &flags[..], &["--", "false"]].concat());
    server.run(&["request", "job", "asked"], "").fails(1, &["status: 1"]);
    server.run(&["pub", "job", "--key=k"], "a\tb\nc\n").ok();
    worker.wait().ok();
    assert!(wait_until(|| server.durable()["dead_letters"] == 3));
    let table = server.run(&["admin", "dead", "d"], "").text();
    assert!(table.contains("status: 1") && table.contains("a\\tb"), "{table}");

    let letters = server.json(&["admin", "dead", "d"]).remove(0);
    assert_eq!(letters[2]["attempts"], 2);
    let position = |index: usize| letters[index]["position"].to_string();
    assert_eq!(
        server.json(&["admin", "dead", "d", "--after", &position(1)]),
        [json!([letters[2]])]
    );
    server.run(&["admin", "dead", "d", "--resend", &position(2)], "").ok();
    assert_eq!(server.run(&["sub", "job", "--durable=d", "--count=1"], "").text(), "c\n");
    server.run(&["admin", "dead", "d", "--discard", &position(0)], "").ok();
    assert_eq!(server.json(&["admin", "dead", "d"]), [json!([letters[1]])]);
    server.run(&["admin", "dead", "d", "--discard"], "").ok();
    assert_eq!(server.json(&["admin", "dead", "d"]), [json!([])]);
}

#[test]
fn the_key_that_waits_for_an_ack_is_shown() {
    let server = Server::start();
    let worker = server.listen(&["reply", "job", "--durable=d", "--", "sleep", "100"]);
    server.run(&["pub", "job", "x", "--key=stuck"], "").ok();
    assert!(wait_until(|| server.run(&["admin", "durables"], "").text().contains(" stuck ")));
    worker.stop(Signal::TERM).ok();
    assert_eq!(server.durable()["backlog"], 1);
}

#[test]
fn verify_finds_damage_and_salvage_keeps_the_rest() {
    let (data, spare) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let server = Server::on(data.path());
    for body in ["before", "the victim", "after"] {
        server.run(&["pub", "a", body, "--persistent"], "").ok();
    }
    server.process.stop(Signal::TERM).ok();
    let verify = |more: &[&str]| {
        let args = [&["admin", "verify", text(data.path())], more].concat();
        Process::spawn(niobus(&args)).wait()
    };
    assert_eq!(verify(&[]).text(), "whole: 3 messages, 0 durables\n");

    for path in files(data.path()) {
        let mut bytes = std::fs::read(&path).unwrap();
        if let Some(at) = memchr::memmem::find(&bytes, b"the victim") {
            bytes[at] ^= 1;
            std::fs::write(path, bytes).unwrap();
        }
    }
    verify(&[]).fails(1, &["is damaged", "--salvage"]);
    let new = spare.path().join("new");
    verify(&["--salvage", text(&new)]).fails(1, &["what is whole is now in"]);
    let replay = Server::on(&new).run(&["sub", "a", "--from=start", "--count=2"], "");
    assert_eq!(replay.text(), "before\nafter\n");
}
