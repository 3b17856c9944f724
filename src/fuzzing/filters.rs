//! The filter parser, and the index against plain evaluation.

use niobus_codec::Value;
use niobus_codec::record::{Properties, put_property};

use crate::routing::{Facts, Filter, Router, Selector};

const TOPIC: &str = "topic";
const NAMES: [&str; 3] = ["x", "y", "z"];
/// Each message is tried against each filter.
const LINES_MAX: usize = 32;

/// Each line is a filter or, after a `:`, a message: the values of `x`, `y` and `z`, with commas.
pub fn filters(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let (mut router, mut selectors, mut messages) = (Router::new(), Vec::new(), vec![Vec::new()]);
    for line in text.splitn(LINES_MAX, '\n') {
        if let Some(values) = line.strip_prefix(':') {
            messages.push(properties(values));
        } else if let Ok(mut selector) = Selector::new(TOPIC, line)
            && selector.filter.is_some()
        {
            // A durable's filter is stored as this text, and parsed again at each start.
            let again = Filter::parse(selector.filter_text()).unwrap().unwrap();
            router.insert(&mut selector, selectors.len());
            selectors.push((selector, again));
        }
    }
    let parsed = !selectors.is_empty();
    loop {
        for fields in &messages {
            let (facts, mut found) = (Facts::of(Properties(fields)), Vec::new());
            router.find_filtered(TOPIC.as_bytes(), &facts, &mut found);
            found.sort_unstable();
            let matching = (0..selectors.len()).filter(|at| selectors[*at].1.matches(&facts));
            assert_eq!(found, Vec::from_iter(matching));
        }
        assert_eq!(router.count(TOPIC.as_bytes()), selectors.len());
        let Some((selector, _)) = selectors.pop() else { return parsed };
        router.remove(&selector, selectors.len());
    }
}

fn properties(values: &str) -> Vec<u8> {
    let mut fields = Vec::new();
    for (name, text) in NAMES.into_iter().zip(values.split(',')) {
        let value = (text.parse().map(Value::Int).ok())
            .or(text.parse().map(Value::Float).ok())
            .or(text.parse().map(Value::Bool).ok());
        put_property(&mut fields, name, value.unwrap_or(Value::Str(text)));
    }
    fields
}
