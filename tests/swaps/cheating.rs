//! A maker against a taker that is no bridge, and that keeps to neither the terms nor the rules.

use std::fs;

use pulsar_consensus::{Amount, Htlc, Lock, Output, SecretHash, SecretKey};
use pulsar_proto::Target;
use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{
    GetQuoteRequest, OpenSwapRequest, OpenSwapResponse, SellerCommitment, SignedQuote, SwapAmount,
};
use pulsar_wallet::{Payment, SeedFile, Wallet};
use tokio::runtime::Runtime;
use tonic::Status;

use super::*;

/// Sells ten coins, always under the same secret and key.
pub struct Seller {
    runtime: Runtime,
    maker: String,
    network: pulsar_consensus::Network,
    party: Pulsar,
}

impl Seller {
    pub fn new(net: &Network) -> Self {
        let (party, address) = (net.node(TAKER), net.node(MAKER).json("maker status"));
        let file = fs::read_to_string(party.dir().join("network.toml")).unwrap();
        Self {
            runtime: Runtime::new().unwrap(),
            maker: format!("http://{}", text(&address["address"]).split_once('@').unwrap().1),
            network: pulsar_consensus::Network::new(toml::from_str(&file).unwrap()).unwrap(),
            party,
        }
    }

    pub fn quote(&self) -> Result<SignedQuote, Status> {
        let request = GetQuoteRequest {
            genesis_id: self.network.genesis_id().to_string(),
            amount: Some(SwapAmount { unit: Some(Unit::Atoms(Amount::coins(10).0)) }),
            seller: Some(SellerCommitment {
                hash: SecretHash::of(&[1; 32]).to_string(),
                key: SecretKey::from_seed(&[2; 32]).public_key().to_string(),
            }),
        };
        self.runtime.block_on(async {
            let mut maker = MakerClient::connect(self.maker.clone()).await.unwrap();
            Ok(maker.get_quote(request).await?.into_inner())
        })
    }

    pub fn open(&self, quote: &SignedQuote) -> Result<OpenSwapResponse, Status> {
        let request = OpenSwapRequest { quote: Some(quote.clone()), buyer_key: String::new() };
        self.runtime.block_on(async {
            let mut maker = MakerClient::connect(self.maker.clone()).await.unwrap();
            Ok(maker.open_swap(request).await?.into_inner())
        })
    }

    pub fn lock(&self, net: &Network, locks: &[(u64, Htlc)]) {
        let output = |&(atoms, htlc)| Output { value: Amount(atoms), lock: Lock::Htlc(htlc) };
        let payment = Payment::new(locks.iter().map(output).collect());
        let (dir, node) = (self.party.dir().join("wallet"), self.party.dir().join("node"));
        let signer = SeedFile::open(&dir).unwrap().unlock(None).unwrap().signer().unwrap();
        self.runtime.block_on(async {
            let wallet = Wallet::open(&dir, self.network.clone(), &Target::Local(node)).unwrap();
            let signed = wallet.prepare(&signer, &payment).await.unwrap();
            wallet.submit(&signed.finish().unwrap()).await.unwrap();
        });
        wait_until("the locks to be mined", || {
            net.generate(1);
            self.party.json("node status")["mempool_transactions"] == 0
        });
        net.generate(3);
    }
}

/// The conditions of the Pulsar lock, from what `swap show` prints.
pub fn agreed_lock(swap: &Value) -> Htlc {
    let descriptor = text(&swap["bitcoin"]["descriptor"]).split(['(', ')']);
    let parts = Vec::from_iter(descriptor.filter(|word| word.len() == 64));
    Htlc {
        hash: parts[0].parse().unwrap(),
        refund_key: parts[1].parse().unwrap(),
        claim_key: parts[2].parse().unwrap(),
        refund_height: number(&swap["pulsar"]["refund_height"]) as u32,
        grace: number(&swap["pulsar"]["grace"]) as u32,
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(answer: Result<T, Status>, cause: &str) {
    let status = answer.unwrap_err();
    assert!(status.message().contains(cause), "{status}");
}

#[test]
fn a_maker_pays_only_for_the_agreed_lock_and_only_once() {
    let net = Network::start();
    let (maker, seller) = (net.node(MAKER), Seller::new(&net));
    let stale = seller.quote().unwrap();
    assert_refused(
        seller.open(&SignedQuote { sats: stale.sats + 1, ..stale.clone() }),
        "not signed",
    );
    net.advance_clock(120);
    net.generate(1);
    assert_refused(seller.open(&stale), "expired");
    let forgotten = seller.quote().unwrap();
    net.restart(Service::Bridge(MAKER));
    assert_refused(seller.open(&forgotten), "expired");

    let quote = seller.quote().unwrap();
    let buyer_key = seller.open(&quote).unwrap().buyer_key;
    assert_eq!(seller.open(&quote).unwrap().buyer_key, buyer_key);
    assert_refused(seller.quote(), "used before");

    let commitment = quote.seller.as_ref().unwrap();
    let (id, atoms) = (&commitment.hash[..16], quote.atoms);
    let agreed = Htlc {
        hash: commitment.hash.parse().unwrap(),
        claim_key: buyer_key.parse().unwrap(),
        refund_key: commitment.key.parse().unwrap(),
        refund_height: quote.pulsar_refund_height,
        grace: quote.grace,
    };
    seller.lock(
        &net,
        &[
            (atoms - 1, agreed),
            (atoms + 1, agreed),
            (atoms, Htlc { hash: SecretHash::of(&[3; 32]), ..agreed }),
            (atoms, Htlc { claim_key: agreed.refund_key, refund_key: agreed.claim_key, ..agreed }),
            (atoms, Htlc { refund_height: agreed.refund_height - 1, ..agreed }),
            (atoms, Htlc { grace: agreed.grace - 1, ..agreed }),
        ],
    );
    assert_eq!(show(&maker, id)["state"], "locking_coins");
    assert_eq!(mempool(&net), [""; 0]);

    seller.lock(&net, &[(atoms, agreed), (atoms, agreed)]);
    assert_eq!(show(&maker, id)["state"], "locking_btc");
    next_transaction(&net, "");

    // Having lost its database, the maker must not take the same lock for a new one.
    net.kill(Service::Bridge(MAKER));
    fs::remove_dir_all(maker.dir().join("bridge/swaps")).unwrap();
    net.restart(Service::Bridge(MAKER));
    assert_refused(seller.quote(), "used before");
}

#[test]
fn a_flood_of_locks_on_both_chains_does_not_keep_a_buyer_from_its_claim() {
    let net = Network::start();
    let (maker, taker, flooder) = (net.node(MAKER), net.node(TAKER), Seller::new(&net));
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    let lock = next_transaction(&net, "");
    net.kill(Service::Bridge(MAKER));

    let swap = show(&taker, &id);
    let agreed = agreed_lock(&swap);
    flooder.lock(&net, &[(100_000, agreed); 500]);
    flooder.lock(&net, &[(number(&swap["pulsar"]["atoms"]), agreed); 100]);
    for _ in 0..10 {
        net.regtest(&format!("fund {} 0.0001", text(&swap["bitcoin"]["address"])));
    }
    net.mine(1);

    net.restart(Service::Bridge(MAKER));
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
    for party in [&maker, &taker] {
        assert_eq!(show(party, &id)["bitcoin"]["lock_txid"], lock);
    }
    assert_eq!(show(&taker, &id)["pulsar"]["lock_txid"], swap["pulsar"]["lock_txid"]);
}

#[test]
fn a_buyers_larger_lookalike_does_not_hide_the_sellers_lock_from_a_rescue() {
    let net = Network::start();
    let (maker, taker, cheat) = (net.node(MAKER), net.node(TAKER), Seller::new(&net));
    let id = start(&taker, "buy --btc 0.01");
    net.kill(Service::Bridge(TAKER));
    generate_until(&net, &maker, &id, "locking_btc");
    let swap = show(&maker, &id);
    let (agreed, atoms) = (agreed_lock(&swap), number(&swap["pulsar"]["atoms"]));
    cheat.lock(&net, &[(2 * atoms, Htlc { refund_height: 400_000_000, ..agreed })]);

    net.kill(Service::Bridge(MAKER));
    fs::remove_dir_all(maker.dir().join("bridge/swaps")).unwrap();
    fs::remove_file(maker.dir().join("wallet/journal.json")).unwrap();
    net.restart(Service::Bridge(MAKER));
    maker.json("swap recover");
    assert_eq!(show(&maker, &id)["pulsar"], swap["pulsar"]);
    net.mine(150);
    settle(&net, &[MAKER], &[&id], "refunded");
}
