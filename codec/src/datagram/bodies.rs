//! The fields of each kind of datagram.

use crate::code::Code;
use crate::fields::{Password, Secret};
use crate::info::{
    ClientInfo, DeadLetter, DurableInfo, GroupInfo, NodeInfo, PropertyInfo, TopicInfo,
};
use crate::position::Position;
use crate::schema::{numbered, structures};

pub const LEVELS: std::ops::RangeInclusive<u8> = 1..=8;
pub const LEVEL_DEFAULT: u8 = 4;

structures! {
    /// The client's first datagram on each connection.
    pub struct Hello {
        /// The highest version that the client speaks.
        1 version: u16,
        /// Empty to let the broker choose.
        2 name: String,
        /// Random, and new at each start of the client.
        3 instance: Secret,
        /// Rises with each connection that the instance opens.
        4 attempt: u64,
        /// The session to resume, or 0.
        5 session: u64,
        6 token: Secret,
        /// Sequenced datagrams received in that session.
        7 received: u64,
        /// A new session starts out draining, as the last one was.
        8 draining: bool,
        /// Under which its stored messages are numbered. Without one, resends are not detected.
        9 producer: Secret,
        /// The last round in which the store refused a message of this client's.
        10 refused_round: Option<u64>,
        11 user: String,
        12 password: Password,
    }

    /// The broker's answer to Hello.
    pub struct Welcome {
        1 version: u16,
        2 name: String,
        /// Equal to Hello's if the session was resumed.
        3 session: u64,
        4 token: Secret,
        5 received: u64,
        /// Why the session named in Hello could not be resumed.
        6 previous_end: Option<Code>,
        7 message_bytes_max: u32,
        8 datagram_bytes_max: u32,
        9 heartbeat_ms: u32,
        10 heartbeat_misses: u32,
        11 stall_limit_ms: u32,
        12 grace_ms: u32,
        /// In a cluster, every node's address.
        13 servers: Vec<String>,
    }

    /// A sign of life, and the acknowledgement of sequenced datagrams.
    pub struct Heartbeat {
        1 received: u64,
        /// The broker wants the client's count without delay, to free what it keeps.
        2 answer: bool,
    }

    /// The last datagram on a connection.
    pub struct Close {
        1 code: Code,
        2 text: String,
        /// From the broker: no message without a receipt has had any effect.
        3 discarded: bool,
    }

    /// The fields of a Publish, for the sake of messages that are stored.
    #[derive(Copy)]
    pub struct Numbering {
        /// The producer's number for the first record, if it is not the datagram's.
        1 first: Option<u64>,
        /// The producer waits for no number below this.
        2 awaited_from: u64,
        /// Rises when the producer has learnt of a refusal that can be retried.
        3 round: u64,
        /// The records were sent before, in a session that was lost.
        4 resent: bool,
    }

    /// Says that messages were stored, ahead of the Receipt that covers them.
    pub struct Stored {
        1 first: u64,
        2 count: u32,
        /// Of the first. Absent for a duplicate whose position is forgotten.
        3 position: Option<Position>,
        4 duplicate: bool,
    }

    /// Asks for a Receipt without delay.
    pub struct Flush {
        1 through: u64,
    }

    /// Asks for credit.
    pub struct Want {
        /// The credit that the client must hold to go on.
        1 bytes: u64,
        /// A reply is waiting, so the broker may use its reserve.
        2 for_reply: bool,
    }

    /// Grants credit or, from the client, gives it back.
    pub struct Credit {
        1 bytes: u64,
    }

    pub struct Subscribe {
        /// Chosen by the client, above 0. It names both the call and the subscription.
        1 id: u32,
        2 pattern: String,
        3 window_bytes: u32,
        4 window_messages: u32,
        /// The `drop` policy rather than `wait`.
        5 drop_when_full: bool,
        /// An earlier subscription whose queue and window this one shares. The ids of one queue's
        /// subscriptions are consecutive.
        6 shares: u32,
        /// The group to join, if any.
        7 group: String,
        /// The durable to join, if any.
        8 durable: String,
        /// Replays stored messages from here, or starts a new durable here. 0 is the start.
        9 from_position: Option<Position>,
        /// Likewise, in milliseconds since 1970.
        10 from_time_ms: Option<u64>,
        11 ack_wait_ms: u64,
        12 attempts_max: u32,
        13 filter: String,
        /// From 1 to 8. Absent means [`LEVEL_DEFAULT`].
        14 latency_level: Option<u8>,
        /// For a new group or durable: give members work in turn, not by their predicted wait.
        15 round_robin: bool,
        /// For a replay that is renewed: where it goes on in each shard that it has had messages from.
        16 resume_at: Vec<Position>,
    }

    /// Ends a subscription and all that share its queue.
    pub struct Unsubscribe {
        1 id: u32,
    }

    /// Reports what the application has taken since the last report.
    pub struct Consumed {
        1 advances: Vec<Advance>,
    }

    pub struct Advance {
        1 subscription: u32,
        2 messages: u32,
        3 bytes: u64,
    }

    /// Every message up to this number is settled: accepted, unless a Refused said otherwise.
    pub struct Receipt {
        1 through: u64,
    }

    pub struct Refused {
        1 first: u64,
        2 count: u32,
        3 code: Code,
        4 text: String,
    }

    /// A full subscription holds back the topics that match its pattern.
    pub struct Hold {
        1 id: u64,
        2 pattern: String,
        /// Further bytes that may be published to those topics.
        3 allowance_bytes: u64,
        /// The subscription's id, if it is the publisher's own.
        4 own_subscription: u32,
    }

    pub struct Release {
        1 id: u64,
    }

    /// The end of a call. It succeeded unless it has a code.
    pub struct Done {
        1 id: u32,
        2 code: Option<Code>,
        3 text: String,
    }

    /// Messages that a subscription missed at this point.
    pub struct Gap {
        1 subscription: u32,
        /// 0 if nobody could count them.
        2 count: u64,
    }

    /// Announces a topic. Answered by Interest and Done.
    pub struct Advertise {
        1 id: u32,
        2 topic: String,
        3 properties: Vec<PropertyInfo>,
    }

    /// Whether an advertised topic has subscribers, at first and at each change.
    pub struct Interest {
        1 id: u32,
        2 subscribed: bool,
    }

    /// The broker has ended a subscription.
    pub struct Ended {
        1 subscription: u32,
        2 code: Code,
        3 text: String,
    }

    /// A durable's messages are done with.
    pub struct Ack {
        1 subscription: u32,
        2 spans: Vec<Span>,
    }

    #[derive(Copy)]
    pub struct Span {
        1 first: Position,
        2 count: u32,
    }

    /// Gives a durable's message back as failed, or asks for more time with it.
    pub struct Postpone {
        1 subscription: u32,
        2 position: Position,
        3 delay_ms: u64,
        4 reason: String,
    }

    /// A member is done with a key.
    pub struct CloseKey {
        1 subscription: u32,
        2 key: String,
    }

    /// News for a session as a whole.
    pub struct Notice {
        1 kind: NoticeKind,
        /// The other client that it is about.
        2 name: String,
        3 keys: u64,
    }

    /// An operator's call, answered by any number of Row and then Done.
    pub struct Call {
        1 id: u32,
        2 verb: Verb,
        /// What it applies to. For a client, empty means the caller.
        3 name: String,
        4 position: Option<Position>,
    }

    /// One line of a listing.
    pub struct Row {
        1 id: u32,
        2 client: Option<ClientInfo>,
        3 group: Option<GroupInfo>,
        4 durable: Option<DurableInfo>,
        5 dead_letter: Option<DeadLetter>,
        6 topic: Option<TopicInfo>,
        7 node: Option<NodeInfo>,
    }
}

numbered! {
    pub enum NoticeKind {
        1 Draining,
        2 Drained,
        3 Resumed,
        4 MemberStopped,
        5 PublisherStopped,
        6 Servers,
    }

    pub enum Verb {
        1 Clients,
        2 Groups,
        3 Drain,
        4 WaitDrained,
        5 Resume,
        6 Kick,
        7 Durables,
        8 DeleteDurable,
        9 DeadLetters,
        10 ResendDead,
        11 DiscardDead,
        12 AwaitAcks,
        13 Topics,
        14 Cluster,
        15 RemoveNode,
    }
}
