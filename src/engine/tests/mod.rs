//! Scenarios on a virtual clock.

mod flow;
mod groups;
mod sessions;
mod sim;
