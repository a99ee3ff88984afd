//! How far a swap has come, in words.

use pulsar_proto::v1::{Swap, SwapFlow, SwapLeg, SwapRole, SwapState};

/// What a swap waits for, in one line.
pub fn progress(swap: &Swap) -> String {
    let mut line = step(swap);
    match swap.strays.iter().filter(|stray| !stray.spent).count() {
        0 => {}
        1 => line += "; 1 stray payment awaits its refund",
        strays => line += &format!("; {strays} stray payments await their refunds"),
    }
    line.extend(swap.problem.as_ref().map(|problem| format!(" (retrying: {problem})")));
    line
}

fn step(swap: &Swap) -> String {
    let (bitcoin, pulsar) = legs(swap);
    let (buying, pay_first) = (swap.role() == SwapRole::Buyer, swap.flow() == SwapFlow::PayFirst);
    let (ours, theirs) = if buying { (&bitcoin, &pulsar) } else { (&pulsar, &bitcoin) };
    let (btc_step, coin_step, claimant) =
        if pay_first { (1, 2, "buyer") } else { (2, 1, "seller") };
    let we_lock_first = buying == pay_first;
    let lock = |leg: &SwapLeg| match leg.lock_txid {
        Some(_) => format!("{} of {} confirmations", leg.lock_confirmations, leg.depth),
        None if swap.payment_uri.is_some() => "no payment is in a block yet".into(),
        None => "not seen yet".into(),
    };
    let spend =
        |leg: &SwapLeg| format!("{} of {} confirmations", leg.spend_confirmations, leg.depth);
    match swap.state() {
        SwapState::LockingCoins => {
            format!("Step {coin_step} of 3, the lock of the coins: {}", lock(&pulsar))
        }
        SwapState::LockingBtc => {
            format!("Step {btc_step} of 3, the lock of the BTC: {}", lock(&bitcoin))
        }
        SwapState::Locked => format!("Both sides are locked, and the {claimant} has yet to claim"),
        SwapState::Claiming => format!("Step 3 of 3, your claim: {}", spend(theirs)),
        SwapState::AwaitingRefund if swap.released && we_lock_first => {
            "Called off; your lock is released, so its refund need not wait for the time-out".into()
        }
        SwapState::AwaitingRefund => {
            format!("Called off; your lock times out at Bitcoin height {}", ours.refund_height)
        }
        SwapState::Refunding => format!("Called off; your refund has {}", spend(ours)),
        SwapState::Completed => "Done".into(),
        SwapState::Refunded => "Called off, and your funds are back".into(),
        SwapState::Cancelled if swap.external => {
            "Called off, so do not pay. A payment that is on its way will be refunded".into()
        }
        SwapState::Cancelled => "Called off, and you locked nothing".into(),
        SwapState::Lost => "The other side took both locks while this bridge was away".into(),
        SwapState::Unspecified => "In a state that this version does not know".into(),
    }
}

pub fn has_ended(swap: &Swap) -> bool {
    use SwapState::{Cancelled, Completed, Lost, Refunded};
    matches!(swap.state(), Completed | Refunded | Cancelled | Lost)
}

/// The Bitcoin leg, and the Pulsar leg.
pub fn legs(swap: &Swap) -> (SwapLeg, SwapLeg) {
    (swap.bitcoin.clone().unwrap_or_default(), swap.pulsar.clone().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use SwapFlow::{CoinsFirst, PayFirst};
    use SwapState::{AwaitingRefund, Cancelled, Locked, LockingBtc, LockingCoins};
    use pulsar_proto::v1::StrayLock;

    use super::*;
    use crate::swap::payment::tests::unpaid;

    fn buy(flow: SwapFlow, state: SwapState) -> Swap {
        let (flow, state) = (flow.into(), state.into());
        Swap { flow, state, external: false, payment_uri: None, ..unpaid() }
    }

    #[test]
    fn the_steps_follow_the_order_of_the_locks() {
        for (flow, state, expected) in [
            (CoinsFirst, LockingCoins, "Step 1 of 3, the lock of the coins: not seen yet"),
            (CoinsFirst, LockingBtc, "Step 2 of 3, the lock of the BTC: not seen yet"),
            (CoinsFirst, Locked, "Both sides are locked, and the seller has yet to claim"),
            (PayFirst, LockingBtc, "Step 1 of 3, the lock of the BTC: not seen yet"),
            (PayFirst, LockingCoins, "Step 2 of 3, the lock of the coins: not seen yet"),
            (PayFirst, Locked, "Both sides are locked, and the buyer has yet to claim"),
        ] {
            assert_eq!(progress(&buy(flow, state)), expected);
        }
        assert!(progress(&unpaid()).ends_with("BTC: no payment is in a block yet"));
    }

    #[test]
    fn only_the_side_that_locked_first_is_spared_the_time_out_by_a_release() {
        let line = |flow, released| progress(&Swap { released, ..buy(flow, AwaitingRefund) });
        assert!(line(PayFirst, true).ends_with("need not wait for the time-out"));
        for line in [line(PayFirst, false), line(CoinsFirst, true)] {
            assert!(line.ends_with("times out at Bitcoin height 632"), "{line}");
        }
    }

    #[test]
    fn an_outside_wallet_may_have_paid_a_cancelled_swap() {
        let swap = Swap { external: true, ..buy(PayFirst, Cancelled) };
        assert!(progress(&swap).contains("do not pay"));
    }

    #[test]
    fn strays_are_counted_until_they_are_spent() {
        let strays = [true, false].map(|spent| StrayLock { spent, ..Default::default() }).into();
        let swap = Swap { strays, problem: Some("no fee".into()), ..buy(PayFirst, Locked) };
        assert!(
            progress(&swap).ends_with("; 1 stray payment awaits its refund (retrying: no fee)")
        );
    }
}
