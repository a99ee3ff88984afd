//! Models of what a pool earns, and of the risk that a payment is undone.
//!
//! The models call the real consensus functions for trust and effective stake, and add probability
//! on top. They live outside `pulsar-consensus` because they use floating point, which consensus
//! forbids. Nothing here does I/O, and the same seed always gives the same result.
//!
//! - [`Risk::estimate`] simulates an attacker's private fork that races the honest chain.
//! - [`PoolPlan::project`] gives a pool's expected blocks and rewards.
//!
//! Six confirmations are not safe against 30% of the stake, and waiting longer helps:
//!
//! ```
//! use pulsar_calc::Risk;
//! use pulsar_consensus::Parameters;
//!
//! let (parameters, attacker) = (Parameters::default(), "0.3".parse()?);
//! let risk = |depth| Risk::estimate(&parameters, attacker, depth, 2_000, 0);
//! assert!(risk(6).probability > 0.1);
//! assert!(risk(30).upper_bound < 0.02);
//! # Ok::<(), pulsar_consensus::DecimalError>(())
//! ```

mod race;
mod rewards;

pub use race::Risk;
pub use rewards::{PlanError, PoolPlan, Projection};
