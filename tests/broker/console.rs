//! Metrics, the JSON API and the live tail, over HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use niobus::{Broker, Builder, Error, Permissions};
use niobus_client::{Client, Message, Subscribe};
use serde_json::{Value, json};

use crate::access::{HASH, PASSWORD};
use crate::support::{PATIENCE, builder, client, eventually, next, options};

const JSON: &str = "Content-Type: application/json\r\n";

struct Reply {
    status: u16,
    head: String,
    body: BufReader<TcpStream>,
}

impl Reply {
    fn text(mut self) -> String {
        let mut text = String::new();
        self.body.read_to_string(&mut text).unwrap();
        text
    }

    fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    fn event(&mut self) -> Value {
        let mut lines = self.body.by_ref().lines().map(Result::unwrap).take(10);
        let line = lines.find(|line| line.starts_with("data:")).unwrap();
        serde_json::from_str(&line["data:".len()..]).unwrap()
    }
}

/// HTTP/1.0, so that a body is all that follows the head.
fn ask(broker: &Broker, request: &str, headers: &str, body: &str) -> Reply {
    let mut stream = TcpStream::connect(broker.http_addr().unwrap()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
    let length = body.len();
    let whole =
        format!("{request} HTTP/1.0\r\n{host}{headers}Content-Length: {length}\r\n\r\n{body}");
    stream.write_all(whole.as_bytes()).unwrap();
    let (mut body, mut head) = (BufReader::new(stream), String::new());
    while body.read_line(&mut head).unwrap() > 2 {}
    Reply { status: head[9..12].parse().unwrap(), head, body }
}

fn get(broker: &Broker, path: &str, headers: &str) -> Reply {
    ask(broker, &format!("GET {path}"), headers, "")
}

fn post(broker: &Broker, path: &str, headers: &str, body: Value) -> Reply {
    ask(broker, &format!("POST {path}"), &format!("{JSON}{headers}"), &body.to_string())
}

fn basic(user: &str, password: &str) -> String {
    format!("Authorization: Basic {}\r\n", BASE64_STANDARD.encode(format!("{user}:{password}")))
}

fn watched() -> Builder {
    builder().http("127.0.0.1:0")
}

fn with_users() -> Builder {
    watched()
        .user("root", &*HASH, Permissions::all())
        .user("ops", &*HASH, Permissions::none().admin(true))
        .user("ann", &*HASH, Permissions::all().admin(false))
}

fn log_in(broker: &Broker, user: &str) -> String {
    let head = post(broker, "/api/login", "", json!({ "user": user, "password": PASSWORD })).head;
    let cookie = head.lines().find_map(|line| line.strip_prefix("set-cookie: ")).unwrap();
    assert!(cookie.contains("HttpOnly; SameSite=Strict"), "{cookie}");
    format!("Cookie: other=1; {}\r\n", cookie.split(';').next().unwrap())
}

#[test]
fn it_shows_traffic_steers_clients_and_frees_its_port() {
    let broker = watched().start().unwrap();
    let worker = Client::connect(options(broker.local_addr()).name("worker")).unwrap();
    worker.publish_confirmed(Message::new("jobs.a", "x")).unwrap();
    assert!(get(&broker, "/", "").head.contains("frame-ancestors 'none'"));
    assert_eq!(get(&broker, "/readyz", "").status, 200);
    assert_eq!(get(&broker, "/api/stats", "").json()["published"], 1);
    assert_eq!(get(&broker, "/api/durables", "").json(), json!([]));
    let counter = "# TYPE niobus_published_total counter\nniobus_published_total 1\n";
    assert!(get(&broker, "/metrics", "").text().contains(counter));

    for (path, state) in [("/api/drain", "drained"), ("/api/resume", "active")] {
        let done = post(&broker, path, "", json!({ "name": "worker" }));
        assert_eq!(done.json(), json!({ "warning": null }));
        eventually(state, || get(&broker, "/api/clients", "").json()[0]["state"] == state);
    }
    assert_eq!(post(&broker, "/api/kick", "", json!({ "name": "worker" })).status, 200);
    assert_eq!(post(&broker, "/api/kick", "", json!({ "name": "worker" })).status, 404);
    assert!(post(&broker, "/api/kick", "", json!({})).json()["error"].is_string());

    let (address, _open) = (broker.http_addr().unwrap(), get(&broker, "/api/tail?pattern=a", ""));
    broker.shutdown().unwrap();
    TcpListener::bind(address).unwrap();
}

#[test]
fn another_web_page_cannot_drive_it() {
    let broker = watched().http_hosts(["bus.example"]).start().unwrap();
    for (headers, status) in [
        ("Host: bus.example:80\r\nOrigin: https://bus.example:80\r\n", 200),
        ("Host: [::1]:80\r\n", 200),
        ("Host: other.example\r\n", 403),
        ("Host: localhost.other.example\r\n", 403),
        ("Origin: http://other.example\r\n", 403),
        ("Origin: http://localhost:81\r\n", 403),
        ("Origin: null\r\n", 403),
        ("Sec-Fetch-Site: cross-site\r\n", 403),
    ] {
        assert_eq!(get(&broker, "/api/stats", headers).status, status, "{headers}");
    }
    assert_eq!(ask(&broker, "POST /api/logout", "Content-Type: text/plain\r\n", "{}").status, 415);
    assert_eq!(post(&broker, "/api/kick", "", json!({ "name": "x".repeat(17_000) })).status, 413);
    assert!(matches!(builder().http("0.0.0.0:0").check(), Err(Error::Config { .. })));
    assert_eq!(builder().http("off").start().unwrap().http_addr(), None);
}

#[test]
fn only_admins_get_in_until_a_logout_or_a_reload() {
    let broker = with_users().start().unwrap();
    assert_eq!(get(&broker, "/healthz", "").status, 200);
    for path in ["/metrics", "/api/stats", "/api/clients", "/api/tail?pattern=a"] {
        let refused = get(&broker, path, "");
        assert_eq!(refused.status, 401);
        assert_eq!(refused.head.contains("www-authenticate"), path == "/metrics");
        assert_eq!(get(&broker, path, &basic("ann", PASSWORD)).status, 403);
        assert_eq!(get(&broker, path, &basic("root", PASSWORD)).status, 200);
    }
    assert_eq!(post(&broker, "/api/kick", "", json!({ "name": "x" })).status, 401);
    assert_eq!(get(&broker, "/metrics", &basic("root", "wrong")).status, 401);
    let ann = json!({ "user": "ann", "password": PASSWORD });
    assert_eq!(post(&broker, "/api/login", "", ann).status, 403);

    let logout = |cookie: &str| drop(post(&broker, "/api/logout", cookie, json!({})));
    let demoted = || with_users().user("root", &*HASH, Permissions::all().admin(false));
    let reload = |_: &str| broker.reload(demoted()).unwrap();
    for (end, status) in [(&logout as &dyn Fn(&str), 401), (&reload, 403)] {
        let cookie = log_in(&broker, "root");
        let session = get(&broker, "/api/session", &cookie).json();
        assert_eq!(session, json!({ "login_required": true, "user": "root" }));
        let mut tail = get(&broker, "/api/tail?pattern=a", &cookie);
        end(&cookie);
        assert_eq!(get(&broker, "/api/stats", &cookie).status, status);
        assert!(tail.event()["error"].as_str().unwrap().contains("admin"));
    }
}

#[test]
fn messages_are_shown_only_to_those_who_may_subscribe() {
    let dir = tempfile::tempdir().unwrap();
    let broker = with_users().data_dir(dir.path()).start().unwrap();
    let app =
        Client::connect(options(broker.local_addr()).user("root").password(PASSWORD)).unwrap();
    let jobs = app.subscribe(Subscribe::to("jobs").durable("a\"b").attempts_max(1)).unwrap();
    app.publish_confirmed(Message::new("jobs", "secret")).unwrap();
    next(&jobs).nack(Duration::ZERO, "broken").unwrap();

    let (root, ops) = (log_in(&broker, "root"), log_in(&broker, "ops"));
    let dead = |cookie| get(&broker, "/api/dead?durable=a%22b", cookie);
    eventually("a dead letter", || dead(&root).json()[0]["preview"] == "secret");
    assert_eq!(dead(&ops).status, 403);
    let refusal = get(&broker, "/api/tail?pattern=jobs", &ops).event();
    assert!(refusal["error"].as_str().unwrap().contains("may not subscribe"));
    let metrics = get(&broker, "/metrics", &ops).text();
    assert!(metrics.contains(r#"niobus_durable_dead_letters{durable="a\"b"} 1"#), "{metrics}");

    let position = dead(&root).json()[0]["position"].as_u64().unwrap();
    let choice = json!({ "durable": "a\"b", "position": position });
    assert_eq!(post(&broker, "/api/resend", &root, choice).status, 200);
    next(&jobs).nack(Duration::ZERO, "still broken").unwrap();
    eventually("it to die again", || dead(&root).json()[0]["reason"] == "still broken");
    assert_eq!(post(&broker, "/api/discard", &root, json!({ "durable": "a\"b" })).status, 200);
    eventually("no dead letters", || dead(&root).json() == json!([]));
}

#[test]
fn a_tail_filters_cuts_and_accounts_for_every_message() {
    let broker = watched().start().unwrap();
    let mut tail = get(&broker, "/api/tail?pattern=w.*&filter=wind%3E5", "");
    eventually("the subscription", || broker.stats().subscriptions == 1);
    let app = client(&broker);
    app.publish(Message::new("w.a", "calm").with_property("wind", 1)).unwrap();
    app.publish(Message::new("w.b", "x".repeat(5000)).with_key("k").with_property("wind", 9))
        .unwrap();
    let body = "x".repeat(4096);
    assert_eq!(
        tail.event(),
        json!({ "topic": "w.b", "key": "k", "properties": { "wind": 9 }, "body": body, "bytes": 5000 })
    );

    let count = 20_000;
    (0..count).for_each(|_| app.publish(Message::new("w.c", "").with_property("wind", 9)).unwrap());
    let (mut shown, mut missed) = (0, 0);
    while shown + missed < count {
        match tail.event()["gap"].as_u64() {
            Some(gap) => missed += gap,
            None => shown += 1,
        }
    }
    assert!(shown + missed == count && missed > 0, "{shown} and {missed}");

    let others: Vec<_> = (0..7).map(|_| get(&broker, "/api/tail?pattern=a", "")).collect();
    let refusal = get(&broker, "/api/tail?pattern=a", "").event();
    assert_eq!(refusal["error"], "8 tails are open: close one");
    drop((tail, others));
    eventually("the tails to end", || broker.stats().sessions == 1);
}
