//! A taker that is no bridge. It opens swaps, may lock, and never claims.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};

use pulsar_consensus::{Htlc, Lock, Output, SecretHash, SecretKey, TxId};
use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{
    GetOfferRequest, GetQuoteRequest, OpenSwapRequest, SellerCommitment, SignedOffer, SignedQuote,
    SwapAmount, SwapFlow, TakeOfferRequest,
};
use pulsar_wallet::{Payment, SeedFile, Wallet};
use tonic::Status;
use tonic::transport::Channel;

use super::*;
use crate::swaps::show;

/// Named by what the taker does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Buy,
    Sale,
    PayFirst,
}

/// A swap that the maker has accepted.
pub struct Opened {
    pub id: String,
    /// One of the first release has only its quote.
    pub offer: SignedOffer,
    /// That of the side which locks second.
    key: String,
}

impl Opened {
    fn new(offer: SignedOffer, key: String) -> Self {
        let hash = &offer.quote.as_ref().unwrap().seller.as_ref().unwrap().hash;
        Self { id: hash[..16].into(), offer, key }
    }

    pub fn quote(&self) -> &SignedQuote {
        self.offer.quote.as_ref().unwrap()
    }

    /// The coins that a sale locks.
    fn output(&self) -> Output {
        let (quote, seller) = (self.quote(), self.quote().seller.as_ref().unwrap());
        let htlc = Htlc {
            hash: seller.hash.parse().unwrap(),
            claim_key: self.key.parse().unwrap(),
            refund_key: seller.key.parse().unwrap(),
            refund_height: quote.pulsar_refund_height,
            grace: quote.grace,
        };
        Output { value: Amount(quote.atoms), lock: Lock::Htlc(htlc) }
    }
}

pub struct Stranger<'a> {
    net: &'a Network,
    maker: String,
    network: pulsar_consensus::Network,
    secrets: AtomicU64,
}

impl<'a> Stranger<'a> {
    pub fn new(net: &'a Network) -> Self {
        let status = net.node(MAKER).json("maker status");
        let file = fs::read_to_string(net.node(MAKER).dir().join("network.toml")).unwrap();
        Self {
            net,
            maker: format!("http://{}", text(&status["address"]).split_once('@').unwrap().1),
            network: pulsar_consensus::Network::new(toml::from_str(&file).unwrap()).unwrap(),
            secrets: AtomicU64::new(0),
        }
    }

    pub fn open(&self, kind: Kind, sats: u64) -> Result<Opened, Status> {
        let (commitment, key) = self.contribution(kind);
        let (flow, refund_height) = match kind {
            Kind::PayFirst => (SwapFlow::PayFirst, height(self.net) + 432),
            Kind::Buy | Kind::Sale => (SwapFlow::CoinsFirst, 0),
        };
        let request = GetOfferRequest {
            genesis_id: self.network.genesis_id().to_string(),
            amount: Some(SwapAmount { unit: Some(Unit::Sats(sats)) }),
            flow: flow.into(),
            commitment,
            bitcoin_refund_height: refund_height as u32,
        };
        block_on(async {
            let mut maker = self.connect().await;
            let offer = maker.get_offer(request).await?.into_inner();
            let request = TakeOfferRequest { offer: Some(offer.clone()), key, payment: "".into() };
            Ok(Opened::new(offer, maker.take_offer(request).await?.into_inner().key))
        })
    }

    /// By the two calls that the first release knows.
    pub fn open_as_released(&self, kind: Kind, sats: u64) -> Result<Opened, Status> {
        let (seller, buyer_key) = self.contribution(kind);
        let request = GetQuoteRequest {
            genesis_id: self.network.genesis_id().to_string(),
            amount: Some(SwapAmount { unit: Some(Unit::Sats(sats)) }),
            seller,
        };
        block_on(async {
            let mut maker = self.connect().await;
            let quote = Some(maker.get_quote(request).await?.into_inner());
            let answer = maker.open_swap(OpenSwapRequest { quote: quote.clone(), buyer_key }).await;
            let offer = SignedOffer { quote, ..SignedOffer::default() };
            Ok(Opened::new(offer, answer?.into_inner().buyer_key))
        })
    }

    /// Asks again for a swap that reserves nothing, and names `payment` as the output that has paid it.
    pub fn reopen(&self, swap: &Opened, payment: &str) -> Result<(), Status> {
        let offer = Some(swap.offer.clone());
        let request = TakeOfferRequest { offer, key: "".into(), payment: payment.into() };
        block_on(async { self.connect().await.take_offer(request).await.map(drop) })
    }

    /// Pays for a buy. The next Bitcoin block confirms that.
    pub fn pay(&self, buy: &Opened) {
        let address = &show(&self.net.node(MAKER), &buy.id)["bitcoin"]["address"];
        pay(self.net, address, buy.quote().sats);
    }

    /// Locks the coins of these sales from the taker's wallet, and gives the locks their depth.
    pub fn lock<'s>(&self, sales: impl IntoIterator<Item = &'s Opened>) -> TxId {
        let payment = Payment::new(sales.into_iter().map(Opened::output).collect());
        let party = self.net.node(TAKER);
        let (dir, node) = (party.dir().join("wallet"), party.dir().join("node"));
        let signer = SeedFile::open(&dir).unwrap().unlock(None).unwrap().signer().unwrap();
        let txid = tokio::runtime::Runtime::new().unwrap().block_on(async {
            let wallet = Wallet::open(&dir, self.network.clone(), &Target::Local(node)).unwrap();
            let signed = wallet.prepare(&signer, &payment).await.unwrap();
            wallet.submit(&signed.finish().unwrap()).await.unwrap();
            signed.id()
        });
        confirm(self.net, &party);
        txid
    }

    /// A fresh hash and key if the taker locks first, and else only the key.
    fn contribution(&self, kind: Kind) -> (Option<SellerCommitment>, String) {
        let mut secret = [1; 32];
        secret[..8].copy_from_slice(&self.secrets.fetch_add(1, Ordering::Relaxed).to_be_bytes());
        let key = SecretKey::from_seed(&secret).public_key().to_string();
        if kind == Kind::Buy {
            return (None, key);
        }
        (Some(SellerCommitment { hash: SecretHash::of(&secret).to_string(), key }), String::new())
    }

    async fn connect(&self) -> MakerClient<Channel> {
        MakerClient::connect(self.maker.clone()).await.unwrap()
    }
}

/// Waits until the maker has sent its lock on `chain`, which is a key of `swap show`.
#[track_caller]
pub fn await_lock(net: &Network, swap: &Opened, chain: &str) {
    wait_until("the maker's lock", || {
        let shown = show(&net.node(MAKER), &swap.id);
        assert!(shown["called_off"].is_null(), "{shown:#}");
        let txid = shown[chain]["lock_txid"].as_str();
        txid.is_some_and(|txid| chain == "pulsar" || mempool(net).iter().any(|it| it == txid))
    });
}
