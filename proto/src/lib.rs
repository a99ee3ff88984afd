//! The gRPC interface of the Pulsar services: the generated code, and how to serve and call it.
//!
//! [`v1`] holds the messages, clients and server traits. Each service has a directory of its own,
//! in which its [`Server`] writes its address and two tokens. A client names that directory, or a
//! service on another machine, as a [`Target`]. The admin token allows every method, and the
//! read-only token allows those that their `.proto` file marks `NO_SIDE_EFFECTS`.
//!
//! # Example
//!
//! A service implements one method, and a client with the read-only token calls two:
//!
//! ```
//! use pulsar_proto::v1::producer_client::ProducerClient;
//! use pulsar_proto::v1::producer_server::{Producer, ProducerServer};
//! use pulsar_proto::v1::{GetProducerStatusRequest, ProduceRequest, ProducerStatus};
//! use pulsar_proto::{Server, Target};
//! use tokio_util::sync::CancellationToken;
//! use tonic::{Code, Request, Response, Status, service::Routes};
//!
//! struct NoPools;
//!
//! #[tonic::async_trait]
//! impl Producer for NoPools {
//!     async fn get_status(
//!         &self,
//!         _: Request<GetProducerStatusRequest>,
//!     ) -> Result<Response<ProducerStatus>, Status> {
//!         Ok(Response::new(ProducerStatus::default()))
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (dir, shutdown) = (tempfile::tempdir()?, CancellationToken::new());
//! let server = Server::bind(dir.path(), "127.0.0.1:0".parse()?, None)?;
//! tokio::spawn(server.serve(Routes::new(ProducerServer::new(NoPools)), shutdown.clone()));
//!
//! // The client finds the address and the token in the service's directory.
//! let mut client = ProducerClient::new(Target::Local(dir.path().into()).connect_read_only()?);
//! assert!(client.get_status(GetProducerStatusRequest {}).await?.into_inner().pools.is_empty());
//! let refused = client.produce(ProduceRequest {}).await.unwrap_err();
//! assert_eq!(refused.code(), Code::PermissionDenied);
//! shutdown.cancel();
//! # Ok(())
//! # }
//! ```

mod accept;
mod auth;
mod client;
mod connections;
mod convert;
mod endpoint;
mod interruptible;
mod notices;
mod pem;
pub mod relay;
mod server;

pub use accept::accept;
pub use auth::{ADMIN_COOKIE, READ_ONLY_COOKIE};
pub use client::{Connection, Remote, Target, Token, is_unreachable};
pub use convert::{bitcoin_network, decode_field, parse_field, required_field};
pub use interruptible::Interruptible;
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
