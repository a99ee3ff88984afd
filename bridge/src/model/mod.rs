//! Two models that run the real state machine through whole swaps, in both flows.
//!
//! | module | explores | knows |
//! |---|---|---|
//! | `exhaustive` | every state of a small instance | depths, deadlines, releases and rescues |
//! | `seeded` | random schedules of larger ones | also fees, mempools, pins and unequal settings |
//!
//! Both keep only the promises that docs/swaps.md lists as assumptions, judge by `ending`, and show
//! that funds are lost once a `guard` is taken out.

mod ending;
mod exhaustive;
mod guard;
mod seeded;

use std::sync::LazyLock;

use crate::keys::Secret;
use crate::machine::Path;
use crate::terms::{self, Flow, LockId, Role, Terms};

/// In the order of `role as usize`, which is also that of the chains on which they pay.
const ROLES: [Role; 2] = [Role::Seller, Role::Buyer];
/// The machine never checks the secret against the hash: the chains do.
const CLAIM: Path = Path::Claim(Secret([0; 32]));

/// Terms of which a model sets the time-outs and the grace. Their keys are derived only once.
fn sample_terms(flow: Flow) -> Terms {
    static TERMS: LazyLock<[Terms; 2]> =
        LazyLock::new(|| [terms::tests::terms(), terms::tests::pay_first_terms()]);
    TERMS[flow as usize]
}

/// The id of a chain's output with this index.
fn lock_id(index: usize) -> LockId {
    LockId { txid: [0; 32], index: index as u32 }
}

/// The four transactions that can concern one lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Lock,
    /// Spends the lock's inputs back to the payer.
    Revoke,
    Claim,
    Refund,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Lock, Self::Revoke, Self::Claim, Self::Refund];

    /// The one that spends the same input.
    fn rival(self) -> Self {
        match self {
            Self::Lock => Self::Revoke,
            Self::Revoke => Self::Lock,
            Self::Claim => Self::Refund,
            Self::Refund => Self::Claim,
        }
    }
}
