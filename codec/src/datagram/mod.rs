//! Every kind of datagram. `protocol.md` says what each means and when it may be sent.

mod bodies;

use crate::fields::{self, Fields, Malformed};
use crate::frame;
pub use bodies::*;

/// The protocol version that this codec speaks.
pub const VERSION: u16 = 1;
/// The largest body of a client's datagram other than Publish.
pub const CONTROL_BYTES_MAX: usize = 256 * 1024;

const KIND_PUBLISH: u8 = 16;
pub const KIND_DELIVER: u8 = 64;

/// Whether datagrams of this kind belong to the session rather than to one connection: they are
/// counted, acknowledged, and sent again after a resume.
pub fn is_sequenced(kind: u8) -> bool {
    kind >= 16
}

/// Records numbered from `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Publish<'a> {
    pub first: u64,
    /// Its [`Numbering`].
    pub fields: &'a [u8],
    pub records: &'a [u8],
}

impl Publish<'_> {
    /// Starts the datagram. Its records follow, and then [`frame::seal`].
    pub fn begin(out: &mut Vec<u8>, first: u64, fields: &[u8]) {
        frame::begin(out, KIND_PUBLISH);
        out.extend_from_slice(&first.to_be_bytes());
        fields::put_varint(out, fields.len());
        out.extend_from_slice(fields);
    }
}

macro_rules! datagrams {
    ($($kind:literal $variant:ident($structure:ty),)*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub enum Datagram<'a> {
            $($variant($structure),)*
            Publish(Publish<'a>),
            /// Runs, to be read with [`crate::deliver::Run::take`].
            Deliver(&'a [u8]),
            /// A kind from a later version.
            Unknown(u8),
        }

        impl<'a> Datagram<'a> {
            /// Reads the body of a frame.
            pub fn decode(mut body: &'a [u8]) -> Result<Datagram<'a>, Malformed> {
                let [kind] = fields::take_array(&mut body)?;
                Ok(match kind {
                    $($kind => Datagram::$variant(<$structure>::read_fields(body)?),)*
                    KIND_PUBLISH => {
                        let first = fields::take_u64(&mut body)?;
                        let fields = fields::take_sized(&mut body)?;
                        Datagram::Publish(Publish { first, fields, records: body })
                    }
                    KIND_DELIVER => Datagram::Deliver(body),
                    _ => Datagram::Unknown(kind),
                })
            }

            pub fn kind(&self) -> u8 {
                match self {
                    $(Datagram::$variant(_) => $kind,)*
                    Datagram::Publish(_) => KIND_PUBLISH,
                    Datagram::Deliver(_) => KIND_DELIVER,
                    Datagram::Unknown(kind) => *kind,
                }
            }

            /// The whole datagram, with its frame.
            pub fn encode(&self) -> Vec<u8> {
                let mut out = Vec::with_capacity(32);
                match self {
                    $(Datagram::$variant(structure) => {
                        frame::begin(&mut out, $kind);
                        structure.write_fields(&mut out);
                    })*
                    Datagram::Publish(publish) => {
                        Publish::begin(&mut out, publish.first, publish.fields);
                        out.extend_from_slice(publish.records);
                    }
                    Datagram::Deliver(runs) => {
                        frame::begin(&mut out, KIND_DELIVER);
                        out.extend_from_slice(runs);
                    }
                    Datagram::Unknown(kind) => frame::begin(&mut out, *kind),
                }
                frame::seal(&mut out, &[]);
                out
            }
        }
    };
}

datagrams! {
    1 Hello(Hello),
    2 Welcome(Welcome),
    3 Heartbeat(Heartbeat),
    4 Close(Close),

    17 Flush(Flush),
    18 Want(Want),
    19 GiveBack(Credit),
    20 Subscribe(Subscribe),
    21 Unsubscribe(Unsubscribe),
    22 Consumed(Consumed),
    23 CloseKey(CloseKey),
    24 Call(Call),
    25 Ack(Ack),
    26 Nack(Postpone),
    27 Extend(Postpone),
    28 Advertise(Advertise),
    29 Withdraw(Unsubscribe),

    65 Receipt(Receipt),
    66 Refused(Refused),
    67 Credit(Credit),
    68 Hold(Hold),
    69 Release(Release),
    70 Done(Done),
    71 Gap(Gap),
    72 Notice(Notice),
    73 Row(Box<Row>),
    74 Stored(Stored),
    75 Ended(Ended),
    76 Interest(Interest),
}
