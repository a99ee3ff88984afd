//! What swaps have cost, to the sat and the atom, as the chains show it and not as a bridge does.

use std::collections::HashMap;

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Block, Transaction, Txid};
use pulsar_proto::Target;
use pulsar_proto::v1::{GetTransactionRequest, Output, TransactionRecord};
use tokio::runtime::Runtime;

use super::*;

/// The block that funds the participants. No swap spends an older output.
const FIRST_HEIGHT: u64 = 131;

/// Every Bitcoin transaction in a block, and a node to ask for those of Pulsar.
pub struct Ledger {
    bitcoin: HashMap<Txid, Transaction>,
    node: Target,
}

impl Ledger {
    pub fn read(net: &Network) -> Self {
        let transactions = (FIRST_HEIGHT..=bitcoin_height(net)).flat_map(|height| {
            let hash = net.bitcoin("getblockhash", json!([height]));
            let block = net.bitcoin("getblock", json!([hash, 0]));
            deserialize_hex::<Block>(text(&block)).unwrap().txdata
        });
        let bitcoin = transactions.map(|tx| (tx.compute_txid(), tx)).collect();
        Self { bitcoin, node: Target::Local(net.node(MAKER).dir().join("node")) }
    }

    #[track_caller]
    pub fn bitcoin(&self, txid: &str) -> &Transaction {
        self.bitcoin.get(&txid.parse::<Txid>().unwrap()).expect("no block holds the transaction")
    }

    #[track_caller]
    pub fn bitcoin_fee(&self, txid: &str) -> u64 {
        let tx = self.bitcoin(txid);
        let spent = tx.input.iter().map(|input| input.previous_output);
        let spent = spent.map(|coin| self.bitcoin[&coin.txid].output[coin.vout as usize].value);
        let paid = tx.output.iter().map(|output| output.value);
        (spent.sum::<bitcoin::Amount>() - paid.sum()).to_sat()
    }

    pub fn pulsar_fee(&self, txid: &str) -> u64 {
        let atoms = |output: Output| output.atoms;
        Runtime::new().unwrap().block_on(async {
            let mut node = self.node.node().unwrap();
            let record = node.get_transaction(GetTransactionRequest { txid: txid.into() }).await;
            let TransactionRecord { transaction, block } = record.unwrap().into_inner();
            assert!(block.is_some(), "no block holds {txid}");
            let (transaction, mut spent) = (transaction.unwrap(), 0);
            for input in transaction.inputs {
                spent += atoms(node.get_output(input).await.unwrap().into_inner().output.unwrap());
            }
            spent - transaction.outputs.into_iter().map(atoms).sum::<u64>()
        })
    }

    /// What a party that held `before` must hold once these of its swaps have ended. Strays are not
    /// counted.
    #[track_caller]
    pub fn expected(&self, before: Funds, party: &Pulsar, ids: &[&str]) -> Funds {
        let (mut sats, mut atoms) = (i128::from(before.sats), i128::from(before.atoms));
        for swap in ids.iter().map(|id| show(party, id)) {
            let fee_in_sats = |txid: &str| self.bitcoin_fee(txid);
            let fee_in_atoms = |txid: &str| self.pulsar_fee(txid);
            sats += change(&swap, ("bitcoin", "sats"), swap["side"] == "buy", &fee_in_sats);
            atoms += change(&swap, ("pulsar", "atoms"), swap["side"] == "sell", &fee_in_atoms);
        }
        Funds { sats: sats.try_into().unwrap(), atoms: atoms.try_into().unwrap() }
    }
}

/// What one leg of an ended swap has done to a party's wallet.
fn change(swap: &Value, (leg, unit): (&str, &str), pays: bool, fee: &dyn Fn(&str) -> u64) -> i128 {
    let amount = i128::from(number(&swap[leg][unit]));
    let fee = |txid: &str| i128::from(fee(text(&swap[leg][txid])));
    let paid = || if swap["external"] == true { 0 } else { amount + fee("lock_txid") };
    let received = |to: &str| if swap[to].is_null() { amount - fee("spend_txid") } else { 0 };
    match (text(&swap["state"]), pays) {
        ("completed", true) => -paid(),
        ("completed", false) => received("payout_address"),
        ("refunded", true) => received("refund_address") - paid(),
        ("refunded" | "cancelled", _) => 0,
        _ => panic!("the swap has not ended: {swap}"),
    }
}

/// Checks that the maker and the taker hold exactly what these swaps have left them of `before`.
#[track_caller]
pub fn assert_exact(net: &Network, before: [Funds; 2], ids: &[&str]) {
    let ledger = Ledger::read(net);
    for index in [MAKER, TAKER] {
        let party = net.node(index);
        let expected = ledger.expected(before[index], &party, ids);
        assert_eq!(Funds::of(&party), expected, "the funds of participant {index}");
    }
}
