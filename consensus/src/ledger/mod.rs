//! The rules: what a block does to the state, and when it may.
//!
//! Applying a block is sequential and cheap. The signatures and VRF proofs in it are collected in
//! an [`Unverified`](crate::Unverified), which returns the result only once they verify.

pub(crate) mod audit;
pub(crate) mod builder;
pub(crate) mod commit;
pub(crate) mod connect;
pub(crate) mod election;
mod epoch;
pub(crate) mod evidence;
pub(crate) mod genesis;
pub(crate) mod header;
pub(crate) mod payout;
pub(crate) mod proofs;
mod spend;
mod staking;

use self::proofs::Proofs;
use crate::state::overlay::StateOverlay;
use crate::{
    Amount, Delta, KNOWN_RULES, Key, LedgerError, Network, Parameters, Pool, PoolId, StateView,
    StorageError, Tip, Violation,
};

/// The state part-way through the next block. After an error it must be thrown away.
struct Ledger<'a> {
    network: &'a Network,
    state: StateOverlay<'a>,
    /// Holds the parent's index entry until the block is finished.
    tip: Tip,
    height: u64,
    slot: u64,
    proofs: Proofs,
}

impl<'a> Ledger<'a> {
    /// If `slot` is `None`, the earliest slot that the next block can have is assumed.
    fn open(
        network: &'a Network,
        state: &'a dyn StateView,
        slot: Option<u64>,
    ) -> Result<Self, LedgerError> {
        let tip = state.tip()?;
        let height = tip.link.next_height();
        check_rules_known(network, height)?;
        let slot = slot.unwrap_or(tip.link.slot.saturating_add(1));
        Ok(Self {
            network,
            state: StateOverlay::new(state),
            tip,
            height,
            slot,
            proofs: Proofs::default(),
        })
    }

    fn close(mut self) -> Result<(Delta, Proofs), StorageError> {
        if self.tip != self.state.view().tip()? {
            self.state.put(Key::Tip, &self.tip)?;
        }
        Ok((self.state.finish(), self.proofs))
    }

    fn parameters(&self) -> &'a Parameters {
        self.network.parameters()
    }

    fn epoch(&self) -> u64 {
        self.parameters().epoch_of(self.height)
    }

    fn edition(&self) -> u16 {
        self.network.rules_at(self.height).edition
    }

    fn pool(&self, id: PoolId) -> Result<Pool, LedgerError> {
        Ok(self.state.view().pool(id)?.ok_or(Violation::UnknownPool)?)
    }

    fn save_pool(&mut self, id: PoolId, pool: &Pool) -> Result<(), LedgerError> {
        Ok(self.state.put(Key::Pool(id), pool)?)
    }

    /// The effective stake that may lead an epoch.
    fn leading_stake(&self, epoch: u64) -> Result<Amount, StorageError> {
        Ok(self.state.view().required::<crate::Snapshot>(Key::Snapshot(epoch))?.effective)
    }
}

fn check_rules_known(network: &Network, height: u64) -> Result<(), LedgerError> {
    match network.rules_at(height).edition {
        ..=KNOWN_RULES => Ok(()),
        unknown => Err(LedgerError::UnknownRules(unknown)),
    }
}
