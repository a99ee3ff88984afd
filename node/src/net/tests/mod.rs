//! The real chain, mempool and protocol, on a simulated network; and the driver's parts.

mod addresses;
mod bitcoin;
mod busy_writer;
mod checks;
mod connections;
mod greeting;
mod join;
mod pruning;
mod relay;
mod session;
mod simulation;
mod sync;
mod upgrades;
mod wire;
mod world;
