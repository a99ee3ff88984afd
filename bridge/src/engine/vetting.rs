//! What must hold before we agree to a swap, as maker or as taker.

use tokio::task::block_in_place;
use tonic::Status;

use super::Engine;
use crate::driver::Error;
use crate::htlc;
use crate::obstacle::Obstacle;
use crate::terms::{Offer, Role, Safety, Terms};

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
        self.obstacle().map_or(Ok(()), |Obstacle { cause, lasts }| {
            let advice = if lasts { "" } else { "; try again later" };
            Err(Status::unavailable(format!("no swap can start now: {cause}{advice}")))
        })
    }

    /// What a claim or a refund costs today, in sats and in atoms.
    pub(super) async fn spend_fees(&mut self) -> Result<(u64, u64), Error> {
        let rate = block_in_place(|| self.btc.fee_rate())?;
        Ok((htlc::spend_fee(rate), self.coins.spend_fee().await?))
    }

    /// Builds our lock for `offer` from the coins that other swaps are not promised, and returns its
    /// fee. It fails wherever signing or relaying that lock would.
    pub(super) async fn lock_fee(&mut self, role: Role, offer: &Offer) -> Result<u64, Error> {
        let swaps = self.store.watched().map(|record| &record.swap);
        let promised = swaps.filter(|swap| swap.role == role && swap.may_fund && !swap.abandoned);
        // A seller does not know the buyer's key yet, and any other makes a lock of the same size.
        let terms_of = |offer| Terms { offer, buyer: self.keys.public(Role::Buyer, &offer) };
        let starting = self.taker.starting_as(role).map(terms_of);
        let promised = Vec::from_iter(promised.map(|swap| swap.terms).chain(starting));
        let terms = terms_of(*offer);
        match role {
            Role::Buyer => block_in_place(|| self.btc.lock_fee(&terms, &promised)),
            Role::Seller => self.coins.lock_fee(&terms, &promised).await,
        }
    }
}

pub(super) fn repeated_hash() -> Status {
    Status::already_exists("this hash was used before; ask for a new quote")
}
