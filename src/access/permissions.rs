//! What a user may do.

use niobus_codec::topic;

/// What a user may do. Whatever is not granted is refused.
///
/// ```
/// let station = niobus::Permissions::none().publish("weather.JFK").subscribe("orders.JFK.>");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Permissions {
    pub(super) publish: Vec<String>,
    pub(super) subscribe: Vec<String>,
    pub(crate) admin: bool,
}

impl Permissions {
    /// Nothing but connecting, and replying.
    pub fn none() -> Permissions {
        Permissions::default()
    }

    /// Every topic, and the admin right.
    pub fn all() -> Permissions {
        Permissions::none().publish(">").subscribe(">").admin(true)
    }

    /// Allows publishing to the topics that match `pattern`.
    pub fn publish(mut self, pattern: impl Into<String>) -> Permissions {
        self.publish.push(pattern.into());
        self
    }

    /// Allows subscribing to `pattern`, and to any that is narrower.
    pub fn subscribe(mut self, pattern: impl Into<String>) -> Permissions {
        self.subscribe.push(pattern.into());
        self
    }

    /// Allows operators' calls, the console, and subscribing to the broker's own topics.
    pub fn admin(mut self, on: bool) -> Permissions {
        self.admin = on;
        self
    }

    pub(crate) fn may_publish_all(&self) -> bool {
        self.publish.iter().any(|allowed| allowed == ">")
    }

    pub(crate) fn may_publish(&self, name: &[u8]) -> bool {
        let name = std::str::from_utf8(name).unwrap_or_default();
        self.publish.iter().any(|allowed| topic::matches(allowed, name))
    }

    /// Only a pattern all of whose topics are allowed is allowed. So no message needs a check on
    /// its way out, by whichever road it comes.
    pub(crate) fn may_subscribe(&self, pattern: &str) -> bool {
        self.admin && pattern.starts_with('$')
            || self.subscribe.iter().any(|allowed| covers(allowed, pattern))
    }
}

/// Whether every topic that matches `narrow` matches `wide`.
fn covers(wide: &str, narrow: &str) -> bool {
    if narrow.starts_with('$') && wide.starts_with(['*', '>']) {
        return false;
    }
    let mut tokens = narrow.split('.');
    for allowed in wide.split('.') {
        match (allowed, tokens.next()) {
            (">", Some(_)) => return true,
            (_, Some(token)) if token != ">" && (allowed == "*" || allowed == token) => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all_of(tokens: &[&str], length_max: usize) -> Vec<String> {
        let mut all: Vec<String> = tokens.iter().map(ToString::to_string).collect();
        if length_max > 1 {
            let shorter = all_of(tokens, length_max - 1);
            all.extend(
                shorter
                    .iter()
                    .flat_map(|rest| tokens.iter().map(move |token| format!("{token}.{rest}"))),
            );
        }
        all.retain(|text| topic::check_pattern(text).is_ok());
        all
    }

    #[test]
    fn a_pattern_is_covered_exactly_when_all_its_topics_are() {
        let (patterns, topics) = (all_of(&["a", "$s", "*", ">"], 3), all_of(&["a", "b", "$s"], 4));
        for (wide, narrow) in
            patterns.iter().flat_map(|wide| patterns.iter().map(move |narrow| (wide, narrow)))
        {
            let expected = topics
                .iter()
                .all(|name| !topic::matches(narrow, name) || topic::matches(wide, name));
            assert_eq!(covers(wide, narrow), expected, "{wide} {narrow}");
        }
    }
}
