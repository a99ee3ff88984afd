//! The anchor's two payments, its checkpoint and its sweep, and keeping them in Core's mempool.

use std::collections::HashSet;

use bitcoin::{Amount, OutPoint, Transaction};
use pulsar_mainchain::{Broadcast, Client, Payment, PaymentState, Wallet};
use tracing::warn;

use crate::error::PostError;

/// The labels of the two payments in the wallet.
pub const CHECKPOINT: &str = "checkpoint";
pub const SWEEP: &str = "sweep";

/// The payment with this label, if it is pending.
pub fn pending(wallet: &Wallet, label: &str) -> Option<Payment> {
    wallet.payment(label).filter(|ours| ours.state == PaymentState::Pending)
}

/// Broadcasts a transaction, unless it is in Core's mempool already.
pub fn rebroadcast(core: &Client, transaction: &Transaction) -> Result<(), PostError> {
    // Core would announce the transaction to its peers again each time that it is sent.
    let coin = transaction.input.first().map(|input| input.previous_output);
    let known = coin.and_then(|coin| core.mempool_spender(coin).ok()).flatten();
    if known.is_some_and(|known| known.compute_txid() == transaction.compute_txid()) {
        return Ok(());
    }
    let refused = |reason: &str| Err(PostError::Refused(reason.to_owned()));
    match core.broadcast(transaction) {
        Ok(Broadcast::Accepted) => Ok(()),
        Ok(Broadcast::InputsMissing) => Err(PostError::CoinSpent),
        Ok(Broadcast::FeeTooLow) => refused("its fee is too low for the mempool"),
        Ok(Broadcast::NotFinal) => refused("it is not final"),
        Ok(Broadcast::Refused(reason)) => refused(&reason),
        Err(error) if error.forbidden_call().is_some() => Err(PostError::Core(error)),
        Err(error) => Err(PostError::PossiblySent(error)),
    }
}

/// Forgets a sweep whose coins were spent in pruned blocks, since we cannot tell whether it
/// confirmed. Also forgets a pending checkpoint whose coin a pending sweep spends.
pub fn review_sweep(wallet: &mut Wallet) -> Result<(), PostError> {
    if let Some(sweep) = wallet.payment(SWEEP)
        && wallet.may_have_confirmed(SWEEP)
    {
        wallet.forget(SWEEP)?;
        warn!(
            "the coins of the sweep {} were spent in blocks that Bitcoin Core has pruned; check \
             that its payee got it",
            sweep.transaction.compute_txid()
        );
    }
    let coins_of = |label| {
        let inputs =
            pending(wallet, label).into_iter().flat_map(|payment| payment.transaction.input);
        HashSet::<OutPoint>::from_iter(inputs.map(|input| input.previous_output))
    };
    if !coins_of(SWEEP).is_disjoint(&coins_of(CHECKPOINT)) {
        wallet.forget(CHECKPOINT)?;
    }
    Ok(())
}

/// Makes sure that a pending sweep is in Core's mempool. Returns a warning if Core refuses it, or
/// if the sweep has lost its coins while the wallet still has funds.
pub fn rebroadcast_sweep(core: &Client, wallet: &Wallet) -> Option<String> {
    let sweep = wallet.payment(SWEEP)?;
    let txid = sweep.transaction.compute_txid();
    match sweep.state {
        PaymentState::Confirmed(_) => None,
        PaymentState::Unfunded if wallet.balance().spendable == Amount::ZERO => None,
        PaymentState::Unfunded => Some(format!(
            "the sweep {txid} has lost its coins, as to the checkpoint that it was to replace; run \
             `pulsar anchor sweep` again"
        )),
        PaymentState::Pending => match rebroadcast(core, &sweep.transaction) {
            Err(PostError::Refused(reason)) => Some(format!(
                "Bitcoin Core refuses the sweep {txid} ({reason}); `pulsar anchor sweep` replaces it"
            )),
            _ => None,
        },
    }
}
