//! A code and its cause, on the way to a client.

use niobus_codec::Code;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub(crate) code: Code,
    pub(crate) text: String,
}

impl Refusal {
    #[cold]
    pub(crate) fn new(code: Code, text: impl ToString) -> Refusal {
        Refusal { code, text: text.to_string() }
    }
}
