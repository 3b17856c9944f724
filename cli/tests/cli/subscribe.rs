use std::io::{BufRead, BufReader, Read};

use crate::harness::{Server, Signal, kilobyte_lines};

#[test]
fn json_keeps_a_body_that_is_not_text() {
    let server = Server::start();
    let sub = server.listen(&["sub", "*", "--json", "--count", "1"]);
    server.run(&["pub", "a"], b"\xff\0").ok();
    let expected = r#"{"topic":"a","key":null,"properties":{},"body_base64":"/wA="}"#;
    assert_eq!(sub.wait().text(), format!("{expected}\n"));
}

#[test]
fn count_and_idle_end_it() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--count", "2"]);
    server.run(&["pub", "a"], "1\n2\n3\n").ok();
    assert_eq!(sub.wait().text(), "1\n2\n");
    assert_eq!(server.run(&["sub", "a", "--idle", "50ms"], "").text(), "");
}

#[test]
fn a_closed_pipe_ends_it_quietly_whether_or_not_more_comes() {
    let server = Server::start();
    for count in [1, 1000] {
        let (sub, pipe) = server.listen_piped(&["sub", "a"]);
        server.run(&["pub", "a"], kilobyte_lines(count)).ok();
        BufReader::new(pipe).lines().next().unwrap().unwrap();
        let ended = sub.wait();
        assert_eq!((ended.status, ended.stderr.as_str()), (Some(0), "subscribed\n"));
    }
}

#[test]
fn a_gap_is_reported_and_fails_it_at_the_end() {
    let server = Server::start();
    let (sub, mut pipe) = server.listen_piped(&["sub", "a", "--when-full", "drop", "--idle", "2s"]);
    server.run(&["pub", "a"], kilobyte_lines(40_000)).ok();
    let mut output = String::new();
    pipe.read_to_string(&mut output).unwrap();
    let ended = sub.wait();
    ended.fails(1, &["incomplete"]);
    let gaps = ended.stderr.lines().filter_map(|line| line.strip_prefix("gap: ")?.split_once(' '));
    let dropped: usize = gaps.map(|(count, _)| count.parse::<usize>().unwrap()).sum();
    assert_eq!(output.lines().count() + dropped, 40_000);
}

#[test]
fn a_signal_ends_it_even_when_nobody_reads_its_output() {
    let server = Server::start();
    let (sub, mut pipe) = server.listen_piped(&["sub", "a"]);
    server.run(&["pub", "a"], "x".repeat(1 << 20)).ok();
    pipe.read_exact(&mut [0]).unwrap();
    sub.stop(Signal::TERM).fails(143, &[]);
}
