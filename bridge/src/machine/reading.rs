//! What Bitcoin Core's blocks and the BTC wallet mean for a swap, since the two may disagree.

use pulsar_mainchain::{BlockRef, PaymentState};

use super::fees::Moment;
use super::observation::Funding;

/// How far the swap's watch and the BTC wallet have followed Core.
#[derive(Clone, Copy)]
pub struct BitcoinTips {
    pub core: BlockRef,
    /// The last block that was searched for the lock. Depths count from it.
    pub watch: BlockRef,
    /// `None` if the wallet's last sync failed or is unfinished.
    pub wallet: Option<BlockRef>,
}

/// The BTC wallet's payment of our lock.
#[derive(Clone, Copy)]
pub struct OwnPayment {
    pub state: PaymentState,
    /// False once it has been replaced with a payment to ourselves.
    pub pays_lock: bool,
    /// Whether the watch has found it. The watch may be ahead of the wallet.
    pub in_block: bool,
}

impl BitcoinTips {
    /// Whether anything new may rest on the reading. The wallet matters only if `we_pay` the lock.
    pub fn is_current(&self, now: &Moment, we_pay: bool) -> bool {
        let is_core_current = now.at_tip && !now.behind_node;
        is_core_current && self.watch == self.core && (self.is_wallet_synced() || !we_pay)
    }

    /// What has become of our payment. One that is displaced is no longer taken back, so any doubt
    /// leaves it pending. `can_confirm` asks Core, and is called only if the answer depends on it.
    pub fn funding(&self, payment: OwnPayment, can_confirm: impl FnOnce() -> bool) -> Funding {
        match payment.state {
            _ if payment.in_block => Funding::Mined,
            PaymentState::Pending => Funding::Pending,
            PaymentState::Confirmed(_) if payment.pays_lock => Funding::Mined,
            PaymentState::Confirmed(at) => Funding::Displaced(self.depth(at)),
            // A wallet that is behind, or half restored, may not know the payment's own coins.
            PaymentState::Unfunded if !self.is_wallet_synced() || can_confirm() => Funding::Pending,
            PaymentState::Unfunded => Funding::Displaced(u32::MAX),
        }
    }

    /// The confirmations of a transaction in the block at `height`.
    pub fn depth(&self, height: u32) -> u32 {
        (self.watch.height + 1).saturating_sub(height)
    }

    fn is_wallet_synced(&self) -> bool {
        self.wallet == Some(self.watch)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::BlockHash;
    use bitcoin::hashes::Hash;

    use super::*;

    fn tips(core: u32, watch: u32, wallet: u32) -> BitcoinTips {
        let at = |height| BlockRef { height, hash: BlockHash::all_zeros() };
        BitcoinTips { core: at(core), watch: at(watch), wallet: Some(at(wallet)) }
    }

    #[test]
    fn a_reading_is_current_only_if_all_that_it_rests_on_is_at_the_tip() {
        let now = Moment { at_tip: true, ..Moment::default() };
        assert!(tips(9, 9, 9).is_current(&now, true));
        assert!(tips(9, 9, 8).is_current(&now, false));
        assert!(!tips(9, 9, 8).is_current(&now, true));
        assert!(!tips(9, 8, 8).is_current(&now, false));
        for stale in [Moment { at_tip: false, ..now }, Moment { behind_node: true, ..now }] {
            assert!(!tips(9, 9, 9).is_current(&stale, false));
        }
    }

    #[test]
    fn a_payment_is_displaced_only_by_its_replacement_or_if_both_the_wallet_and_core_say_so() {
        let (synced, behind) = (tips(9, 9, 9), tips(9, 9, 8));
        let lock = |state| OwnPayment { state, pays_lock: true, in_block: false };
        let funding = |payment| synced.funding(payment, || panic!("Core need not be asked"));
        let (confirmed, unfunded) =
            (lock(PaymentState::Confirmed(7)), lock(PaymentState::Unfunded));
        assert_eq!(funding(lock(PaymentState::Pending)), Funding::Pending);
        assert_eq!(funding(confirmed), Funding::Mined);
        assert_eq!(funding(OwnPayment { pays_lock: false, ..confirmed }), Funding::Displaced(3));
        assert_eq!(funding(OwnPayment { in_block: true, ..unfunded }), Funding::Mined);
        assert_eq!(synced.funding(unfunded, || true), Funding::Pending);
        assert_eq!(behind.funding(unfunded, || false), Funding::Pending);
        assert_eq!(synced.funding(unfunded, || false), Funding::Displaced(u32::MAX));
    }
}
