//! What a transaction should pay, and what a replacement must.
//!
//! Every call to Core here is optional: what it does not answer counts as unknown, and a
//! transaction still goes out.

use bitcoin::{Amount, FeeRate, Transaction};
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
    /// The rate for confirmation within `target_blocks`: Core's estimate if it has one, at least
    /// `floor` and what its mempool admits, and whatever those say, at most `cap`.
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
        let size = transaction.vsize() as u64;
        let at = |rate: FeeRate| rate.to_sat_per_kwu().saturating_mul(size).div_ceil(250);
        let evicted = self.evictions(transaction);
        if evicted.is_empty() {
            return Ok(Amount::from_sat(at(rate)));
        }
        // A replacement must beat the rivals' total fee and each one's rate, and pay for its own
        // relay: at 1 sat/vB or more, so that it also passes peers that run an older Core.
        let total = evicted.iter().map(|(_, fee)| fee.to_sat()).fold(0, u64::saturating_add);
        let to_beat = evicted
            .iter()
            .map(|(rival, fee)| fee.to_sat().saturating_mul(size).div_ceil(rival.vsize() as u64))
            .fold(total, u64::max);
        let increment = per_kvb(self.mempool_info().incrementalrelayfee);
        let relay = at(increment.max(FeeRate::BROADCAST_MIN));
        Ok(Amount::from_sat(to_beat.saturating_add(relay).max(at(rate))))
    }

    fn mempool_info(&self) -> MempoolInfo {
        self.optional("getmempoolinfo", &[]).unwrap_or_default()
    }
}

fn per_kvb(fee: Option<Amount>) -> FeeRate {
    FeeRate::from_sat_per_kwu(fee.map_or(0, |fee| fee.to_sat().div_ceil(4)))
}
