//! The two gRPC services: one for the owner, and one for takers. Only here does an error become a
//! `tonic::Status`.

mod connections;
mod market;
mod origin;
mod private;
mod public;
mod queue;
mod report;
mod requests;
mod status;
mod throttle;

pub use self::private::OwnerService;
pub use self::public::serve_takers;
