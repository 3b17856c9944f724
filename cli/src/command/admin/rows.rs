//! The columns of each table.

use indicatif::HumanBytes;
use niobus_client::{ClientInfo, DeadLetter, DurableInfo, GroupInfo};

use crate::listing::Listing;

impl Listing for ClientInfo {
    const COLUMNS: &[&str] =
        &["NAME", "ADDRESS", "STATE", "SUBSCRIPTIONS", "OPEN KEYS", "QUEUED", "HOLDING BACK"];

    fn cells(&self) -> Vec<String> {
        let unlisted = self.subscriptions.saturating_sub(self.patterns.len() as u64);
        let more = if unlisted > 0 { format!(" and {unlisted} more") } else { String::new() };
        vec![
            self.name.clone(),
            self.address.clone(),
            self.state.to_string(),
            self.patterns.join(" ") + &more,
            self.open_keys.to_string(),
            HumanBytes(self.queued_bytes).to_string(),
            self.holding_back.join(" "),
        ]
    }
}

impl Listing for GroupInfo {
    const COLUMNS: &[&str] = &["NAME", "PATTERN", "OPEN KEYS", "QUEUED", "MEMBERS"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.pattern.clone(),
            self.open_keys.to_string(),
            HumanBytes(self.queued_bytes).to_string(),
            self.members.join(", "),
        ]
    }
}

impl Listing for DurableInfo {
    const COLUMNS: &[&str] =
        &["NAME", "PATTERN", "BACKLOG", "AGE", "UNACKED", "OLDEST KEY", "DEAD", "MEMBERS"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.pattern.clone(),
            self.backlog.to_string(),
            if self.backlog > 0 { age(self.age_ms) } else { String::new() },
            self.unacked.to_string(),
            self.oldest_unacked_key.clone().unwrap_or_default(),
            self.dead_letters.to_string(),
            self.members.join(", "),
        ]
    }
}

impl Listing for DeadLetter {
    const COLUMNS: &[&str] = &["POSITION", "TOPIC", "KEY", "ATTEMPTS", "REASON", "BODY"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.position.to_string(),
            self.topic.clone(),
            self.key.clone().unwrap_or_default(),
            self.attempts.to_string(),
            self.reason.clone(),
            self.preview.clone(),
        ]
    }
}

/// In the largest unit of which there are at least two, rounded down.
fn age(milliseconds: u64) -> String {
    let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000)];
    let (unit, size) =
        units.into_iter().find(|(_, size)| milliseconds >= 2 * size).unwrap_or(("ms", 1));
    format!("{}{unit}", milliseconds / size)
}
