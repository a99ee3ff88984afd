//! Assembling a network file from the pools that its first operators contribute.
//!
//! Nothing here is a consensus rule. [`Network::new`](super::Network::new) checks the result.

use serde::{Deserialize, Serialize};

use super::{Allocation, NetworkFile};
use crate::{Amount, Destination, OutOfRange, PoolTerms, PublicKey};

/// One operator's part of a genesis, as the operator sends it to the founder. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Contribution {
    /// The version of the file format.
    pub format: u32,
    /// The key that gets the operator's part of the coins that are not pledged.
    pub payee: PublicKey,
    /// The operator's genesis pools.
    pub pools: Vec<PoolTerms>,
}

/// Why the genesis supply cannot be shared out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AllocationError {
    /// The founder must lower the pledges or the allocations, or raise the supply.
    #[error("pledges and allocations come to {taken} coins, more than the supply of {supply}")]
    #[expect(missing_docs, reason = "the message describes the fields")]
    OverSupply { taken: Amount, supply: Amount },
    /// They add up to more than any supply.
    #[error(transparent)]
    OutOfRange(#[from] OutOfRange),
}

impl NetworkFile {
    /// Adds the contributors' pools, and pays each contributor an equal part of the supply that is
    /// then neither pledged nor allocated. Atoms that do not divide go to the last contributors.
    pub fn with_contributions(mut self, parts: &[Contribution]) -> Result<Self, AllocationError> {
        self.pools.extend(parts.iter().flat_map(|part| part.pools.clone()));
        let allocated = Amount::sum(self.outputs.iter().map(|output| output.amount))?;
        let (taken, supply) = (self.pledged()?.plus(allocated)?, self.parameters.genesis_supply);
        let mut rest =
            supply.minus(taken).or(Err(AllocationError::OverSupply { taken, supply }))?;
        for (unpaid, part) in (1..=parts.len() as u64).rev().zip(parts) {
            let amount = Amount(rest.0.checked_div(unpaid).ok_or(OutOfRange)?);
            rest = rest.minus(amount)?;
            if amount > Amount::ZERO {
                self.outputs.push(Allocation { amount, to: Destination::Key(part.payee) });
            }
        }
        Ok(self)
    }

    /// The sum of the genesis pools' pledges.
    pub fn pledged(&self) -> Result<Amount, OutOfRange> {
        Amount::sum(self.pools.iter().map(|pool| pool.pledge))
    }

    /// Whether one genesis output is larger than all the pledges together, so that its holder could
    /// take the chain over by staking it.
    pub fn has_dominant_holder(&self) -> bool {
        self.pledged().is_ok_and(|pledged| self.outputs.iter().any(|out| out.amount > pledged))
    }

    /// Whether this file has every checkpoint and upgrade that an `earlier` edition of it had.
    pub fn extends(&self, earlier: &Self) -> bool {
        earlier.checkpoints.iter().all(|checkpoint| self.checkpoints.contains(checkpoint))
            && earlier.upgrades.iter().all(|upgrade| self.upgrades.contains(upgrade))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Parameters, Ratio, Upgrade, VrfPublicKey};

    fn file(supply: u64, allocated: u64) -> NetworkFile {
        let to = Destination::Key(PublicKey([9; 32]));
        NetworkFile {
            name: "test".into(),
            genesis_time: 0,
            boot_nodes: Vec::new(),
            bitcoin: None,
            parameters: Parameters { genesis_supply: Amount(supply), ..Parameters::default() },
            pools: Vec::new(),
            outputs: vec![Allocation { amount: Amount(allocated), to }],
            checkpoints: Vec::new(),
            upgrades: Vec::new(),
        }
    }

    /// Three operators, who pledge 100 atoms each.
    fn contributions() -> [Contribution; 3] {
        [1, 2, 3].map(|n| {
            let (owner, vrf_key, pledge) = (PublicKey([n; 32]), VrfPublicKey([n; 32]), Amount(100));
            let (fixed_cost, margin) = (Amount::ZERO, Ratio::ZERO);
            let pools = vec![PoolTerms { owner, vrf_key, pledge, fixed_cost, margin }];
            Contribution { format: 1, payee: owner, pools }
        })
    }

    #[test]
    fn the_rest_of_the_supply_is_shared_to_the_atom_with_no_empty_output() {
        let paid = |supply| {
            let file = file(supply, 7).with_contributions(&contributions()).unwrap();
            assert_eq!(file.pledged(), Ok(Amount(300)));
            Vec::from_iter(file.outputs.iter().map(|out| (out.to.keys()[0].0[0], out.amount.0)))
        };
        assert_eq!(paid(339), [(9, 7), (1, 10), (2, 11), (3, 11)]);
        assert_eq!(paid(308), [(9, 7), (3, 1)]);
        assert_eq!(paid(307), [(9, 7)]);
    }

    #[test]
    fn more_than_the_supply_is_refused() {
        let refusal = |allocated| file(306, allocated).with_contributions(&contributions());
        let (taken, supply) = (Amount(307), Amount(306));
        assert_eq!(refusal(7), Err(AllocationError::OverSupply { taken, supply }));
        assert_eq!(refusal(u64::MAX), Err(OutOfRange.into()));
    }

    #[test]
    fn a_holder_dominates_once_it_has_more_than_all_the_pools() {
        let dominates = |allocated| {
            file(700, allocated).with_contributions(&contributions()).unwrap().has_dominant_holder()
        };
        assert_eq!([300, 301].map(dominates), [false, true]);
    }

    #[test]
    fn an_edition_that_drops_an_upgrade_does_not_extend_the_one_before() {
        let upgrades = vec![Upgrade { height: 9, rules: 1, block_size: 20_000 }];
        let (first, second) = (file(1, 1), NetworkFile { upgrades, ..file(1, 1) });
        assert!(second.extends(&first) && !first.extends(&second));
    }
}
