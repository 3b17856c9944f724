//! The columns of each table.

use indicatif::HumanBytes;
use niobus_client::{
    ClientInfo, DeadLetter, DurableInfo, GroupInfo, LinkInfo, NodeInfo, NodeRole, PropertyInfo,
    ReplicaInfo, ReplicaState, TopicInfo,
};

use crate::listing::Listing;

impl Listing for ClientInfo {
    const COLUMNS: &[&str] = &[
        "NAME",
        "USER",
        "ADDRESS",
        "STATE",
        "SUBSCRIPTIONS",
        "OPEN KEYS",
        "QUEUED",
        "HOLDING BACK",
    ];

    fn cells(&self) -> Vec<String> {
        let unlisted = self.subscriptions.saturating_sub(self.patterns.len() as u64);
        let more = if unlisted > 0 { format!(" and {unlisted} more") } else { String::new() };
        vec![
            self.name.clone(),
            self.user.clone(),
            self.address.clone(),
            self.state.to_string(),
            self.patterns.join(" ") + &more,
            self.open_keys.to_string(),
            HumanBytes(self.queued_bytes).to_string(),
            self.holding_back.join(" "),
        ]
    }
}

impl Listing for TopicInfo {
    const COLUMNS: &[&str] =
        &["TOPIC", "MESSAGES/S", "BYTES/S", "SUBSCRIPTIONS", "LEVEL", "ADVERTISERS", "PROPERTIES"];

    fn cells(&self) -> Vec<String> {
        let typed = |property: &PropertyInfo| format!("{}:{}", property.name, property.value_type);
        let level = self.latency_level;
        vec![
            self.topic.clone(),
            format!("{:.1}", self.messages_per_second),
            HumanBytes(self.bytes_per_second as u64).to_string(),
            self.subscriptions.to_string(),
            if level > 0.0 { format!("{level:.1}") } else { String::new() },
            self.advertisers.to_string(),
            self.properties.iter().map(typed).collect::<Vec<_>>().join(" "),
        ]
    }
}

impl Listing for GroupInfo {
    const COLUMNS: &[&str] = &["NAME", "PATTERN", "OPEN KEYS", "QUEUED", "MEMBERS", "FILTER"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.pattern.clone(),
            self.open_keys.to_string(),
            HumanBytes(self.queued_bytes).to_string(),
            self.members.join(", "),
            self.filter.clone(),
        ]
    }
}

impl Listing for DurableInfo {
    const COLUMNS: &[&str] = &[
        "NAME",
        "PATTERN",
        "BACKLOG",
        "AGE",
        "UNACKED",
        "OLDEST KEY",
        "DEAD",
        "MEMBERS",
        "FILTER",
    ];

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
            self.filter.clone(),
        ]
    }
}

impl Listing for NodeInfo {
    const COLUMNS: &[&str] = &[
        "NODE",
        "FOR CLIENTS",
        "ROLE",
        "REACHABLE",
        "LEADS",
        "FOLLOWS",
        "ARRIVING",
        "DEPARTING",
        "STORED",
        "LAG",
        "LINKS",
    ];

    fn cells(&self) -> Vec<String> {
        let link = |link: &LinkInfo| {
            let via = link.via.as_ref().map(|via| format!(" via {via}")).unwrap_or_default();
            format!("{} {}{via}", link.to, link.state)
        };
        let shards = |test: fn(&ReplicaInfo) -> bool| {
            let chosen = self.replicas.iter().filter(|replica| test(replica));
            chosen.map(|replica| replica.shard.to_string()).collect::<Vec<_>>().join(",")
        };
        vec![
            self.address.clone(),
            self.client_address.clone(),
            if self.leaving { "leaving".into() } else { self.role.to_string() },
            if self.reachable { "yes" } else { "no" }.into(),
            shards(|replica| replica.role == NodeRole::Leader),
            shards(|replica| replica.role == NodeRole::Follower),
            shards(|replica| replica.state == ReplicaState::Arriving),
            shards(|replica| replica.state == ReplicaState::Departing),
            HumanBytes(self.replicas.iter().map(|replica| replica.bytes).sum()).to_string(),
            self.lag.map(|lag| lag.to_string()).unwrap_or_default(),
            self.links.iter().map(link).collect::<Vec<_>>().join(", "),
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
