use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::harness::{BINARY, DEADLINE, Process, Server, Signal, niobus, text};

fn console(server: &Server) -> String {
    let stdout = server.process.wait_for_stdout("console on http://");
    stdout.rsplit("http://").next().unwrap().trim_end().to_owned()
}

#[test]
fn the_console_takes_a_free_port_beside_a_free_port_and_can_be_off() {
    let server = Server::start();
    let address = console(&server);
    assert!(!address.ends_with(":7412"));
    let mut socket = TcpStream::connect(&address).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    write!(socket, "GET /healthz HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    let mut status = [0; 12];
    socket.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");

    let serve = |http| ["serve", "--listen", "127.0.0.1:0", "--http", http];
    server.run(&serve(&address), "").fails(1, &[&address]);
    let without = Server::from(niobus(&serve("off")));
    assert_eq!(without.process.stop(Signal::TERM).text().lines().count(), 1);
}

#[test]
fn a_signal_stops_it_cleanly_and_clients_are_told() {
    for signal in [Signal::INT, Signal::TERM] {
        let server = Server::start();
        let sub = server.listen(&["sub", "a"]);
        let expected =
            format!("listening on {}\nconsole on http://{}\n", server.address, console(&server));
        assert_eq!(server.process.stop(signal).text(), expected);
        sub.wait_for_stderr("shutting-down");
    }
}

#[test]
fn it_serves_at_every_log_level() {
    for level in ["error", "warn", "info", "debug"] {
        let mut command = niobus(&["serve", "--listen", "127.0.0.1:0"]);
        command.env("NIOBUS_LOG", level);
        let server = Server::from(command);
        server.run(&["pub", "a", "x"], "").ok();
        server.process.stop(Signal::TERM).ok();
    }
}

#[test]
fn two_signals_at_once_are_one_request_to_stop() {
    let server = Server::start();
    server.process.signal(Signal::INT);
    server.process.stop(Signal::TERM).ok();
}

#[test]
fn an_address_in_use_is_named() {
    let server = Server::start();
    server.run(&["serve", "--listen", &server.address], "").fails(1, &[&server.address]);
}

#[test]
fn a_flag_overrides_the_file_and_a_misspelt_key_is_refused() {
    let first = Server::start();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("niobus.toml");
    let serve = ["serve", "--config", path.to_str().unwrap()];
    first.run(&serve, "").fails(1, &["niobus.toml"]);

    fs::write(&path, format!("\u{feff}listen = \"{}\"\r\n", first.address)).unwrap();
    first.run(&serve, "").fails(1, &[&first.address]);
    let second = Server::from(niobus(&[&serve[..], &["--listen", "127.0.0.1:0"]].concat()));
    second.run(&["pub", "a", "hello"], "").ok();

    fs::write(&path, "listen = \"127.0.0.1:0\"\nlisen = 1\n").unwrap();
    first.run(&serve, "").fails(1, &["line 2", "lisen"]);
}

#[test]
fn it_serves_more_clients_than_the_soft_descriptor_limit() {
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -Sn 24 && exec \"$0\" serve --listen 127.0.0.1:0", BINARY]);
    let server = Server::from(command);
    let subs: Vec<Process> = (0..24).map(|_| server.listen(&["sub", "a", "--count=1"])).collect();
    server.run(&["pub", "a", "hello"], "").ok();
    for sub in subs {
        assert_eq!(sub.wait().text(), "hello\n");
    }
}

#[test]
fn data_goes_to_the_default_directory_unless_a_flag_says_otherwise() {
    let server = Server::start();
    let data = server.process.directory.path().join("niobus-data");
    server.run(&["pub", "a", "kept", "--persistent"], "").ok();
    assert!(data.is_dir());
    let second = ["serve", "--listen", "127.0.0.1:0", "--data-dir", text(&data)];
    server.run(&second, "").fails(1, &["niobus-data"]);

    let server = Server::from(niobus(&["serve", "--listen", "127.0.0.1:0", "--in-memory"]));
    server.run(&["pub", "a", "live"], "").ok();
    server.run(&["pub", "a", "kept", "--persistent"], "").fails(1, &["data directory"]);
    assert_eq!(fs::read_dir(&server.process.directory).unwrap().count(), 0);
}
