//! Asking a maker for a quote, and taking it. No lock is held while a maker answers.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use pulsar_consensus::{Amount, Ratio};
use pulsar_mainchain::WalletError as BtcError;
use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{self as wire};
use pulsar_wallet::WalletError;
use tonic::transport::{Channel, Endpoint};

use crate::admission::AdmissionError;
use crate::chains::Error;
use crate::config::MakerAddress;
use crate::executor::SwapError;
use crate::keys::Nonce;
use crate::machine::fees::{PULSAR_LOCK_BYTES, pulsar_lock_rate};
use crate::machine::vetting::{Refusal, Request};
use crate::machine::{Record, Swap};
use crate::market::price_of;
use crate::quote::{self, Quote, QuoteError};
use crate::services::Services;
use crate::terms::{Role, SwapId, Terms};
use crate::upgrades::KnownRules;

const MAKER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_QUOTES: usize = 256;

/// Why no quote was got, or no swap was started. Nothing is locked.
#[derive(Debug, thiserror::Error)]
pub enum TakerError {
    #[error(
        "no maker is set; pass --maker KEY@HOST:PORT, or set `maker` in the [bridge] section of \
         pulsar.toml"
    )]
    NoMaker,
    #[error("that maker is this bridge; name another")]
    OwnMaker,
    #[error("{0}")]
    Payout(String),
    #[error("cannot reach the maker at {0}; try again later")]
    Unreachable(String),
    #[error("the maker declined: {0}")]
    Declined(String),
    #[error(transparent)]
    Quote(#[from] QuoteError),
    #[error("the maker quoted another swap; try another maker")]
    OtherSwap,
    #[error("the maker's price of {0} sats a coin is beyond your limit of {1}; nothing was locked")]
    BeyondLimit(Ratio, Ratio),
    #[error("the quote has expired; ask for another")]
    Expired,
    #[error(
        "this swap takes {needed} {unit} with its fee, and {free} are free to spend now; add \
         funds, swap less, or wait for pending funds and other swaps"
    )]
    LacksFunds { needed: Amount, free: Amount, unit: &'static str },
    #[error("this swap's lock cannot be paid: {0}")]
    CannotLock(Error),
    #[error(transparent)]
    Admission(#[from] AdmissionError),
    #[error(transparent)]
    Swap(#[from] SwapError),
}

impl TakerError {
    fn cannot_lock(cause: Error) -> Self {
        match cause {
            Error::BtcWallet(BtcError::InsufficientFunds { needed, available }) => {
                let (needed, free) = (Amount(needed.to_sat()), Amount(available.to_sat()));
                Self::LacksFunds { needed, free, unit: "BTC" }
            }
            Error::Wallet(WalletError::InsufficientFunds { needed, available }) => {
                Self::LacksFunds { needed, free: available, unit: "coins" }
            }
            cause => Self::CannotLock(cause),
        }
    }

    /// A stranger's words reach the user's terminal, so they are cut short and kept to plain text.
    fn declined(answer: tonic::Status) -> Self {
        let plain = answer.message().chars().filter(|c| c.is_ascii_graphic() || *c == ' ');
        Self::Declined(plain.take(200).collect())
    }
}

/// What the user wants to trade.
pub struct Order {
    pub role: Role,
    pub size: Unit,
    /// The worst price that will do, in sats a coin.
    pub limit: Option<Ratio>,
    /// In place of the configured maker.
    pub maker: Option<MakerAddress>,
    /// An outside address for the proceeds.
    pub payout: Option<String>,
}

pub struct Taker {
    services: Services,
    default_maker: Option<MakerAddress>,
    /// Those that the user has seen and may still take, oldest first.
    quotes: Mutex<VecDeque<CheckedQuote>>,
}

struct CheckedQuote {
    maker: MakerAddress,
    signed: wire::SignedQuote,
    quote: Quote,
    nonce: Option<Nonce>,
    payout: Option<String>,
}

impl Taker {
    pub fn new(services: Services, default_maker: Option<MakerAddress>) -> Self {
        Self { services, default_maker, quotes: Mutex::default() }
    }

    /// Gets a quote, and checks it against the order and our own time-outs and limits.
    pub async fn quote(&self, order: Order) -> Result<wire::SwapPreview, TakerError> {
        let (Services { chains, keys, admission, .. }, role) = (&self.services, order.role);
        let maker = order.maker.or(self.default_maker.clone()).ok_or(TakerError::NoMaker)?;
        if maker.key == keys.maker_key() {
            return Err(TakerError::OwnMaker);
        }
        let payout = order.payout.map(|text| self.payout(role, &text)).transpose()?;
        chains.catch_up().await;
        admission.ready().await?;

        let nonce = (role == Role::Seller).then(|| Nonce(rand::random()));
        let commitment = nonce.map(|nonce| keys.commitment(&nonce));
        let question = wire::GetQuoteRequest {
            genesis_id: self.services.genesis_id().to_string(),
            amount: Some(wire::SwapAmount { unit: Some(order.size) }),
            seller: commitment.map(quote::write_commitment),
        };
        let answer = connect(&maker).await?.get_quote(self.request(question)?).await;
        let (metadata, signed, _) = answer.map_err(TakerError::declined)?.into_parts();
        let quote = Quote::verify(&signed, self.services.genesis_id(), &maker.key)?;
        let offer = quote.offer;
        let request = Request { role, size: order.size, commitment, limit: order.limit };
        if !request.is_met_by(quote.maker_role, &offer) {
            return Err(TakerError::OtherSwap);
        }
        let price = price_of(role, offer.sats, offer.atoms);
        if let Some(limit) = request.limit_broken_by(price) {
            return Err(TakerError::BeyondLimit(price, limit));
        }

        let preview = self.preview(role, &quote, payout.clone()).await?;
        let known = KnownRules::read(&metadata);
        if let Some(height) = admission.missed_upgrade(&offer, known.as_ref())? {
            return Err(AdmissionError::from(Refusal::MakerMissesUpgrade(height)).into());
        }
        let mut quotes = self.quotes.lock();
        // An id must mean the one quote that the user saw under it.
        if quotes.iter().any(|held| held.quote.offer.id() == offer.id()) {
            return Err(SwapError::Exists.into());
        }
        if quotes.len() >= MAX_QUOTES {
            quotes.pop_front();
        }
        quotes.push_back(CheckedQuote { maker, signed, quote, nonce, payout });
        Ok(preview)
    }

    /// Takes a quote. It returns once the swap is saved and has had its first round.
    pub async fn start(&self, id: SwapId) -> Result<(), TakerError> {
        let Services { chains, keys, admission, executor } = &self.services;
        let CheckedQuote { maker, signed, quote, nonce, payout } = {
            let mut quotes = self.quotes.lock();
            let held = quotes.iter().position(|held| held.quote.offer.id() == id);
            let held = held.and_then(|index| quotes.remove(index));
            held.filter(|held| chains.now() < held.quote.expires).ok_or(TakerError::Expired)?
        };
        let (role, offer) = (quote.maker_role.opposite(), quote.offer);
        admission.vet(role, &offer).await?;
        let coins = admission.reserve(role, &offer).await.map_err(TakerError::cannot_lock)?;
        let first_height = admission.first_height();

        let own_key = (role == Role::Buyer).then(|| keys.public(role, &offer));
        let buyer_key = own_key.map(|key| key.to_string()).unwrap_or_default();
        let question = wire::OpenSwapRequest { quote: Some(signed), buyer_key };
        let answer = connect(&maker).await?.open_swap(self.request(question)?).await;
        let answer = answer.map_err(TakerError::declined)?.into_inner();
        let buyer = quote.verify_acceptance(&answer, self.services.genesis_id(), &maker.key)?;
        if own_key.is_some_and(|ours| ours != buyer) {
            return Err(QuoteError::Malformed("buyer's key").into());
        }

        let swap = Swap::new(Terms { offer, buyer }, role, admission.safety(offer.sats));
        executor
            .insert(Record { payout, ..Record::new(swap, nonce, first_height, chains.now()) })?;
        drop(coins);
        Ok(executor.advance(id).await?)
    }

    /// A question for a maker, with the rules that we know.
    fn request<T>(&self, question: T) -> Result<tonic::Request<T>, TakerError> {
        let mut request = tonic::Request::new(question);
        self.services.admission.known_rules()?.write(request.metadata_mut());
        Ok(request)
    }

    /// Checks an address for the proceeds of `role`, and writes it canonically.
    fn payout(&self, role: Role, text: &str) -> Result<String, TakerError> {
        let (bitcoind, network) =
            (&self.services.chains.bitcoind, &self.services.chains.node.network);
        match role {
            Role::Seller => bitcoind.parse_payout(text).map(|address| address.to_string()),
            Role::Buyer => network
                .parse_address(text)
                .map(|to| network.address(&to))
                .map_err(|e| e.to_string()),
        }
        .map_err(TakerError::Payout)
    }

    /// Vets a quote, and works out what it would cost us.
    async fn preview(
        &self,
        role: Role,
        quote: &Quote,
        payout_address: Option<String>,
    ) -> Result<wire::SwapPreview, TakerError> {
        let (Services { chains, admission, .. }, offer) = (&self.services, quote.offer);
        let vetted = admission.vet(role, &offer).await?;
        let (btc_fee, coin_fee) = (vetted.bitcoin_spend_fee(), vetted.pulsar_spend_fee());
        // A wallet that cannot pay yet may still ask the price. It is shown a lock with one input,
        // which on Bitcoin is as large as a claim.
        let lock_fee = admission.lock_fee(role, &offer).await.ok();
        let usual = pulsar_lock_rate(vetted.pulsar_rate).saturating_mul(PULSAR_LOCK_BYTES);
        let (bitcoin_fee_sats, pulsar_fee_atoms, refund_fee) = match role {
            Role::Buyer => (lock_fee.unwrap_or(btc_fee), coin_fee, btc_fee),
            Role::Seller => (btc_fee, lock_fee.unwrap_or(usual), coin_fee),
        };
        let refund_height = offer.refund_height(role.pays_on());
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
            refund_in_blocks: refund_height.saturating_sub(vetted.height),
            grace: offer.grace,
            expires_in_seconds: quote.expires.saturating_sub(chains.now()),
            payout_address,
        })
    }
}

async fn connect(maker: &MakerAddress) -> Result<MakerClient<Channel>, TakerError> {
    let unreachable = |_| TakerError::Unreachable(maker.authority.clone());
    let endpoint =
        Endpoint::from_shared(format!("http://{}", maker.authority)).map_err(unreachable)?;
    let endpoint = endpoint.connect_timeout(MAKER_TIMEOUT).timeout(MAKER_TIMEOUT);
    Ok(MakerClient::new(endpoint.connect().await.map_err(unreachable)?))
}
