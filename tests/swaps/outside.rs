//! Payments that come from no participant.

use std::str::FromStr;

use bitcoin::bip32::Xpriv;
use bitcoin::{Address, Amount, FeeRate, ScriptBuf, TxOut};
use pulsar_mainchain::Wallet;
use tempfile::TempDir;

use super::*;

/// Starts a buy that waits for a payment from outside.
#[track_caller]
pub fn buy_external(taker: &Pulsar, btc: &str) -> String {
    start(taker, &format!("buy --btc {btc} --external"))
}

/// Pays a swap's Bitcoin address from the faucet, and returns the txid.
#[track_caller]
pub fn pay(net: &Network, party: &Pulsar, id: &str, btc: &str) -> String {
    let address = text(&show(party, id)["bitcoin"]["address"]).to_owned();
    pay_address(net, &address, btc)
}

#[track_caller]
pub fn pay_address(net: &Network, address: &str, btc: &str) -> String {
    text(&net.regtest(&format!("fund {address} {btc}"))["txid"]).to_owned()
}

/// An address that is in nobody's wallet.
pub fn foreign_address() -> Address {
    Address::p2wsh(&ScriptBuf::new(), bitcoin::Network::Regtest)
}

pub fn output(address: &str, sats: u64) -> TxOut {
    let script_pubkey = Address::from_str(address).unwrap().assume_checked().script_pubkey();
    TxOut { value: Amount::from_sat(sats), script_pubkey }
}

/// A wallet with 0.1 BTC that pays many outputs at once, as an exchange does.
pub struct Exchange {
    wallet: Wallet,
    _dir: TempDir,
}

impl Exchange {
    /// Mines one block.
    pub fn new(net: &Network) -> Self {
        let (core, regtest) = (net.bitcoin_client(), bitcoin::Network::Regtest);
        let (dir, account) = (tempfile::tempdir().unwrap(), Xpriv::new_master(regtest, &[9; 32]));
        let (file, account) = (dir.path().join("wallet.json"), account.unwrap());
        let birthday = core.chain_info().unwrap().tip.height + 1;
        Wallet::create(&file, &account, regtest, birthday).unwrap();
        let mut wallet = Wallet::open(&file, account, regtest, birthday).unwrap();
        net.regtest(&format!("fund {} 0.1", wallet.address()));
        net.mine(1);
        wait_until("the exchange's funds", || wallet.sync(core).unwrap());
        Self { wallet, _dir: dir }
    }

    /// Sends one transaction that starts with these outputs, and returns its id.
    pub fn pay(mut self, net: &Network, outputs: &[TxOut]) -> String {
        let (core, rate) = (net.bitcoin_client(), FeeRate::from_sat_per_vb_u32(2));
        let paid = self.wallet.pay(core, "batch", outputs, rate, Amount::ONE_BTC).unwrap();
        assert_eq!(paid.transaction.output[..outputs.len()], *outputs);
        core.broadcast(&paid.transaction).unwrap();
        paid.transaction.compute_txid().to_string()
    }
}
