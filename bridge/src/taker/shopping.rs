//! Asking all makers at once, and ranking what they offer.

use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::XOnlyPublicKey;
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::error::TakerError;
use super::order::{Order, Payment};
use super::preview::{Answer, Preview};
use super::remote::{MAKER_TIMEOUT, RemoteMaker};
use crate::config::MakerAddress;
use crate::keys::Nonce;
use crate::machine::vetting::Request;
use crate::services::Services;
use crate::terms::{Flow, PAY_FIRST_TIMEOUT, Role, SwapId};

/// How long the other makers have, from the start, once one has answered with a quote.
const SHORT_WAIT: Duration = Duration::from_secs(5);
/// How long a list of offers waits for the first one.
const LISTING_WAIT: Duration = Duration::from_secs(15);

/// What the quotes are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Trading,
    /// None of them will be taken.
    Listing,
}

pub struct Shopper {
    services: Services,
    /// By Bitcoin time-out and maker, the index of the next pay-first swap.
    next_index: Mutex<BTreeMap<(u32, XOnlyPublicKey), u32>>,
}

impl Shopper {
    pub fn new(services: Services) -> Self {
        Self { services, next_index: Mutex::default() }
    }

    /// What each maker offers, or why it offers nothing. The best for us come first.
    pub async fn ask_all<'a>(
        &self,
        makers: &'a [MakerAddress],
        order: &Order,
        purpose: Purpose,
    ) -> Vec<(&'a MakerAddress, Result<Preview, TakerError>)> {
        let silent = |maker: &MakerAddress| Err(TakerError::Unreachable(maker.authority.clone()));
        let mut answers = Vec::from_iter(makers.iter().map(silent));
        let mut waiting = FuturesUnordered::new();
        for (index, maker) in makers.iter().enumerate() {
            waiting.push(async move { (index, self.ask(maker, order, purpose).await) });
        }
        let started = Instant::now();
        let mut wait = if purpose == Purpose::Listing { LISTING_WAIT } else { MAKER_TIMEOUT };
        while let Ok(Some((index, answer))) = timeout_at(started + wait, waiting.next()).await {
            wait = if answer.is_ok() { SHORT_WAIT } else { wait };
            answers[index] = answer;
        }
        drop(waiting);

        let mut offers = Vec::new();
        for (maker, answer) in makers.iter().zip(answers) {
            offers.push((maker, async { answer?.preview(&self.services, order).await }.await));
        }
        offers.sort_by_key(|(_, offer)| match (offer, order.role) {
            (Ok(offer), Role::Buyer) => (false, offer.net_price.0),
            (Ok(offer), Role::Seller) => (false, u64::MAX - offer.net_price.0),
            (Err(_), _) => (true, 0),
        });
        offers
    }

    async fn ask(
        &self,
        maker: &MakerAddress,
        order: &Order,
        purpose: Purpose,
    ) -> Result<Answer, TakerError> {
        let mut remote = RemoteMaker::connect(&self.services, maker).await?;
        let mut flow = order.flow();
        let may_pay_first = order.role == Role::Buyer && order.payment == Payment::Any;
        loop {
            let (request, nonce, index) = self.request(maker, order, flow, purpose);
            match remote.quote(&request).await {
                Err(error) if error.is_no_room() && may_pay_first && flow == Flow::CoinsFirst => {
                    flow = Flow::PayFirst
                }
                answer => {
                    let (signed, quote, rules) = answer?;
                    let needs_export = index >= Nonce::SEARCHED;
                    return Ok(Answer {
                        maker: maker.clone(),
                        request,
                        signed,
                        quote,
                        nonce,
                        needs_export,
                        rules,
                    });
                }
            }
        }
    }

    /// Also returns the nonce of our secret if we lock first, and the index that it derives from.
    fn request(
        &self,
        maker: &MakerAddress,
        order: &Order,
        flow: Flow,
        purpose: Purpose,
    ) -> (Request, Option<Nonce>, u32) {
        let timeout = self.services.chains.height().saturating_add(PAY_FIRST_TIMEOUT);
        let bitcoin_refund_height = (flow == Flow::PayFirst).then_some(timeout);
        let (nonce, index) = match (flow, purpose) {
            (Flow::PayFirst, Purpose::Trading) => self.next_nonce(maker.key, timeout),
            _ => (Nonce(rand::random()), 0),
        };
        let nonce = (order.role == flow.initiator()).then_some(nonce);
        let commitment = nonce.map(|nonce| self.services.keys.commitment(flow, &nonce));
        let Order { role, size, limit, .. } = *order;
        (Request { role, flow, size, commitment, bitcoin_refund_height, limit }, nonce, index)
    }

    fn next_nonce(&self, maker: XOnlyPublicKey, timeout: u32) -> (Nonce, u32) {
        let Services { keys, executor, .. } = &self.services;
        let mut next_index = self.next_index.lock();
        // A reorg can bring a height back, but not one that is this old.
        next_index.retain(|&(other, _), _| other.saturating_add(PAY_FIRST_TIMEOUT) > timeout);
        let next = next_index.entry((timeout, maker)).or_default();
        loop {
            let (nonce, index) =
                (Nonce::pay_first(self.services.genesis_id(), &maker, timeout, *next), *next);
            *next = next.wrapping_add(1);
            if executor.record(SwapId::from(keys.secret(&nonce).hash())).is_err() {
                return (nonce, index);
            }
        }
    }
}
