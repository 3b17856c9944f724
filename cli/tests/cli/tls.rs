use std::fs;
use std::path::Path;

use crate::harness::{Process, Server, Signal, niobus, text};

/// Writes a self-signed certificate and its key, and returns their paths.
fn certify(directory: &Path, name: &str) -> [String; 2] {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    [("crt", made.cert.pem()), ("key", made.signing_key.serialize_pem())].map(|(kind, pem)| {
        let path = directory.join(format!("{name}.{kind}"));
        fs::write(&path, pem).unwrap();
        text(&path).to_owned()
    })
}

fn serve(cert: &str, key: &str, more: &[&str]) -> Server {
    let args = ["serve", "--listen", "127.0.0.1:0", "--tls-cert", cert, "--tls-key", key];
    Server::from(niobus(&[&args, more].concat()))
}

#[test]
fn the_broker_is_verified_and_a_reload_brings_its_new_certificate() {
    let directory = tempfile::tempdir().unwrap();
    let [cert, key] = certify(directory.path(), "broker.test");
    let server = serve(&cert, &key, &[]);
    let trusting = |ca| ["--tls-ca", ca, "--tls-name", "broker.test"];
    let publish = |flags: &[&str]| server.run(&[&["pub", "a", "x"], flags].concat(), "");
    let sub = server.listen(&[&["sub", "a", "--count", "3"][..], &trusting(&cert)].concat());
    publish(&trusting(&cert)).ok();
    publish(&[]).fails(1, &["TLS"]);
    publish(&["--tls-ca", &cert]).fails(1, &["name"]);
    let mut by_system = server.client(&["admin", "clients", "--tls", "--tls-name", "broker.test"]);
    by_system.env("SSL_CERT_FILE", &cert);
    Process::spawn(by_system).wait().ok();

    let old = directory.path().join("old.crt");
    fs::copy(&cert, &old).unwrap();
    fs::write(&key, "half written").unwrap();
    server.process.signal(Signal::HUP);
    server.process.wait_for_stderr("broker.test.key");
    publish(&trusting(&cert)).ok();
    let check = ["serve", "--check", "--tls-cert", &cert, "--tls-key", &key];
    server.run(&check, "").fails(1, &["broker.test.key"]);

    certify(directory.path(), "broker.test");
    server.process.signal(Signal::HUP);
    server.process.wait_for_stderr("reloaded");
    publish(&trusting(text(&old))).fails(1, &["certificate"]);
    publish(&trusting(&cert)).ok();
    assert_eq!(sub.wait().text(), "x\nx\nx\n");
}

#[test]
fn a_client_certificate_can_be_required() {
    let directory = tempfile::tempdir().unwrap();
    let [cert, key] = certify(directory.path(), "127.0.0.1");
    let [own_cert, own_key] = certify(directory.path(), "client.test");
    let server = serve(&cert, &key, &["--tls-client-ca", &own_cert]);
    let publish = ["pub", "a", "x", "--tls-ca", &cert];
    server.run(&publish, "").fails(1, &["certificate"]);
    server
        .run(&[&publish[..], &["--tls-cert", &own_cert, "--tls-key", &own_key]].concat(), "")
        .ok();
}
