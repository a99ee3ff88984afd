//! What the user can see of a swap, and ask of it.

use std::cmp::Reverse;

use pulsar_proto::v1 as wire;
use tonic::Status;

use super::Engine;
use crate::driver::Error;
use crate::htlc::Htlc;
use crate::machine::{State, Swap};
use crate::store::{Record, Sighting};
use crate::terms::{Role, SwapId};

impl Engine {
    pub fn record(&self, id: SwapId) -> Result<&Record, Status> {
        self.store.get(id).ok_or_else(|| {
            Status::not_found(format!("there is no swap {id}; `pulsar swap list` shows the ids"))
        })
    }

    /// Brings a swap up to date with both chains.
    pub async fn update(&mut self, id: SwapId) -> Result<&Record, Status> {
        if !self.record(id)?.archived {
            self.refresh().await;
            self.advance(id).await;
        }
        self.record(id)
    }

    pub async fn cancel(&mut self, id: SwapId) -> Result<(), Status> {
        let mut record = self.update(id).await?.clone();
        if record.swap.revealed {
            return Err(Status::failed_precondition(
                "the secret is out, so this swap can no longer be cancelled; it finishes by itself",
            ));
        }
        record.swap.abandoned = true;
        Ok(self.commit(&record).await?)
    }

    /// Refunds are sent unasked, so this only wakes an archived swap and says where things stand.
    pub async fn refund(&mut self, id: SwapId) -> Result<(), Status> {
        let record = Record { archived: false, ..self.record(id)?.clone() };
        self.btc.watches.of(&record)?.look_again();
        self.refresh().await;
        self.commit(&record).await?;
        if let Some(problem) = self.passes.get(&id).and_then(|pass| pass.problem.as_ref()) {
            return Err(Status::unavailable(format!(
                "a refund may not have gone out yet, and the bridge keeps trying (see `pulsar swap \
                 show {id}`): {problem}"
            )));
        }
        let Swap { state, role, terms, .. } = self.record(id)?.swap;
        let (offer, height) = (terms.offer, self.height());
        let opens = match role {
            Role::Buyer => offer.bitcoin_refund_height.to_string(),
            Role::Seller => {
                format!("{}, plus {} Pulsar blocks", offer.pulsar_refund_height, offer.grace)
            }
        };
        Err(Status::failed_precondition(match state {
            State::Refunding | State::Refunded => return Ok(()),
            State::Cancelled => "nothing of ours is locked, so there is nothing to refund".into(),
            State::Claiming | State::Completed | State::Lost => {
                "the secret is out, so our lock belongs to the other side".into()
            }
            _ => format!(
                "the refund opens at Bitcoin height {opens}, and Bitcoin is at {height}; keep the \
                 bridge running, and it refunds by itself"
            ),
        }))
    }

    pub fn list(&self, request: &wire::ListSwapsRequest) -> Result<Vec<wire::Swap>, Status> {
        let wanted = |record: &&Record| !(request.open_only && record.swap.state.is_final());
        let mut records = Vec::from_iter(self.store.records().filter(wanted));
        records.sort_by_key(|record| Reverse(record.created));
        let limit = if request.limit == 0 { 100 } else { request.limit.min(1_000) };
        let page = records.into_iter().skip(request.skip as usize).take(limit as usize);
        page.map(|record| self.report(record.id())).collect()
    }

    pub fn report(&self, id: SwapId) -> Result<wire::Swap, Status> {
        let record = self.record(id)?;
        let Swap { terms, role, safety, state, .. } = record.swap;
        let (offer, htlc) = (terms.offer, Htlc::new(&terms).map_err(Error::from)?);
        let leg = |amount, refund_height, depth, seen: &Sighting| wire::SwapLeg {
            amount,
            refund_height,
            depth,
            lock_txid: seen.lock_txid.clone(),
            lock_confirmations: seen.lock_confirmations,
            spend_txid: seen.spend_txid.clone(),
            spend_confirmations: seen.spend_confirmations,
        };
        let bitcoin =
            leg(offer.sats, offer.bitcoin_refund_height, safety.bitcoin_depth, &record.bitcoin);
        let pulsar =
            leg(offer.atoms, offer.pulsar_refund_height, safety.pulsar_depth, &record.pulsar);
        Ok(wire::Swap {
            id: id.to_string(),
            state: wire::SwapState::from(state).into(),
            role: wire::SwapRole::from(role).into(),
            maker: record.maker,
            hash: offer.hash.to_string(),
            bitcoin: Some(bitcoin),
            pulsar: Some(pulsar),
            bitcoin_address: htlc.address(self.btc.network).to_string(),
            bitcoin_descriptor: htlc.descriptor(),
            grace: offer.grace,
            created: record.created,
            payout_address: record.payout.clone(),
            problem: self.passes.get(&id).and_then(|pass| pass.problem.clone()),
        })
    }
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
