//! What to make of a Pulsar leg that shows no lock, when the node has pruned blocks of the swap's
//! time. A node keeps every unspent output, so the lock was either never paid, or is spent.

use serde::{Deserialize, Serialize};

use super::observation::{Depth, Funding, Leg, LockOutput, Observation, Path};
use super::state::State;
use super::swap::Swap;
use crate::terms::{Chain, Role};

/// A spend that a pruning node will forget, together with its lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeenSpend {
    pub lock_txid: String,
    pub txid: String,
    pub is_claim: bool,
    /// Whether it had the depth that we ask for.
    pub is_deep: bool,
}

/// The path by which the lock was spent, if the record settles that. `confirmed` says that the node
/// has an output of the spend that we last saw.
pub fn remembered_spend(swap: &Swap, seen: Option<&SeenSpend>, confirmed: bool) -> Option<Path> {
    let seen = seen.filter(|spend| spend.is_deep || confirmed);
    let is_claim = match (seen, swap.state, swap.role) {
        (Some(spend), ..) => spend.is_claim,
        // The first release saved only how a swap had ended.
        (None, State::Completed, Role::Buyer) | (None, State::Lost, Role::Seller) => true,
        (None, State::Lost, Role::Buyer) | (None, State::Refunded, Role::Seller) => false,
        _ => return None,
    };
    if is_claim { swap.learned.map(Path::Claim) } else { Some(Path::Refund) }
}

/// Whether the swap's end turns on a spend that is pruned. The leg must then count as unread: an
/// empty one would cancel a swap that was paid, or keep a seller from claiming the BTC.
pub fn hides_outcome(swap: &Swap, seen: &Observation) -> bool {
    let lock = |leg: &Leg, chain| leg.principal(swap.terms.offer.amount(chain)).map(|(_, l)| *l);
    let is_blank = |leg: &&Leg, chain| leg.has_gap && lock(leg, chain).is_none();
    let Some(pulsar) = seen.pulsar.as_ref().filter(|leg| is_blank(leg, Chain::Pulsar)) else {
        return false;
    };
    // Once our own spend of the BTC is in a block, we know what we have got.
    let bitcoin = seen.bitcoin.as_ref();
    let is_mined = |spend: fn(&LockOutput) -> Option<Depth>| {
        bitcoin.and_then(|leg| spend(&lock(leg, Chain::Bitcoin)?)).is_some_and(Depth::is_mined)
    };
    let is_open = match swap.role {
        Role::Seller => {
            let paid = pulsar.funding.map_or(!swap.may_fund, |funding| funding == Funding::Mined);
            paid && !is_mined(LockOutput::claim)
        }
        Role::Buyer => {
            let may_show_secret = |leg| is_blank(&leg, Chain::Bitcoin) || leg.secret().is_some();
            let may_have_claimed =
                swap.revealed || swap.learned.is_some() || bitcoin.is_some_and(may_show_secret);
            !swap.may_fund && may_have_claimed && !is_mined(LockOutput::refund)
        }
    };
    is_open && !swap.state.is_final()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::{Action, Record};
    use crate::terms::tests::{NONCE, SAFETY, seller, terms};

    /// A swap in which we have paid, as it stood when the bridge went away.
    fn record(role: Role, state: State) -> Record {
        let swap = Swap { may_fund: false, state, ..Swap::new(terms(), role, SAFETY) };
        Record::new(swap, Some(NONCE), 990, 0)
    }

    /// Long after both time-outs, with the Pulsar lock gone and the BTC spent by `path`.
    fn seen(path: Option<Path>) -> Observation {
        let old = Leg { current: true, refundable: true, ..Leg::default() };
        let (amount, depth) = (terms().offer.sats, Depth::Blocks(1_000));
        let lock = LockOutput::new(Default::default(), amount, depth);
        let locks = vec![LockOutput { spend: path.map(|path| (path, depth)), ..lock }];
        let (bitcoin, pulsar) = (Leg { locks, ..old.clone() }, Leg { has_gap: true, ..old });
        Observation { height: 2_500, bitcoin: Some(bitcoin), pulsar: Some(pulsar), is_late: false }
    }

    fn claim() -> Path {
        Path::Claim(seller().secret(&NONCE))
    }

    #[test]
    fn a_seller_whose_coins_may_be_claimed_takes_the_btc_and_is_not_cancelled() {
        let mut record = record(Role::Seller, State::Claiming);
        record.swap.revealed = true;
        assert_eq!(record.step(&seen(None)), [Action::Claim(0)]);
        assert_eq!(record.clone().step(&seen(Some(Path::Refund))), []);
        assert_eq!(record.step(&seen(Some(claim()))), [Action::Archive]);
        assert_eq!(record.swap.state, State::Completed);
    }

    #[test]
    fn a_buyer_refunds_and_ends_unless_it_may_have_claimed() {
        let mut record = record(Role::Buyer, State::Locked);
        assert_eq!(record.step(&seen(None)), [Action::Refund(0)]);
        assert!(hides_outcome(&record.swap, &seen(Some(claim()))));
        record.step(&seen(Some(Path::Refund)));
        assert_eq!(record.swap.state, State::Refunded);
    }

    #[test]
    fn a_lock_that_is_provably_unpaid_is_paid_as_ever() {
        let mut record = record(Role::Seller, State::LockingCoins);
        let mut seen = Observation { height: 1_000, ..seen(None) };
        seen.bitcoin = Some(Leg { current: true, ..Leg::default() });
        let mut step = |may_fund, funding| {
            record.swap.may_fund = may_fund;
            let pulsar = Leg { current: true, has_gap: true, funding, ..Leg::default() };
            record.step(&Observation { pulsar: Some(pulsar), ..seen.clone() })
        };
        assert_eq!(step(true, None), [Action::SignFunding]);
        assert_eq!(step(false, Some(Funding::Unsent)), [Action::SendFunding]);
        assert_eq!(step(false, Some(Funding::Mined)), []);
    }

    #[test]
    fn a_spend_is_remembered_only_if_it_was_deep_or_left_an_output() {
        let mut record = record(Role::Buyer, State::Claiming);
        record.swap.learned = Some(seller().secret(&NONCE));
        let path = |is_claim, is_deep, confirmed| {
            let [lock_txid, txid] = Default::default();
            let spend = SeenSpend { lock_txid, txid, is_claim, is_deep };
            remembered_spend(&record.swap, Some(&spend), confirmed)
        };
        assert_eq!(path(true, false, false), None);
        assert_eq!([path(true, true, false), path(true, false, true)], [Some(claim()); 2]);
        assert_eq!(path(false, true, false), Some(Path::Refund));

        record.swap.state = State::Completed;
        assert_eq!(remembered_spend(&record.swap, None, false), Some(claim()));
    }
}
