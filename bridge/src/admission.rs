//! What the maker and the taker both do before they agree to a swap: gather the facts for the
//! machine's vetting, and set coins aside for our lock.

use std::sync::{Arc, Weak};
use std::time::Instant;

use tokio::sync::Mutex;

use crate::chains::node::{PulsarView, with_timeout};
use crate::chains::{Chains, Error, Obstacle, REORG_ROOM};
use crate::config::Config;
use crate::keys::Keys;
use crate::machine::fees::pulsar_lock_rate;
use crate::machine::vetting::{Circumstances, Refusal};
use crate::store::Store;
use crate::terms::{Chain, Offer, Role, Safety, Terms};
use crate::upgrades::{KnownRules, Lifetime};

/// Why a swap cannot start.
#[derive(Debug, thiserror::Error)]
pub enum AdmissionError {
    #[error(
        "no swap can start now: {}{}",
        .0.cause, if .0.lasts { "" } else { "; try again later" }
    )]
    NotReady(Obstacle),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Failed(#[from] Error),
}

/// Keeps coins for a swap that is being agreed. Drop it once the swap is saved, or has failed.
pub type Reservation = Arc<(Role, Offer)>;

pub struct Admission {
    chains: Arc<Chains>,
    store: Arc<Store>,
    keys: Arc<Keys>,
    config: Config,
    /// Locked while coins are selected, so that no two swaps are promised the same coin. The
    /// executor never takes this lock.
    reservations: Mutex<Vec<Weak<(Role, Offer)>>>,
}

impl Admission {
    pub fn new(chains: Arc<Chains>, store: Arc<Store>, keys: Arc<Keys>, config: Config) -> Self {
        Self { chains, store, keys, config, reservations: Mutex::default() }
    }

    /// The time-outs and depths that we require of a swap of `sats`.
    pub fn safety(&self, sats: u64) -> Safety {
        self.config.safety(self.chains.node.network.is_regtest(), sats)
    }

    /// The lowest block in which the Bitcoin lock of a swap agreed now can turn up.
    pub fn first_height(&self) -> u32 {
        self.chains.height().saturating_sub(REORG_ROOM)
    }

    /// Why no swap can start, as of the last poll. Those that need the operator come first.
    pub fn obstacles(&self) -> Vec<Obstacle> {
        let store = self.store.obstacle().map(Obstacle::lasting);
        let mut obstacles = Vec::from_iter(self.chains.obstacles().chain(store));
        obstacles.sort_by_key(|obstacle| !obstacle.lasts);
        obstacles
    }

    /// Reads both chains, and fails if there is an obstacle.
    pub async fn ready(&self) -> Result<(), AdmissionError> {
        self.chains.refresh(Instant::now()).await;
        self.obstacles().into_iter().next().map_or(Ok(()), |o| Err(AdmissionError::NotReady(o)))
    }

    /// Checks the chains, the terms, the fees and our key.
    pub async fn vet(&self, role: Role, offer: &Offer) -> Result<Circumstances, AdmissionError> {
        self.ready().await?;
        let Chains { bitcoind, node, .. } = &*self.chains;
        let estimate = bitcoind.estimate.since(Instant::now()).await;
        // A buyer's key follows from the seller's choices, and the database may have been lost.
        let key_is_used =
            !with_timeout(node.history(self.keys.public(role, offer), 1)).await?.is_empty();
        let circumstances = Circumstances {
            bitcoin_rate: estimate.unwrap_or(bitcoind.limits.floor),
            limits: bitcoind.limits,
            pulsar_rate: with_timeout(node.fees()).await?.atoms_per_byte,
            height: self.chains.height(),
            seen_before: key_is_used || self.store.get(offer.id()).is_some(),
        };
        circumstances.vet(offer, &self.safety(offer.sats))?;
        let (view, lifetime) = (self.view()?, self.lifetime(offer)?);
        let unknown = view.unknown_upgrade.filter(|&height| lifetime.reaches(height));
        if let Some(height) = lifetime.missed_upgrade(&node.network, Some(&view.rules)).or(unknown)
        {
            return Err(AdmissionError::NotReady(Obstacle::lasting(format!(
                "this bridge or its node lacks the upgrade at block {height}, and a swap could \
                 outlast it; restart the node and the bridge with the same network.toml, and a \
                 pulsar that knows its rules"
            ))));
        }
        Ok(circumstances)
    }

    /// What we tell the other side of a swap.
    pub fn known_rules(&self) -> Result<KnownRules, AdmissionError> {
        Ok(self.view()?.rules)
    }

    /// The height of an upgrade that a swap could outlast, and that this side will not follow.
    pub fn missed_upgrade(
        &self,
        offer: &Offer,
        side: Option<&KnownRules>,
    ) -> Result<Option<u64>, AdmissionError> {
        Ok(self.lifetime(offer)?.missed_upgrade(&self.chains.node.network, side))
    }

    fn lifetime(&self, offer: &Offer) -> Result<Lifetime, AdmissionError> {
        let (network, safety) = (&self.chains.node.network, self.safety(offer.sats));
        Ok(Lifetime::of(network, offer, &safety, self.view()?.height, self.chains.height()))
    }

    fn view(&self) -> Result<PulsarView, AdmissionError> {
        self.chains.node.view.latest().map_err(AdmissionError::NotReady)
    }

    /// Builds our lock for `offer` from the coins that other swaps are not promised, and returns its
    /// fee. It fails wherever signing or relaying that lock would.
    pub async fn lock_fee(&self, role: Role, offer: &Offer) -> Result<u64, Error> {
        self.select_coins(&self.reservations.lock().await, role, offer).await
    }

    /// Like [`Self::lock_fee`], and promises those coins to this swap.
    pub async fn reserve(&self, role: Role, offer: &Offer) -> Result<Reservation, Error> {
        let mut reservations = self.reservations.lock().await;
        self.select_coins(&reservations, role, offer).await?;
        let reservation = Arc::new((role, *offer));
        reservations.retain(|other| other.strong_count() > 0);
        reservations.push(Arc::downgrade(&reservation));
        Ok(reservation)
    }

    async fn select_coins(
        &self,
        reservations: &[Weak<(Role, Offer)>],
        role: Role,
        offer: &Offer,
    ) -> Result<u64, Error> {
        // A seller does not know the buyer's key yet, and any other makes a lock of the same size.
        let terms_of = |offer| Terms { offer, buyer: self.keys.public(Role::Buyer, &offer) };
        // A swap is saved before its reservation ends, so in this order none is missed.
        let mut reserved = Vec::from_iter(reservations.iter().filter_map(|r| Some(*r.upgrade()?)));
        let records = self.store.records();
        reserved.retain(|(other, offer)| *other == role && !records.contains_key(&offer.id()));
        let saved = records.values().filter(|r| r.swap.role == role && r.has_coins_promised());
        let reserved = reserved.into_iter().map(|(_, offer)| terms_of(offer));
        let promised = Vec::from_iter(saved.map(|record| record.swap.terms).chain(reserved));
        match role.pays_on() {
            Chain::Bitcoin => self.chains.btc_wallet.lock_fee(&terms_of(*offer), &promised).await,
            Chain::Pulsar => {
                let rate =
                    pulsar_lock_rate(with_timeout(self.chains.node.fees()).await?.atoms_per_byte);
                self.chains.coin_wallet.lock_fee(terms_of(*offer), promised, rate).await
            }
        }
    }
}
