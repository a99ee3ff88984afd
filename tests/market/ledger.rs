//! What the maker's swaps have moved and cost, worked out from the blocks of both chains.

use bitcoin::consensus::encode::deserialize_hex;
use pulsar_proto::v1::get_block_request::Block;
use pulsar_proto::v1::{GetBlockRequest, OutPoint, Output, SwapRole, SwapState};

use super::*;

const ATOMS_PER_SAT: i64 = 100_000_000 / PRICE as i64;

/// An amount in each currency.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sums {
    pub sats: i64,
    pub atoms: i64,
}

impl Sums {
    /// The maker's confirmed balances.
    pub fn held(net: &Network) -> Self {
        Self::read(&net.node(MAKER).json("wallet balance"), "")
    }

    /// From the keys `PREFIXsats` and `PREFIXatoms`.
    pub fn read(answer: &Value, prefix: &str) -> Self {
        let amount = |unit| text(&answer[format!("{prefix}{unit}")]).parse().unwrap();
        Self { sats: amount("sats"), atoms: amount("atoms") }
    }

    pub fn total(parts: impl IntoIterator<Item = Self>) -> Self {
        let add = |a: Self, b: Self| Self { sats: a.sats + b.sats, atoms: a.atoms + b.atoms };
        parts.into_iter().fold(Self::default(), add)
    }

    /// In sats at the middle price, rounded down.
    pub fn worth(self) -> i64 {
        self.sats + self.atoms.div_euclid(ATOMS_PER_SAT)
    }
}

/// One swap, as the maker sees it.
#[derive(Debug)]
pub struct Entry {
    pub id: String,
    pub is_completed: bool,
    /// The change in its balances, fees included.
    pub net: Sums,
    pub fees: Sums,
}

/// The maker is asked only which scripts are its swaps', and which of those it has completed.
pub fn entries(net: &Network) -> Vec<Entry> {
    let (bitcoin, pulsar) = (Chain::bitcoin(net), Chain::pulsar(net));
    let entry = |swap: Swap| {
        let is_completed = swap.state() == SwapState::Completed;
        let buys = swap.role() == SwapRole::Buyer;
        let (sats, fee_sats) = bitcoin.leg(&swap.bitcoin_address, buys, is_completed);
        let (atoms, fee_atoms) = pulsar.leg(&swap.hash, !buys, is_completed);
        let net = Sums { sats: sats - fee_sats, atoms: atoms - fee_atoms };
        Entry { id: swap.id, is_completed, net, fees: Sums { sats: fee_sats, atoms: fee_atoms } }
    };
    swaps(&net.node(MAKER)).into_iter().map(entry).collect()
}

/// Checks `maker status` against the chains, and against the wallets, which held `before` at first.
/// Every swap must have ended.
#[track_caller]
pub fn assert_books(net: &Network, before: Sums) -> Vec<Entry> {
    let (entries, held) = (entries(net), Sums::held(net));
    let status = net.node(MAKER).json("maker status");
    let books = &status["books"];
    let change = Sums { sats: held.sats - before.sats, atoms: held.atoms - before.atoms };
    assert_eq!(Sums::total(entries.iter().map(|it| it.net)), change, "the chains and the wallets");
    assert_eq!(Sums::read(books, "net_"), change, "{status:#}");
    assert_eq!(Sums::read(books, "fee_"), Sums::total(entries.iter().map(|it| it.fees)));
    let earned: i64 = entries.iter().map(|entry| entry.net.worth()).sum();
    assert_eq!(books["earned_sats"], earned.to_string());

    let (completed, others): (Vec<_>, Vec<_>) = entries.iter().partition(|it| it.is_completed);
    let failed = others.iter().filter(|entry| entry.fees != Sums::default());
    assert_eq!(books["completed_swaps"], completed.len());
    assert_eq!(books["failed_swaps"], failed.count());
    for (chain, held) in [("bitcoin", held.sats), ("pulsar", held.atoms)] {
        let funds = ["free", "reserved", "locked"].map(|key| number(&books[chain][key]));
        assert_eq!(funds, [held as u64, 0, 0], "{status:#}");
    }
    entries
}

/// The outputs of one chain, each named `TXID:INDEX`.
#[derive(Default)]
struct Chain {
    amounts: BTreeMap<String, i64>,
    /// By address on Bitcoin, and by the hash of an HTLC on Pulsar.
    locks: BTreeMap<String, Vec<String>>,
    /// The fee of the transaction that has made an output, and of the one that has spent it.
    made_for: BTreeMap<String, i64>,
    spent_for: BTreeMap<String, i64>,
}

impl Chain {
    fn bitcoin(net: &Network) -> Self {
        let mut chain = Self::default();
        for height in 1..=height(net) {
            let hash = net.bitcoin("getblockhash", json!([height]));
            let block = net.bitcoin("getblock", json!([hash, 0]));
            for tx in deserialize_hex::<bitcoin::Block>(text(&block)).unwrap().txdata {
                let txid = tx.compute_txid();
                let inputs = tx.input.iter().filter(|_| !tx.is_coinbase());
                let outputs = tx.output.iter().enumerate().map(|(index, output)| {
                    let regtest = bitcoin::Network::Regtest;
                    let address = bitcoin::Address::from_script(&output.script_pubkey, regtest);
                    let address = address.ok().map(|address| address.to_string());
                    (format!("{txid}:{index}"), output.value.to_sat(), address)
                });
                let inputs = inputs.map(|input| input.previous_output.to_string());
                chain.add(inputs.collect(), outputs.collect());
            }
        }
        chain
    }

    fn pulsar(net: &Network) -> Self {
        let name = |point: &OutPoint| format!("{}:{}", point.txid, point.index);
        let output =
            |it: Output| (name(&it.outpoint.unwrap()), it.atoms, it.htlc.map(|htlc| htlc.hash));
        let (mut chain, maker) = (Self::default(), net.node(MAKER));
        let tip = number(&maker.json("node status")["height"]);
        block_on(async {
            let mut node = Target::Local(maker.dir().join("node")).node().unwrap();
            for height in 0..=tip {
                let block = Some(Block::Height(height));
                let request = GetBlockRequest { block, with_raw: false, with_transactions: true };
                let block = node.get_block(request).await.unwrap().into_inner();
                chain.add(Vec::new(), block.payouts.into_iter().map(output).collect());
                for tx in block.transactions {
                    let outputs = tx.outputs.into_iter().map(output);
                    chain.add(tx.inputs.iter().map(name).collect(), outputs.collect());
                }
            }
        });
        chain
    }

    fn add(&mut self, inputs: Vec<String>, outputs: Vec<(String, u64, Option<String>)>) {
        let spent: i64 = inputs.iter().map(|input| self.amounts[input]).sum();
        let fee = spent - outputs.iter().map(|&(_, amount, _)| amount as i64).sum::<i64>();
        self.spent_for.extend(inputs.into_iter().map(|input| (input, fee)));
        for (output, amount, lock) in outputs {
            self.amounts.insert(output.clone(), amount as i64);
            self.made_for.insert(output.clone(), fee);
            if let Some(lock) = lock {
                self.locks.entry(lock).or_default().push(output);
            }
        }
    }

    /// What one leg has brought the maker before fees, and the fees that it paid there.
    fn leg(&self, lock: &str, is_makers: bool, is_completed: bool) -> (i64, i64) {
        let Some(outputs) = self.locks.get(lock) else { return (0, 0) };
        let [output] = &outputs[..] else { panic!("{lock} was paid twice: {outputs:?}") };
        match (is_makers, is_completed) {
            (true, true) => (-self.amounts[output], self.made_for[output]),
            (true, false) => (0, self.made_for[output] + self.spent_for[output]),
            (false, true) => (self.amounts[output], self.spent_for[output]),
            (false, false) => (0, 0),
        }
    }
}
