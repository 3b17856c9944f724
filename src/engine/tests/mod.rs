//! Scenarios on a virtual clock.

mod federation;
mod flow;
mod groups;
mod monkey;
mod scripted_store;
mod sessions;
mod sim;
mod stored;
