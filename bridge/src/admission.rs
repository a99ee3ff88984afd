//! What the maker and the taker both do before they agree to a swap: gather the facts for the
//! machine's vetting, and set coins aside for our lock.

use std::sync::{Arc, Weak};
use std::time::Instant;

use tokio::sync::Mutex;

use crate::chains::node::{PulsarView, with_timeout};
use crate::chains::{Chains, Error, Obstacle};
use crate::config::BridgeConfig;
use crate::keys::Keys;
use crate::machine::REORG_ROOM;
use crate::machine::fees::pulsar_lock_rate;
use crate::machine::inventory::LockCost;
use crate::machine::vetting::{Circumstances, Refusal};
use crate::store::Store;
use crate::terms::{Chain, Flow, Offer, Role, Safety, Terms};
use crate::upgrades::{KnownRules, Lifetime, refund_delay};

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

/// Which coins a swap may count on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    /// Those that can be spent now. A taker is quoted the fee of that very lock.
    Spendable,
    /// Also the change of other swaps. A maker's locks split that up, and wait for it.
    Queued,
}

pub struct Admission {
    chains: Arc<Chains>,
    store: Arc<Store>,
    keys: Arc<Keys>,
    config: BridgeConfig,
    /// Locked while coins are selected, so that no two swaps are promised the same coin. The
    /// executor never takes this lock.
    reservations: Mutex<Vec<Weak<(Role, Offer)>>>,
}

impl Admission {
    pub fn new(
        chains: Arc<Chains>,
        store: Arc<Store>,
        keys: Arc<Keys>,
        config: BridgeConfig,
    ) -> Self {
        Self { chains, store, keys, config, reservations: Mutex::default() }
    }

    /// The time-outs and depths that we require of a swap of `sats`.
    pub fn safety(&self, sats: u64) -> Safety {
        self.config.safety(self.chains.node.network.is_regtest(), sats)
    }

    /// What the user should know before any swap.
    pub fn warning(&self) -> Option<String> {
        self.config.warning(self.chains.bitcoind.network)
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

    /// The height and the fees, unless there is an obstacle.
    pub async fn circumstances(&self) -> Result<Circumstances, AdmissionError> {
        self.ready().await?;
        let Chains { bitcoind, node, .. } = &*self.chains;
        let estimate = bitcoind.estimate.since(Instant::now()).await;
        Ok(Circumstances {
            bitcoin_rate: estimate.unwrap_or(bitcoind.limits.floor),
            limits: bitcoind.limits,
            pulsar_rate: with_timeout(node.fees()).await?.atoms_per_byte,
            height: self.chains.height(),
            seen_before: false,
        })
    }

    /// Checks the chains, the terms, the fees and our key.
    pub async fn vet(&self, role: Role, offer: &Offer) -> Result<Circumstances, AdmissionError> {
        let (mut circumstances, node) = (self.circumstances().await?, &self.chains.node);
        // A participant's key follows from the initiator's choices, and the database may have been lost.
        let history = with_timeout(node.history(self.keys.public(role, offer), 1)).await?;
        circumstances.seen_before = !history.is_empty() || self.store.get(offer.id()).is_some();
        circumstances.vet(offer, &self.safety(offer.sats))?;
        if (offer.flow, role) == (Flow::PayFirst, Role::Seller) {
            let delay = refund_delay(node.network.parameters(), offer.grace);
            self.safety(offer.sats).check_gap(offer, delay).map_err(Refusal::from)?;
        }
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
    pub async fn lock_fee(
        &self,
        role: Role,
        offer: &Offer,
        selection: Selection,
    ) -> Result<u64, Error> {
        self.select_coins(&self.reservations.lock().await, role, offer, selection).await
    }

    /// Like [`Self::lock_fee`], and promises those coins to this swap.
    pub async fn reserve(
        &self,
        role: Role,
        offer: &Offer,
        selection: Selection,
    ) -> Result<(Reservation, u64), Error> {
        let mut reservations = self.reservations.lock().await;
        let fee = self.select_coins(&reservations, role, offer, selection).await?;
        let reservation = Arc::new((role, *offer));
        reservations.retain(|other| other.strong_count() > 0);
        reservations.push(Arc::downgrade(&reservation));
        Ok((reservation, fee))
    }

    async fn select_coins(
        &self,
        reservations: &[Weak<(Role, Offer)>],
        role: Role,
        offer: &Offer,
        selection: Selection,
    ) -> Result<u64, Error> {
        // We may not know the participant's key yet, and any other makes a lock of the same size.
        let terms_of = |offer: Offer| Terms {
            offer,
            participant: self.keys.public(offer.flow.initiator().opposite(), &offer),
        };
        // A swap is saved before its reservation ends, so in this order none is missed.
        let mut reserved = Vec::from_iter(reservations.iter().filter_map(|r| Some(*r.upgrade()?)));
        let records = self.store.records();
        let is_unsaved = |offer: &Offer| records.get(&offer.id()).is_none_or(|r| r.is_unreserved());
        reserved.retain(|(other, offer)| *other == role && is_unsaved(offer));
        let saved = records.values().filter(|r| r.swap.role == role && r.has_coins_promised());
        let reserved = reserved.into_iter().map(|(_, offer)| terms_of(offer));
        let promised = Vec::from_iter(saved.map(|record| record.swap.terms).chain(reserved));
        match role.pays_on() {
            Chain::Bitcoin => self.select_btc(terms_of(*offer), promised, selection).await,
            Chain::Pulsar => self.select_pulsar(terms_of(*offer), promised, selection).await,
        }
    }

    async fn select_btc(
        &self,
        terms: Terms,
        promised: Vec<Terms>,
        selection: Selection,
    ) -> Result<u64, Error> {
        let (Chains { btc_wallet, bitcoind, .. }, offer) = (&*self.chains, terms.offer);
        match btc_wallet.lock_fee(&terms, &promised).await {
            Err(error) if error.is_shortage() && selection == Selection::Queued => {}
            selected => return selected,
        }
        let cost = LockCost::bitcoin(bitcoind.fee_rate(Instant::now()).await);
        let (coins, mut locks) = btc_wallet.stock(&promised);
        locks.push(offer.sats);
        let left = offer.bitcoin_refund_height.saturating_sub(self.chains.height());
        let is_in_time = coins.can_pay_in_time(&locks, cost, &self.safety(offer.sats), left);
        (is_in_time && coins.cover(&locks, cost))
            .then_some(cost.queued())
            .ok_or(Error::Overcommitted)
    }

    async fn select_pulsar(
        &self,
        terms: Terms,
        promised: Vec<Terms>,
        selection: Selection,
    ) -> Result<u64, Error> {
        let Chains { coin_wallet, node, .. } = &*self.chains;
        let rate = pulsar_lock_rate(with_timeout(node.fees()).await?.atoms_per_byte);
        if terms.offer.flow == Flow::CoinsFirst {
            match coin_wallet.lock_fee(terms, promised.clone(), rate).await {
                Err(error) if error.is_shortage() && selection == Selection::Queued => {}
                selected => return selected,
            }
        }
        // A lock has hundreds of Pulsar blocks in which to wait for change.
        let cost = LockCost::pulsar(rate);
        let is_covered = async |promised: &[Terms]| {
            let locks = Vec::from_iter(promised.iter().chain([&terms]).map(|t| t.offer.atoms));
            Ok::<_, Error>(coin_wallet.free_coins().await?.cover(&locks, cost))
        };
        // To ask which locks have been signed meanwhile is slow, and seldom changes the answer.
        let is_covered = is_covered(&promised).await?
            || is_covered(&coin_wallet.unsigned(promised).await?).await?;
        is_covered.then_some(cost.queued()).ok_or(Error::Overcommitted)
    }
}
