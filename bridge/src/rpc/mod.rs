//! The two gRPC services: one for the owner, and one for takers.

mod guest;
mod private;
mod public;
mod throttle;

pub use self::private::routes;
pub use self::public::serve_takers;
