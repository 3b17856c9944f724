//! The five ways to talk, against an embedded broker: `cargo run -p niobus --example five_ways`.

use std::error::Error;

use niobus::Broker;
use niobus_client::{Client, Message};

fn main() -> Result<(), Box<dyn Error>> {
    let broker = Broker::builder().listen("127.0.0.1:0").start()?;
    let client = Client::connect(broker.local_addr())?;
    let news = client.subscribe("news.>")?;

    // 1. Publish and go on. A failure would come from the next flush or close.
    client.publish(Message::new("news.port", "the crane is up"))?;

    // 2. Publish and collect the receipt later.
    let receipt = client.publish_tracked(Message::new("news.port", "the gate is open"))?;
    receipt.wait()?;

    // 3. Publish and wait for the receipt.
    client.publish_confirmed(Message::new("news.port", "the ship is in"))?;

    for message in news.iter().take(3) {
        println!("{}", String::from_utf8_lossy(message?.body()));
    }

    let shouter = client.subscribe("shout")?.handle(|request| {
        let replied =
            request.and_then(|request| request.reply(request.body().to_ascii_uppercase()));
        if let Err(error) = replied {
            eprintln!("cannot reply: {error}");
        }
    })?;

    // 4. Ask and collect the reply later.
    let reply = client.send_request(Message::new("shout", "later"))?;

    // 5. Ask and wait for the reply.
    let now = client.request(Message::new("shout", "now"))?;

    assert_eq!(now.body(), b"NOW");
    assert_eq!(reply.wait()?.body(), b"LATER");
    println!("both requests were answered");

    shouter.stop()?;
    client.close()?;
    broker.shutdown()?;
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
