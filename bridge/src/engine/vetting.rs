//! What must hold before we agree to a swap, as maker or as taker.

use tokio::task::block_in_place;
use tonic::Status;

use super::Engine;
use crate::driver::Error;
use crate::htlc;
use crate::terms::{Offer, Role, Safety};

impl Engine {
    /// Checks the chains, the terms, the fees and our key, and returns our demands for this swap.
    pub(super) async fn vet(&mut self, role: Role, offer: &Offer) -> Result<Safety, Status> {
        let refuse = Status::failed_precondition;
        self.ready().await?;
        let safety = self.safety(offer.sats);
        safety.check(offer, self.height()).map_err(|unsafe_| refuse(unsafe_.to_string()))?;
        let (btc_fee, coin_fee) = self.spend_fees().await?;
        if btc_fee > offer.sats / 4 || coin_fee > offer.atoms / 4 {
            return Err(refuse("fees would take over a quarter of this swap; swap more".into()));
        }
        if !block_in_place(|| self.btc.can_afford_spend(offer.sats))? {
            return Err(refuse("Bitcoin's fees are above max_sats_per_vbyte; try later".into()));
        }
        // A buyer's key follows from the seller's choices, and the database may have been lost.
        if self.store.get(offer.id()).is_some()
            || self.coins.has_history(self.keys.public(role, offer)).await?
        {
            return Err(repeated_hash());
        }
        Ok(safety)
    }

    pub(super) async fn ready(&mut self) -> Result<(), Status> {
        self.refresh().await;
        self.obstacle().map_or(Ok(()), |obstacle| {
            Err(Status::unavailable(format!("no swap can start now: {obstacle}; try again later")))
        })
    }

    /// What a claim or a refund costs today, in sats and in atoms.
    pub(super) async fn spend_fees(&mut self) -> Result<(u64, u64), Error> {
        let rate = block_in_place(|| self.btc.fee_rate())?;
        Ok((htlc::spend_fee(rate), self.coins.spend_fee().await?))
    }

    /// What a lock for `offer` takes, fee included, and what is not yet promised to other swaps.
    pub(super) async fn funds(&mut self, role: Role, offer: &Offer) -> Result<(u64, u64), Error> {
        let (btc_fee, coin_fee) = (self.spend_fees().await?.0, self.coins.lock_fee().await?);
        let cost = |offer: &Offer| match role {
            Role::Buyer => offer.sats.saturating_add(btc_fee),
            Role::Seller => offer.atoms.saturating_add(coin_fee),
        };
        let held = match role {
            Role::Buyer => (self.btc.balance().spendable + self.btc.balance().pending).to_sat(),
            Role::Seller => self.coins.balance().await?,
        };
        let swaps = self.store.records().map(|record| &record.swap);
        let promised = swaps.filter(|swap| swap.role == role && swap.may_fund && !swap.abandoned);
        Ok((
            cost(offer),
            promised.map(|swap| cost(&swap.terms.offer)).fold(held, u64::saturating_sub),
        ))
    }
}

pub(super) fn repeated_hash() -> Status {
    Status::already_exists("this hash was used before; ask for a new quote")
}
