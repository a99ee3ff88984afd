//! A Bitcoin account, its wallet files and a payer, on a network whose participant is stopped.

use std::fs;
use std::path::PathBuf;

use bitcoin::bip32::{ChildNumber, Xpriv};
use bitcoin::secp256k1::SECP256K1;
use bitcoin::{Amount, FeeRate, ScriptBuf, Transaction, TxOut};
use pulsar_mainchain::{Client, Config, Wallet};
use serde_json::{Value, json};

use super::stranger::{Coin, mine};
use crate::harness::proxy::Proxy;
use crate::harness::{Network, Service, wait_until};

pub const REGTEST: bitcoin::Network = bitcoin::Network::Regtest;
pub const RECEIVE: u32 = 0;
pub const CHANGE: u32 = 1;
pub const MAX_FEE: Amount = sats(1_000_000);

pub const fn sats(amount: u64) -> Amount {
    Amount::from_sat(amount)
}

pub fn rate(sats_per_vbyte: u32) -> FeeRate {
    FeeRate::from_sat_per_vb_u32(sats_per_vbyte)
}

/// An output to someone else.
pub fn away(amount: u64) -> [TxOut; 1] {
    [Coin::output(sats(amount))]
}

pub struct Account {
    pub key: Xpriv,
    pub proxy: Proxy,
    /// Reaches Bitcoin through the proxy.
    pub core: Client,
    pub payer: Coin,
    pub net: Network,
}

impl Account {
    /// Takes further options of `regtest up`.
    pub fn start(options: &str) -> Self {
        let net = Network::with(&format!("--nodes 1 --manual {options}"));
        let proxy = Proxy::install(&net);
        net.stop(Service::Participant(0));
        let settings = fs::read_to_string(net.node(0).dir().join("pulsar.toml")).unwrap();
        let settings: toml::Table = settings.parse().unwrap();
        let config: Config = settings["bitcoin"].clone().try_into().unwrap();
        let core = Client::new(&config, REGTEST).unwrap();
        let key = Xpriv::new_master(REGTEST, &[7; 32]).unwrap();
        Self { key, proxy, core, payer: Coin::mined(&net), net }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.net.dir().join(name)
    }

    pub fn height(&self) -> u32 {
        self.core.chain_info().unwrap().tip.height
    }

    /// A wallet that is born at the tip, and so does not search.
    pub fn create(&self, name: &str) -> Wallet {
        Wallet::create(&self.file(name), &self.key, REGTEST, self.height()).unwrap();
        self.open(name, self.height())
    }

    #[track_caller]
    pub fn open(&self, name: &str, birthday: u32) -> Wallet {
        let mut wallet = Wallet::open(&self.file(name), self.key, REGTEST, birthday).unwrap();
        self.sync(&mut wallet);
        wallet
    }

    #[track_caller]
    pub fn sync(&self, wallet: &mut Wallet) {
        wait_until("the wallet to be up to date", || wallet.sync(&self.core).unwrap());
    }

    pub fn script(&self, keychain: u32, index: u32) -> ScriptBuf {
        let key = self.key.derive_priv(SECP256K1, &[keychain, index].map(ChildNumber::from));
        let key = key.unwrap().to_keypair(SECP256K1).x_only_public_key().0;
        ScriptBuf::new_p2tr(SECP256K1, key, None)
    }

    /// Pays each `(keychain, index, sats)` in one transaction, and mines it.
    pub fn fund(&mut self, coins: &[(u32, u32, u64)]) -> Transaction {
        let output = |&(keychain, index, amount)| TxOut {
            value: sats(amount),
            script_pubkey: self.script(keychain, index),
        };
        let outputs = coins.iter().map(output).collect();
        let transaction = self.payer.pay(outputs);
        self.mine(&[&transaction]);
        transaction
    }

    /// Mines exactly these transactions, and returns the block's hash.
    pub fn mine(&self, transactions: &[&Transaction]) -> Value {
        mine(self.net.bitcoin_client(), &Vec::from_iter(transactions.iter().copied().cloned()))
    }

    pub fn invalidate(&self, height: u32) {
        self.net.bitcoin("invalidateblock", json!([self.core.block_hash(height).unwrap()]));
    }

    pub fn edit_file(&self, name: &str, change: impl FnOnce(&mut Value)) {
        let mut contents = serde_json::from_slice(&fs::read(self.file(name)).unwrap()).unwrap();
        change(&mut contents);
        fs::write(self.file(name), contents.to_string()).unwrap();
    }
}
