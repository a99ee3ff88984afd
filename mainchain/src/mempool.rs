//! Getting a transaction into Bitcoin Core's mempool, and seeing what is there.

use std::collections::HashSet;

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, BlockHash, OutPoint, Transaction, Txid};
use serde::Deserialize;
use serde_json::json;

use crate::chain::NOT_FOUND;
use crate::{Client, Error};

const VERIFY_ERROR: i32 = -25;
const VERIFY_REJECTED: i32 = -26;
const ALREADY_IN_CHAIN: i32 = -27;

/// What Bitcoin Core did with a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Broadcast {
    /// It is in the mempool, or already in a block.
    Accepted,
    /// It must pay more, to enter the mempool or to replace a rival.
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
        match self.call::<Txid>("sendrawtransaction", &[json!(serialize_hex(transaction))]) {
            Ok(_) | Err(Error::Rpc { code: ALREADY_IN_CHAIN, .. }) => Ok(Broadcast::Accepted),
            Err(Error::Rpc { code: VERIFY_ERROR | VERIFY_REJECTED, message }) => {
                Ok(refusal(message))
            }
            Err(error) => Err(error),
        }
    }

    /// A transaction in the mempool. A Core with `txindex` also returns confirmed ones.
    fn raw_transaction(&self, txid: Txid) -> Result<Option<Transaction>, Error> {
        self.look_up::<String>("getrawtransaction", &[json!(txid)], NOT_FOUND)?
            .map(|hex| deserialize_hex(&hex).map_err(|e| Error::malformed("getrawtransaction", e)))
            .transpose()
    }

    /// The transaction in the mempool that spends `outpoint`.
    pub fn mempool_spender(&self, outpoint: OutPoint) -> Result<Option<Transaction>, Error> {
        match self.mempool_spenders(&[outpoint])?.first() {
            Some(&txid) => self.raw_transaction(txid),
            None => Ok(None),
        }
    }

    fn mempool_spenders(&self, outpoints: &[OutPoint]) -> Result<Vec<Txid>, Error> {
        #[derive(Deserialize)]
        struct Answer {
            spendingtxid: Option<Txid>,
            // Set by a Core with `txospenderindex` when the spender is confirmed.
            blockhash: Option<BlockHash>,
        }
        let query: Vec<_> =
            outpoints.iter().map(|spent| json!({"txid": spent.txid, "vout": spent.vout})).collect();
        let answers: Vec<Answer> = self.call("gettxspendingprevout", &[json!(query)])?;
        let unconfirmed = answers.into_iter().filter(|answer| answer.blockhash.is_none());
        Ok(unconfirmed.filter_map(|answer| answer.spendingtxid).collect())
    }

    /// What `transaction` would evict from the mempool, rivals and their descendants, with fees.
    pub(crate) fn evictions(
        &self,
        transaction: &Transaction,
    ) -> Result<Vec<(Transaction, Amount)>, Error> {
        /// Core refuses a replacement that evicts much more than this.
        const MAX_EVICTIONS: usize = 100;

        let inputs: Vec<_> = transaction.input.iter().map(|input| input.previous_output).collect();
        let mut unvisited = self.mempool_spenders(&inputs)?;
        let mut visited = HashSet::new();
        let mut evicted = Vec::new();
        while let Some(txid) = unvisited.pop().filter(|_| evicted.len() < MAX_EVICTIONS) {
            if !visited.insert(txid) {
                continue;
            }
            let Some(rival) = self.raw_transaction(txid)? else { continue };
            let outputs: Vec<_> =
                (0..).zip(&rival.output).map(|(vout, _)| OutPoint { txid, vout }).collect();
            unvisited.extend(self.mempool_spenders(&outputs)?);
            let fee = self.mempool_fee(&rival)?;
            evicted.push((rival, fee));
        }
        Ok(evicted)
    }

    /// Too low if the transaction leaves the mempool meanwhile, when it no longer matters.
    fn mempool_fee(&self, transaction: &Transaction) -> Result<Amount, Error> {
        let mut fee = 0u64;
        for spent in transaction.input.iter().map(|input| input.previous_output) {
            let output = match self.unspent(spent, false)? {
                Some(confirmed) => Some(confirmed.output),
                None => self
                    .raw_transaction(spent.txid)?
                    .and_then(|parent| parent.output.into_iter().nth(spent.vout as usize)),
            };
            fee = fee.saturating_add(output.map_or(0, |output| output.value.to_sat()));
        }
        let outputs = transaction.output.iter().map(|output| output.value.to_sat());
        Ok(Amount::from_sat(outputs.fold(fee, u64::saturating_sub)))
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
