//! Prompt, late and missing replies.

use std::thread;
use std::time::Duration;

use niobus_client::{Code, Delivery, Error, Message};

use crate::support::{broker, client};

#[test]
fn each_of_many_threads_gets_its_own_reply_or_a_clear_failure() {
    let broker = broker();
    let (asker, worker) = (client(&broker), client(&broker));
    let mut late: Vec<Delivery> = Vec::new();
    let handler = worker.subscribe("ask.*").unwrap().handle(move |request| {
        let request = request.unwrap();
        match request.topic() {
            "ask.late" => late.push(request),
            "ask.never" => {}
            // An asker's late reply goes out just ahead of the one that it now waits for.
            _ => {
                let asker = request.key();
                let overdue = late.extract_if(.., |other| other.key() == asker);
                overdue.for_each(|other| other.reply(other.body()).unwrap());
                request.reply(request.body()).unwrap();
            }
        }
    });
    let handler = handler.unwrap();

    let ask = |thread: usize| {
        let impatient = asker.with_timeout(Duration::from_millis(2));
        for round in 0..50 {
            let message = |topic: &str| {
                Message::new(topic, format!("{topic} {thread} {round}"))
                    .with_key(thread.to_string())
            };
            for topic in ["ask.late", "ask.never"] {
                assert!(matches!(impatient.request(message(topic)), Err(Error::Timeout { .. })));
            }
            assert_eq!(
                asker.request(message("ask.now")).unwrap().body(),
                message("ask.now").body()
            );
            let nobody = asker.request(message("nobody")).unwrap_err();
            assert_eq!(nobody.code(), Some(Code::NoResponders));
        }
    };
    thread::scope(|scope| (0..8).for_each(|thread| drop(scope.spawn(move || ask(thread)))));
    handler.stop().unwrap();
    asker.close().unwrap();
    worker.close().unwrap();
}
