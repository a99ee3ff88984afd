//! The real chain, mempool and protocol, on a simulated network; and the driver's parts.

mod addresses;
mod busy_writer;
mod connections;
mod join;
mod relay;
mod session;
mod simulation;
mod sync;
mod world;
