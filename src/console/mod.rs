//! Metrics, a JSON API and a live page over HTTP, on a thread of their own.

mod api;
mod context;
mod failure;
mod guard;
mod login;
mod metrics;
mod routes;
mod server;
mod tail;
mod tickets;

pub(crate) use server::Console;
