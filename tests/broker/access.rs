//! Users and permissions.

use std::sync::LazyLock;

use niobus::{Builder, Permissions};
use niobus_client::{Advertise, Client, Code, Error, Message, Options, Start, Subscribe};

use crate::stored::{Site, expect};
use crate::support::{PATIENCE, builder, options};

pub(crate) const PASSWORD: &str = "correct horse";
pub(crate) static HASH: LazyLock<String> =
    LazyLock::new(|| niobus::hash_password(PASSWORD).unwrap());

fn users(settings: Builder) -> Builder {
    let port = || Permissions::none().publish("port.>").subscribe("port.>");
    let settings = settings.user("ann", &*HASH, port()).user("bo", &*HASH, port());
    settings.user("root", &*HASH, Permissions::all()).user(
        "ops",
        &*HASH,
        Permissions::none().admin(true),
    )
}

fn as_user(site: &Site, user: &str) -> Options {
    options(site.proxy.address()).user(user).password(PASSWORD)
}

fn login(site: &Site, user: &str) -> Client {
    Client::connect(as_user(site, user)).unwrap()
}

#[test]
fn an_unknown_user_and_a_wrong_password_get_one_answer_and_guessing_is_slowed() {
    let site = Site::with(users);
    let refusal = |options: Options| Client::connect(options).unwrap_err();
    let wrong = refusal(as_user(&site, "ann").password("wrong"));
    assert_eq!(
        (wrong.code(), &wrong),
        (Some(Code::BadCredentials), &refusal(as_user(&site, "nobody")))
    );
    assert_eq!(refusal(options(site.proxy.address())).code(), Some(Code::BadCredentials));

    let guess = || {
        refusal(as_user(&site, "ann").password("guess").timeout(std::time::Duration::from_secs(1)))
    };
    assert!(
        (0..40)
            .any(|_| matches!(guess(), Error::Connect { text, .. } if text.contains("too many")))
    );
    login(&site, "bo");
}

#[test]
fn permissions_hold_on_every_road() {
    let site = Site::with(users);
    let (ann, root, ops) = (login(&site, "ann"), login(&site, "root"), login(&site, "ops"));
    let _secrets = root.subscribe(Subscribe::to("vault.>").durable("secrets")).unwrap();
    root.publish_confirmed(Message::new("vault.a", "secret").retain()).unwrap();

    for pattern in [">", "*.a", "vault.a", "$sys.>"] {
        let to = || Subscribe::to(pattern);
        for road in [to(), to().group("g"), to().durable("d"), to().start_from(Start::Beginning)] {
            assert_eq!(
                ann.subscribe(road).unwrap_err().code(),
                Some(Code::NotAllowed),
                "{pattern}"
            );
        }
    }
    let refusals = [
        ann.subscribe_all(["port.a", "vault.a"]).map(drop),
        ann.subscribe(Subscribe::to("port.>").durable("secrets")).map(drop),
        ann.publish_confirmed(Message::new("vault.a", "").retain()).map(drop),
        ann.request(Message::new("vault.a", "")).map(drop),
        ann.advertise(Advertise::topic("vault.a")).map(drop),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap_err().code()), [Some(Code::NotAllowed); 5]);
    let calls = [
        ann.admin().clients().map(drop),
        ann.admin().kick(&root.name()),
        ops.admin().dead_letters("secrets", None).map(drop),
    ];
    assert_eq!(calls.map(|refusal| refusal.unwrap_err().code), [Code::NotAllowed; 3]);

    assert!(
        ann.drain().is_ok() && ops.admin().durables().is_ok() && ops.subscribe("$sys.>").is_ok()
    );
    let own = ann.subscribe("port.*").unwrap();
    ann.publish(Message::new("port.a", "allowed")).unwrap();
    expect(&own, "allowed");
}

#[test]
fn one_user_cannot_take_what_is_anothers() {
    let site = Site::with(users);
    let (ann, bo) =
        (Client::connect(as_user(&site, "ann").name("crane")).unwrap(), login(&site, "bo"));
    assert_eq!(
        Client::connect(as_user(&site, "bo").name("crane")).unwrap_err().code(),
        Some(Code::BadName)
    );
    for to in [Subscribe::to("port.>").group("g"), Subscribe::to("port.>").durable("d")] {
        let _hers = ann.subscribe(to.clone()).unwrap();
        assert_eq!(bo.subscribe(to).unwrap_err().code(), Some(Code::NotAllowed));
    }

    // Two copies of one outbox have the same producer id and the same numbers.
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    niobus_client::Outbox::open(dirs[0].path(), as_user(&site, "ann")).unwrap().close().unwrap();
    for file in std::fs::read_dir(&dirs[0]).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), dirs[1].path().join(file.file_name())).unwrap();
    }
    let durable = ann.subscribe(Subscribe::to("port.>").durable("d")).unwrap();
    for (dir, user) in dirs.iter().zip(["bo", "ann"]) {
        let outbox = niobus_client::Outbox::open(dir.path(), as_user(&site, user)).unwrap();
        outbox.publish(Message::new("port.a", user)).unwrap();
        outbox.flush(PATIENCE).unwrap();
        expect(&durable, user);
    }
}

#[test]
fn a_reload_applies_to_open_sessions_and_a_bad_one_changes_nothing() {
    let site = Site::with(users);
    let (ann, bo) = (login(&site, "ann"), login(&site, "bo"));
    let (wide, narrow, gone) = (
        ann.subscribe("port.>").unwrap(),
        ann.subscribe("port.a").unwrap(),
        bo.subscribe("port.a").unwrap(),
    );
    for bad in [
        builder(),
        builder().user("ann", "plain", Permissions::all()),
        users(builder()).allow_anonymous(true),
    ] {
        assert!(matches!(site.broker().reload(bad), Err(niobus::Error::Config { .. })));
    }
    bo.publish(Message::new("port.b", "before")).unwrap();
    expect(&wide, "before");

    site.broker()
        .reload(builder().user(
            "ann",
            &*HASH,
            Permissions::none().publish("port.a").subscribe("port.a"),
        ))
        .unwrap();
    assert_eq!(wide.recv_timeout(PATIENCE).unwrap_err().code(), Some(Code::NotAllowed));
    assert_eq!(gone.recv_timeout(PATIENCE).unwrap_err().code(), Some(Code::BadCredentials));
    assert_eq!(
        ann.publish_confirmed(Message::new("port.b", "")).unwrap_err().code(),
        Some(Code::NotAllowed)
    );
    ann.publish(Message::new("port.a", "after")).unwrap();
    expect(&narrow, "after");
}

#[test]
fn an_embedding_program_supplies_its_own_check() {
    let site = Site::with(|settings| {
        settings.authenticator(|user, password| {
            (password == "token").then(|| Permissions::none().subscribe(format!("{user}.>")))
        })
    });
    assert_eq!(
        Client::connect(as_user(&site, "ann")).unwrap_err().code(),
        Some(Code::BadCredentials)
    );
    let ann = Client::connect(as_user(&site, "ann").password("token")).unwrap();
    assert!(ann.subscribe("ann.mail").is_ok() && ann.subscribe("bo.mail").is_err());
}

#[test]
fn an_open_broker_stays_on_loopback_unless_told_by_name() {
    let exposed = || builder().listen("0.0.0.0:0");
    assert!(exposed().start().unwrap_err().to_string().contains("allow_anonymous"));
    assert!(exposed().allow_anonymous(true).check().is_ok() && users(exposed()).check().is_ok());
}

#[test]
fn secrets_reach_no_debug_output_and_no_error() {
    let options: Options = "niobus://127.0.0.1?user=ann&password=hunter2".parse().unwrap();
    assert!(!format!("{:?}", users(builder())).contains("argon2"));
    assert!(!format!("{options:?}").contains("hunter2"));
    let file = tempfile::NamedTempFile::new().unwrap();
    for value in ["\"hunter2\"", "hunter2", "[\"hunter2\"]"] {
        std::fs::write(&file, format!("[user.ann]\npassword_hash = {value}\n")).unwrap();
        let error = Builder::from_file(&file).unwrap_err().to_string();
        assert!(error.contains("line 2") && !error.contains("hunter2"), "{error}");
    }
}
