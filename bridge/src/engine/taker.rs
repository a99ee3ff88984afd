//! Asking a maker for a quote, and taking it. The engine is never locked while a maker answers.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use pulsar_consensus::{Amount, Ratio};
use pulsar_mainchain::WalletError as BtcError;
use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{self as wire};
use pulsar_proto::{parse_field, required_field};
use pulsar_wallet::WalletError;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::vetting::repeated_hash;
use super::{Engine, Shared, fresh};
use crate::config::MakerAddress;
use crate::driver::Error;
use crate::keys::Nonce;
use crate::machine::Swap;
use crate::market::price_of;
use crate::quote::{self, Quote, QuoteError};
use crate::store::Record;
use crate::terms::{Offer, Role, Safety, SwapId, Terms};

const MAKER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_QUOTES: usize = 256;

#[derive(Default)]
pub struct Taker {
    /// Those that the user has seen and may still take, oldest first.
    quotes: VecDeque<Checked>,
    /// The swaps whose maker has yet to answer. Each lasts as long as its call to [`start`].
    starting: Vec<Weak<(Role, Offer)>>,
}

impl Taker {
    /// The offers that we are about to take in `role`. They are not saved yet, but need their coins.
    pub(super) fn starting_as(&self, role: Role) -> impl Iterator<Item = Offer> {
        let starting = self.starting.iter().filter_map(Weak::upgrade);
        starting.filter(move |swap| swap.0 == role).map(|swap| swap.1)
    }
}

struct Checked {
    maker: MakerAddress,
    signed: wire::SignedQuote,
    quote: Quote,
    nonce: Option<Nonce>,
    payout: Option<String>,
}

/// Gets a quote, and checks it against the request and our own demands.
pub async fn quote(
    shared: &Shared,
    request: wire::QuoteSwapRequest,
) -> Result<wire::SwapPreview, Status> {
    let role = Role::try_from(request.role())?;
    let size = required_field("amount", request.amount.and_then(|amount| amount.unit))?;
    let limit = request.limit_price.map(|text| parse_field::<Ratio>("limit", &text)).transpose()?;
    let nonce = (role == Role::Seller).then(|| Nonce(rand::random()));

    let mut engine = fresh(shared).await;
    let maker = engine.choose_maker(request.maker)?;
    let payout = request.payout_address.map(|text| engine.payout(role, &text)).transpose()?;
    engine.ready().await?;
    let genesis = engine.network.genesis_id();
    let commitment = nonce.map(|nonce| engine.keys.commitment(&nonce));
    drop(engine);

    let question = wire::GetQuoteRequest {
        genesis_id: genesis.to_string(),
        amount: request.amount,
        seller: commitment.map(quote::write_commitment),
    };
    let answer = connect(&maker).await?.get_quote(question).await;
    let signed = answer.map_err(from_maker)?.into_inner();
    let quote = Quote::verify(&signed, genesis, &maker.key)?;
    let offer = quote.offer;
    let as_asked = quote.maker_role == role.opposite()
        && [Unit::Sats(offer.sats), Unit::Atoms(offer.atoms)].contains(&size)
        && commitment.is_none_or(|ours| ours == (offer.hash, offer.seller));
    if !as_asked {
        return Err(Status::failed_precondition(
            "the maker quoted another swap; try another maker",
        ));
    }
    let price = price_of(role, offer.sats, offer.atoms);
    let beyond = |limit: &Ratio| if role == Role::Buyer { price > *limit } else { price < *limit };
    if let Some(limit) = limit.filter(beyond) {
        return Err(Status::failed_precondition(format!(
            "the maker's price of {price} sats a coin is beyond your limit of {limit}; \
             nothing was locked"
        )));
    }

    let mut engine = shared.lock().await;
    engine.vet(role, &offer).await?;
    let preview = engine.preview(role, &quote, payout.clone()).await?;
    let quotes = &mut engine.taker.quotes;
    // An id must mean the one quote that the user saw under it.
    if quotes.iter().any(|held| held.quote.offer.id() == offer.id()) {
        return Err(repeated_hash());
    }
    if quotes.len() >= MAX_QUOTES {
        quotes.pop_front();
    }
    quotes.push_back(Checked { maker, signed, quote, nonce, payout });
    Ok(preview)
}

/// Takes a quote. It returns once the swap is saved.
pub async fn start(shared: &Shared, id: SwapId) -> Result<(), Status> {
    let expired = || Status::failed_precondition("the quote has expired; ask for another");
    let mut engine = shared.lock().await;
    let held = engine.taker.quotes.iter().position(|held| held.quote.offer.id() == id);
    let Checked { maker, signed, quote, nonce, payout } =
        held.and_then(|index| engine.taker.quotes.remove(index)).ok_or_else(expired)?;
    let (role, offer) = (quote.maker_role.opposite(), quote.offer);
    if engine.now() >= quote.expires {
        return Err(expired());
    }
    let (safety, first_height) = (engine.afford(role, &offer).await?, engine.first_height());
    let genesis = engine.network.genesis_id();
    let own_key = (role == Role::Buyer).then(|| engine.keys.public(role, &offer));
    let starting = Arc::new((role, offer));
    engine.taker.starting.retain(|swap| swap.strong_count() > 0);
    engine.taker.starting.push(Arc::downgrade(&starting));
    drop(engine);

    let buyer_key = own_key.map(|key| key.to_string()).unwrap_or_default();
    let question = wire::OpenSwapRequest { quote: Some(signed), buyer_key };
    let answer = connect(&maker).await?.open_swap(question).await.map_err(from_maker)?;
    let buyer = quote.verify_acceptance(answer.get_ref(), genesis, &maker.key)?;
    if own_key.is_some_and(|ours| ours != buyer) {
        return Err(QuoteError::Malformed("buyer's key").into());
    }

    let mut engine = shared.lock().await;
    drop(starting);
    if engine.store.get(id).is_some() {
        return Err(repeated_hash());
    }
    let swap = Swap::new(Terms { offer, buyer }, role, safety);
    let record = Record::new(swap, nonce, first_height, engine.now());
    Ok(engine.commit(&Record { payout, ..record }).await?)
}

impl Engine {
    fn choose_maker(&self, named: Option<String>) -> Result<MakerAddress, Status> {
        let named = named.map(|text| parse_field("maker", &text)).transpose()?;
        let maker: MakerAddress = named.or_else(|| self.config.maker.clone()).ok_or_else(|| {
            Status::failed_precondition(
                "no maker is set; pass --maker KEY@HOST:PORT, or set `maker` in the [bridge] \
                 section of pulsar.toml",
            )
        })?;
        if maker.key == self.keys.maker_key() {
            return Err(Status::failed_precondition("that maker is this bridge; name another"));
        }
        Ok(maker)
    }

    /// Checks an address for the proceeds of `role`, and writes it canonically.
    fn payout(&self, role: Role, text: &str) -> Result<String, Status> {
        let network = &self.network;
        match role {
            Role::Seller => self.btc.parse_payout(text).map(|address| address.to_string()),
            Role::Buyer => network
                .parse_address(text)
                .map(|to| network.address(&to))
                .map_err(|e| e.to_string()),
        }
        .map_err(Status::invalid_argument)
    }

    async fn afford(&mut self, role: Role, offer: &Offer) -> Result<Safety, Status> {
        let safety = self.vet(role, offer).await?;
        let (needed, free, unit) = match self.lock_fee(role, offer).await {
            Ok(_) => return Ok(safety),
            Err(Error::BtcWallet(BtcError::InsufficientFunds { needed, available })) => {
                (Amount(needed.to_sat()), Amount(available.to_sat()), "BTC")
            }
            Err(Error::Wallet(WalletError::InsufficientFunds { needed, available })) => {
                (needed, available, "coins")
            }
            Err(error) => {
                let cause = Status::from(error);
                let message = format!("this swap's lock cannot be paid: {}", cause.message());
                return Err(Status::new(cause.code(), message));
            }
        };
        Err(Status::failed_precondition(format!(
            "this swap takes {needed} {unit} with its fee, and {free} are free to spend now; add \
             funds, swap less, or wait for pending funds and other swaps"
        )))
    }

    async fn preview(
        &mut self,
        role: Role,
        quote: &Quote,
        payout_address: Option<String>,
    ) -> Result<wire::SwapPreview, Status> {
        let offer = quote.offer;
        let (btc_fee, coin_fee) = self.spend_fees().await?;
        // A wallet that cannot pay yet may still ask the price. It is shown a lock with one input,
        // which on Bitcoin is as large as a claim.
        let lock_fee = self.lock_fee(role, &offer).await.ok();
        let (bitcoin_fee_sats, pulsar_fee_atoms, refund_fee, refund_height) = match role {
            Role::Buyer => {
                (lock_fee.unwrap_or(btc_fee), coin_fee, btc_fee, offer.bitcoin_refund_height)
            }
            Role::Seller => {
                let lock_fee = match lock_fee {
                    Some(fee) => fee,
                    None => self.coins.usual_lock_fee().await?,
                };
                (btc_fee, lock_fee, coin_fee, offer.pulsar_refund_height)
            }
        };
        Ok(wire::SwapPreview {
            id: offer.id().to_string(),
            role: wire::SwapRole::from(role).into(),
            sats: offer.sats,
            atoms: offer.atoms,
            price: price_of(role, offer.sats, offer.atoms).to_string(),
            bitcoin_fee_sats,
            pulsar_fee_atoms,
            refund_fee,
            refund_height,
            refund_in_blocks: refund_height.saturating_sub(self.height()),
            grace: offer.grace,
            expires_in_seconds: quote.expires.saturating_sub(self.now()),
            payout_address,
        })
    }
}

async fn connect(maker: &MakerAddress) -> Result<MakerClient<Channel>, Status> {
    let unreachable = |_| {
        let place = &maker.authority;
        Status::unavailable(format!("cannot reach the maker at {place}; try again later"))
    };
    let endpoint =
        Endpoint::from_shared(format!("http://{}", maker.authority)).map_err(unreachable)?;
    let endpoint = endpoint.connect_timeout(MAKER_TIMEOUT).timeout(MAKER_TIMEOUT);
    Ok(MakerClient::new(endpoint.connect().await.map_err(unreachable)?))
}

/// A stranger's words reach the user's terminal, so they are cut short and kept to plain text.
fn from_maker(status: Status) -> Status {
    let plain = status.message().chars().filter(|c| c.is_ascii_graphic() || *c == ' ');
    Status::failed_precondition(format!(
        "the maker declined: {}",
        String::from_iter(plain.take(200))
    ))
}
