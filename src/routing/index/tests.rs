//! The index against plain evaluation.

use std::sync::Arc;

use fastrand::Rng;
use niobus_codec::Value;
use niobus_codec::record::{Properties, put_property};

use super::FilterIndex;
use crate::routing::filter::{Facts, Filter};

const NUMBERS: [&str; 9] =
    ["-3", "-0.0", "0", "1", "1.5", "2", "7", "9007199254740993", "9007199254740992.0"];
const TEXTS: [&str; 6] = ["", "a", "ab", "abc", "bé", "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaéz"];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn condition(random: &mut Rng, depth: u32) -> String {
    let [name, other] = [(); 2].map(|()| pick(random, &["x", "y", "z"]));
    let ([low, high], text) = ([(); 2].map(|()| pick(random, &NUMBERS)), pick(random, &TEXTS));
    let (comparison, not) =
        (pick(random, &["=", "=", "<>", "<", "<=", ">", ">="]), pick(random, &["", "", "", "NOT"]));
    match random.u8(..if depth == 0 { 9 } else { 18 }) {
        0 | 1 => format!("{name} {comparison} {low}"),
        2 => format!("{low} {comparison} {name}"),
        3 => format!("{name} = '{text}'"),
        4 => format!("{name} {not} BETWEEN {} AND {high}", pick(random, &[low, low, other])),
        5 => format!("{name} {not} IN ({low}, {high}, '{text}')"),
        6 => format!("{name} {not} LIKE '{text}{}'", pick(random, &["%", "_%", ""])),
        7 => format!("{name} {}", pick(random, &["", "IS NULL", "= FALSE", "= NULL"])),
        8 => format!("{name} + 1 {comparison} {other}"),
        9 => format!("NOT ({})", condition(random, depth - 1)),
        kind => {
            let terms: Vec<_> =
                (0..random.usize(2..4)).map(|_| condition(random, depth - 1)).collect();
            format!("({})", terms.join(if kind < 13 { " OR " } else { " AND " }))
        }
    }
}

fn properties(random: &mut Rng) -> Vec<u8> {
    let mut fields = Vec::new();
    for name in ["x", "y", "z", "x"] {
        let number = pick(random, &NUMBERS);
        let value = match random.u8(..8) {
            0 => continue,
            1 => Value::Bool(random.bool()),
            2 | 3 => Value::Str(pick(random, &TEXTS)),
            4 => Value::Float([f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 0.5][random.usize(..4)]),
            _ => number.parse().map_or_else(|_| Value::Float(number.parse().unwrap()), Value::Int),
        };
        put_property(&mut fields, name, value);
    }
    fields
}

fn parse(text: &str) -> Arc<Filter> {
    Arc::new(Filter::parse(text).unwrap().unwrap())
}

#[test]
fn agrees_with_plain_evaluation_while_filters_come_and_go() {
    for seed in 0..4 {
        let (mut random, mut index) = (Rng::with_seed(seed), FilterIndex::default());
        let mut present: Vec<(Arc<Filter>, u32)> = Vec::new();
        for target in 0..1500 {
            let mut filter = parse(&condition(&mut random, seed as u32 % 3));
            index.insert(&mut filter, target);
            present.push((filter, target));
            if random.u8(..5) < 2 {
                let (filter, target) = present.remove(random.usize(..present.len()));
                index.remove(&filter, target);
            }
            let (fields, mut found) = (properties(&mut random), Vec::new());
            let facts = Facts::of(Properties(&fields));
            index.find(&facts, &mut found);
            found.sort_unstable();
            let matching = present.iter().filter(|(filter, _)| filter.matches(&facts));
            assert_eq!(
                found,
                matching.map(|(_, target)| *target).collect::<Vec<_>>(),
                "seed {seed}"
            );
        }
        present.iter().for_each(|(filter, target)| index.remove(filter, *target));
        assert!(index.root.is_empty() && index.filters.is_empty() && index.len() == 0);
    }
}

#[test]
fn evaluates_few_filters_beside_those_that_match() {
    let mut index = FilterIndex::default();
    for n in 0..2000 {
        let texts = [
            format!("id = {n} OR id IN (-{n}, 'x{n}')"),
            format!("price >= {n} AND price < {n}.5"),
            format!("price > {}", n + 700),
            format!("kind = 'common' AND id <> 1 AND price BETWEEN {n} AND {n}.9"),
            format!("code LIKE 'c{n}-%'"),
        ];
        texts.iter().for_each(|text| index.insert(&mut parse(text), n));
    }
    let mut fields = Vec::new();
    for (name, value) in [
        ("id", 7.into()),
        ("price", 700.25.into()),
        ("kind", "common".into()),
        ("code", "c12-x".into()),
    ] {
        put_property(&mut fields, name, value);
    }
    assert_eq!(index.candidates(&Facts::of(Properties(&fields))).len(), 5);
}
