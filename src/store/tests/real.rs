//! The store with its threads, on real files.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::rig::*;
use crate::store::*;

const PATIENCE: Duration = Duration::from_secs(30);

struct Running {
    store: Arc<Store>,
    events: mpsc::Receiver<Event>,
}

impl Running {
    fn open(dir: &Path) -> (Running, Recovered) {
        let (store, recovered) = Store::open(dir, Settings::default()).unwrap();
        let (sender, events) = mpsc::channel();
        let sink =
            move |events: Vec<Event>| events.into_iter().for_each(|e| sender.send(e).unwrap());
        store.start(Arc::new(sink)).unwrap();
        (Running { store: Arc::new(store), events }, recovered)
    }

    fn ask(&self, request: Request) -> Answer {
        self.store.submit(&mut [(0, request)].into_iter());
        loop {
            if let Event::Answer(_, answer) = self.events.recv_timeout(PATIENCE).unwrap() {
                return answer.unwrap();
            }
        }
    }

    fn pending(&self, durable: DurableId) -> Vec<StoredRun> {
        let source = Source::Pending { durable, after: at(0) };
        let fetch = Fetch { level: 4, source, messages_max: 10_000, bytes_max: 1 << 20 };
        let Answer::Fetched(fetched) = self.ask(Request::Fetch(fetch)) else { panic!() };
        fetched.runs
    }
}

#[test]
fn stop_answers_everything_in_order_and_frees_the_directory() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("new/data");
    let (running, _) = Running::open(&path);
    running.ask(Request::Create { spec: spec("work", "a"), from: None });
    running.store.submit(&mut (0..2000).map(|n| (n, Request::Append(numbered("a", n..n + 1)))));

    let refused = Store::open(&path, Settings::default()).err().unwrap();
    assert!(refused.contains("in use by another broker"), "{refused}");
    assert!(verify(&path).unwrap_err().to_string().contains("in use"));
    running.store.stop().unwrap();
    let ticket = |event| if let Event::Answer(ticket, Ok(_)) = event { Some(ticket) } else { None };
    assert_eq!(running.events.try_iter().filter_map(ticket).collect::<Vec<_>>(), all(0..2000));

    let (again, recovered) = Running::open(&path);
    assert_eq!(numbers(contents(&again.pending(recovered.durables[0].0))), all(0..2000));
}

#[test]
fn the_sink_may_submit() {
    let dir = tempfile::tempdir().unwrap();
    let store = Arc::new(Store::open(dir.path(), Settings::default()).unwrap().0);
    let (weak, (sender, done)) = (Arc::downgrade(&store), mpsc::channel());
    let sink = move |events: Vec<Event>| match events[..] {
        [Event::Answer(9, _), ..] => sender.send(()).unwrap(),
        [Event::Answer(n, _)] | [Event::Answer(n, _), Event::Grown(..)] => {
            let next = [Request::ListDurables, Request::Append(numbered("a", n..n + 1))];
            let next = next.into_iter().skip(n as usize % 2).take(1);
            weak.upgrade().unwrap().submit(&mut next.map(|request| (n + 1, request)));
        }
        _ => panic!("{events:?}"),
    };
    store.start(Arc::new(sink)).unwrap();
    store.submit(&mut [(0, Request::ListDurables)].into_iter());
    done.recv_timeout(PATIENCE).unwrap();
    store.stop().unwrap();
}

#[test]
fn verify_and_salvage_refuse_the_wrong_directories() {
    let (dir, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    assert!(verify(&dir).unwrap_err().to_string().contains("holds no store"));
    Running::open(dir.path()).0.ask(Request::Append(numbered("a", 0..7)));
    assert_eq!(salvage(&dir, &other).unwrap().messages, 7);
    assert!(salvage(&dir, &other).unwrap_err().to_string().contains("is not empty"));
    let verified = verify(&other).unwrap();
    assert_eq!((verified.messages, verified.damage.len()), (7, 0));
}

/// `format-1` has a sparse segment, a snapshot, and entries after it. Never write it anew.
#[test]
fn a_directory_of_format_1_opens() {
    let dir = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/store/tests/format-1");
    for file in fixture.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
    }
    assert_eq!(verify(&dir).unwrap().damage, [""; 0]);
    let (running, recovered) = Running::open(dir.path());
    let [(durable, found)] = &recovered.durables[..] else { panic!() };
    assert_eq!(found, &DurableSpec { owner: "ops".into(), attempts_max: 4, ..spec("work", "a.>") });
    assert_eq!(contents(&recovered.retained), [(101, 101)]);
    let pending = running.pending(*durable);
    assert_eq!(contents(&pending), [(7, 7), (101, 101), (102, 102), (104, 104)]);
    assert_eq!(pending[0].failures, 1);
    let listed = running.ask(Request::ListDeadLetters { name: "work".into(), after: at(0) });
    let Answer::DeadLetters(letters) = listed else { panic!() };
    assert_eq!((letters[0].position, &*letters[0].reason), (at(9), "poison"));
    let Answer::Appended(placed) = running.ask(Request::Append(numbered("a.b", 104..106))) else {
        panic!()
    };
    assert_eq!(placed.iter().map(|placed| placed.duplicate).collect::<Vec<_>>(), [true, false]);
}
