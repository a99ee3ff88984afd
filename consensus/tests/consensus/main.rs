//! The rules of `docs/protocol.md`, tested through the crate's public interface.
//!
//! A test of a rule starts from something valid and changes one thing.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod blocks;
mod chain;
mod cryptography;
mod edition_2;
mod encoding;
mod evidence;
mod histories;
mod model;
mod network;
mod operations;
mod pace;
mod pin;
mod plan;
mod published;
mod rewards;
mod selection;
mod text;
mod transactions;
mod tree;
mod vectors;
