//! Getting a transaction into Bitcoin Core's mempool, and seeing what is there.

use std::collections::HashSet;

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, BlockHash, OutPoint, Transaction, Txid};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::NOT_FOUND;
use crate::{Client, Error};

const VERIFY_ERROR: i32 = -25;
const VERIFY_REJECTED: i32 = -26;
const ALREADY_IN_CHAIN: i32 = -27;

/// What Bitcoin Core did with a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Broadcast {
    /// It is in the mempool, or already in a block.
    Accepted,
    /// It must pay more, to enter the mempool or to replace a conflicting transaction.
    FeeTooLow,
    /// An input is spent or does not exist. A confirmed transaction whose outputs are all spent
    /// gets this answer too, so only the chain can tell whether it failed.
    InputsMissing,
    /// Its time lock has not passed.
    NotFinal,
    /// Refused for another reason, in Core's words.
    Refused(String),
}

impl Client {
    /// Sends a transaction. After an error it counts as possibly sent; sending it again is safe.
    pub fn broadcast(&self, transaction: &Transaction) -> Result<Broadcast, Error> {
        self.send(&[json!(serialize_hex(transaction))])
    }

    /// Like [`Self::broadcast`], without Core's guard against fee rates above 10,000 sat/vB. It is
    /// for a caller that has its own limit, and would lose more than the fee if the transaction
    /// stayed unconfirmed.
    pub fn broadcast_at_any_rate(&self, transaction: &Transaction) -> Result<Broadcast, Error> {
        self.send(&[json!(serialize_hex(transaction)), json!(0)])
    }

    fn send(&self, params: &[Value]) -> Result<Broadcast, Error> {
        match self.call::<Txid>("sendrawtransaction", params) {
            Ok(_) | Err(Error::Rpc { code: ALREADY_IN_CHAIN, .. }) => Ok(Broadcast::Accepted),
            Err(Error::Rpc { code: VERIFY_ERROR | VERIFY_REJECTED, message }) => {
                Ok(refusal(message))
            }
            Err(error) => Err(error),
        }
    }

    /// A transaction in the mempool. A Core with `txindex` also returns confirmed ones.
    fn raw_transaction(&self, txid: Txid) -> Option<Transaction> {
        const METHOD: &str = "getrawtransaction";
        let decode = |hex: String| deserialize_hex(&hex).map_err(|e| Error::malformed(METHOD, e));
        let look_up = || self.look_up(METHOD, &[json!(txid)], NOT_FOUND)?.map(decode).transpose();
        self.attempt(METHOD, look_up).flatten()
    }

    /// The transaction in the mempool that spends `outpoint`. It is also `None` if the calls for
    /// that fail, which [`Self::warnings`] then reports.
    pub fn mempool_spender(&self, outpoint: OutPoint) -> Result<Option<Transaction>, Error> {
        Ok(self.mempool_spenders([outpoint]).first().and_then(|&txid| self.raw_transaction(txid)))
    }

    fn mempool_spenders(&self, outpoints: impl IntoIterator<Item = OutPoint>) -> Vec<Txid> {
        const METHOD: &str = "gettxspendingprevout";
        #[derive(Deserialize)]
        struct Answer {
            spendingtxid: Option<Txid>,
            // Set by a Core with `txospenderindex` when the spender is confirmed.
            blockhash: Option<BlockHash>,
        }
        let query = outpoints.into_iter().map(|at| json!({"txid": at.txid, "vout": at.vout}));
        let params = [query.collect(), json!({"mempool_only": true})];
        // Core 31 fails while it builds that index, unless it is told to leave the index alone.
        // Older versions refuse the option, so it is the second try.
        let ask = || match self.call::<Vec<Answer>>(METHOD, &params[..1]) {
            Err(error @ Error::Rpc { .. }) => self.call(METHOD, &params).map_err(|_| error),
            answer => answer,
        };
        let answers = self.attempt(METHOD, ask).unwrap_or_default();
        let unconfirmed = answers.into_iter().filter(|answer| answer.blockhash.is_none());
        unconfirmed.filter_map(|answer| answer.spendingtxid).collect()
    }

    /// The transactions that `transaction` would evict from the mempool, each with its fee: those
    /// that it conflicts with, and their descendants.
    pub(crate) fn evictions(&self, transaction: &Transaction) -> Vec<(Transaction, Amount)> {
        /// Core refuses a replacement that evicts much more than this.
        const MAX_EVICTIONS: usize = 100;

        let inputs = transaction.input.iter().map(|input| input.previous_output);
        let mut unvisited = self.mempool_spenders(inputs);
        let mut visited = HashSet::new();
        let mut evicted = Vec::new();
        while let Some(txid) = unvisited.pop().filter(|_| evicted.len() < MAX_EVICTIONS) {
            if !visited.insert(txid) {
                continue;
            }
            let Some(conflict) = self.raw_transaction(txid) else { continue };
            let outputs = (0..).zip(&conflict.output).map(|(vout, _)| OutPoint { txid, vout });
            unvisited.extend(self.mempool_spenders(outputs));
            let fee = self.mempool_fee(&conflict);
            evicted.push((conflict, fee));
        }
        evicted
    }

    /// The fee of a transaction in the mempool. The result is too low if an input cannot be looked
    /// up, as when the transaction leaves the mempool meanwhile.
    fn mempool_fee(&self, transaction: &Transaction) -> Amount {
        let mut fee = 0u64;
        for spent in transaction.input.iter().map(|input| input.previous_output) {
            let output = match self.attempt("gettxout", || self.unspent(spent, false)).flatten() {
                Some(confirmed) => Some(confirmed.output),
                None => self
                    .raw_transaction(spent.txid)
                    .and_then(|parent| parent.output.into_iter().nth(spent.vout as usize)),
            };
            fee = fee.saturating_add(output.map_or(0, |output| output.value.to_sat()));
        }
        let outputs = transaction.output.iter().map(|output| output.value.to_sat());
        Amount::from_sat(outputs.fold(fee, u64::saturating_sub))
    }
}

fn refusal(reason: String) -> Broadcast {
    let mentions = |phrases: &[&str]| phrases.iter().any(|phrase| reason.contains(phrase));
    if mentions(&["insufficient fee", "fee not met", "mempool full", "replacement-failed"]) {
        Broadcast::FeeTooLow
    } else if mentions(&["missingorspent", "missing-inputs", "Inputs missing"]) {
        Broadcast::InputsMissing
    } else if mentions(&["non-final", "non-BIP68-final"]) {
        Broadcast::NotFinal
    } else {
        Broadcast::Refused(reason)
    }
}
