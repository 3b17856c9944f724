//! Updates leave an outbox and are applied exactly once, though both sides are killed on the way:
//! `cargo run -p niobus --example exactly_once`.
//!
//! A till takes deposits, and a bookkeeper adds them to a balance. Each is a process of its own.
//! The outbox and the broker see to it that every deposit is stored once. The durable delivers it
//! at least once. The bookkeeper makes that exactly once, by saving the position with the balance.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use niobus::Broker;
use niobus_client::{Client, Message, Outbox, Position, Subscribe};

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> Outcome<()> {
    if let Ok(role) = env::var("EXAMPLE_ROLE") {
        return play(&role);
    }
    let dir = tempfile::tempdir()?;
    let broker =
        Broker::builder().listen("127.0.0.1:0").data_dir(dir.path().join("data")).start()?;
    let server = broker.local_addr().to_string();
    // From here on the durable collects deposits, with or without a bookkeeper.
    drop(Client::connect(&server)?.subscribe(deposits())?);
    let start = |role| Process::start(role, &server, dir.path());

    start("first till")?.kill_after("deposits 1 to 99 are in the outbox")?;
    let second_till = start("second till")?;
    start("first bookkeeper")?.kill_after("applied 50, and not acknowledged it")?;
    let mut second_bookkeeper = start("second bookkeeper")?;
    second_bookkeeper.await_line("50 came again, and was skipped")?;
    second_till.kill_after("the balance is 5050")?;
    drop(second_bookkeeper);

    assert_eq!(Books::load(dir.path())?.balance, (1..=100).sum::<u64>());
    Ok(broker.shutdown()?)
}

fn deposits() -> Subscribe {
    Subscribe::to("deposits").durable("books")
}

/// One key, so that deposits come in order and the last position says which have been applied.
fn deposit(amount: u64) -> Message {
    Message::new("deposits", amount.to_string()).with_key("account-7")
}

fn first_till(server: &str, dir: &Path) -> Outcome<()> {
    let outbox = Outbox::open(dir.join("outbox"), server)?;
    outbox.publish_all((1..=99).map(deposit))?;
    println!("deposits 1 to 99 are in the outbox");
    await_kill()
}

/// Opening the outbox sends whatever the first till had no receipt for.
fn second_till(server: &str, dir: &Path) -> Outcome<()> {
    let outbox = Outbox::open(dir.join("outbox"), server)?;
    let answer = outbox.send_request(deposit(100))?.wait_timeout(PATIENCE)?;
    println!("the balance is {}", str::from_utf8(answer.body())?);
    Ok(outbox.close()?)
}

fn bookkeeper(server: &str, dir: &Path, hang_at: Option<u64>) -> Outcome<()> {
    // Under the same name, it ends its killed forerunner's session and gets its messages at once.
    let client = Client::connect(format!("niobus://{server}?name=bookkeeper"))?;
    let deposits = client.subscribe(deposits())?;
    let mut books = Books::load(dir)?;
    loop {
        let deposit = deposits.recv_timeout(PATIENCE)?;
        let amount: u64 = str::from_utf8(deposit.body())?.parse()?;
        let position = deposit.position().ok_or("a durable's message has a position")?;
        if Some(position) > books.applied {
            books = Books { applied: Some(position), balance: books.balance + amount };
            books.save(dir)?;
        } else {
            println!("{amount} came again, and was skipped");
        }
        if hang_at == Some(amount) {
            println!("applied {amount}, and not acknowledged it");
            return await_kill();
        }
        if deposit.is_request() {
            deposit.reply(books.balance.to_string())?;
        }
        deposit.ack()?;
    }
}

/// The effect and the position of its cause are saved in one step, as one transaction would.
#[derive(Default)]
struct Books {
    applied: Option<Position>,
    balance: u64,
}

impl Books {
    fn load(dir: &Path) -> Outcome<Books> {
        let text = match fs::read_to_string(dir.join("books")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Books::default()),
            text => text?,
        };
        let (applied, balance) = text.split_once(' ').ok_or("the books are damaged")?;
        Ok(Books { applied: Some(applied.parse()?), balance: balance.parse()? })
    }

    fn save(&self, dir: &Path) -> Outcome<()> {
        let mut file = File::create(dir.join("books.new"))?;
        write!(file, "{} {}", self.applied.unwrap_or_default(), self.balance)?;
        file.sync_all()?;
        fs::rename(dir.join("books.new"), dir.join("books"))?;
        #[cfg(unix)]
        File::open(dir)?.sync_all()?;
        Ok(())
    }
}

fn play(role: &str) -> Outcome<()> {
    let (server, dir) = (env::var("EXAMPLE_SERVER")?, env::var("EXAMPLE_DIR")?);
    match role {
        "first till" => first_till(&server, dir.as_ref()),
        "second till" => second_till(&server, dir.as_ref()),
        "first bookkeeper" => bookkeeper(&server, dir.as_ref(), Some(50)),
        _ => bookkeeper(&server, dir.as_ref(), None),
    }
}

fn await_kill() -> Outcome<()> {
    thread::sleep(PATIENCE);
    process::exit(1)
}

/// This program again, in a role. It is killed when this is dropped.
struct Process {
    role: &'static str,
    child: Child,
}

impl Process {
    fn start(role: &'static str, server: &str, dir: &Path) -> Outcome<Process> {
        let child = Command::new(env::current_exe()?)
            .args(cfg!(test).then_some("--nocapture"))
            .envs([("EXAMPLE_ROLE", role), ("EXAMPLE_SERVER", server)])
            .env("EXAMPLE_DIR", dir)
            .stdout(Stdio::piped())
            .spawn()?;
        Ok(Process { role, child })
    }

    fn await_line(&mut self, wanted: &str) -> Outcome<()> {
        for line in BufReader::new(self.child.stdout.as_mut().ok_or("no output")?).lines() {
            let line = line?;
            println!("{}: {line}", self.role);
            if line.ends_with(wanted) {
                return Ok(());
            }
        }
        Err(format!("the {} ended before it said {wanted:?}", self.role).into())
    }

    fn kill_after(mut self, line: &str) -> Outcome<()> {
        self.await_line(line)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        match self.child.kill().and_then(|()| self.child.wait()) {
            Ok(status) => println!("{} has ended, {status}", self.role),
            Err(error) => eprintln!("cannot kill the {}: {error}", self.role),
        }
    }
}

#[test]
fn runs() {
    main().unwrap();
}
