//! The example configuration in deploy/.

use std::fs;

use niobus::{Broker, Builder};

use crate::harness::{Process, niobus, text};

const EXAMPLE: &str = include_str!("../../../deploy/niobus.toml");

#[test]
fn the_example_is_valid_and_its_commented_values_are_the_defaults() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("niobus.toml");
    let check = |settings: &str| {
        fs::write(&path, settings).unwrap();
        Process::spawn(niobus(&["serve", "--check", "--config", text(&path)])).wait().ok();
        format!("{:?}", Builder::from_file(&path).unwrap())
    };
    let switched_on = EXAMPLE.lines().map(|line| match line.strip_prefix('#') {
        Some(setting) if setting.starts_with(char::is_alphabetic) => setting,
        _ => line,
    });
    let switched_on = switched_on.collect::<Vec<_>>().join("\n");
    assert!(switched_on.contains("\nmemory_max = "));
    assert_eq!(check(EXAMPLE), format!("{:?}", Broker::builder()));
    assert_eq!(check(&switched_on), check(EXAMPLE));
}

#[test]
fn the_example_has_every_key() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "unknown = 1").unwrap();
    let refusal = Builder::from_file(&file).unwrap_err().to_string();
    let (_, known) = refusal.split_once("expected one of").expect(&refusal);
    let keys: Vec<_> = known.split('`').skip(1).step_by(2).collect();
    assert!(keys.contains(&"listen"), "{refusal}");
    for key in keys {
        let forms = [format!("#{key} = "), format!("#   {key} = "), format!("[{key}.")];
        assert!(forms.iter().any(|form| EXAMPLE.contains(form)), "{key} is missing");
    }
}
