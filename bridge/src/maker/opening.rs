//! Saving the swap of a quote that a taker has accepted.

use prost::Message;
use pulsar_proto::{required_field, v1 as wire};

use super::error::MakerError;
use super::quoting::{Desk, pricing};
use crate::admission::Selection;
use crate::chains::Error;
use crate::chains::coin_wallet::pulsar_lock;
use crate::chains::node::with_timeout;
use crate::executor::SwapError;
use crate::htlc::Htlc;
use crate::machine::deadline::{self, FIRST_LOCK_BLOCKS};
use crate::machine::exposure::{Candidate, Kind};
use crate::machine::shortlist::is_worth_refunding;
use crate::machine::{Approval, FirstLock, Pricing, REORG_ROOM, Reason, Record, Swap};
use crate::quote::{self, Quote};
use crate::services::Services;
use crate::terms::{Chain, LockId, Terms};
use crate::upgrades::KnownRules;

/// One taker's acceptance of a quote whose signature has been checked.
pub struct Opener<'a> {
    desk: &'a Desk,
    quote: Quote,
    terms: Terms,
    signed_offer: Option<String>,
}

impl<'a> Opener<'a> {
    /// `key` is the taker's, if it locks second.
    pub fn new(
        desk: &'a Desk,
        quote: Quote,
        key: &str,
        signed: Option<&wire::SignedOffer>,
    ) -> Result<Self, MakerError> {
        let Quote { maker_role: role, offer, .. } = quote;
        let participant = match role == offer.flow.initiator() {
            true => quote::read_key(key)?,
            false => desk.services.keys.public(role, &offer),
        };
        let signed_offer = signed.map(|signed| hex::encode(signed.encode_to_vec()));
        Ok(Self { desk, quote, terms: Terms { offer, participant }, signed_offer })
    }

    pub async fn open(
        self,
        taker: Option<&KnownRules>,
    ) -> Result<wire::TakeOfferResponse, MakerError> {
        let opened = match self.quote.extension.is_none_or(|extension| extension.reserves) {
            _ if self.is_open() => Ok(()),
            true => self.open_reserved(taker).await,
            false => self.open_unreserved(taker).await,
        };
        self.answer(opened)
    }

    /// Takes up again a swap that we have forgotten, now that the taker has paid for its place.
    /// Within one run, only a swap that we have neither funded nor released can have gone.
    pub async fn reopen(self, payment: LockId) -> Result<wire::TakeOfferResponse, MakerError> {
        let reopen = async {
            let (Services { chains, executor, .. }, offer) =
                (&self.desk.services, self.terms.offer);
            let mut record = self.record(Approval::Deferred, self.unreserved_pricing());
            let is_over = chains.height() >= offer.refund_height(offer.first_chain());
            if is_over || record.swap.is_initiator() || !self.desk.is_of_this_run(&self.quote) {
                return Err(MakerError::Expired);
            }
            let paid =
                self.paid_by(payment).await.map_err(|cause| MakerError::NotReady.hiding(cause))?;
            let amount = paid.ok_or(MakerError::Unpaid)?;
            // Until its blocks are read, the swap would look unpaid, and be forgotten again.
            let is_principal = amount == offer.amount(offer.first_chain());
            record.first_locks.push(FirstLock {
                id: payment,
                amount,
                is_principal,
                is_spent: false,
            });
            // We cannot tell whether it was opened before the market closed, or at all.
            if self.desk.market.if_open().is_err() {
                record.swap.cancel(Reason::CannotFill).map_err(SwapError::from)?;
            }
            let pay_by = record.swap.pay_by.unwrap_or_default();
            record.first_height = pay_by.saturating_sub(FIRST_LOCK_BLOCKS + REORG_ROOM);
            Ok(executor.insert(record)?)
        };
        let reopened = if self.is_open() { Ok(()) } else { reopen.await };
        self.answer(reopened)
    }

    async fn open_reserved(&self, taker: Option<&KnownRules>) -> Result<(), MakerError> {
        let Services { admission, executor, .. } = &self.desk.services;
        let Quote { maker_role: role, offer, .. } = self.quote;
        let reserving = self.desk.reserving.lock().await;
        self.check(true)?;
        let vetted = admission.vet(role, &offer).await?;
        self.desk.check_upgrades(&offer, taker)?;
        let (coins, lock_fee) = admission
            .reserve(role, &offer, Selection::Queued)
            .await
            .map_err(MakerError::cannot_lock)?;
        let mut pricing = pricing(&self.desk.market.if_open()?, role, lock_fee, &vetted);
        // A quote of the first release does not state the fee that it carries, so today's stands in.
        pricing.maker_fee_sats =
            self.quote.extension.map_or(pricing.maker_fee_sats, |e| e.fee_sats);
        self.admit(true, pricing.risk_sats)?;
        executor.insert(self.record(Approval::Promised, pricing))?;
        drop((coins, reserving));
        Ok(executor.advance(offer.id()).await?)
    }

    async fn open_unreserved(&self, taker: Option<&KnownRules>) -> Result<(), MakerError> {
        let Services { chains, admission, executor, .. } = &self.desk.services;
        self.check(false)?;
        admission.vet(self.quote.maker_role, &self.terms.offer).await?;
        self.desk.check_upgrades(&self.terms.offer, taker)?;
        self.admit(false, 0)?;
        let (record, core) = (
            self.record(Approval::Deferred, self.unreserved_pricing()),
            chains.bitcoind.view.latest(),
        );
        executor.insert(record.clone())?;
        if let (Ok(core), Ok(htlc)) = (core, Htlc::new(&self.terms)) {
            chains.watches.start_after(&record, htlc.script(), core.tip());
        }
        Ok(())
    }

    /// What can be refused without reading a chain.
    fn check(&self, is_unanswered: bool) -> Result<(), MakerError> {
        if self.desk.services.chains.now() >= self.quote.expires
            || !self.desk.is_of_this_run(&self.quote)
        {
            return Err(MakerError::Expired);
        }
        self.admit(is_unanswered, 0)
    }

    /// It also fails if the owner has closed the market while the chains were read.
    fn admit(&self, is_unanswered: bool, risk_sats: u64) -> Result<(), MakerError> {
        let Quote { maker_role, offer, .. } = self.quote;
        let candidate = Candidate {
            kind: Kind::of(offer.flow, maker_role),
            sats: offer.sats,
            risk_sats,
            is_unanswered,
        };
        Ok(self.desk.exposure().admit(&self.desk.market.if_open()?, candidate)?)
    }

    /// The risk is known only once coins are selected.
    fn unreserved_pricing(&self) -> Pricing {
        let middle_price = self.desk.market.get().map(|settings| settings.market.price);
        Pricing { maker_fee_sats: self.quote.fee_sats(), middle_price, risk_sats: 0 }
    }

    fn record(&self, approval: Approval, pricing: Pricing) -> Record {
        let Services { chains, admission, .. } = &self.desk.services;
        let Quote { maker_role: role, offer, nonce, extension, .. } = self.quote;
        let pay_by =
            extension.map_or(deadline::pay_by(offer.flow, role, chains.height()), |e| e.pay_by);
        let swap = Swap {
            approval,
            pay_by: Some(pay_by),
            ..Swap::new(self.terms, role, admission.safety(offer.sats))
        };
        let nonce = swap.is_initiator().then_some(nonce);
        let record = Record::new(swap, nonce, admission.first_height(), chains.now());
        Record { maker: true, pricing, signed_offer: self.signed_offer.clone(), ..record }
    }

    /// The amount of `payment`, if a block holds it unspent as a first lock of this swap.
    async fn paid_by(&self, payment: LockId) -> Result<Option<u64>, Error> {
        let chains = &self.desk.services.chains;
        if self.terms.offer.first_chain() == Chain::Pulsar {
            let found = with_timeout(chains.node.output_if_any(payment.into())).await?;
            let Some(found) = found.filter(|found| found.height.is_some() && found.spend.is_none())
            else {
                return Ok(None);
            };
            let (_, output) = required_field("output", found.output)?.decode_raw()?;
            return Ok((output == pulsar_lock(&self.terms, self.terms.offer.atoms))
                .then_some(output.value.0));
        }
        let script = Htlc::new(&self.terms)?.script();
        let found = chains
            .bitcoind
            .in_turn(false, || chains.bitcoind.client.unspent(payment.into(), false));
        let paid =
            found.await?.map(|found| found.output).filter(|paid| paid.script_pubkey == script);
        Ok(paid
            .map(|paid| paid.value.to_sat())
            .filter(|&sats| is_worth_refunding(Chain::Bitcoin, sats)))
    }

    fn is_open(&self) -> bool {
        let saved = self.desk.services.executor.record(self.terms.offer.id());
        saved.is_ok_and(|record| record.maker && record.swap.terms == self.terms)
    }

    /// An attempt may have failed only because the same request came twice at once.
    fn answer(
        &self,
        attempt: Result<(), MakerError>,
    ) -> Result<wire::TakeOfferResponse, MakerError> {
        attempt.or_else(|error| if self.is_open() { Ok(()) } else { Err(error) })?;
        let services = &self.desk.services;
        Ok(self.quote.accept(self.terms.participant, services.genesis_id(), &services.keys.maker()))
    }
}
