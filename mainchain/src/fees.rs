//! What a transaction should pay, and what a replacement must.
//!
//! Every call to Core here is optional. If one fails, its value counts as unknown, and the
//! transaction is still sent.

use bitcoin::{Amount, FeeRate, Transaction, Weight};
use serde::Deserialize;
use serde_json::json;

use crate::{Client, Error};

#[derive(Default, Deserialize)]
struct MempoolInfo {
    #[serde(default, with = "bitcoin::amount::serde::as_btc::opt")]
    mempoolminfee: Option<Amount>,
    #[serde(default, with = "bitcoin::amount::serde::as_btc::opt")]
    incrementalrelayfee: Option<Amount>,
}

impl Client {
    /// The rate for confirmation within `target_blocks`. It is the highest of Core's estimate, the
    /// minimum of its mempool and `floor`, but never more than `cap`.
    pub fn fee_rate(
        &self,
        target_blocks: u16,
        floor: FeeRate,
        cap: FeeRate,
    ) -> Result<FeeRate, Error> {
        #[derive(Deserialize)]
        struct Estimate {
            #[serde(default, with = "bitcoin::amount::serde::as_btc::opt")]
            feerate: Option<Amount>,
        }
        let target = json!(target_blocks.clamp(1, 1008));
        let estimate = self.optional::<Estimate>("estimatesmartfee", &[target]);
        let estimate = per_kvb(estimate.and_then(|estimate| estimate.feerate));
        Ok(estimate.max(per_kvb(self.mempool_info().mempoolminfee)).max(floor).min(cap))
    }

    /// The least fee with which a signed transaction of this size and these inputs pays `rate` and
    /// replaces whatever spends those inputs in Core's mempool.
    pub fn required_fee(&self, transaction: &Transaction, rate: FeeRate) -> Result<Amount, Error> {
        let (fee, evicted) = (fee_at(rate, transaction.weight()), self.evictions(transaction));
        if evicted.is_empty() {
            return Ok(fee);
        }
        let increment = per_kvb(self.mempool_info().incrementalrelayfee);
        Ok(replacement_fee(transaction, &evicted, increment).max(fee))
    }

    fn mempool_info(&self) -> MempoolInfo {
        self.optional("getmempoolinfo", &[]).unwrap_or_default()
    }
}

/// The least fee with which `replacement` can evict these transactions, given with their fees.
///
/// It must match their total fee and each one's rate, and on top of that pay for its own relay at
/// `increment`. That counts as at least 1 sat/vB, so that peers with an older Core accept it too.
pub(crate) fn replacement_fee(
    replacement: &Transaction,
    evicted: &[(Transaction, Amount)],
    increment: FeeRate,
) -> Amount {
    let size = replacement.vsize() as u64;
    let total = evicted.iter().map(|(_, fee)| fee.to_sat()).fold(0, u64::saturating_add);
    let to_beat = evicted
        .iter()
        .map(|(old, fee)| fee.to_sat().saturating_mul(size).div_ceil(old.vsize() as u64))
        .fold(total, u64::max);
    let relay = fee_at(increment.max(FeeRate::BROADCAST_MIN), replacement.weight());
    Amount::from_sat(to_beat.saturating_add(relay.to_sat()))
}

/// The fee at a rate as Core computes it: by whole virtual bytes, rounded up.
pub(crate) fn fee_at(rate: FeeRate, weight: Weight) -> Amount {
    Amount::from_sat(rate.to_sat_per_kwu().saturating_mul(weight.to_vbytes_ceil()).div_ceil(250))
}

fn per_kvb(fee: Option<Amount>) -> FeeRate {
    FeeRate::from_sat_per_kwu(fee.map_or(0, |fee| fee.to_sat().div_ceil(4)))
}
