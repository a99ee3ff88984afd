//! Checking one maker's quote, and working out what we would end with.

use pulsar_consensus::Ratio;
use pulsar_proto::v1 as wire;

use super::error::TakerError;
use super::order::{Order, Payment};
use super::remote::Signed;
use crate::admission::{AdmissionError, Selection};
use crate::config::MakerAddress;
use crate::keys::Nonce;
use crate::machine::fees::{PULSAR_LOCK_BYTES, max_first_fee, pulsar_lock_rate};
use crate::machine::vetting::{Refusal, Request};
use crate::market::{before_fee, price_of, worth};
use crate::quote::Quote;
use crate::services::Services;
use crate::terms::Role;
use crate::upgrades::KnownRules;

/// A maker's fee counts as price where it passes this many times our own estimate, or a quarter of
/// the swap. Otherwise a maker could evade the user's limit by calling its price a fee.
const FEE_TOLERANCE: u64 = 4;
/// The fewest Bitcoin blocks that a maker must leave us for a first lock.
const MIN_BLOCKS_TO_PAY: u32 = 3;

/// A maker's answer to a request, with its signature checked.
pub struct Answer {
    pub maker: MakerAddress,
    pub request: Request,
    pub signed: Signed,
    pub quote: Quote,
    /// Derives our secret, if we lock first.
    pub nonce: Option<Nonce>,
    /// Whether a rescue by the words alone would miss our lock.
    pub needs_export: bool,
    pub rules: Option<KnownRules>,
}

/// A quote that we could take.
pub struct Preview {
    pub answer: Answer,
    pub shown: wire::SwapPreview,
    /// What we pay or get for a coin, with all fees.
    pub net_price: Ratio,
}

impl Answer {
    /// Fails if too few blocks are left for our lock at Bitcoin height `height`.
    pub fn check_deadline(&self, height: u32) -> Result<(), TakerError> {
        let pay_by =
            self.quote.extension.filter(|_| self.nonce.is_some()).map(|extension| extension.pay_by);
        match pay_by {
            Some(pay_by) if pay_by.saturating_sub(height) < MIN_BLOCKS_TO_PAY => {
                Err(TakerError::NoTimeToPay)
            }
            _ => Ok(()),
        }
    }

    /// Holds the quote against the order, and against our own time-outs and limits.
    pub async fn preview(self, services: &Services, order: &Order) -> Result<Preview, TakerError> {
        let Services { chains, admission, .. } = services;
        let (Quote { maker_role, offer, extension, .. }, role) = (self.quote, order.role);
        if !self.request.is_met_by(maker_role, &offer) || self.quote.fee_sats() > offer.sats {
            return Err(TakerError::OtherSwap);
        }
        let vetted = admission.vet(role, &offer).await?;
        let (btc_fee, coin_fee) = (vetted.bitcoin_spend_fee(), vetted.pulsar_spend_fee());
        let usual_lock = pulsar_lock_rate(vetted.pulsar_rate).saturating_mul(PULSAR_LOCK_BYTES);
        let price_before =
            |fee| price_of(role, before_fee(maker_role, offer.sats, fee), offer.atoms);
        let fair_fee = btc_fee.saturating_add(worth(usual_lock, price_before(0), true));
        let tolerated = fair_fee.saturating_mul(FEE_TOLERANCE).min(max_first_fee(offer.sats));
        let price = price_before(self.quote.fee_sats().min(tolerated));
        if let Some(limit) = self.request.limit_broken_by(price) {
            return Err(TakerError::BeyondLimit(price, limit));
        }
        self.check_deadline(vetted.height)?;
        if let Some(height) = admission.missed_upgrade(&offer, self.rules.as_ref())? {
            return Err(AdmissionError::from(Refusal::MakerMissesUpgrade(height)).into());
        }

        let external = order.payment == Payment::External;
        // A wallet that cannot pay yet may still ask the price. It is shown a lock with one input,
        // which on Bitcoin is as large as a claim.
        let lock_fee = match external {
            true => Some(0),
            false => admission.lock_fee(role, &offer, Selection::Spendable).await.ok(),
        };
        let (bitcoin_fee_sats, pulsar_fee_atoms, refund_fee) = match role {
            Role::Buyer => (lock_fee.unwrap_or(btc_fee), coin_fee, btc_fee),
            Role::Seller => (btc_fee, lock_fee.unwrap_or(usual_lock), coin_fee),
        };
        let (net_sats, net_atoms) = match role {
            Role::Buyer => (
                offer.sats.saturating_add(bitcoin_fee_sats),
                offer.atoms.saturating_sub(pulsar_fee_atoms),
            ),
            Role::Seller => (
                offer.sats.saturating_sub(bitcoin_fee_sats),
                offer.atoms.saturating_add(pulsar_fee_atoms),
            ),
        };
        let (net_price, refund_height) =
            (price_of(role, net_sats, net_atoms), offer.refund_height(role.pays_on()));
        let export = self.needs_export.then(|| {
            "so many swaps were quoted since the last Bitcoin block that your words alone would not find this one; run `pulsar swap export` for it before you pay".into()
        });
        let shown = wire::SwapPreview {
            id: offer.id().to_string(),
            role: wire::SwapRole::from(role).into(),
            sats: offer.sats,
            atoms: offer.atoms,
            price: price.to_string(),
            bitcoin_fee_sats,
            pulsar_fee_atoms,
            refund_fee,
            refund_height,
            refund_in_blocks: refund_height.saturating_sub(vetted.height),
            grace: offer.grace,
            expires_in_seconds: self.quote.expires.saturating_sub(chains.now()),
            payout_address: order.payout.clone(),
            maker: self.maker.to_string(),
            flow: wire::SwapFlow::from(offer.flow).into(),
            external,
            maker_fee_sats: self.quote.fee_sats(),
            pay_by: extension.map(|extension| extension.pay_by),
            pay_in_blocks: extension
                .map(|extension| extension.pay_by.saturating_sub(vetted.height)),
            reserved: extension.is_none_or(|extension| extension.reserves),
            min_sats: extension.map(|extension| extension.min_sats),
            max_sats: extension.map(|extension| extension.max_sats),
            net_sats,
            net_atoms,
            net_price: net_price.to_string(),
            refund_address: order.refund_to.clone(),
            warnings: admission.warning().into_iter().chain(export).collect(),
        };
        Ok(Preview { answer: self, shown, net_price })
    }
}
