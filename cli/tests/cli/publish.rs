use std::io::Read;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Process, Server, Signal, kilobyte_lines};

#[test]
fn plain_lines_arrive_byte_for_byte() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--count", "3"]);
    server.run(&["pub", "a"], b"\xff\xfe\0\r\n\nlast").ok();
    assert_eq!(sub.wait().ok(), b"\xff\xfe\0\r\n\nlast\n");
}

#[test]
fn a_slow_subscriber_is_waited_for_beyond_the_timeout() {
    let server = Server::start();
    let input = kilobyte_lines(20_000);
    let fast = server.listen(&["sub", "a.>", "--count", "20000"]);
    let (slow, mut pipe) = server.listen_piped(&["sub", "a.>", "--count", "20000"]);
    let reader = thread::spawn(move || {
        let mut output = Vec::new();
        for _ in 0..100 {
            pipe.by_ref().take(16 * 1024).read_to_end(&mut output).unwrap();
            thread::sleep(Duration::from_millis(30));
        }
        pipe.read_to_end(&mut output).unwrap();
        output
    });
    server.run(&["pub", "a.b", "--json", "--timeout", "2s"], &input).ok();
    assert!(fast.wait().ok() == input.as_bytes());
    slow.wait().ok();
    assert!(reader.join().unwrap() == input.as_bytes());
}

#[test]
fn json_fields_and_flags_become_typed_properties() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--json", "--count", "1"]);
    let body = r#"{"id":7,"f":10.357019999999999,"b":true,"s":"é","o":{},"z":null,"x":1}"#;
    let flags = ["--prop", "x=2.0", "--prop", "zip=007", "--prop", "q=\"5\"", "--prop", "e=a=b"];
    server.run(&[&["pub", "a", "--json", "--key-from", "id"], &flags[..]].concat(), body).ok();
    let properties = json!({
        "id": 7, "f": 10.357019999999999, "b": true, "s": "é",
        "x": 2.0, "zip": "007", "q": "5", "e": "a=b",
    });
    assert_eq!(
        serde_json::from_slice::<Value>(&sub.wait().ok()).unwrap(),
        json!({"topic": "a", "key": "7", "properties": properties, "body": body})
    );
}

#[test]
fn json_is_read_as_windows_saves_it() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--count", "4"]);
    let text = "\u{feff}{\"a\":\"é\"}\r\n\r\n{}";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    server.run(&["pub", "a", "--json"], text).ok();
    server.run(&["pub", "a", "--json"], utf16).ok();
    assert_eq!(sub.wait().text(), "{\"a\":\"é\"}\n{}\n".repeat(2));
}

#[test]
fn a_bad_line_is_named_and_all_before_it_is_published() {
    let server = Server::start();
    let over_the_broker_limit = format!("{{\"k\":1,\"a\":[\"{}\"]}}", "x".repeat(1 << 20));
    let endless = "x".repeat(3 << 20);
    let cases: [(&[u8], &str); 9] = [
        (b"{\"k\":}", "column 6"),
        (b"[1]", "array"),
        (b"[", "array"),
        (b"{\"k\":NaN}", "write null"),
        (b"{}\r{}", "CR alone"),
        (b"{}", "--key-from"),
        (b"{\"k\":\"\xe9\"}", "UTF-8"),
        (over_the_broker_limit.as_bytes(), "message-too-large"),
        (endless.as_bytes(), "--line-max"),
    ];
    for (bad, cause) in cases {
        let sub = server.listen(&["sub", "a", "--count", "3"]);
        let input = [b"{\"k\":1}\n\n{\"k\":2}\n", bad, b"\n{\"k\":3}\n"].concat();
        let args = ["pub", "a", "--json", "--key-from", "k", "--line-max", "2MiB"];
        server.run(&args, input).fails(1, &["line 4", cause, "2 messages published"]);
        server.run(&["pub", "a", "end"], "").ok();
        assert_eq!(sub.wait().text(), "{\"k\":1}\n{\"k\":2}\nend\n");
    }
}

#[test]
fn lines_go_out_as_they_arrive_until_a_signal() {
    let server = Server::start();
    for (signal, status) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let sub = server.listen(&["sub", "a"]);
        let mut publisher = Process::spawn(server.client(&["pub", "a"]));
        publisher.write("one\nunfinished");
        sub.wait_for_stdout("one\n");
        publisher.stop(signal).fails(status, &["1 message published"]);
        assert_eq!(sub.stop(signal).text(), "one\n");
    }
}

#[test]
fn a_broker_that_stays_away_is_given_up_on() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--count", "1"]);
    let mut publisher = Process::spawn(server.client(&["pub", "a", "--timeout", "2s"]));
    publisher.write("one\n");
    sub.wait().ok();
    server.process.stop(Signal::KILL);
    publisher.feed("two\n").wait().fails(1, &["broker is absent", "not all confirmed"]);
}
