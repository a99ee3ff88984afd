//! The gRPC interface of the Pulsar services: generated code, serving, connecting and tokens.

mod accept;
mod auth;
mod client;
mod connections;
mod convert;
mod endpoint;
mod notices;
mod pem;
pub mod relay;
mod server;

pub use accept::accept;
pub use auth::{ADMIN_COOKIE, READ_ONLY_COOKIE};
pub use client::{Connection, Remote, Target, Token, is_unreachable};
pub use convert::{bitcoin_network, decode_field, parse_field, required_field};
pub use notices::RECENT_SWAPS;
pub use server::{ServeError, Server, TlsListener};

/// The messages, clients and servers of the package `pulsar.v1`.
#[allow(missing_docs, clippy::all, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("pulsar.v1");
}

/// The encoded descriptors of every `.proto` file.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// The largest gRPC message that carries blocks or batches, in bytes.
pub const MAX_MESSAGE_SIZE: usize = 64 << 20;
