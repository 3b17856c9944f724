//! Whole meshes on loopback. Each test has one thread, so a busy machine pauses all nodes alike.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use niobus_codec::LinkState;
use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::time::{Instant, sleep};

use crate::cluster::mesh::{CallError, Listener, Mesh, NodeId, Settings, Tls, Topology};

const PATIENCE: Duration = Duration::from_secs(20);

/// The directions, as addresses, in which the proxies swallow all bytes.
type Cuts = Arc<Mutex<Vec<(String, String)>>>;

#[derive(Default)]
struct Inbox(Mutex<Vec<Bytes>>);

impl Listener for Inbox {
    fn topology(&self, _: &Topology) {}

    fn message(&self, _: NodeId, message: Bytes) {
        self.0.lock().push(message);
    }
}

#[tokio::test]
async fn only_the_same_secret_links() {
    let (server, _) = start(1, settings("right", None));
    let (stranger, _) = start(2, settings("wrong", None));
    assert!(refusal(&stranger, &server).await.contains("secrets differ"));
    assert!(refusal(&server, &server).await.contains("it is this node"));

    let (joiner, _) = start(3, settings("right", None));
    let large: Bytes = (0..3_000_000_u32).map(|number| (number % 251) as u8).collect();
    let reply = joiner.call_address(server.address(), large.clone(), PATIENCE).await;
    assert!(reply.unwrap() == large);
    assert_eq!(joiner.call(9, Bytes::new(), PATIENCE).await, Err(CallError::Unreachable));
    let unanswered = joiner.call(1, "ignore".into(), Duration::from_millis(20));
    assert_eq!(unanswered.await, Err(CallError::TimedOut));
    assert!(joiner.hub.state.lock().calls.is_empty());
}

#[tokio::test]
async fn tls_is_mutual() {
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (ours, theirs) = (certify(dirs[0].path()), certify(dirs[1].path()));
    let (server, _) = start(1, settings("s", Some(ours.clone())));
    let (friend, _) = start(2, settings("s", Some(ours.clone())));
    assert_eq!(friend.call_address(server.address(), "hi".into(), PATIENCE).await.unwrap(), "hi");

    let (plain, _) = start(3, settings("s", None));
    assert!(refusal(&plain, &server).await.contains("only one of the two nodes uses TLS"));
    let (untrusted, _) = start(4, settings("s", Some(Tls { ca: ours.ca, ..theirs })));
    assert!(refusal(&untrusted, &server).await.contains("alert"));
    assert!(refusal(&server, &untrusted).await.contains("certificate"));
}

#[tokio::test]
async fn a_one_way_cut_is_relayed_and_heals_within_one_epoch() {
    let cuts = Cuts::default();
    let nodes = [1, 2, 3].map(|node| start(node, proxied(settings("s", None), cuts.clone())));
    let [(one, _), (two, inbox), (three, _)] = &nodes;
    introduce(&[one, two, three]);
    let is = |mesh: &Mesh, states: [LinkState; 2]| {
        mesh.topology().nodes[&mesh.me()].links.iter().map(|link| link.state).eq(states)
    };
    let both_are = |states| is(one, states) && is(two, states);
    until(|| both_are([LinkState::Direct; 2]) && epoch(one, 2).is_some()).await;
    let first = epoch(one, 2).unwrap();
    let mut sent = Vec::new();
    let mut send = || {
        sent.push(Bytes::from(sent.len().to_string()));
        one.send(2, first, 4, sent[sent.len() - 1..].to_vec());
        true
    };

    cuts.lock().push((one.address().to_owned(), two.address().to_owned()));
    let call = one.call(2, "across".into(), PATIENCE);
    until(|| send() && both_are([LinkState::Relayed, LinkState::Direct])).await;
    assert_eq!(call.await.unwrap(), "across");
    cuts.lock().clear();
    until(|| send() && both_are([LinkState::Direct; 2])).await;

    until(|| inbox.0.lock().len() >= sent.len()).await;
    assert_eq!(*inbox.0.lock(), sent);
    assert_eq!((epoch(one, 2), epoch(two, 1)), (Some(first), Some(first)));
}

#[tokio::test]
async fn a_restart_fails_calls_and_begins_a_new_epoch() {
    let (one, _) = start(1, settings("s", None));
    let first_run = settings("s", None);
    let listener = first_run.listener.try_clone().unwrap();
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let (two, _) = start_on(runtime.handle(), 2, first_run);
    introduce(&[&one, &two]);
    until(|| epoch(&one, 2).is_some()).await;
    let before = epoch(&one, 2);
    let call = one.call(2, "ignore".into(), PATIENCE);
    runtime.shutdown_background();
    assert_eq!(call.await, Err(CallError::Unreachable));

    let address = two.address().to_owned();
    let (two, inbox) = start(2, Settings { listener, address, ..settings("s", None) });
    introduce(&[&one, &two]);
    until(|| one.topology().nodes[&2].epoch > before).await;
    one.send(2, epoch(&one, 2).unwrap(), 0, vec!["ag".into(), "ain".into()]);
    until(|| *inbox.0.lock() == ["again"]).await;
}

#[tokio::test]
async fn a_pause_is_not_held_against_a_link() {
    let [(one, _), (two, _)] = [1, 2].map(|node| start(node, settings("s", None)));
    one.call_address(two.address(), Bytes::new(), PATIENCE).await.unwrap();
    std::thread::sleep(Duration::from_millis(600));
    // Neither is a member, so a lost link would stay lost.
    assert_eq!(one.call(2, "awake".into(), PATIENCE).await.unwrap(), "awake");
}

fn settings(secret: &str, tls: Option<Tls>) -> Settings {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    Settings { listener, address, client_address: String::new(), secret: secret.to_owned(), tls }
}

fn start(node: NodeId, settings: Settings) -> (Mesh, Arc<Inbox>) {
    start_on(&Handle::current(), node, settings)
}

/// A node that echoes every call but "ignore".
fn start_on(runtime: &Handle, node: NodeId, settings: Settings) -> (Mesh, Arc<Inbox>) {
    let (mesh, inbox) = (Mesh::new(node, settings).unwrap(), Arc::new(Inbox::default()));
    mesh.serve(Arc::new(|_, body| {
        Box::pin(async { if body == "ignore" { std::future::pending().await } else { body } })
    }));
    mesh.listen(inbox.clone());
    mesh.start(runtime).unwrap();
    (mesh, inbox)
}

fn introduce(meshes: &[&Mesh]) {
    for mesh in meshes {
        mesh.set_members(meshes.iter().map(|mesh| (mesh.me(), mesh.address().into())).collect());
    }
}

fn epoch(mesh: &Mesh, node: NodeId) -> Option<u64> {
    mesh.topology().nodes[&node].epoch
}

async fn until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        sleep(Duration::from_millis(2)).await;
    }
}

async fn refusal(from: &Mesh, to: &Mesh) -> String {
    match from.call_address(to.address(), Bytes::new(), PATIENCE).await {
        Err(CallError::Refused(cause)) => cause,
        other => panic!("{other:?}"),
    }
}

/// A new authority, and a certificate from it.
fn certify(dir: &Path) -> Tls {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    let tls = Tls { cert: dir.join("cert"), key: dir.join("key"), ca: dir.join("ca") };
    std::fs::write(&tls.cert, params.signed_by(&key, &issuer).unwrap().pem()).unwrap();
    std::fs::write(&tls.key, key.serialize_pem()).unwrap();
    std::fs::write(&tls.ca, issuer.pem()).unwrap();
    tls
}

/// Puts a proxy in front of the node, and advertises that.
fn proxied(node: Settings, cuts: Cuts) -> Settings {
    let Settings { listener, address, .. } = settings("", None);
    listener.set_nonblocking(true).unwrap();
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    let (front, back) = (address.clone(), node.address.clone());
    tokio::spawn(async move {
        while let Ok((dialer, _)) = listener.accept().await {
            let mut dialer = BufReader::new(dialer);
            let mut line = String::new();
            dialer.read_line(&mut line).await.unwrap();
            let from = line.strip_prefix("niobus-node 1 ").unwrap().trim_end().to_owned();
            let mut acceptor = TcpStream::connect(&back).await.unwrap();
            acceptor.write_all(line.as_bytes()).await.unwrap();
            let (near, far) = (tokio::io::split(dialer), tokio::io::split(acceptor));
            tokio::spawn(pump(near.0, far.1, (from.clone(), front.clone()), cuts.clone()));
            tokio::spawn(pump(far.0, near.1, (front.clone(), from), cuts.clone()));
        }
    });
    Settings { address, ..node }
}

async fn pump(
    mut source: impl AsyncRead + Unpin,
    mut sink: impl AsyncWrite + Unpin,
    direction: (String, String),
    cuts: Cuts,
) {
    let mut buffer = [0; 4096];
    while let Ok(bytes @ 1..) = source.read(&mut buffer).await {
        let is_cut = cuts.lock().contains(&direction);
        if !is_cut && sink.write_all(&buffer[..bytes]).await.is_err() {
            return;
        }
    }
}
