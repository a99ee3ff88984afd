//! Unconfirmed transactions, under those rules of Core's relay policy that a wallet might break.

use std::collections::{HashMap, HashSet};
use std::mem;

use bitcoin::policy::MAX_STANDARD_TX_WEIGHT;
use bitcoin::{Amount, OutPoint, Script, Transaction, TxOut, Txid, Weight, absolute, relative};

use crate::chain::{Chain, Coin};
use crate::kernel;

/// The least fee rate for relay, and the least that a replacement adds, in sat/vB.
pub const RELAY_FEE_RATE: u64 = 1;
const COINBASE_MATURITY: usize = 100;
const MIN_STRIPPED_SIZE: usize = 65;
const BLOCK_BODY_WEIGHT: Weight = Weight::from_wu(3_992_000);

#[derive(Debug)]
pub enum Rejection {
    AlreadyConfirmed,
    MissingInputs,
    AbsurdFee,
    /// Any other rule, by Core's name for it.
    Rule(&'static str),
}

pub struct Entry {
    pub transaction: Transaction,
    pub fee: Amount,
}

#[derive(Default)]
pub struct Mempool {
    entries: HashMap<Txid, Entry>,
    /// By arrival, so parents come first.
    order: Vec<Txid>,
    spenders: HashMap<OutPoint, Txid>,
}

impl Mempool {
    pub fn get(&self, txid: Txid) -> Option<&Entry> {
        self.entries.get(&txid)
    }

    pub fn txids(&self) -> &[Txid] {
        &self.order
    }

    pub fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.order.iter().map(|txid| &self.entries[txid].transaction)
    }

    pub fn spender(&self, outpoint: OutPoint) -> Option<Txid> {
        self.spenders.get(&outpoint).copied()
    }

    /// A confirmed coin, or an unconfirmed one as if it were in the next block.
    pub fn coin(&self, outpoint: OutPoint, chain: &Chain) -> Option<Coin> {
        let Some(entry) = self.get(outpoint.txid) else { return chain.coin(outpoint).cloned() };
        let output = entry.transaction.output.get(outpoint.vout as usize)?.clone();
        Some(Coin { output, height: chain.height() + 1, coinbase: false })
    }

    /// The oldest transactions that fit in a block.
    pub fn block_body(&self) -> Vec<Transaction> {
        let mut weight = Weight::ZERO;
        let fitting = self.transactions().take_while(|transaction| {
            weight += transaction.weight();
            weight <= BLOCK_BODY_WEIGHT
        });
        fitting.cloned().collect()
    }

    /// Checks every transaction again after the tip has changed, and drops those that now fail.
    /// `returning` holds the transactions of disconnected blocks, which go in first.
    pub fn refresh(&mut self, returning: Vec<Transaction>, chain: &Chain) {
        let Self { mut entries, order, .. } = mem::take(self);
        let pending = order.iter().filter_map(|txid| Some(entries.remove(txid)?.transaction));
        for transaction in returning.into_iter().chain(pending) {
            self.accept(transaction, None, chain).ok();
        }
    }

    /// Checks in Core's order, so that a transaction with two faults gets the same answer. A fee
    /// above `max_fee_per_kvb` is refused as a likely mistake.
    pub fn accept(
        &mut self,
        transaction: Transaction,
        max_fee_per_kvb: Option<Amount>,
        chain: &Chain,
    ) -> Result<Txid, Rejection> {
        let txid = transaction.compute_txid();
        let mut outputs = (0..).take(transaction.output.len());
        if outputs.any(|vout| chain.coin(OutPoint { txid, vout }).is_some()) {
            return Err(Rejection::AlreadyConfirmed);
        }
        if self.entries.contains_key(&txid) {
            return Ok(txid);
        }
        check_standard(&transaction)?;
        require(is_final(&transaction, chain), "non-final")?;

        let coins = transaction.input.iter().map(|input| self.coin(input.previous_output, chain));
        let coins: Vec<Coin> = coins.collect::<Option<_>>().ok_or(Rejection::MissingInputs)?;
        require(relative_locks_passed(&transaction, &coins, chain), "non-BIP68-final")?;
        let mature = |coin: &Coin| chain.height() + 1 >= coin.height + COINBASE_MATURITY;
        let spendable = coins.iter().all(|coin| !coin.coinbase || mature(coin));
        require(spendable, "bad-txns-premature-spend-of-coinbase")?;

        let spent: Vec<TxOut> = coins.into_iter().map(|coin| coin.output).collect();
        let fee = total(&spent).checked_sub(total(&transaction.output));
        let fee = fee.ok_or(Rejection::Rule("bad-txns-in-belowout"))?;
        let is_dust = |output: &TxOut| output.value < output.script_pubkey.minimal_non_dust();
        require(!transaction.output.iter().any(is_dust), "dust")?;
        require(fee >= fee_at(RELAY_FEE_RATE, &transaction), "min relay fee not met")?;

        let replaced = self.check_replacement(&transaction, fee)?;
        let scripts = kernel::verify_scripts(&transaction, &spent);
        require(scripts.is_ok(), "mempool-script-verify-flag-failed")?;
        let size = transaction.vsize() as u64;
        if max_fee_per_kvb.is_some_and(|max| fee.to_sat() > (max.to_sat() * size).div_ceil(1_000)) {
            return Err(Rejection::AbsurdFee);
        }

        if !replaced.is_empty() {
            self.order.retain(|txid| !replaced.contains(txid));
            self.entries.retain(|txid, _| !replaced.contains(txid));
            self.spenders.retain(|_, txid| !replaced.contains(txid));
        }
        self.spenders.extend(transaction.input.iter().map(|input| (input.previous_output, txid)));
        self.order.push(txid);
        self.entries.insert(txid, Entry { transaction, fee });
        Ok(txid)
    }

    /// Returns the transactions that conflict with `new`, and their descendants, if `new` pays
    /// enough to replace them.
    fn check_replacement(
        &self,
        new: &Transaction,
        fee: Amount,
    ) -> Result<HashSet<Txid>, Rejection> {
        let conflicts = || new.input.iter().filter_map(|input| self.spender(input.previous_output));
        let mut replaced = HashSet::new();
        let mut pending: Vec<Txid> = conflicts().collect();
        while let Some(txid) = pending.pop() {
            if replaced.insert(txid) {
                let outputs = (0..).take(self.entries[&txid].transaction.output.len());
                pending.extend(outputs.filter_map(|vout| self.spender(OutPoint { txid, vout })));
            }
        }

        let spends_replaced =
            new.input.iter().any(|input| replaced.contains(&input.previous_output.txid));
        require(!spends_replaced, "bad-txns-spends-conflicting-tx")?;
        let lost: Amount = replaced.iter().map(|txid| self.entries[txid].fee).sum();
        require(fee >= lost + fee_at(RELAY_FEE_RATE, new), "insufficient fee")?;
        let beats = |old: &Entry| {
            u128::from(fee.to_sat()) * old.transaction.vsize() as u128
                > u128::from(old.fee.to_sat()) * new.vsize() as u128
        };
        require(conflicts().all(|txid| beats(&self.entries[&txid])), "replacement-failed")?;
        Ok(replaced)
    }
}

fn require(holds: bool, rule: &'static str) -> Result<(), Rejection> {
    if holds { Ok(()) } else { Err(Rejection::Rule(rule)) }
}

fn total(outputs: &[TxOut]) -> Amount {
    outputs.iter().map(|output| output.value).sum()
}

fn fee_at(sats_per_vbyte: u64, transaction: &Transaction) -> Amount {
    Amount::from_sat(sats_per_vbyte * transaction.vsize() as u64)
}

fn check_standard(transaction: &Transaction) -> Result<(), Rejection> {
    let is_standard = |script: &Script| {
        script.is_witness_program()
            || script.is_op_return()
            || script.is_p2pkh()
            || script.is_p2sh()
            || script.is_p2pk()
    };
    require(kernel::is_well_formed(transaction), "bad-txns")?;
    require(!transaction.is_coinbase(), "coinbase")?;
    require((1..=3).contains(&transaction.version.0), "version")?;
    require(transaction.weight().to_wu() <= u64::from(MAX_STANDARD_TX_WEIGHT), "tx-size")?;
    let outputs_standard = transaction.output.iter().all(|out| is_standard(&out.script_pubkey));
    require(outputs_standard, "scriptpubkey")?;
    require(transaction.base_size() >= MIN_STRIPPED_SIZE, "tx-size-small")
}

/// Whether the transaction's own lock time allows it into the next block.
fn is_final(transaction: &Transaction, chain: &Chain) -> bool {
    !transaction.is_lock_time_enabled()
        || match transaction.lock_time {
            absolute::LockTime::Blocks(last) => last.to_consensus_u32() as usize <= chain.height(),
            absolute::LockTime::Seconds(last) => {
                last.to_consensus_u32() < chain.median_time(chain.tip())
            }
        }
}

/// Whether every input is as old, by the next block, as its sequence number demands (BIP 68).
fn relative_locks_passed(transaction: &Transaction, coins: &[Coin], chain: &Chain) -> bool {
    let old_enough = |lock, coin: &Coin| match lock {
        relative::LockTime::Blocks(age) => {
            coin.height + usize::from(age.value()) <= chain.height() + 1
        }
        relative::LockTime::Time(age) => chain.at(coin.height - 1).is_some_and(|before| {
            let elapsed = chain.median_time(chain.tip()).saturating_sub(chain.median_time(before));
            elapsed >= u32::from(age.value()) * 512
        }),
    };
    transaction.version.0 < 2
        || transaction.input.iter().zip(coins).all(|(input, coin)| {
            input.sequence.to_relative_lock_time().is_none_or(|lock| old_enough(lock, coin))
        })
}
