//! Scenarios on a virtual clock.

mod flow;
mod groups;
mod monkey;
mod scripted_store;
mod sessions;
mod sim;
mod stored;
