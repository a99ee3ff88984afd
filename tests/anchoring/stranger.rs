//! Someone else on Bitcoin, who mines blocks of their own choosing and tells no node.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{
    Address, Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute, transaction,
};
use pulsar_consensus::{BlockId, Checkpoint};
use pulsar_mainchain::Client;
use serde_json::{Value, json};

use crate::harness::{Network, Pulsar, number, text};

const FEE: Amount = Amount::from_sat(1_000);

/// Mines exactly these transactions, and returns the block's hash.
pub fn mine(core: &Client, transactions: &[Transaction]) -> Value {
    // Another payee each time, so that no block repeats one that was invalidated.
    let unique = pulsar_host::system_time().as_nanos().to_le_bytes();
    let payee = Address::p2wsh(&ScriptBuf::new_op_return(unique), bitcoin::Network::Regtest);
    let transactions: Vec<_> = transactions.iter().map(serialize_hex).collect();
    let mined: Value = core.call("generateblock", &[json!(payee), json!(transactions)]).unwrap();
    mined["hash"].clone()
}

/// The output that names a block of the participant's network.
pub fn checkpoint_of(genesis: BlockId, height: u64, block: BlockId) -> TxOut {
    pulsar_anchor::checkpoint_output(Checkpoint { height, block }, genesis)
}

pub fn block_id(participant: &Pulsar, height: u64) -> BlockId {
    text(&participant.json(&format!("node block {height}"))["id"]).parse().unwrap()
}

/// The output that names the participant's tip.
pub fn checkpoint_of_tip(participant: &Pulsar) -> TxOut {
    let height = number(&participant.json("node status")["height"]);
    checkpoint_of(block_id(participant, 0), height, block_id(participant, height))
}

/// A coin that needs no signature.
#[derive(Clone, Copy)]
pub struct Coin(OutPoint, Amount);

impl Coin {
    /// Mines such a coin, and enough blocks for it to mature.
    pub fn mined(net: &Network) -> Self {
        let payee = Address::p2wsh(&anyone(), bitcoin::Network::Regtest);
        let hash = &net.bitcoin("generatetoaddress", json!([1, payee]))[0];
        let block = net.bitcoin_client().block(text(hash).parse().unwrap()).unwrap();
        net.mine(100);
        Self::of(&block.txdata[0], 0)
    }

    pub fn of(transaction: &Transaction, vout: u32) -> Self {
        let value = transaction.output[vout as usize].value;
        Self(OutPoint { txid: transaction.compute_txid(), vout }, value)
    }

    /// An output that [`Self::of`] can turn into a coin.
    pub fn output(value: Amount) -> TxOut {
        TxOut { value, script_pubkey: anyone().to_p2wsh() }
    }

    /// Pays `outputs` from this coin, which then stands for the change.
    pub fn pay(&mut self, mut outputs: Vec<TxOut>) -> Transaction {
        let (paid, change) = (outputs.iter().map(|output| output.value).sum(), outputs.len());
        outputs.push(Self::output(self.1 - paid - FEE));
        let transaction = self.spend(outputs);
        *self = Self::of(&transaction, change.try_into().unwrap());
        transaction
    }

    /// Like [`Self::pay`] without change, so that the rest goes to the miner.
    pub fn spend(self, output: Vec<TxOut>) -> Transaction {
        let witness = Witness::from_slice(&[anyone()]);
        Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn { previous_output: self.0, witness, ..TxIn::default() }],
            output,
        }
    }
}

fn anyone() -> ScriptBuf {
    ScriptBuf::builder().push_opcode(bitcoin::opcodes::OP_TRUE).into_script()
}
