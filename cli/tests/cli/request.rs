use crate::harness::{Process, Server, Signal};

#[test]
fn echo_answers_requests_and_ignores_other_messages() {
    let server = Server::start();
    let responder = server.listen(&["reply", "a", "--echo", "--count", "1"]);
    server.run(&["pub", "a", "no request"], "").ok();
    assert_eq!(server.run(&["request", "a", "hello"], "").text(), "hello\n");
    responder.wait().ok();
}

#[test]
fn a_command_gets_the_body_as_input_and_no_shell() {
    let server = Server::start();
    let _cat = server.listen(&["reply", "cat", "--", "cat"]);
    let _echo = server.listen(&["reply", "echo", "--", "echo", "$HOME;"]);
    // More than a pipe holds: one command writes before it has read it all, one never reads.
    let body = "$(exit) ".repeat(15_000);
    assert!(server.run(&["request", "cat", &body], "").text() == format!("{body}\n"));
    assert_eq!(server.run(&["request", "echo", &body], "").text(), "$HOME;\n");
}

#[test]
fn a_command_is_given_no_secret() {
    let server = Server::start();
    let mut reply = server.client(&["reply", "a", "--", "env"]);
    reply.env("NIOBUS_PASSWORD", "hush-1").env("NIOBUS_CLUSTER_SECRET", "hush-2");
    reply.env("NIOBUS_SERVER", format!("{}?password=hush-3&timeout=1m", server.address));
    let responder = Process::spawn(reply);
    responder.wait_for_stderr("subscribed\n");
    let seen = server.run(&["request", "a", ""], "").text();
    assert_eq!(seen.lines().find(|line| line.contains("hush-")), None);
    assert!(seen.contains(&format!("NIOBUS_SERVER={}?timeout=1m\n", server.address)));
}

#[test]
fn a_failing_command_fails_its_request_and_no_other() {
    let server = Server::start();
    let script = "case $NIOBUS_TOPIC in
        a.fail) exit 3;; a.large) head -c 2000000 /dev/zero;; a.endless) yes;; *) cat;; esac";
    let responder = server.listen(&["reply", "a.*", "--", "sh", "-c", script]);
    for (topic, cause) in
        [("a.fail", "status: 3"), ("a.large", "message-too-large"), ("a.endless", "64 MiB")]
    {
        server.run(&["request", topic, ""], "").fails(1, &["the responder failed", cause]);
    }
    assert_eq!(server.run(&["request", "a.good", "fine"], "").text(), "fine\n");
    responder.stop(Signal::INT).ok();
}

#[test]
fn a_missing_program_fails_both_ends() {
    let server = Server::start();
    let responder = server.listen(&["reply", "a", "--", "./no such program"]);
    server.run(&["request", "a", ""], "").fails(1, &["cannot run `./no such program`"]);
    responder.wait().fails(1, &["cannot run"]);
}

#[test]
fn a_command_that_hangs_is_killed_with_its_children() {
    let server = Server::start();
    let hang = ["--", "sh", "-c", "echo started >&2; sleep 100; true"];
    let timed = server.listen(&[&["reply", "a", "--command-timeout", "50ms"], &hang[..]].concat());
    server.run(&["request", "a", ""], "").fails(1, &["--command-timeout"]);
    timed.stop(Signal::TERM).ok();

    let responder = server.listen(&[&["reply", "b"], &hang[..]].concat());
    let asker = Process::spawn(server.client(&["request", "b", ""]));
    responder.wait_for_stderr("started");
    responder.stop(Signal::TERM).ok();
    asker.wait().fails(1, &["the responder stops"]);
}

#[test]
fn an_unanswered_request_fails_with_the_reason() {
    let server = Server::start();
    server.run(&["request", "a", "", "--timeout", "1h"], "").fails(1, &["no-responders"]);
    let silent = server.listen(&["sub", "a"]);
    server.run(&["request", "a", "", "--timeout", "1s"], "").fails(1, &["timed out", "reply"]);
    let asker = Process::spawn(server.client(&["request", "a", "again", "--timeout", "1h"]));
    silent.wait_for_stdout("again");
    asker.stop(Signal::INT).fails(130, &["SIGINT"]);
}
