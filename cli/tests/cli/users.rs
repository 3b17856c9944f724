use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use tempfile::NamedTempFile;

use crate::harness::{Ended, Process, Server, Signal, niobus, text};

pub(crate) const PASSWORD: &str = "correct horse é";
pub(crate) static HASH: LazyLock<String> =
    LazyLock::new(|| niobus::hash_password(PASSWORD).unwrap());

pub(crate) fn user(name: &str, permissions: &str) -> String {
    user_with(name, &HASH, permissions)
}

pub(crate) fn user_with(name: &str, hash: &str, permissions: &str) -> String {
    format!("[user.{name}]\npassword_hash = \"{hash}\"\n{permissions}\n")
}

/// A broker with a configuration file, which logs all that it can.
pub(crate) struct Guarded {
    pub(crate) server: Server,
    file: NamedTempFile,
}

impl Guarded {
    pub(crate) fn start(settings: &str) -> Guarded {
        Guarded::with_flags(settings, &[])
    }

    pub(crate) fn with_flags(settings: &str, flags: &[&str]) -> Guarded {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, settings).unwrap();
        let mut command =
            niobus(&["serve", "--listen", "127.0.0.1:0", "--config", text(file.path())]);
        command.args(flags).env("NIOBUS_LOG", "trace");
        Guarded { server: Server::from(command), file }
    }

    pub(crate) fn client(&self, user: &str, password: &str, args: &[&str]) -> Command {
        let mut command = self.server.client(args);
        command.args(["--user", user]).env("NIOBUS_PASSWORD", password);
        command
    }

    pub(crate) fn run(&self, user: &str, password: &str, args: &[&str]) -> Ended {
        Process::spawn(self.client(user, password, args)).wait()
    }

    /// Rewrites the file, and waits for the broker to log `outcome`.
    #[track_caller]
    pub(crate) fn reload(&self, settings: &str, outcome: &str) {
        fs::write(&self.file, settings).unwrap();
        self.server.process.signal(Signal::HUP);
        self.server.process.wait_for_stderr(outcome);
    }
}

#[test]
fn every_client_command_logs_in_and_is_held_to_its_permissions() {
    let broker = Guarded::start(
        &(user("ann", "publish = ['a']\nsubscribe = ['a']") + &user("root", "admin = true")),
    );
    let reply = Process::spawn(broker.client("ann", PASSWORD, &["reply", "a", "--echo"]));
    reply.wait_for_stderr("subscribed\n");
    assert_eq!(broker.run("ann", PASSWORD, &["request", "a", "hi"]).text(), "hi\n");
    let table = broker.run("root", PASSWORD, &["admin", "clients"]).text();
    let users: Vec<_> = table.lines().filter_map(|row| row.split_whitespace().nth(1)).collect();
    assert!(users[0] == "USER" && users.contains(&"ann"), "{table}");

    for args in [&["pub", "b", "x"][..], &["sub", ">"], &["admin", "clients"]] {
        broker.run("ann", PASSWORD, args).fails(1, &["not-allowed"]);
    }
    let wrong = broker.run("ann", "wrong", &["pub", "a", "x"]);
    wrong.fails(1, &["password"]);
    assert_eq!(broker.run("nobody", PASSWORD, &["pub", "a", "x"]).stderr, wrong.stderr);
    broker.server.run(&["pub", "a", "x"], "").fails(1, &["user"]);
}

#[test]
fn a_bad_file_changes_nothing_and_a_good_one_reaches_open_sessions() {
    let bob = user("bob", "publish = ['a']");
    let broker = Guarded::start(&(user("ann", "subscribe = ['a']") + &bob));
    let sub = Process::spawn(broker.client("ann", PASSWORD, &["sub", "a"]));
    sub.wait_for_stderr("subscribed\n");

    broker.reload(&format!("lisen = 1\n{bob}"), "lisen");
    broker.reload("", "leaves no user");
    broker.run("bob", PASSWORD, &["pub", "a", "still"]).ok();
    sub.wait_for_stdout("still\n");

    broker.reload(&(bob + &user("cy", "publish = ['a']")), "reloaded");
    sub.wait().fails(1, &["bad-credentials"]);
    broker.run("cy", PASSWORD, &["pub", "a", "x"]).ok();
    broker.server.process.stop(Signal::TERM).ok();
}

#[test]
fn a_reload_applies_the_flags_again() {
    let broker = Guarded::with_flags("", &["--allow-anonymous"]);
    broker.reload(&user("ann", ""), "contradicts");
    broker.server.run(&["pub", "a", "x"], "").ok();
}

#[test]
fn check_judges_the_settings_and_takes_neither_port_nor_directory() {
    let server = Server::start();
    let data = server.process.directory.path().join("niobus-data");
    let check = |args: &[&str]| server.run(&[&["serve", "--check"], args].concat(), "");
    check(&["--listen", &server.address, "--data-dir", text(&data)]).ok();
    check(&["--listen", "0.0.0.0:0"]).fails(1, &["allow_anonymous"]);
    check(&["--listen", "0.0.0.0:0", "--allow-anonymous"]).ok();
    check(&["--config", "absent.toml"]).fails(1, &["absent.toml"]);
}
