//! A swap as the owner's service shows it.

use bitcoin::{Amount, Denomination, Network};
use pulsar_proto::v1 as wire;

use crate::chains::Error;
use crate::htlc::Htlc;
use crate::machine::{FirstLock, Reason, Record, State, Swap};
use crate::terms::Chain;

/// `height` is Bitcoin's.
pub fn report(
    record: &Record,
    network: Network,
    height: u32,
    problem: Option<String>,
) -> Result<wire::Swap, Error> {
    let Swap { terms, role, safety, state, .. } = record.swap;
    let (offer, htlc) = (terms.offer, Htlc::new(&terms)?);
    let leg = |chain| {
        let seen = record.summary(chain).clone();
        wire::SwapLeg {
            amount: offer.amount(chain),
            refund_height: offer.refund_height(chain),
            depth: safety.depth(chain),
            lock_txid: seen.lock_txid,
            lock_confirmations: seen.lock_confirmations,
            spend_txid: seen.spend_txid,
            spend_confirmations: seen.spend_confirmations,
        }
    };
    let address = htlc.address(network);
    let is_in_time = record.swap.pay_by.is_some_and(|pay_by| height < pay_by);
    let awaits_payment =
        record.external && is_in_time && !record.swap.abandoned && record.first_locks.is_empty();
    let btc = Amount::from_sat(offer.sats).display_in(Denomination::Bitcoin);
    let is_released = |lock: &FirstLock| record.release_of(lock.id, lock.amount).is_some();
    let (principal, strays): (Vec<&FirstLock>, Vec<_>) =
        record.first_locks.iter().partition(|lock| lock.is_principal);
    let stray = |lock: &FirstLock| wire::StrayLock {
        txid: lock.id.txid(),
        index: lock.id.index,
        amount: lock.amount,
        released: is_released(lock),
        spent: lock.is_spent,
    };
    let timeline = record.timeline.iter().map(|event| wire::SwapEvent {
        state: wire::SwapState::from(event.state).into(),
        time: event.time,
        bitcoin_height: event.bitcoin_height,
    });
    Ok(wire::Swap {
        id: offer.id().to_string(),
        state: wire::SwapState::from(state).into(),
        role: wire::SwapRole::from(role).into(),
        maker: record.maker,
        hash: offer.hash.to_string(),
        bitcoin: Some(leg(Chain::Bitcoin)),
        pulsar: Some(leg(Chain::Pulsar)),
        bitcoin_address: address.to_string(),
        bitcoin_descriptor: htlc.descriptor(),
        grace: offer.grace,
        created: record.created,
        payout_address: record.payout.clone(),
        problem,
        flow: wire::SwapFlow::from(offer.flow).into(),
        external: record.external,
        payment_uri: awaits_payment.then(|| format!("bitcoin:{address}?amount={btc}")),
        pay_by: record.swap.pay_by,
        refund_address: record.refund_to.clone(),
        maker_fee_sats: record.pricing.maker_fee_sats,
        maker_address: record.maker_address.as_ref().map(ToString::to_string),
        called_off: called_off(record).map(String::from),
        released: principal.first().or(strays.first()).is_some_and(|lock| is_released(lock))
            && !record.swap.revealed,
        strays: strays.into_iter().map(stray).collect(),
        timeline: timeline.collect(),
        deadlines: deadlines(&record.swap),
    })
}

/// A swap whose secret is out goes on, even if it has been too late to reveal one since.
fn called_off(record: &Record) -> Option<&'static str> {
    let has_strays_only =
        !record.first_locks.is_empty() && record.first_locks.iter().all(|lock| !lock.is_principal);
    Some(match record.swap.reason.filter(|_| !record.swap.revealed)? {
        Reason::Cancelled => "you cancelled it",
        Reason::OtherSide | Reason::Unpaid if has_strays_only => {
            "the payment was not of the agreed amount"
        }
        Reason::WrongAmount => "the payment was not of the agreed amount",
        Reason::OtherSide => "the other side called it off",
        Reason::TooLate => "the locks were not in place in time",
        Reason::Unpaid => "no payment was in a block by the deadline",
        Reason::Price => "the taker locked after the deadline, and the price had moved",
        Reason::CannotFill => "your funds or your caps did not allow it",
    })
}

fn deadlines(Swap { terms, safety, pay_by, .. }: &Swap) -> Vec<wire::SwapDeadline> {
    use wire::SwapDeadlineKind::{BitcoinRefund, Payment, PulsarRefund, Reveal};
    let offer = &terms.offer;
    let reveal_by = offer.refund_height(offer.second_chain()).saturating_sub(safety.margin);
    let fixed = [
        (reveal_by, Reveal),
        (offer.bitcoin_refund_height, BitcoinRefund),
        (offer.pulsar_refund_height, PulsarRefund),
    ];
    let mut all = Vec::from_iter(pay_by.map(|height| (height, Payment)).into_iter().chain(fixed));
    all.sort();
    all.into_iter()
        .map(|(bitcoin_height, kind)| wire::SwapDeadline { kind: kind.into(), bitcoin_height })
        .collect()
}

impl From<State> for wire::SwapState {
    fn from(state: State) -> Self {
        match state {
            State::LockingCoins => Self::LockingCoins,
            State::LockingBtc => Self::LockingBtc,
            State::Locked => Self::Locked,
            State::Claiming => Self::Claiming,
            State::AwaitingRefund => Self::AwaitingRefund,
            State::Refunding => Self::Refunding,
            State::Completed => Self::Completed,
            State::Refunded => Self::Refunded,
            State::Cancelled => Self::Cancelled,
            State::Lost => Self::Lost,
        }
    }
}
