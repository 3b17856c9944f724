//! What the specification leaves open, the additions, the hints and the limits.

use niobus_codec::Value;
use niobus_codec::record::{Properties, put_property};

use super::{Facts, Filter};

fn matches(filter: &str, properties: &[(&str, Value<'_>)]) -> bool {
    let mut fields = Vec::new();
    properties.iter().for_each(|(name, value)| put_property(&mut fields, name, *value));
    Filter::parse(filter).unwrap().unwrap().matches(&Facts::of(Properties(&fields)))
}

fn refusal(filter: &str) -> String {
    Filter::parse(filter).unwrap_err().to_string()
}

#[test]
fn the_additions_and_javas_numbers_work() {
    let properties = [("ship.knots", Value::Int(15)), ("least", Value::Int(i64::MIN))];
    for filter in [
        "ship.knots != 14",
        "ship.knots IN (-1, 15.0, 'a')",
        "ship.knots = 0xF AND ship.knots = 017 AND ship.knots = 15L",
        "least = -9223372036854775808",
    ] {
        assert!(matches(filter, &properties), "{filter}");
    }
}

#[test]
fn whole_arithmetic_that_fails_is_null_and_floats_follow_ieee() {
    let properties = [("n", Value::Int(i64::MIN)), ("nan", Value::Float(f64::NAN))];
    for failing in ["n / 0", "n / -1", "-n", "n - 1", "n * 2"] {
        assert!(matches(&format!("({failing}) IS NULL"), &properties), "{failing}");
    }
    assert!(matches(
        "1.0 / 0 > 1e308 AND nan <> nan AND NOT nan >= 0 AND NOT nan < 0",
        &properties
    ));
}

#[test]
fn a_refusal_gives_the_column_and_a_hint() {
    assert_eq!(refusal("größe == 3"), "column 7 of the filter: write = rather than ==");
    assert!(
        refusal("port = \"Oslo\"")
            .starts_with("column 8 of the filter: put a string in single quotes")
    );
    assert!(refusal("port < 'Oslo'").contains("column 8 of the filter: a number is needed"));
    assert!(refusal("n + 1").contains("a boolean is needed"));
    assert!(refusal("n = 09").contains("octal"));
    assert!(refusal("n = 9223372036854775808").contains("64 bits"));
}

#[test]
fn large_filters_are_evaluated_or_refused() {
    let terms: Vec<_> = (0..5000).map(|number| format!("n = {number}")).collect();
    assert!(matches(&terms.join(" OR "), &[("n", Value::Int(4999))]));
    assert!(matches(&format!("{}0 = 9000", "1 + ".repeat(9000)), &[]));
    assert!(matches(&format!("{}TRUE{}", "(".repeat(64), ")".repeat(64)), &[]));
    for opening in ["(", "NOT ", "- "] {
        assert!(refusal(&opening.repeat(20_000)).contains("nested"));
    }
    assert!(refusal(&" ".repeat(200_000)).contains("longer"));
    let text = "a".repeat(60_000);
    assert!(!matches(&format!("s LIKE '{}%b'", "%a".repeat(400)), &[("s", Value::Str(&text))]));
}

#[test]
fn any_text_is_parsed_or_refused() {
    let pieces =
        "a é 0 0x 1e . ' '' % _ ( ) , - + / * = < > NOT AND OR IN LIKE ESCAPE IS NULL BETWEEN TRUE";
    let (pieces, mut random): (Vec<_>, _) =
        (pieces.split(' ').collect(), fastrand::Rng::with_seed(6));
    let mut accepted = 0;
    for _ in 0..30_000 {
        let mut text = String::new();
        for _ in 0..random.usize(1..8) {
            text += pieces[random.usize(..pieces.len())];
            text += [" ", " ", ""][random.usize(..3)];
        }
        if let Ok(Some(filter)) = Filter::parse(&text) {
            let negation = Filter::parse(&format!("NOT ({text})")).unwrap().unwrap();
            assert!(
                !(filter.matches(&Facts::default()) && negation.matches(&Facts::default())),
                "{text}"
            );
            accepted += 1;
        }
    }
    assert!(accepted > 500);
}
