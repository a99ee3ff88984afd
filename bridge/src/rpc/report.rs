//! A swap as the owner's service shows it.

use bitcoin::Network;
use pulsar_proto::v1 as wire;

use crate::chains::Error;
use crate::htlc::Htlc;
use crate::machine::{Record, State, Swap};
use crate::terms::Chain;

pub fn report(
    record: &Record,
    network: Network,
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
    Ok(wire::Swap {
        id: offer.id().to_string(),
        state: wire::SwapState::from(state).into(),
        role: wire::SwapRole::from(role).into(),
        maker: record.maker,
        hash: offer.hash.to_string(),
        bitcoin: Some(leg(Chain::Bitcoin)),
        pulsar: Some(leg(Chain::Pulsar)),
        bitcoin_address: htlc.address(network).to_string(),
        bitcoin_descriptor: htlc.descriptor(),
        grace: offer.grace,
        created: record.created,
        payout_address: record.payout.clone(),
        problem,
    })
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
