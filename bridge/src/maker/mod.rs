//! Making a market: quotes, the opening of swaps, and the decisions that follow a taker's lock.

mod error;
mod filling;
mod opening;
mod price_command;
mod quoting;
mod settings;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pulsar_proto::v1 as wire;

pub use self::error::MakerError;
use self::filling::Filler;
use self::opening::Opener;
use self::price_command::PriceCommand;
use self::quoting::{Desk, Inquiry};
pub use self::settings::{MarketFile, SettingsError};
use crate::config::BridgeConfig;
use crate::machine::exposure::Exposure;
use crate::notice::{self, MAX_NOTICES};
use crate::quote::{self, Quote};
use crate::services::Services;
use crate::store::StoreError;
use crate::terms::Flow;
use crate::upgrades::KnownRules;

/// A maker keeps nothing for a quote, so asking for many costs it no memory.
pub struct Maker {
    desk: Desk,
    price_command: Option<PriceCommand>,
    /// Why that command last gave no price.
    price_failure: Mutex<Option<String>>,
}

impl Maker {
    pub fn open(
        services: Services,
        dir: PathBuf,
        config: &BridgeConfig,
    ) -> Result<Self, StoreError> {
        let participant = dir.parent().filter(|parent| parent.is_dir()).unwrap_or(".".as_ref());
        let price_command = config.price_command.clone().map(|line| PriceCommand {
            line,
            dir: participant.into(),
            interval: Duration::from_secs(config.price_interval_seconds),
        });
        let desk = Desk::new(services, MarketFile::open(dir, config.price_max_age())?);
        Ok(Self { desk, price_command, price_failure: Mutex::default() })
    }

    /// Decides on the takers' locks that need it, for as long as the bridge runs.
    pub async fn fill_swaps(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.desk.services.chains.poll_interval()).await;
            Filler(&self.desk).pass().await;
        }
    }

    /// Runs the price command, if there is one, for as long as the bridge runs.
    pub async fn renew_price(self: Arc<Self>) {
        let (Some(command), chains) = (&self.price_command, &self.desk.services.chains) else {
            return;
        };
        loop {
            let (started, started_at) = (Instant::now(), chains.now());
            let failure = match command.run().await {
                // The default limits must not silently take the place of the owner's.
                Ok(_) if self.market().is_damaged() => None,
                Ok(price) => self
                    .market()
                    .update(Some(price), chains.now(), |_| ())
                    .err()
                    .map(|e| e.to_string()),
                Err(error) => Some(error.to_string()),
            };
            *self.price_failure.lock() = failure;
            // The network's clock, by which a price ages, runs on while the computer sleeps.
            let is_due = || {
                started.elapsed().max(Duration::from_secs(chains.now().abs_diff(started_at)))
                    >= command.interval
            };
            while !is_due() {
                tokio::time::sleep(chains.poll_interval()).await;
            }
        }
    }

    /// Also returns the rules that we know, by which the taker judges us in turn.
    pub async fn quote(
        &self,
        request: wire::GetQuoteRequest,
        taker: Option<&KnownRules>,
    ) -> Result<(wire::SignedQuote, KnownRules), MakerError> {
        let Services { keys, admission, .. } = &self.desk.services;
        let genesis = self.desk.genesis_if_ours(&request.genesis_id)?;
        let inquiry = Inquiry {
            flow: Flow::CoinsFirst,
            size: Some(request.amount.and_then(|a| a.unit).ok_or(MakerError::Missing("amount"))?),
            commitment: request.seller.as_ref().map(quote::read_commitment).transpose()?,
            bitcoin_refund_height: 0,
            takes_releases: false,
        };
        let (quote, _) = self.desk.quote(inquiry, taker).await?;
        Ok((quote.sign(genesis, &keys.maker()), admission.known_rules()?))
    }

    /// Like [`Self::quote`], for either flow.
    pub async fn offer(
        &self,
        request: wire::GetOfferRequest,
        taker: Option<&KnownRules>,
    ) -> Result<(wire::SignedOffer, KnownRules), MakerError> {
        let Services { chains, keys, admission, .. } = &self.desk.services;
        let (genesis, flow) =
            (self.desk.genesis_if_ours(&request.genesis_id)?, quote::read_flow(request.flow)?);
        let inquiry = Inquiry {
            flow,
            size: request.amount.and_then(|amount| amount.unit),
            commitment: request.commitment.as_ref().map(quote::read_commitment).transpose()?,
            bitcoin_refund_height: request.bitcoin_refund_height,
            takes_releases: chains.takes_releases(flow),
        };
        let (quote, extension) =
            self.desk.quote(inquiry, taker).await.map_err(MakerError::for_offer)?;
        Ok((quote.sign_offer(extension, genesis, &keys.maker()), admission.known_rules()?))
    }

    /// Asking again for a swap that is already open gets the same answer.
    pub async fn open_swap(
        &self,
        request: wire::OpenSwapRequest,
        taker: Option<&KnownRules>,
    ) -> Result<wire::OpenSwapResponse, MakerError> {
        let (genesis, key) = (self.desk.services.genesis_id(), self.desk.services.keys.maker_key());
        let quote =
            Quote::verify(&request.quote.ok_or(MakerError::Missing("quote"))?, genesis, &key)?;
        let wire::TakeOfferResponse { key, signature } =
            Opener::new(&self.desk, quote, &request.buyer_key, None)?.open(taker).await?;
        Ok(wire::OpenSwapResponse { buyer_key: key, signature })
    }

    /// Like [`Self::open_swap`], for an offer.
    pub async fn take(
        &self,
        request: wire::TakeOfferRequest,
        taker: Option<&KnownRules>,
    ) -> Result<wire::TakeOfferResponse, MakerError> {
        let (genesis, key) = (self.desk.services.genesis_id(), self.desk.services.keys.maker_key());
        let signed = request.offer.ok_or(MakerError::Missing("offer"))?;
        let quote = Quote::verify_offer(&signed, genesis, &key)?;
        let opener = Opener::new(&self.desk, quote, &request.key, Some(&signed))?;
        let answer = match request.payment.as_str() {
            "" => opener.open(taker).await,
            payment => opener.reopen(payment.parse().map_err(|_| MakerError::Unpaid)?).await,
        };
        answer.map_err(MakerError::for_offer)
    }

    /// Acts on a taker's notices, and answers with ours.
    pub fn exchange_notices(
        &self,
        request: wire::SwapNotices,
    ) -> Result<wire::SwapNotices, MakerError> {
        let Services { chains, keys, executor, .. } = &self.desk.services;
        if request.notices.len() > MAX_NOTICES {
            return Err(MakerError::TooManyNotices(MAX_NOTICES));
        }
        let mut notices = Vec::new();
        for theirs in &request.notices {
            let record = theirs.id.parse().ok().and_then(|id| executor.record(id).ok());
            if let Some(record) = record.filter(|record| record.maker) {
                executor.receive(&record, theirs)?;
                notices.push(notice::write(&chains.node.network, keys, &record));
            }
        }
        Ok(wire::SwapNotices { notices })
    }

    pub fn market(&self) -> &MarketFile {
        &self.desk.market
    }

    pub fn exposure(&self) -> Exposure {
        self.desk.exposure()
    }

    /// What needs the operator.
    pub fn warnings(&self) -> Vec<String> {
        let failure = self.price_failure.lock().clone();
        let failure = failure
            .map(|cause| format!("price_command gave no price; mend it in [bridge]: {cause}"));
        self.market().warning(self.desk.services.chains.now()).into_iter().chain(failure).collect()
    }
}
