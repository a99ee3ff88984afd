//! Signing a pool's certificates, and choosing their counters.
//!
//! A certificate lets a KES key sign a pool's blocks. The only way to withdraw it is to put a
//! higher counter on the chain, by a block under a later certificate or by a revocation.

use pulsar_consensus::{Certificate, Grant, Network, PoolId, SecretKey};

/// A certificate with a higher counter would leave too few counters to supersede it with.
const MAX_COUNTER: u32 = u32::MAX / 2;

/// More certificates than a machine will have made without any of them reaching the chain.
const UNSEEN_CERTIFICATES: u32 = 1_000;

/// Why a counter cannot be used, or cannot be chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CounterError {
    /// The owner might be unable to supersede a certificate with this counter.
    #[error("a counter of {0} could make this certificate irrevocable; ask for a lower one")]
    Irrevocable(u32),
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

/// Signs `grant` as the pool's `owner`, unless that could make the certificate irrevocable.
///
/// `highest` is the highest counter that the signer knows the pool to have had, or 0 if it cannot
/// know. The counter after it is always allowed, because no lower one would work.
pub fn certify(
    network: &Network,
    pool: PoolId,
    owner: &SecretKey,
    grant: Grant,
    highest: u32,
) -> Result<Certificate, CounterError> {
    let Grant { kes_key, first_period, counter, .. } = grant;
    if counter > MAX_COUNTER.max(highest.saturating_add(1)) {
        return Err(CounterError::Irrevocable(counter));
    }
    Ok(Certificate::issue(network, pool, owner, kes_key, first_period, counter))
}

/// The counter of a new certificate: the one `requested`, or else the one after the pool's
/// `highest` on the chain or on this node.
pub fn next_counter(highest: u32, requested: Option<u32>) -> Result<u32, CounterError> {
    let next = highest.checked_add(1).ok_or(CounterError::Exhausted)?;
    Some(requested.unwrap_or(next)).filter(|&c| c >= next).ok_or(CounterError::TooLow(highest))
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
pub(crate) mod tests {
    use pulsar_consensus::{KesPublicKey, Parameters, PublicKey, synthetic};

    use super::*;

    /// Networks with different numbers of pools have different genesis ids.
    pub fn network(pools: usize) -> Network {
        let pledges = vec![Parameters::regtest().minimum_pledge; pools];
        Network::new(synthetic::network_file(Parameters::regtest(), &pledges, None)).unwrap()
    }

    pub fn grant(owner: PublicKey, counter: u32) -> Grant {
        Grant { owner, kes_key: KesPublicKey([1; 32]), first_period: 3, counter }
    }

    #[test]
    fn a_counter_in_the_upper_half_is_signed_only_if_no_lower_one_would_work() {
        let (network, owner) = (network(1), synthetic::owner_key(0));
        let sign = |counter, highest| {
            let grant = grant(owner.public_key(), counter);
            let certificate = certify(&network, PoolId::ZERO, &owner, grant, highest)?;
            Ok(certificate.grant == grant && certificate.verifies(&network, PoolId::ZERO))
        };
        let high = 1 << 31;
        assert_eq!(sign(high - 1, 0), Ok(true));
        assert_eq!(sign(high, 0), Err(CounterError::Irrevocable(high)));
        assert_eq!(sign(high + 1, high), Ok(true));
        assert_eq!(sign(high + 2, high), Err(CounterError::Irrevocable(high + 2)));
    }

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
