//! Taking up a swap that the database has lost.

use pulsar_consensus::BlockId;
use serde::{Deserialize, Serialize};
use tonic::Status;

use super::Engine;
use crate::driver::Error;
use crate::keys::Nonce;
use crate::machine::Swap;
use crate::store::{self, Record};
use crate::terms::{Offer, Role, SwapId, Terms};

/// An exported swap. It holds no key and no secret.
#[derive(Serialize, Deserialize)]
struct SwapFile {
    genesis_id: BlockId,
    role: Role,
    terms: Terms,
    nonce: Option<Nonce>,
    first_height: u32,
}

impl Engine {
    pub fn export(&self, id: SwapId) -> Result<String, Status> {
        let &Record { swap: Swap { role, terms, .. }, nonce, first_height, .. } =
            self.record(id)?;
        let genesis_id = self.network.genesis_id();
        let file = SwapFile { genesis_id, role, terms, nonce, first_height };
        Ok(store::encode("the swap file", &file).map_err(Error::from)?)
    }

    pub async fn import(&mut self, contents: &str) -> Result<SwapId, Status> {
        let json = contents.trim_start_matches('\u{feff}').as_bytes();
        let file: SwapFile = store::decode("the swap file", json)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let (Terms { offer, buyer }, role) = (file.terms, file.role);
        let key = if role == Role::Seller { offer.seller } else { buyer };
        if file.genesis_id != self.network.genesis_id() {
            return Err(Status::failed_precondition("this swap is on another Pulsar network"));
        }
        if key != self.keys.public(role, &offer)
            || file.nonce.is_some_and(|nonce| self.keys.secret(&nonce).hash() != offer.hash)
        {
            return Err(Status::failed_precondition(
                "this swap was made with another seed; restore that seed's wallet first",
            ));
        }
        let record = self.recovered(role, file.terms, file.nonce, file.first_height);
        self.adopt(record).await
    }

    /// The record of a swap that we have lost. It is never funded, since it may have been.
    pub(super) fn recovered(
        &self,
        role: Role,
        terms: Terms,
        nonce: Option<Nonce>,
        first_height: u32,
    ) -> Record {
        let swap = Swap {
            may_fund: false,
            // Without its nonce, a seller has no secret to reveal.
            abandoned: role == Role::Seller && nonce.is_none(),
            ..Swap::new(terms, role, self.safety(terms.offer.sats))
        };
        Record::new(swap, nonce, first_height, self.now())
    }

    /// A swap that we still have is only woken, unless `found` knows it better.
    pub(super) async fn adopt(&mut self, mut found: Record) -> Result<SwapId, Status> {
        let id = found.id();
        let old = self.store.get(id).filter(|old| is_same_swap(&old.swap, &found.swap));
        let stranger = self.store.get(id).filter(|_| old.is_none());
        // Someone who knows that we lost a swap can open another whose hash begins alike.
        if stranger.is_some_and(|other| !other.swap.state.is_final()) {
            return Err(Status::already_exists(format!(
                "another swap, which is still open, has the id {id}; cancel it, and recover again \
                 once it has ended"
            )));
        }
        let record = match old {
            Some(old) if !knows_better(&found, old) => Record { archived: false, ..old.clone() },
            _ => {
                found.swap.learned = old.and_then(|old| old.swap.learned);
                self.btc.watches.remove(id);
                found
            }
        };
        self.btc.watches.of(&record)?.look_again();
        self.refresh().await;
        self.commit(&record).await?;
        Ok(id)
    }
}

/// Our key in a swap follows from all that identifies it, so the amounts need not be known.
fn is_same_swap(one: &Swap, other: &Swap) -> bool {
    let identity = |&Swap { role, terms, .. }: &Swap| {
        (role, if role == Role::Seller { terms.offer.seller } else { terms.buyer })
    };
    identity(one) == identity(other)
}

/// Agreed terms are never given up, and inferred ones give way to any others.
fn knows_better(found: &Record, old: &Record) -> bool {
    // The first release did not mark what it inferred.
    let no_nonce = old.swap.role == Role::Seller && old.nonce.is_none();
    let inferred = old.inferred || no_nonce || old.swap.terms.offer.sats == 0;
    // A search that met no Bitcoin lock, as on a pruned Core, does not undo one that did.
    let blind = found.swap.terms.offer.sats == 0
        && Offer { sats: 0, bitcoin_refund_height: 0, ..old.swap.terms.offer }
            == Offer { bitcoin_refund_height: 0, ..found.swap.terms.offer };
    inferred && !blind && (found.swap.terms, found.nonce) != (old.swap.terms, old.nonce)
}
