//! Scenarios on a virtual clock.

mod flow;
mod sim;
