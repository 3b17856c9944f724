//! Encrypted connections, and the certificates of both ends.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use niobus::{Broker, Builder, Permissions};
use niobus_client::{Client, Message, Options};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::access::{HASH, PASSWORD};
use crate::support::proxy::Proxy;
use crate::support::{PATIENCE, broker, builder, eventually, next, options};

/// A private authority, with its files.
pub(crate) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: TempDir,
}

impl Authority {
    pub(crate) fn new() -> Authority {
        let dir = TempDir::new().unwrap();
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, dir.path().display().to_string());
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        std::fs::write(dir.path().join("ca.pem"), issuer.pem()).unwrap();
        Authority { issuer, dir }
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.dir.path().join("ca.pem")
    }

    /// The files of a certificate and its key.
    pub(crate) fn issue(&self, name: &str, until_year: i32) -> (PathBuf, PathBuf) {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.not_after = rcgen::date_time_ymd(until_year, 1, 1);
        let key = KeyPair::generate().unwrap();
        let cert = params.signed_by(&key, &self.issuer).unwrap();
        let write = |kind: &str, pem: String| {
            let path = self.dir.path().join(format!("{name}-{until_year}.{kind}"));
            std::fs::write(&path, pem).unwrap();
            path
        };
        (write("crt", cert.pem()), write("key", key.serialize_pem()))
    }

    pub(crate) fn broker(&self) -> Builder {
        serving(self.issue("127.0.0.1", 3000))
    }

    pub(crate) fn trusting(&self, address: SocketAddr) -> Options {
        options(address).tls_ca(self.path())
    }

    fn vouching(&self, options: Options) -> Options {
        let (cert, key) = self.issue("client", 3000);
        options.tls_cert(cert).tls_key(key)
    }
}

fn serving((cert, key): (PathBuf, PathBuf)) -> Builder {
    builder().tls_cert(cert).tls_key(key)
}

#[track_caller]
fn echo(client: &Client, bytes: usize) {
    let topic = format!("echo.{}", fastrand::u64(..));
    let subscription = client.subscribe(topic.as_str()).unwrap();
    let body: Vec<_> = (0..bytes).map(|index| (index % 251) as u8).collect();
    client.publish(Message::new(topic, body.clone())).unwrap();
    assert!(next(&subscription).body()[..] == body[..], "{bytes} bytes came back changed");
}

/// With these options, a client that tried again would outlast the test's patience.
#[track_caller]
fn refused(options: Options, words: &str) {
    let (sender, outcome) = std::sync::mpsc::channel();
    let options = options.wait_for_broker(true).timeout(2 * PATIENCE);
    thread::spawn(move || sender.send(Client::connect(options).map(drop)));
    let error = outcome.recv_timeout(PATIENCE).unwrap().unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

#[test]
fn a_bad_certificate_fails_at_once_with_its_remedy() {
    let ca = Authority::new();
    let named = serving(ca.issue("bus.test", 3000)).start().unwrap();
    let address = named.local_addr();
    refused(ca.trusting(address), "set `tls_name`");
    refused(Authority::new().trusting(address).tls_name("bus.test"), "set `tls_ca`");
    refused(format!("niobus+tls://{address}").parse().unwrap(), "set `tls_ca`");
    refused(options(address).tls_ca(ca.dir.path().join("absent")), "cannot be read");
    let url = format!("niobus://{address}?tls_name=bus.test&tls_ca={}", ca.path().display());
    echo(&Client::connect(url).unwrap(), 1);

    let expired = serving(ca.issue("127.0.0.1", 2001)).start().unwrap();
    refused(ca.trusting(expired.local_addr()), "has expired");
}

#[test]
fn plain_and_tls_tell_each_other_apart() {
    let ca = Authority::new();
    let (secure, plain) = (ca.broker().start().unwrap(), broker());
    refused(options(secure.local_addr()), "takes only TLS");
    refused(ca.trusting(plain.local_addr()), "does not use TLS");
    assert!("niobus+tls://127.0.0.1?tls=false".parse::<Options>().is_err());
    assert!(plain.reload(ca.broker()).unwrap_err().to_string().contains("on or off"));
    assert!(secure.reload(builder()).unwrap_err().to_string().contains("on or off"));
}

#[test]
fn client_certificates_are_required_and_follow_a_reload() {
    let (ca, old, new) = (Authority::new(), Authority::new(), Authority::new());
    let broker = ca.broker().tls_client_ca(old.path()).start().unwrap();
    let bare = ca.trusting(broker.local_addr());
    refused(bare.clone(), "requires a client certificate");
    refused(new.vouching(bare.clone()), "refused `tls_cert`");
    let client = Client::connect(old.vouching(bare.clone())).unwrap();
    echo(&client, 1);

    broker.reload(ca.broker().tls_client_ca(new.path())).unwrap();
    client.publish(Message::new("late", "")).unwrap();
    eventually("the old certificate is cut off", || broker.stats().connections == 0);
    echo(&Client::connect(new.vouching(bare)).unwrap(), 1);
    broker.reload(ca.broker().tls_client_ca(old.path())).unwrap();
    echo(&client, 1);
}

#[test]
fn a_reload_swaps_certificates_and_users_together_or_not_at_all() {
    let (old, new) = (Authority::new(), Authority::new());
    let broker = old.broker().start().unwrap();
    let proxy = Proxy::to(broker.local_addr());
    let open = Client::connect(old.trusting(proxy.address())).unwrap();

    let (cert, key) = new.issue("other", 3000);
    for bad in [new.broker().tls_key(&key), new.broker().tls_cert(key), new.broker().tls_key(cert)]
    {
        let error = broker.reload(bad.user("ann", &*HASH, Permissions::all())).unwrap_err();
        assert!(error.to_string().contains("`tls_"), "{error}");
        echo(&Client::connect(old.trusting(broker.local_addr())).unwrap(), 1);
    }
    broker.reload(new.broker()).unwrap();
    echo(&Client::connect(new.trusting(broker.local_addr())).unwrap(), 1);
    refused(old.trusting(broker.local_addr()), "set `tls_ca`");
    echo(&open, 1);
    assert_eq!(proxy.accepted(), 1);
}

#[test]
fn a_message_just_past_a_buffer_needs_no_further_traffic() {
    let ca = Authority::new();
    let quiet = ca.broker().heartbeat(Duration::from_secs(3600));
    let broker = quiet.message_max(16 << 20).start().unwrap();
    let client = Client::connect(ca.trusting(broker.local_addr()).buffer_max(32 << 20)).unwrap();
    for edge in [4 << 10, 16 << 10, 64 << 10, 256 << 10] {
        (edge - 96..edge + 16).step_by(16).for_each(|bytes| echo(&client, bytes + 1));
    }
    echo(&client, 7 << 20);
}

#[test]
fn a_session_resumes_through_cuts() {
    let ca = Authority::new();
    let broker = ca.broker().grace(PATIENCE).start().unwrap();
    let proxy = Proxy::to(broker.local_addr());
    let hasty = ca.trusting(proxy.address()).backoff_max(Duration::from_millis(2));
    let client = Client::connect(hasty).unwrap();
    let subscription = client.subscribe("n").unwrap();
    proxy.cut_at_random(7, 400_000);
    proxy.cut();
    let body = |number: u32| number.to_be_bytes().repeat(1000);
    (0..500).for_each(|number| client.publish(Message::new("n", body(number))).unwrap());
    (0..500).for_each(|number| assert!(next(&subscription).body()[..] == body(number)[..]));
    assert!(proxy.accepted() > 3);
}

#[test]
fn a_full_broker_says_so_before_any_handshake() {
    let ca = Authority::new();
    let broker = ca.broker().handshakes_max(1).handshake_timeout(PATIENCE).start().unwrap();
    let silent = TcpStream::connect(broker.local_addr()).unwrap();
    eventually("the silent one is counted", || broker.stats().connections == 1);
    let impatient = ca.trusting(broker.local_addr()).timeout(Duration::from_millis(300));
    eventually("overload is reported", || {
        Client::connect(impatient.clone()).unwrap_err().to_string().contains("TLS: overloaded")
    });
    drop(silent);
    echo(&Client::connect(ca.trusting(broker.local_addr())).unwrap(), 1);
}

#[test]
fn two_hundred_connect_at_once() {
    rlimit::increase_nofile_limit(8192).unwrap();
    let ca = Authority::new();
    let broker = ca.broker().heartbeat(Duration::from_secs(3600)).start().unwrap();
    let start = Barrier::new(200);
    thread::scope(|scope| {
        for _ in 0..200 {
            scope.spawn(|| {
                start.wait();
                echo(&Client::connect(ca.trusting(broker.local_addr())).unwrap(), 1);
            });
        }
    });
}

/// Set `NIOBUS_TEST_CROWD=1000` for the full size, which takes an unoptimised build half a minute.
#[test]
fn a_crowd_of_clients_with_passwords_return_after_a_restart() {
    rlimit::increase_nofile_limit(8192).unwrap();
    let ca = Authority::new();
    let crowd: usize =
        std::env::var("NIOBUS_TEST_CROWD").map_or(200, |count| count.parse().unwrap());
    let settings = ca.broker().user("ann", &*HASH, Permissions::all()).heartbeat(PATIENCE);
    let first = settings.clone().start().unwrap();
    let address = first.local_addr();
    let login = ca.trusting(address).user("ann").password(PASSWORD).backoff_max(PATIENCE / 6);
    let connect =
        || (0..crowd / 8).map(|_| Client::connect(login.clone()).unwrap()).collect::<Vec<_>>();
    let clients: Vec<_> = thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(connect)).into_iter().flat_map(|t| t.join().unwrap()).collect()
    });
    first.shutdown().unwrap();

    // Few handshakes at a time, so that many are turned away. Bad credentials would end a client.
    let mut second: Option<Broker> = None;
    eventually("the port is free", || {
        second = settings.clone().listen(address).handshakes_max(crowd / 4).start().ok();
        second.is_some()
    });
    let second = second.unwrap();
    eventually("all are back", || second.stats().sessions == clients.len());
    assert_eq!(second.stats().logins_failed, 0);
    echo(&clients[0], 1);
    drop(clients);
}

#[test]
fn the_console_speaks_https_with_the_same_certificate() {
    let ca = Authority::new();
    let broker = ca.broker().http("127.0.0.1:0").start().unwrap();
    let address = broker.http_addr().unwrap();
    assert_eq!(broker.http_url().unwrap(), format!("https://{address}"));
    let mut roots = RootCertStore::empty();
    roots.add(ca.issuer.der().clone()).unwrap();
    #[expect(deprecated, reason = "the build has only one provider to choose")]
    let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let session = ClientConnection::new(config.into(), address.ip().into()).unwrap();
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut stream = StreamOwned::new(session, socket);
    write!(stream, "GET /healthz HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
}
