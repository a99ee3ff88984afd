//! The cool-down (section 4). All stake that starts to leave in one block is paid out by the block
//! that comes `cool_down` blocks later.

use super::Ledger;
use crate::{
    Amount, Key, Leaving, LedgerError, Lock, OutOfRange, OutPoint, Output, Payout, PoolStatus,
    Ratio, StorageError, TxId, tagged_hash,
};

/// The txid of the outputs that the block at `height` pays out. No transaction has it.
pub fn payout_txid(height: u64) -> TxId {
    TxId(tagged_hash("payout", &height).0)
}

impl Ledger<'_> {
    /// Returns the height at which the payout falls due.
    pub(super) fn schedule(&mut self, payout: &Payout) -> Result<u64, LedgerError> {
        let due = self.height.saturating_add(self.parameters().cool_down);
        let index: u32 = self.state.view().get(Key::PayoutCount(due))?.unwrap_or(0);
        self.state.put(Key::PayoutCount(due), &index.checked_add(1).ok_or(OutOfRange)?)?;
        self.state.put_new(Key::Payout(due, index), payout);
        Ok(due)
    }

    /// Turns the payouts due in this block into outputs, and returns those.
    pub(super) fn pay_out(&mut self) -> Result<Vec<(OutPoint, Output)>, LedgerError> {
        let Some(count) = self.state.view().get::<u32>(Key::PayoutCount(self.height))? else {
            return Ok(Vec::new());
        };
        self.state.take::<u32>(Key::PayoutCount(self.height))?;
        let mut paid = Vec::new();
        for index in 0..count {
            let payout: Payout = self
                .state
                .take(Key::Payout(self.height, index))?
                .ok_or_else(|| StorageError("a payout is missing".into()))?;
            let value = self.withdraw(&payout)?;
            if value > Amount::ZERO {
                let outpoint = OutPoint { txid: payout_txid(self.height), index };
                let output = Output { value, lock: Lock::Pay(payout.to) };
                self.state.put_new(Key::Output(outpoint), &output);
                paid.push((outpoint, output));
            }
        }
        Ok(paid)
    }

    fn withdraw(&mut self, payout: &Payout) -> Result<Amount, LedgerError> {
        let mut pool = self.pool(payout.pool)?;
        let value = match payout.leaving {
            Leaving::Pledge => {
                pool.status = PoolStatus::Closed;
                pool.take_pledge(Ratio::ONE)?
            }
            Leaving::Stake { .. } => {
                let value = payout.value(self.state.view(), &pool)?;
                pool.cooling.debit(value)?;
                value
            }
        };
        self.save_pool(payout.pool, &pool)?;
        Ok(value)
    }
}
