use std::fs;

use crate::harness::{Ended, Process, Server, Signal, niobus};

fn run(args: &[&str]) -> Ended {
    Process::spawn(niobus(args)).wait()
}

#[test]
fn every_command_has_help_and_completions() {
    let script = run(&["completions", "bash"]).text();
    for command in ["serve", "pub", "sub", "request", "reply", "passwd", "completions"] {
        assert!(run(&[command, "--help"]).text().contains(&format!("Usage: niobus {command}")));
        assert!(script.contains(&format!("niobus,{command})")), "{command}");
    }
}

#[test]
fn bad_arguments_are_refused_with_the_cause() {
    let server = Server::start();
    server.run(&["pub", "a.*", "x"], "").fails(2, &["publish to one topic"]);
    server.run(&["sub", "a.>.b"], "").fails(2, &["last token"]);
    server.run(&["sub", "a", "--idle", "5"], "").fails(2, &["500ms"]);
    server.run(&["pub", "a", "x", "--prop", "p"], "").fails(2, &["as NAME=VALUE"]);
    server.run(&["pub", "a", "--key-from", "k"], "").fails(2, &["--json"]);
    server.run(&["pub", "a", "--profile", "p"], "").fails(2, &["--config"]);
    server.run(&["sub", "a", "--from", "yesterday"], "").fails(2, &["an age like 10m"]);
    server.run(&["sub", "a", "--attempts-max", "2"], "").fails(2, &["--durable"]);
    server.run(&["sub", "a", "--durable=d", "--group=g"], "").fails(2, &["cannot be used with"]);
    server.run(&["admin", "dead", "d", "--resend", "--discard"], "").fails(2, &["cannot be used"]);
    server
        .run(&["serve", "--check", "--bootstrap", "--join=a:1"], "")
        .fails(2, &["cannot be used"]);
    server.run(&["serve", "--check", "--bootstrap"], "").fails(1, &["cluster_listen"]);
    server.run(&["reply", "a"], "").fails(2, &["--echo"]);
    server.run(&["reply", "a", "--echo", "--", "cat"], "").fails(2, &["cannot be used with"]);
}

#[test]
fn the_broker_comes_from_a_profile_or_a_flag_and_is_named_when_absent() {
    let server = Server::start();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("niobus.toml");
    fs::write(&path, format!("[profile.near]\nservers = [\"{}\"]\n", server.address)).unwrap();
    let path = path.to_str().unwrap();

    let sub = server.listen(&["sub", "a", "--count", "2"]);
    run(&["pub", "a", "1", "--config", path, "--profile", "near"]).ok();
    run(&["pub", "a", "2", "--server", &format!("niobus://{}", server.address)]).ok();
    assert_eq!(sub.wait().text(), "1\n2\n");
    server.run(&["pub", "a", "3", "--config", path, "--profile", "far"], "").fails(1, &["far"]);

    server.process.stop(Signal::TERM).ok();
    let address = server.address;
    run(&["pub", "a", "4", "--server", &address, "--timeout", "200ms"]).fails(1, &[&address]);
}
