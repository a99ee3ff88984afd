//! Models of what a pool earns, and of what a minority of the stake can undo.
//!
//! The models call the real consensus functions for τ, trust and effective stake, and add
//! probability on top. They live outside `pulsar-consensus` because they use floating point, which
//! consensus forbids. Nothing here does I/O, and the same seed always gives the same result.
//!
//! - [`Risk::estimate`] simulates an attacker's private fork that races the honest chain.
//! - [`Model::steering`] races a fork on which the attacker steers τ, and [`Model::safe_gap`] gives
//!   how far apart checkpoints may be against it. [`lapse_warning`] follows that gap.
//! - [`Model::outage`] gives the price of the ceiling on τ: how long blocks stay slow.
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

mod chain;
mod lapse;
mod lottery;
mod model;
mod outage;
mod race;
mod rewards;
mod steering;
mod trust;

pub use lapse::{lapse_warning, lapse_warning_under};
pub use model::{Edition, Model, ModelError};
pub use outage::Outage;
pub use race::Risk;
pub use rewards::{PlanError, PoolPlan, Projection};
pub use steering::{Attack, Moment, Preparation, SafeGap, Steering};
