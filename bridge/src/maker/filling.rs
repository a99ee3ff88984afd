//! Deciding on a taker's lock for which nothing was reserved, or which has come late.

use std::sync::Arc;

use super::quoting::{Desk, pricing};
use crate::admission::{Reservation, Selection};
use crate::executor::SwapError;
use crate::machine::exposure::{Candidate, Kind};
use crate::machine::vetting::Circumstances;
use crate::machine::{Approval, Reason, Record};
use crate::market::Settings;
use crate::services::Services;

/// The most swaps that are kept although nothing has come of them. Each costs a file, and a look at
/// both chains with every block.
const MAX_UNPAID: usize = 256;

enum Decision {
    /// With what a failure would cost us.
    Fill {
        risk_sats: u64,
    },
    Decline(Reason),
    /// We cannot tell yet. The swap is called off by itself if that lasts.
    Wait,
}

pub struct Filler<'a>(pub &'a Desk);

impl Filler<'_> {
    pub async fn pass(&self) {
        let records = self.0.services.executor.records();
        let is_due = |record: &&Arc<Record>| {
            matches!(record.swap.approval, Approval::Due { .. }) && record.swap.owes_answer()
        };
        let mut due = Vec::from_iter(records.values().filter(is_due));
        // A claim selects no coins, and so need not wait for those that do.
        due.sort_by_key(|record| (!record.swap.is_initiator(), record.created));
        let mut fees = None;
        for record in due {
            // A wallet that is behind would seem to lack the funds, so nothing is decided then.
            if !record.swap.is_initiator() && fees.is_none() {
                let Ok(now) = self.0.services.admission.circumstances().await else { break };
                fees = Some(now);
            }
            self.log(record, self.settle(record, fees.as_ref()).await);
        }

        let mut unpaid =
            Vec::from_iter(records.values().filter(|record| record.may_be_forgotten()));
        unpaid.sort_by_key(|record| (!record.swap.abandoned, record.first_height, record.created));
        for record in unpaid.iter().take(unpaid.len().saturating_sub(MAX_UNPAID)) {
            self.log(record, self.0.services.executor.forget(record.id()));
        }
    }

    /// The next pass tries again, and a disk that fails is reported elsewhere.
    fn log(&self, record: &Record, outcome: Result<(), SwapError>) {
        if let Err(error) = outcome {
            tracing::debug!(swap = %record.id(), "{error}");
        }
    }

    /// `fees` are given if we are to lock.
    async fn settle(&self, record: &Record, fees: Option<&Circumstances>) -> Result<(), SwapError> {
        let Some(settings) = self.0.market.get() else { return Ok(()) };
        let _reserving = match record.swap.is_initiator() {
            true => None,
            false => Some(self.0.reserving.lock().await),
        };
        let (decision, _coins) = self.decide(record, &settings, fees).await?;
        self.0.services.executor.change(record.id(), |current| {
            match decision {
                // A reorg may have changed the question meanwhile.
                _ if current.swap.approval != record.swap.approval => {}
                Decision::Fill { risk_sats } => {
                    (current.swap.approval, current.pricing.risk_sats) =
                        (Approval::Given, risk_sats);
                }
                Decision::Decline(reason) => current.swap.cancel(reason)?,
                Decision::Wait => {}
            }
            Ok(())
        })
    }

    /// Also returns the coins that it has set aside, which must be held until the swap is saved.
    async fn decide(
        &self,
        record: &Record,
        settings: &Settings,
        fees: Option<&Circumstances>,
    ) -> Result<(Decision, Option<Reservation>), SwapError> {
        let Services { chains, admission, .. } = &self.0.services;
        let (role, offer) = (record.swap.role, record.swap.terms.offer);
        if record.swap.approval == (Approval::Due { is_late: true }) {
            if self.0.market.is_stale(chains.now()) {
                return Ok((Decision::Wait, None));
            } else if !settings.market.allows(role, &offer, record.pricing.maker_fee_sats) {
                return Ok((Decision::Decline(Reason::Price), None));
            }
        }
        let Some(fees) = fees else {
            return Ok((Decision::Fill { risk_sats: record.pricing.risk_sats }, None));
        };
        let (coins, lock_fee) = match admission.reserve(role, &offer, Selection::Queued).await {
            Err(error) if error.is_shortage() => {
                return Ok((Decision::Decline(Reason::CannotFill), None));
            }
            reserved => reserved?,
        };
        let risk_sats = pricing(settings, role, lock_fee, fees).risk_sats;
        let candidate = Candidate {
            kind: Kind::of(offer.flow, role),
            sats: offer.sats,
            risk_sats,
            is_unanswered: false,
        };
        Ok(match self.0.exposure().admit(settings, candidate) {
            Ok(()) => (Decision::Fill { risk_sats }, Some(coins)),
            Err(_) => (Decision::Decline(Reason::CannotFill), None),
        })
    }
}
