//! Finding a wallet's coins, and telling which of them are free.

use std::collections::BTreeMap;

use pulsar_consensus::{Amount, Destination, Lock, OutOfRange, OutPoint, TxId};

use crate::ancestry::Ancestry;
use crate::chain::Coin;
use crate::discovery::Discovery;
use crate::journal::{Entry, Journal};
use crate::{PartlySignedTransaction, TxStatus, Wallet, WalletError};

/// Blocks after which a swap's lock that the node lacks is worth a warning.
const LOCK_WAIT: u64 = 10;

/// Coins by what can be done with them. Each is in exactly one field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// Confirmed and free to spend.
    pub confirmed: Amount,
    /// The change of our own pending transactions, which is free to spend too.
    pub change: Amount,
    /// Pending payments from others.
    pub incoming: Amount,
    /// Under a time lock.
    pub locked: Amount,
    /// Inputs of transactions that we have built and the node does not have.
    pub reserved: Amount,
}

impl Balance {
    /// The most that a payment and its fee can take now.
    pub fn spendable(&self) -> Amount {
        Amount(self.confirmed.0.saturating_add(self.change.0))
    }
}

/// A balance, and what about it needs the owner.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overview {
    /// The coins.
    pub balance: Balance,
    /// Each names a cause and the next step.
    pub warnings: Vec<String>,
}

/// The unspent coins of a wallet or of one address.
pub(crate) struct Holdings {
    pub balance: Balance,
    pub spendable: Vec<Coin>,
    pub ancestry: Ancestry,
    pub found: Discovery,
    /// The transactions that reserve coins and that nobody may be about to send, each with whether
    /// it is a swap's lock.
    unsent: BTreeMap<TxId, bool>,
    /// What is paid to keys that a restore would not reach.
    beyond_restore: Amount,
}

impl Wallet {
    /// The balance of the wallet or of one address, with its warnings.
    pub async fn overview(&self, of: Option<&Destination>) -> Result<Overview, WalletError> {
        let holdings = self.holdings(&mut Journal::lock(&self.dir).await?, of).await?;
        let Holdings { balance, unsent, beyond_restore, .. } = holdings;
        let mut warnings = Vec::from_iter(unsent.iter().map(|(txid, &is_swap)| {
            let remedy = if is_swap {
                "it is a swap's lock, so unless `pulsar swap list --open` shows that swap,"
            } else {
                "send it with `pulsar wallet resend` or from its signing file, or"
            };
            format!(
                "transaction {txid} holds coins, and the node does not have it; {remedy} free them \
                 with `pulsar wallet abandon`"
            )
        }));
        if beyond_restore > Amount::ZERO {
            warnings.push(format!(
                "a restore from the words would miss {beyond_restore} coins, whose keys follow too \
                 many unpaid ones; send `all` to the address that `pulsar wallet address` gives"
            ));
        }
        Ok(Overview { balance, warnings })
    }

    pub(crate) async fn holdings(
        &self,
        journal: &mut Journal,
        of: Option<&Destination>,
    ) -> Result<Holdings, WalletError> {
        let found = self.discover(journal).await?;
        let record = &journal.record;
        let paid = |path| record.used.counts(path) || found.pending.counts(path);
        let addresses = of
            .map_or_else(|| self.addresses(&found.keys, paid), |of| vec![self.network.address(of)]);
        let mut coins = self.chain.coins(&addresses, true).await?;

        let mut ancestry = Ancestry::default();
        for coin in &coins {
            if let Some((spender, None)) = coin.spend {
                ancestry.note(spender, coin);
            }
        }
        coins.retain(|coin| coin.spend.is_none());
        let reserved = self.reserved(record, &coins, found.height).await?;
        // The bridge sends a swap's lock by itself, unless it has lost the swap.
        let is_overdue = |entry: &Entry| entry.checked_at.saturating_add(LOCK_WAIT) < found.height;
        let is_noteworthy = |entry: &&Entry| !entry.draft.is_swap() || is_overdue(entry);
        let unsent = reserved.values().filter(|(_, status)| *status == TxStatus::Unsent);
        let unsent = unsent.filter_map(|&(txid, _)| record.entry(txid)).filter(is_noteworthy);
        let unsent = unsent.map(|entry| (entry.txid, entry.draft.is_swap())).collect();
        let is_beyond = |coin: &&Coin| {
            found.keys.path_of(&coin.output).is_some_and(|path| !found.reached.finds(path))
        };
        let beyond_restore =
            Amount::sum(coins.iter().filter(is_beyond).map(|coin| coin.output.value))?;

        let (balance, spendable) = Default::default();
        let mut holdings = Holdings { balance, spendable, ancestry, found, unsent, beyond_restore };
        for coin in coins {
            let (is_reserved, ours) =
                (reserved.contains_key(&coin.outpoint), record.entry(coin.outpoint.txid).is_some());
            holdings.add(coin, is_reserved, ours)?;
        }
        Ok(holdings)
    }
}

impl Holdings {
    /// Changes the spendable coins as sending this draft would. `change` is its output, if any.
    pub fn assume_sent(&mut self, draft: &PartlySignedTransaction, change: Option<usize>) {
        let txid = draft.id();
        for coin in self.spendable.extract_if(.., |coin| draft.body.inputs.contains(&coin.outpoint))
        {
            self.ancestry.note(txid, &coin);
        }
        self.spendable.extend(change.and_then(|index| {
            let outpoint = OutPoint { txid, index: index.try_into().ok()? };
            let output = draft.body.outputs.get(index)?.clone();
            Some(Coin { outpoint, output, height: None, spend: None })
        }));
    }

    fn add(&mut self, coin: Coin, reserved: bool, ours: bool) -> Result<(), OutOfRange> {
        let locked = matches!(coin.output.lock, Lock::PayFrom { height, .. } if height > self.found.height + 1);
        let balance = &mut self.balance;
        let (total, spendable) = match coin.height {
            _ if reserved => (&mut balance.reserved, false),
            None if !ours => (&mut balance.incoming, false),
            _ if locked => (&mut balance.locked, false),
            None => (&mut balance.change, true),
            Some(_) => (&mut balance.confirmed, true),
        };
        *total = total.plus(coin.output.value)?;
        self.spendable.extend(spendable.then_some(coin));
        Ok(())
    }
}
