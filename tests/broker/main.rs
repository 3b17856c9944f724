//! The broker and the client together, over real sockets.

mod access;
mod client_faults;
mod cluster;
mod cluster_store;
mod console;
mod filters;
mod interface;
mod messaging;
mod outbox;
mod protocol;
mod sessions;
mod stored;
mod support;
mod tls;
mod transport_faults;
