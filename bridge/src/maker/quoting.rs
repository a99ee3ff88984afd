//! Pricing a swap, and holding it against the maker's caps.

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::sha256;
use pulsar_consensus::BlockId;
use pulsar_proto::v1::swap_amount::Unit;

use super::error::MakerError;
use super::settings::MarketFile;
use crate::admission::Selection;
use crate::keys::Nonce;
use crate::machine::exposure::{Candidate, Exposure, Kind};
use crate::machine::vetting::{Circumstances, Refusal};
use crate::machine::{Pricing, deadline};
use crate::market::{Declined, Settings, worth};
use crate::quote::{Extension, Quote, USUAL_SATS};
use crate::services::Services;
use crate::terms::{Flow, Offer, Role};
use crate::upgrades::KnownRules;

/// Long enough for a person to read a quote. A taker holds a free option for this long.
const QUOTE_SECONDS: u64 = 120;

/// What a taker asks for.
pub struct Inquiry {
    pub flow: Flow,
    pub size: Option<Unit>,
    /// The taker's hash and key, if it locks first.
    pub commitment: Option<(sha256::Hash, XOnlyPublicKey)>,
    /// It counts only if the taker pays first.
    pub bitcoin_refund_height: u32,
    /// Whether we could hand the taker's lock back at once, should we be unable to fill it.
    pub takes_releases: bool,
}

/// What quoting, opening and filling share.
pub struct Desk {
    pub services: Services,
    pub market: MarketFile,
    /// Held from the check of the caps until a swap is saved as reserved, so that swaps which come
    /// at the same time cannot exceed those caps together.
    pub reserving: tokio::sync::Mutex<()>,
    /// Starts every nonce of this process. Older quotes are refused: the database that says which
    /// of them were taken may have been lost since, and a secret must never serve twice.
    run: [u8; 16],
}

impl Desk {
    pub fn new(services: Services, market: MarketFile) -> Self {
        Self { services, market, reserving: Default::default(), run: rand::random() }
    }

    pub fn genesis_if_ours(&self, genesis_id: &str) -> Result<BlockId, MakerError> {
        let ours = self.services.genesis_id();
        (genesis_id == ours.to_string()).then_some(ours).ok_or(MakerError::OtherNetwork)
    }

    pub fn is_of_this_run(&self, quote: &Quote) -> bool {
        quote.nonce.0.starts_with(&self.run)
    }

    /// The amounts carry our fees, whether or not the taker can be told the extension.
    pub async fn quote(
        &self,
        inquiry: Inquiry,
        taker: Option<&KnownRules>,
    ) -> Result<(Quote, Extension), MakerError> {
        let (Services { chains, keys, admission, .. }, flow) = (&self.services, inquiry.flow);
        let mut nonce = Nonce(rand::random());
        nonce.0[..16].copy_from_slice(&self.run);
        let (role, (hash, initiator)) = match (inquiry.commitment, flow) {
            (Some(commitment), _) => (flow.initiator().opposite(), commitment),
            (None, Flow::CoinsFirst) => (Role::Seller, keys.commitment(flow, &nonce)),
            (None, Flow::PayFirst) => return Err(MakerError::Missing("commitment")),
        };
        let settings @ Settings { market, .. } = self.market.if_open()?;
        if self.market.is_stale(chains.now()) {
            return Err(Declined::StalePrice.into());
        }
        let size = inquiry
            .size
            .unwrap_or(Unit::Sats(USUAL_SATS.max(market.min_sats).min(market.max_sats)));
        let (sats, atoms) = market.amounts(role, size)?;
        market.check_size(sats)?;
        // What can be refused without reading a chain is refused first.
        self.reserves(&settings, &inquiry, role, sats, 0)?;
        admission.ready().await?;

        let (safety, height) = (admission.safety(sats), chains.height());
        let second = height + safety.bitcoin_timeout;
        let (bitcoin_refund_height, pulsar_refund_height) = match flow {
            Flow::CoinsFirst => (second, height + safety.pulsar_timeout),
            Flow::PayFirst => (inquiry.bitcoin_refund_height, second),
        };
        let grace = safety.grace();
        let mut offer = Offer {
            flow,
            sats,
            atoms,
            hash,
            initiator,
            bitcoin_refund_height,
            pulsar_refund_height,
            grace,
        };
        let vetted = admission.vet(role, &offer).await?;
        self.check_upgrades(&offer, taker)?;
        let lock_fee = admission
            .lock_fee(role, &offer, Selection::Queued)
            .await
            .map_err(MakerError::cannot_lock)?;
        let Pricing { maker_fee_sats: fee_sats, risk_sats, .. } =
            pricing(&settings, role, lock_fee, &vetted);
        (offer.sats, offer.atoms) = market.amounts_with_fee(role, size, fee_sats)?;
        vetted.vet(&offer, &admission.safety(offer.sats))?;

        let extension = Extension {
            fee_sats,
            pay_by: deadline::pay_by(flow, role, height),
            reserves: self.reserves(&settings, &inquiry, role, offer.sats, risk_sats)?,
            min_sats: market.min_sats,
            max_sats: market.max_sats,
        };
        let expires = chains.now().saturating_add(QUOTE_SECONDS);
        Ok((Quote { maker_role: role, offer, expires, nonce, extension: None }, extension))
    }

    /// Whether we would reserve funds at the opening, if the caps allow the swap at all.
    fn reserves(
        &self,
        settings: &Settings,
        inquiry: &Inquiry,
        role: Role,
        sats: u64,
        risk_sats: u64,
    ) -> Result<bool, Declined> {
        let (kind, exposure) = (Kind::of(inquiry.flow, role), self.exposure());
        let admit = |is_unanswered| {
            exposure
                .admit(settings, Candidate { kind, sats, risk_sats, is_unanswered })
                .map(|()| is_unanswered)
        };
        match admit(kind != Kind::PayFirst) {
            // A seller locks first in any case, so it can do without that room.
            Err(Declined::NoRoom) if kind == Kind::Sale && inquiry.takes_releases => admit(false),
            admitted => admitted,
        }
    }

    pub fn check_upgrades(
        &self,
        offer: &Offer,
        taker: Option<&KnownRules>,
    ) -> Result<(), MakerError> {
        let missed = self.services.admission.missed_upgrade(offer, taker)?;
        missed.map_or(Ok(()), |height| Err(Refusal::MissesUpgrade(height).into()))
    }

    pub fn exposure(&self) -> Exposure {
        let records = self.services.executor.records();
        Exposure::of(records.values().map(AsRef::as_ref), self.services.chains.height())
    }
}

/// What a swap costs us in `role`, if it succeeds and if it fails. `lock_fee` is in the unit of our
/// own chain.
pub fn pricing(settings: &Settings, role: Role, lock_fee: u64, fees: &Circumstances) -> Pricing {
    let price = settings.market.price;
    let (bitcoin_spend, pulsar_spend) =
        (fees.bitcoin_spend_fee(), worth(fees.pulsar_spend_fee(), price, true));
    let (lock, claim, refund) = match role {
        Role::Buyer => (lock_fee, pulsar_spend, bitcoin_spend),
        Role::Seller => (worth(lock_fee, price, true), bitcoin_spend, pulsar_spend),
    };
    Pricing {
        maker_fee_sats: lock.saturating_add(claim),
        middle_price: Some(price),
        risk_sats: lock.saturating_add(refund),
    }
}
