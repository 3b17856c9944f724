//! What the targets in `fuzz/` run. It exists only in tests and under `--cfg fuzzing`.
//!
//! Each function takes any bytes and panics at a fault. It returns whether the input got past the
//! parser, so that the tests can tell that they reach the checks behind it.

mod filters;
#[cfg(test)]
mod tests;
mod wire;

pub use crate::store::tests::recovery::recovery;
pub use filters::filters;
pub use wire::datagrams;
