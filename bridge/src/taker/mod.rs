//! Getting the best quote, and taking it. No lock is held while a maker answers.

mod courier;
mod error;
mod order;
mod preview;
mod remote;
mod shopping;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::XOnlyPublicKey;
use parking_lot::Mutex;
use prost::Message;
use pulsar_proto::v1 as wire;
use tokio::time::timeout;

pub use self::courier::Courier;
pub use self::error::TakerError;
pub use self::order::{Order, Payment};
use self::preview::{Answer, Preview};
use self::remote::{MAKER_TIMEOUT, RemoteMaker, Signed};
use self::shopping::{Purpose, Shopper};
use crate::admission::Selection;
use crate::config::MakerAddress;
use crate::executor::SwapError;
use crate::keys::pay_first_seller;
use crate::machine::{Pricing, Record, State, Swap};
use crate::quote::QuoteError;
use crate::services::Services;
use crate::terms::{Flow, SwapId, Terms};

const MAX_QUOTES: usize = 256;
/// Long enough for a person to read a quote.
const MIN_QUOTE_SECONDS: u64 = 60;
/// For so long a maker that did not stand by its quote comes after all others.
const DEMOTION: Duration = Duration::from_secs(600);

pub struct Taker {
    services: Services,
    shopper: Shopper,
    makers: Vec<MakerAddress>,
    /// Those that the user has seen and may still take, oldest first.
    quotes: Mutex<VecDeque<(Order, Answer)>>,
    /// When each of `makers` last failed to open a swap that it had quoted.
    demoted: Mutex<HashMap<XOnlyPublicKey, Instant>>,
}

impl Taker {
    pub fn new(services: Services, makers: Vec<MakerAddress>) -> Self {
        let shopper = Shopper::new(services.clone());
        Self { services, shopper, makers, quotes: Mutex::default(), demoted: Mutex::default() }
    }

    pub fn makers(&self) -> &[MakerAddress] {
        &self.makers
    }

    /// Gets the best quote for an order, and keeps it to be taken.
    pub async fn quote(&self, order: Order) -> Result<wire::SwapPreview, TakerError> {
        let (order, makers) = self.prepare(order).await?;
        let mut offers = self.shopper.ask_all(&makers, &order, Purpose::Trading).await;
        let mut quotes = self.quotes.lock();
        quotes.retain(|(_, held)| self.services.chains.now() < held.quote.expires);
        for (_, offer) in &mut offers {
            // An id must mean the one quote that the user saw under it.
            let is_held = |id| quotes.iter().any(|(_, held)| held.quote.offer.id() == id);
            if offer.as_ref().is_ok_and(|offer| is_held(offer.answer.quote.offer.id())) {
                *offer = Err(SwapError::Exists.into());
            }
        }
        offers.sort_by_key(|(_, offer)| {
            offer.as_ref().map_or((true, true), |offer| (false, self.is_unreliable(offer)))
        });
        let failure = |(maker, offer): &(&MakerAddress, Result<_, TakerError>)| {
            Some(format!("{}: {}", maker.authority, offer.as_ref().err()?))
        };
        let failures = Vec::from_iter(offers.iter().filter_map(failure));
        let Preview { answer, shown, .. } = match offers.into_iter().next() {
            Some((_, best)) if best.is_ok() || makers.len() == 1 => best?,
            _ => return Err(TakerError::NoOffer(failures)),
        };
        if quotes.len() >= MAX_QUOTES {
            quotes.pop_front();
        }
        quotes.push_back((order, answer));
        Ok(shown)
    }

    /// What each maker offers for an order, the best first.
    pub async fn offers(&self, order: Order) -> Result<Vec<wire::MakerOffer>, TakerError> {
        let (order, makers) = self.prepare(order).await?;
        let row = |(maker, offer): (&MakerAddress, Result<Preview, TakerError>)| wire::MakerOffer {
            maker: maker.to_string(),
            problem: offer.as_ref().err().map(ToString::to_string),
            terms: offer.ok().map(|offer| wire::SwapPreview { id: String::new(), ..offer.shown }),
        };
        Ok(self
            .shopper
            .ask_all(&makers, &order, Purpose::Listing)
            .await
            .into_iter()
            .map(row)
            .collect())
    }

    /// Takes a quote. It returns once the swap is saved and has had its first round.
    pub async fn start(&self, id: SwapId) -> Result<(), TakerError> {
        let Services { chains, admission, executor, .. } = &self.services;
        let (order, answer) = {
            let mut quotes = self.quotes.lock();
            let held = quotes.iter().position(|(_, held)| held.quote.offer.id() == id);
            let held = held.and_then(|index| quotes.remove(index));
            held.filter(|(_, held)| chains.now() < held.quote.expires).ok_or(TakerError::Expired)?
        };
        let (role, offer, external) =
            (order.role, answer.quote.offer, order.payment == Payment::External);
        answer.check_deadline(admission.vet(role, &offer).await?.height)?;
        let coins = match external {
            true => None,
            false => Some(
                admission
                    .reserve(role, &offer, Selection::Spendable)
                    .await
                    .map_err(TakerError::cannot_lock)?,
            ),
        };
        let first_height = admission.first_height();
        let terms = self
            .open(&answer)
            .await
            .map_err(|error| self.note_failure(&order, &answer.maker, error))?;

        let pay_by = answer.quote.extension.map(|extension| extension.pay_by);
        let swap = Swap {
            may_fund: !external,
            pay_by,
            ..Swap::new(terms, role, admission.safety(offer.sats))
        };
        executor.insert(Record {
            payout: order.payout,
            refund_to: order.refund_to,
            external,
            maker_address: Some(answer.maker),
            signed_offer: match answer.signed {
                Signed::Offer(signed) => Some(hex::encode(signed.encode_to_vec())),
                Signed::Quote(_) => None,
            },
            pricing: Pricing { maker_fee_sats: answer.quote.fee_sats(), ..Pricing::default() },
            ..Record::new(swap, answer.nonce, first_height, chains.now())
        })?;
        drop(coins);
        Ok(executor.advance(id).await?)
    }

    /// Checks an order and the chains, and returns the makers to ask.
    async fn prepare(&self, order: Order) -> Result<(Order, Vec<MakerAddress>), TakerError> {
        let Services { chains, keys, admission, .. } = &self.services;
        let mut makers =
            order.maker.clone().map_or_else(|| self.makers.clone(), |maker| vec![maker]);
        if makers.is_empty() {
            return Err(TakerError::NoMaker);
        }
        makers.retain(|maker| maker.key != keys.maker_key());
        if makers.is_empty() {
            return Err(TakerError::OwnMaker);
        }
        let order = order.checked(chains)?;
        chains.catch_up().await;
        admission.ready().await?;
        Ok((order, makers))
    }

    /// Has the maker save the swap, and returns the terms that it has signed.
    async fn open(
        &self,
        Answer { maker, signed, quote, .. }: &Answer,
    ) -> Result<Terms, TakerError> {
        let (role, offer) = (quote.maker_role.opposite(), quote.offer);
        let own_key =
            (role != offer.flow.initiator()).then(|| self.services.keys.public(role, &offer));
        let key = own_key.map(|key| key.to_string()).unwrap_or_default();
        // The time-out of the connection does not cover an answer that starts and never ends.
        let open = async {
            RemoteMaker::connect(&self.services, maker).await?.open(signed.clone(), key).await
        };
        let answer = timeout(MAKER_TIMEOUT, open)
            .await
            .map_err(|_| TakerError::Unreachable(maker.authority.clone()))??;
        let participant =
            quote.verify_acceptance(&answer, self.services.genesis_id(), &maker.key)?;
        let derived = (offer.flow == Flow::PayFirst).then(|| pay_first_seller(&maker.key, &offer));
        if own_key.or(derived).is_some_and(|expected| expected != participant) {
            return Err(QuoteError::Malformed("key").into());
        }
        Ok(Terms { offer, participant })
    }

    /// A maker could otherwise shut out all others, with quotes that it never stands by.
    fn note_failure(&self, order: &Order, maker: &MakerAddress, error: TakerError) -> TakerError {
        let has_choice = order.maker.is_none() && self.makers.len() > 1;
        if has_choice {
            self.demoted.lock().insert(maker.key, Instant::now());
        }
        match order.payment != Payment::Second && (has_choice || error.is_no_room()) {
            true => TakerError::Retry(error.into()),
            false => error,
        }
    }

    /// Whether the maker has just failed to open a swap, holds on to BTC that we have paid first, or
    /// leaves too little time to take its quote.
    fn is_unreliable(&self, Preview { answer, shown, .. }: &Preview) -> bool {
        let withholds = |record: &Arc<Record>| {
            let is_stuck = record.swap.terms.offer.flow == Flow::PayFirst
                && record.swap.state == State::AwaitingRefund;
            is_stuck
                && record.awaits_notice()
                && record.maker_address.as_ref() == Some(&answer.maker)
        };
        self.demoted.lock().get(&answer.maker.key).is_some_and(|since| since.elapsed() < DEMOTION)
            || shown.expires_in_seconds < MIN_QUOTE_SECONDS
            || self.services.executor.records().values().any(withholds)
    }
}
