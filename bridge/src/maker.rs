//! Giving quotes, and opening the swaps that takers ask for.

use std::path::PathBuf;

use parking_lot::Mutex;
use pulsar_consensus::Ratio;
use pulsar_proto::v1 as wire;
use tokio::task::block_in_place;

use crate::admission::AdmissionError;
use crate::chains::Error;
use crate::executor::SwapError;
use crate::keys::Nonce;
use crate::machine::vetting::Refusal;
use crate::machine::{Record, Swap};
use crate::market::{Declined, Exposure, Market};
use crate::quote::{self, Quote, QuoteError};
use crate::services::Services;
use crate::store::StoreError;
use crate::terms::{Offer, Role, Terms};
use crate::upgrades::KnownRules;

/// Long enough for a person to read a quote. A taker holds a free option for this long.
const QUOTE_SECONDS: u64 = 120;

/// Why a taker is turned away. Strangers read these, so none names a path or an address of ours.
#[derive(Debug, thiserror::Error)]
pub enum MakerError {
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error(transparent)]
    Quote(#[from] QuoteError),
    #[error("the maker is on another Pulsar network")]
    OtherNetwork,
    #[error("the maker has set no price yet")]
    NoPrice,
    #[error(transparent)]
    Declined(#[from] Declined),
    #[error("the quote has expired; ask for another")]
    Expired,
    #[error(transparent)]
    Refused(Refusal),
    #[error("the maker lacks the funds; try a smaller amount")]
    LacksFunds,
    #[error("the maker is not ready to swap; try again later")]
    NotReady,
    #[error(transparent)]
    Swap(SwapError),
}

impl MakerError {
    /// Logs the real cause of an error that does not tell it.
    fn hiding(self, cause: impl std::fmt::Display) -> Self {
        tracing::debug!("a taker was turned away: {cause}");
        self
    }

    /// For a lock that could not be built.
    fn cannot_lock(cause: Error) -> Self {
        if cause.is_outage() { Self::NotReady } else { Self::LacksFunds }.hiding(cause)
    }
}

impl From<AdmissionError> for MakerError {
    fn from(error: AdmissionError) -> Self {
        match error {
            AdmissionError::Refused(refusal) => Self::Refused(refusal),
            error => Self::NotReady.hiding(error),
        }
    }
}

impl From<SwapError> for MakerError {
    fn from(error: SwapError) -> Self {
        match error {
            SwapError::Failed(Error::Store(cause)) => Self::NotReady.hiding(cause),
            error => Self::Swap(error),
        }
    }
}

/// Why the owner's change to the market was not made.
#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("there is no market yet; give a price to open one")]
    NoMarket,
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A maker keeps nothing for a quote, so asking for many costs it no memory.
pub struct Maker {
    services: Services,
    dir: PathBuf,
    /// An error says why the market's file could not be read.
    market: Mutex<Result<Option<Market>, String>>,
    /// Held from the check of the market's limits until the swap is saved, so that swaps which open
    /// at the same time cannot exceed those limits together.
    opening: tokio::sync::Mutex<()>,
    /// Starts every nonce of this process. Older quotes are refused: the database that says which
    /// of them were taken may have been lost since, and a secret must never serve twice.
    run: [u8; 16],
}

impl Maker {
    /// A market that cannot be read stays closed, since open swaps need the bridge to run.
    pub fn open(services: Services, dir: PathBuf) -> Result<Self, StoreError> {
        let market = match Market::load(&dir) {
            Err(error @ StoreError::Newer(..)) => return Err(error),
            loaded => Mutex::new(loaded.map_err(|error| error.to_string())),
        };
        Ok(Self { services, dir, market, opening: Default::default(), run: rand::random() })
    }

    /// Also returns the rules that we know, by which the taker judges us in turn.
    pub async fn quote(
        &self,
        request: wire::GetQuoteRequest,
        taker: Option<&KnownRules>,
    ) -> Result<(wire::SignedQuote, KnownRules), MakerError> {
        let Services { chains, keys, admission, .. } = &self.services;
        let genesis = self.services.genesis_id();
        if request.genesis_id != genesis.to_string() {
            return Err(MakerError::OtherNetwork);
        }
        let size = request.amount.and_then(|a| a.unit).ok_or(MakerError::Missing("amount"))?;
        let mut nonce = Nonce(rand::random());
        nonce.0[..16].copy_from_slice(&self.run);
        let (maker_role, (hash, seller)) = match &request.seller {
            Some(commitment) => (Role::Buyer, quote::read_commitment(commitment)?),
            None => (Role::Seller, keys.commitment(&nonce)),
        };
        let market = self.market().ok_or(MakerError::NoPrice)?;
        let (sats, atoms) = market.amounts(maker_role, size)?;
        market.admit(sats, self.exposure())?;

        admission.ready().await?;
        let (safety, height) = (admission.safety(sats), chains.height());
        let offer = Offer {
            sats,
            atoms,
            hash,
            seller,
            bitcoin_refund_height: height + safety.bitcoin_timeout,
            pulsar_refund_height: height + safety.pulsar_timeout,
            grace: safety.grace(),
        };
        admission.vet(maker_role, &offer).await?;
        self.check_upgrades(&offer, taker)?;
        admission.lock_fee(maker_role, &offer).await.map_err(MakerError::cannot_lock)?;
        let expires = chains.now().saturating_add(QUOTE_SECONDS);
        let signed = Quote { maker_role, offer, expires, nonce }.sign(genesis, &keys.maker());
        Ok((signed, admission.known_rules()?))
    }

    /// Asking again for a swap that is already open gets the same answer.
    pub async fn open_swap(
        &self,
        request: wire::OpenSwapRequest,
        taker: Option<&KnownRules>,
    ) -> Result<wire::OpenSwapResponse, MakerError> {
        let Services { chains, keys, admission, executor } = &self.services;
        let genesis = self.services.genesis_id();
        let signed = request.quote.ok_or(MakerError::Missing("quote"))?;
        let quote = Quote::verify(&signed, genesis, &keys.maker_key())?;
        let Quote { maker_role: role, offer, .. } = quote;
        let buyer = match role {
            Role::Seller => quote::read_key(&request.buyer_key)?,
            Role::Buyer => keys.public(role, &offer),
        };
        let terms = Terms { offer, buyer };

        let opening = self.opening.lock().await;
        if !executor.record(offer.id()).is_ok_and(|old| old.maker && old.swap.terms == terms) {
            if chains.now() >= quote.expires || !quote.nonce.0.starts_with(&self.run) {
                return Err(MakerError::Expired);
            }
            self.check_limits(offer.sats)?;
            admission.vet(role, &offer).await?;
            self.check_upgrades(&offer, taker)?;
            let coins = admission.reserve(role, &offer).await.map_err(MakerError::cannot_lock)?;
            // The owner may have closed the market while the chains were read.
            self.check_limits(offer.sats)?;
            let swap = Swap::new(terms, role, admission.safety(offer.sats));
            let nonce = swap.is_initiator().then_some(quote.nonce);
            let record = Record::new(swap, nonce, admission.first_height(), chains.now());
            executor.insert(Record { maker: true, ..record })?;
            drop((coins, opening));
            executor.advance(offer.id()).await?;
        }
        Ok(quote.accept(buyer, genesis, &keys.maker()))
    }

    fn check_upgrades(&self, offer: &Offer, taker: Option<&KnownRules>) -> Result<(), MakerError> {
        let missed = self.services.admission.missed_upgrade(offer, taker)?;
        missed.map_or(Ok(()), |height| Err(MakerError::Refused(Refusal::MissesUpgrade(height))))
    }

    fn check_limits(&self, sats: u64) -> Result<(), MakerError> {
        Ok(self.market().ok_or(MakerError::NoPrice)?.admit(sats, self.exposure())?)
    }

    pub fn market(&self) -> Option<Market> {
        self.market.lock().clone().ok().flatten()
    }

    pub fn exposure(&self) -> Exposure {
        let (records, mut exposure) = (self.services.executor.records(), Exposure::default());
        for record in records.values().filter(|r| r.maker && !r.swap.state.is_final()) {
            let sats = record.swap.terms.offer.sats;
            exposure.swaps += 1;
            exposure.sats = exposure.sats.saturating_add(sats);
            if record.summary(record.swap.role.pays_on().other()).lock_confirmations == 0 {
                exposure.unanswered_sats = exposure.unanswered_sats.saturating_add(sats);
            }
        }
        exposure
    }

    /// Saves the market as `change` leaves it. If there is none yet, `price` opens one.
    pub fn update_market(
        &self,
        price: Option<Ratio>,
        change: impl FnOnce(Market) -> Market,
    ) -> Result<(), SettingsError> {
        let mut current = self.market.lock();
        let old = current.clone().ok().flatten().or(price.map(Market::new));
        let market = change(old.ok_or(SettingsError::NoMarket)?);
        market.check().map_err(SettingsError::Invalid)?;
        block_in_place(|| market.save(&self.dir))?;
        *current = Ok(Some(market));
        Ok(())
    }

    pub fn warning(&self) -> Option<String> {
        self.market.lock().as_ref().err().map(|cause| {
            format!(
                "no quotes are given until `pulsar maker set --price PRICE` writes the market \
                 anew, with the default spread and limits unless you name others: {cause}"
            )
        })
    }
}
