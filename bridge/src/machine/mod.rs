//! Every decision about money, as pure functions (docs/protocol.md, section 9).
//!
//! Nothing here reads a chain, a file or a clock. The executor passes in what it has observed,
//! saves what comes back, and only then performs the actions. The model test in `crate::model`
//! runs these same functions against a hostile counterparty.

mod escalation;
pub mod fees;
mod observation;
pub mod pruned;
pub mod reading;
mod record;
pub mod recovery;
pub mod shortlist;
mod state;
mod swap;
#[cfg(test)]
mod tests;
pub mod vetting;

pub use self::observation::{Depth, Funding, Leg, LockOutput, Observation, Path};
pub use self::record::{LegSummary, Purpose, Record, SignedLock};
pub use self::state::{Action, State};
pub use self::swap::{SecretIsOut, Swap};
