//! Bare nodes on loopback, on a stand-alone chain that runs on the real clock.

mod cluster;
mod durability;
mod load;
mod meeting;
mod partition;
mod stopping;
mod switch;
