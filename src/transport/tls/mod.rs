//! TLS on the broker's side.

mod certificates;
pub(crate) mod pem;
mod stream;

pub(crate) use certificates::Certificates;
pub(super) use stream::{Current, Sequel, Stream};
