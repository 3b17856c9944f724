//! An operator's calls. They are the same through a client and on an embedded broker.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::code::Code;
use crate::datagram::{Call, Row, Verb};
use crate::info::{ClientInfo, DeadLetter, DurableInfo, GroupInfo, NodeInfo, TopicInfo};
use crate::position::Position;

/// Looks at a broker and steers it. Get one from `Client::admin` or `Broker::admin`.
///
/// ```
/// # use niobus_codec::{Admin, AdminError};
/// # use std::time::Duration;
/// /// Returns once the worker can be stopped with no key left half done.
/// fn retire(admin: &Admin, worker: &str) -> Result<(), AdminError> {
///     admin.drain(worker)?;
///     admin.wait_drained(worker, Duration::from_secs(60))
/// }
/// ```
#[derive(Clone)]
pub struct Admin {
    channel: Arc<dyn Channel>,
    timeout: Duration,
}

impl Admin {
    #[doc(hidden)]
    pub fn new(channel: Arc<dyn Channel>, timeout: Duration) -> Admin {
        Admin { channel, timeout }
    }

    /// Every session, by name.
    pub fn clients(&self) -> Result<Vec<ClientInfo>, AdminError> {
        self.list(Verb::Clients, "", |row| row.client)
    }

    /// Every group, by name.
    pub fn groups(&self) -> Result<Vec<GroupInfo>, AdminError> {
        self.list(Verb::Groups, "", |row| row.group)
    }

    /// Topics that are advertised or have been used lately, by name.
    pub fn topics(&self) -> Result<Vec<TopicInfo>, AdminError> {
        self.list(Verb::Topics, "", |row| row.topic)
    }

    /// The nodes of the cluster, by address. A broker that is alone has none.
    pub fn cluster(&self) -> Result<Vec<NodeInfo>, AdminError> {
        self.list(Verb::Cluster, "", |row| row.node)
    }

    /// Begins to take the node with this address out of the cluster. It hands over its replicas and
    /// its clients, and is then gone from [`Admin::cluster`].
    pub fn remove_node(&self, address: &str) -> Result<(), AdminError> {
        self.call(Verb::RemoveNode, address, self.timeout).map(drop)
    }

    /// Every durable, by name.
    pub fn durables(&self) -> Result<Vec<DurableInfo>, AdminError> {
        self.list(Verb::Durables, "", |row| row.durable)
    }

    /// Deletes a durable with its backlog and dead letters. Its members' subscriptions end.
    pub fn delete_durable(&self, durable: &str) -> Result<(), AdminError> {
        self.call(Verb::DeleteDurable, durable, self.timeout).map(drop)
    }

    /// A durable's dead letters in order: up to 1,000, from the first or from after a position.
    pub fn dead_letters(
        &self,
        durable: &str,
        after: Option<Position>,
    ) -> Result<Vec<DeadLetter>, AdminError> {
        let rows = self.call_at(Verb::DeadLetters, durable, after)?.rows;
        Ok(rows.into_iter().filter_map(|row| row.dead_letter).collect())
    }

    /// Delivers one dead letter again, or all, with fresh attempts.
    pub fn resend_dead(&self, durable: &str, only: Option<Position>) -> Result<(), AdminError> {
        self.call_at(Verb::ResendDead, durable, only).map(drop)
    }

    /// Gives up one dead letter, or all.
    pub fn discard_dead(&self, durable: &str, only: Option<Position>) -> Result<(), AdminError> {
        self.call_at(Verb::DiscardDead, durable, only).map(drop)
    }

    /// Stops new keys and keyless messages to a client's groups, and lets its open keys finish.
    /// The client is told when they have. Returns a warning if it was a group's last member.
    pub fn drain(&self, client: &str) -> Result<Option<String>, AdminError> {
        self.call_on(Verb::Drain, client, self.timeout).map(Answer::warning)
    }

    /// Waits until a draining client has nothing left, or has stopped.
    pub fn wait_drained(&self, client: &str, timeout: Duration) -> Result<(), AdminError> {
        self.call_on(Verb::WaitDrained, client, timeout).map(drop)
    }

    /// Undoes [`Admin::drain`].
    pub fn resume(&self, client: &str) -> Result<(), AdminError> {
        self.call_on(Verb::Resume, client, self.timeout).map(drop)
    }

    /// Ends a client's session. The client does not reconnect.
    pub fn kick(&self, client: &str) -> Result<(), AdminError> {
        self.call_on(Verb::Kick, client, self.timeout).map(drop)
    }

    fn list<T>(
        &self,
        verb: Verb,
        name: &str,
        pick: fn(Row) -> Option<T>,
    ) -> Result<Vec<T>, AdminError> {
        Ok(self.call(verb, name, self.timeout)?.rows.into_iter().filter_map(pick).collect())
    }

    fn call_at(
        &self,
        verb: Verb,
        name: &str,
        position: Option<Position>,
    ) -> Result<Answer, AdminError> {
        self.channel.call(Call { id: 0, verb, name: name.into(), position }, self.timeout)
    }

    /// On the wire an empty name means the caller, which an operator never does.
    fn call_on(&self, verb: Verb, client: &str, timeout: Duration) -> Result<Answer, AdminError> {
        if client.is_empty() {
            return Err(AdminError::new(Code::BadCall, "the client's name is empty"));
        }
        self.call(verb, client, timeout)
    }

    fn call(&self, verb: Verb, name: &str, timeout: Duration) -> Result<Answer, AdminError> {
        self.channel.call(Call { verb, name: name.into(), ..Call::default() }, timeout)
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").finish_non_exhaustive()
    }
}

/// Why an operator's call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {text}")]
#[non_exhaustive]
pub struct AdminError {
    /// What kind of failure it is.
    pub code: Code,
    /// The cause, for people.
    pub text: String,
}

impl AdminError {
    #[doc(hidden)]
    pub fn new(code: Code, text: impl ToString) -> AdminError {
        AdminError { code, text: text.to_string() }
    }
}

/// A way to reach a broker.
#[doc(hidden)]
pub trait Channel: Send + Sync {
    fn call(&self, call: Call, timeout: Duration) -> Result<Answer, AdminError>;
}

#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub rows: Vec<Row>,
    pub text: String,
}

impl Answer {
    pub fn warning(self) -> Option<String> {
        Some(self.text).filter(|text| !text.is_empty())
    }
}
