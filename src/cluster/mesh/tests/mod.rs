mod frames;
mod logic;
mod network;
mod sockets;
