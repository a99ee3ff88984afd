//! Scenarios across real processes of the `pulsar` binary that was just built.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod anchoring;
mod commands;
mod dashboard;
mod demo;
mod harness;
mod joining;
mod market;
mod operations;
mod peers;
mod pruning;
mod regtest;
#[cfg(feature = "embedded-bitcoin")]
mod regtest_engine;
mod slice;
mod swaps;
mod upgrade;
