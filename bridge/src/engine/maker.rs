//! Giving quotes, and opening the swaps that takers ask for.

use std::path::Path;

use pulsar_proto::v1 as wire;
use pulsar_proto::{parse_field, required_field};
use tokio::task::block_in_place;
use tonic::Status;

use super::Engine;
use crate::driver::Error;
use crate::keys::Nonce;
use crate::machine::Swap;
use crate::market::{Exposure, Market};
use crate::quote::{self, Quote};
use crate::store::{Record, StoreError};
use crate::terms::{Offer, Role, Safety, Terms};

/// Long enough for a person to read a quote. A taker holds a free option for this long.
const QUOTE_SECONDS: u64 = 120;

/// A maker keeps nothing for a quote, so asking for many costs it no memory.
pub struct Maker {
    market: Option<Market>,
    /// Why the market's file could not be read.
    market_problem: Option<String>,
    /// Why the address for takers could not be bound.
    pub listen_problem: Option<String>,
    /// Starts every nonce of this process. Older quotes are refused: the database that says which
    /// of them were taken may have been lost since, and a secret must never serve twice.
    run: [u8; 16],
}

impl Maker {
    /// A market that cannot be read stays closed, since open swaps need the bridge to run.
    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        let (market, market_problem) = match Market::load(dir) {
            Ok(market) => (market, None),
            Err(error @ StoreError::Newer(..)) => return Err(error),
            Err(error) => (None, Some(error.to_string())),
        };
        Ok(Self { market, market_problem, listen_problem: None, run: rand::random() })
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let market = self.market_problem.iter().map(|cause| {
            format!(
                "no quotes are given until `pulsar maker set --price PRICE` writes the market \
                 anew, with the default spread and limits unless you name others: {cause}"
            )
        });
        let listen = self.listen_problem.iter();
        market.chain(listen.map(|cause| format!("takers cannot reach us until a restart: {cause}")))
    }

    fn nonce(&self) -> Nonce {
        let mut nonce: [u8; 32] = rand::random();
        nonce[..16].copy_from_slice(&self.run);
        Nonce(nonce)
    }

    fn market(&self) -> Result<Market, Status> {
        self.market.ok_or_else(|| Status::failed_precondition("the maker has set no price yet"))
    }
}

impl Engine {
    pub async fn give_quote(
        &mut self,
        request: wire::GetQuoteRequest,
    ) -> Result<wire::SignedQuote, Status> {
        let genesis = self.network.genesis_id();
        if request.genesis_id != genesis.to_string() {
            return Err(Status::failed_precondition("the maker is on another Pulsar network"));
        }
        let size = required_field("amount", request.amount.and_then(|amount| amount.unit))?;
        let nonce = self.maker.nonce();
        let (maker_role, (hash, seller)) = match &request.seller {
            Some(commitment) => (Role::Buyer, quote::read_commitment(commitment)?),
            None => (Role::Seller, self.keys.commitment(&nonce)),
        };
        let market = self.maker.market()?;
        let (sats, atoms) = market.amounts(maker_role, size)?;
        market.admit(sats, self.exposure())?;

        self.ready().await.map_err(discreet)?;
        let (safety, height) = (self.safety(sats), self.height());
        let offer = Offer {
            sats,
            atoms,
            hash,
            seller,
            bitcoin_refund_height: height + safety.bitcoin_timeout,
            pulsar_refund_height: height + safety.pulsar_timeout,
            grace: safety.grace(),
        };
        self.admit(maker_role, &offer).await?;
        let expires = self.now().saturating_add(QUOTE_SECONDS);
        Ok(Quote { maker_role, offer, expires, nonce }.sign(genesis, &self.keys.maker()))
    }

    pub async fn open_swap(
        &mut self,
        request: wire::OpenSwapRequest,
    ) -> Result<wire::OpenSwapResponse, Status> {
        let genesis = self.network.genesis_id();
        let signed = required_field("quote", request.quote)?;
        let quote = Quote::verify(&signed, genesis, &self.keys.maker_key())?;
        let Quote { maker_role: role, offer, .. } = quote;
        let buyer = match role {
            Role::Seller => quote::read_key(&request.buyer_key)?,
            Role::Buyer => self.keys.public(role, &offer),
        };
        let terms = Terms { offer, buyer };

        let repeats = |record: &Record| record.maker && record.swap.terms == terms;
        if !self.store.get(offer.id()).is_some_and(repeats) {
            if self.now() >= quote.expires || !quote.nonce.0.starts_with(&self.maker.run) {
                return Err(Status::failed_precondition("the quote has expired; ask for another"));
            }
            let safety = self.admit(role, &offer).await?;
            let nonce = (role == Role::Seller).then_some(quote.nonce);
            let record =
                Record::new(Swap::new(terms, role, safety), nonce, self.first_height(), self.now());
            let saved = self.commit(&Record { maker: true, ..record }).await;
            saved.map_err(|error| discreet(error.into()))?;
        }
        Ok(quote.accept(buyer, genesis, &self.keys.maker()))
    }

    async fn admit(&mut self, role: Role, offer: &Offer) -> Result<Safety, Status> {
        self.maker.market()?.admit(offer.sats, self.exposure())?;
        let safety = self.vet(role, offer).await.map_err(discreet)?;
        match self.lock_fee(role, offer).await.map_err(Status::from) {
            Ok(_) => Ok(safety),
            Err(cause) if cause.code() == tonic::Code::FailedPrecondition => {
                tracing::debug!("a taker was turned away: {}", cause.message());
                Err(Status::resource_exhausted("the maker lacks the funds; try a smaller amount"))
            }
            Err(cause) => Err(discreet(cause)),
        }
    }

    fn exposure(&self) -> Exposure {
        let mut exposure = Exposure::default();
        for record in self.store.records().filter(|r| r.maker && !r.swap.state.is_final()) {
            let sats = record.swap.terms.offer.sats;
            let takers =
                if record.swap.role == Role::Seller { &record.bitcoin } else { &record.pulsar };
            exposure.swaps += 1;
            exposure.sats = exposure.sats.saturating_add(sats);
            if takers.lock_confirmations == 0 {
                exposure.unanswered_sats = exposure.unanswered_sats.saturating_add(sats);
            }
        }
        exposure
    }

    pub fn update_market(&mut self, change: wire::MarketSettings) -> Result<(), Status> {
        let price = change.price.map(|price| parse_field("price", &price)).transpose()?;
        let spread = change.spread_percent.map(|text| parse_field("spread", &text)).transpose()?;
        let old = self.maker.market.or(price.map(Market::new)).ok_or_else(|| {
            Status::failed_precondition("there is no market yet; give a price to open one")
        })?;
        let market = Market {
            open: change.open.unwrap_or(old.open),
            price: price.unwrap_or(old.price),
            spread_percent: spread.unwrap_or(old.spread_percent),
            min_sats: change.min_sats.unwrap_or(old.min_sats),
            max_sats: change.max_sats.unwrap_or(old.max_sats),
            max_open_sats: change.max_open_sats.unwrap_or(old.max_open_sats),
            max_unanswered_sats: change.max_unanswered_sats.unwrap_or(old.max_unanswered_sats),
        };
        market.check().map_err(Status::invalid_argument)?;
        block_in_place(|| market.save(&self.dir)).map_err(Error::from)?;
        (self.maker.market, self.maker.market_problem) = (Some(market), None);
        Ok(())
    }

    pub fn market_status(&self) -> wire::MarketStatus {
        let exposure = self.exposure();
        let listen = self.config.maker_listen.filter(|_| self.maker.listen_problem.is_none());
        wire::MarketStatus {
            settings: self.maker.market.map(|market| wire::MarketSettings {
                open: Some(market.open),
                price: Some(market.price.to_string()),
                spread_percent: Some(market.spread_percent.to_string()),
                min_sats: Some(market.min_sats),
                max_sats: Some(market.max_sats),
                max_open_sats: Some(market.max_open_sats),
                max_unanswered_sats: Some(market.max_unanswered_sats),
            }),
            key: self.keys.maker_key().to_string(),
            listen: listen.map(|address| address.to_string()),
            open_swaps: exposure.swaps,
            open_sats: exposure.sats,
            unanswered_sats: exposure.unanswered_sats,
        }
    }
}

/// Keeps the maker's own troubles, with their paths and addresses, from strangers.
fn discreet(status: Status) -> Status {
    match status.code() {
        tonic::Code::Unavailable | tonic::Code::Internal => {
            tracing::debug!("a taker was turned away: {}", status.message());
            Status::unavailable("the maker is not ready to swap; try again later")
        }
        _ => status,
    }
}
