//! Choosing the counters of a pool's certificates and revocations.
//!
//! A certificate lets a KES key sign a pool's blocks. The only way to withdraw it is to put a
//! higher counter on the chain, by a block under a later certificate or by a revocation.

/// More certificates than a machine will have made without any of them reaching the chain.
const UNSEEN_CERTIFICATES: u32 = 1_000;

/// Why a counter cannot be used, or cannot be chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CounterError {
    /// The counter is not above the pool's highest, which is given here.
    #[error("the pool is at counter {0}; a new certificate needs a higher one")]
    TooLow(u32),
    /// The pool is at the highest possible counter.
    #[error("this pool's counter cannot be raised; open a new pool")]
    Exhausted,
    /// The node has no key that a revocation could spare. The counter given here voids every key.
    #[error(
        "this node has no usable key for the pool; to void its keys wherever they are, even those \
         that have made no block, give --counter {0}"
    )]
    NoUsableKey(u32),
    /// The chain's counter, which is given here, already voids every certificate before the node's.
    #[error(
        "the chain is at counter {0}, and this node has no later certificate; if no other machine \
         signs for the pool, run `pulsar pool certify` first; or give --counter"
    )]
    NothingToRevoke(u32),
}

/// The counter of a new certificate: the one `requested`, or else the one after the pool's
/// `highest` on the chain or on this node.
pub fn next_counter(highest: u32, requested: Option<u32>) -> Result<u32, CounterError> {
    let counter = requested.unwrap_or(highest.checked_add(1).ok_or(CounterError::Exhausted)?);
    if counter > highest { Ok(counter) } else { Err(CounterError::TooLow(highest)) }
}

/// The counter of a revocation that voids every certificate before the one `installed` on a node.
///
/// A node without a usable key is a new or a restored one. There the old keys must be voided before
/// a new one is certified, or both could sign one slot and get the pool slashed.
pub fn revocation_counter(
    on_chain: u32,
    installed: u32,
    is_usable: bool,
) -> Result<u32, CounterError> {
    if !is_usable {
        return Err(CounterError::NoUsableKey(voiding_counter(installed.max(on_chain))));
    }
    if installed > on_chain { Ok(installed) } else { Err(CounterError::NothingToRevoke(on_chain)) }
}

/// The counter of a revocation that voids every key of a pool. It leaves a wide margin, because a
/// lost machine may have certified keys above the `highest` counter that is known here.
pub fn voiding_counter(highest: u32) -> u32 {
    highest.saturating_add(UNSEEN_CERTIFICATES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_certificate_is_above_the_highest() {
        assert_eq!(next_counter(4, None), Ok(5));
        assert_eq!(next_counter(4, Some(9)), Ok(9));
        assert_eq!(next_counter(4, Some(4)), Err(CounterError::TooLow(4)));
        assert_eq!(next_counter(u32::MAX, None), Err(CounterError::Exhausted));
    }

    #[test]
    fn a_revocation_spares_only_a_usable_key_that_is_ahead_of_the_chain() {
        assert_eq!(revocation_counter(2, 3, true), Ok(3));
        assert_eq!(revocation_counter(3, 3, true), Err(CounterError::NothingToRevoke(3)));
        assert_eq!(revocation_counter(2, 3, false), Err(CounterError::NoUsableKey(1_003)));
        assert_eq!(revocation_counter(7, 0, false), Err(CounterError::NoUsableKey(1_007)));
    }
}
