//! Every decision about money, as pure functions (docs/protocol.md, section 9).
//!
//! Nothing here reads a chain, a file or a clock. The executor passes in what it has observed,
//! saves what comes back, and only then performs the actions. The model test in `crate::model`
//! runs these same functions against a hostile counterparty.

pub mod books;
#[cfg(test)]
mod call_off_tests;
pub mod deadline;
mod escalation;
pub mod exposure;
pub mod fees;
pub mod inventory;
mod observation;
#[cfg(test)]
mod pay_first_tests;
pub mod pruned;
pub mod reading;
mod record;
pub mod recovery;
mod release;
mod rules;
pub mod shortlist;
mod side;
mod state;
mod summary;
mod swap;
#[cfg(test)]
mod tests;
pub mod vetting;

pub use self::observation::{Depth, Funding, Leg, LockOutput, Observation, Path};
pub use self::record::{MAX_RELEASES, Pricing, Purpose, REORG_ROOM, Record, Release, SignedLock};
pub use self::state::{Action, Approval, Reason, State};
pub use self::summary::{FirstLock, LegSummary, Tally, Transfer};
pub use self::swap::{SecretIsOut, Swap};
