//! Finding a wallet's coins, and telling which of them are free.

use std::collections::BTreeMap;

use pulsar_consensus::{Amount, Destination, Lock, OutOfRange, OutPoint, TxId};
use pulsar_proto::v1::PoolStatus;

use crate::ancestry::Ancestry;
use crate::chain::Coin;
use crate::discovery::Discovery;
use crate::error::Result;
use crate::journal::{Entry, Journal, Rescan};
use crate::{PartlySignedTransaction, Stake, TxStatus, Wallet};

/// The wallet warns of a swap's lock that is still unsent after this many blocks.
const LOCK_WAIT: u64 = 10;

const MAY_LACK_CHAIN: &str = "The node may be still joining the network, so the coins may be out \
    of date. `pulsar node status` shows its peers and its progress.";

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

/// A balance, with warnings about anything in it that the owner must act on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overview {
    /// The coins.
    pub balance: Balance,
    /// Each names a cause and the next step.
    pub warnings: Vec<String>,
    /// Sentences on how far the balance can be trusted. They call for no action.
    pub notes: Vec<String>,
}

/// The values of the coins that a payment may take.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FreeCoins {
    /// Those that are in a block.
    pub confirmed: Vec<Amount>,
    /// What our own pending transactions return to us, and swaps' locks that are about to be sent.
    pub change: Vec<Amount>,
}

/// The unspent coins of a wallet or of one address.
pub(crate) struct Holdings {
    pub balance: Balance,
    pub spendable: Vec<Coin>,
    pub ancestry: Ancestry,
    pub found: Discovery,
    /// The unsent transactions that reserve coins and may have been forgotten. The value says
    /// whether the transaction is a swap's lock.
    unsent: BTreeMap<TxId, bool>,
    /// What swaps' locks will return to us, once the node has them.
    lock_change: Vec<Amount>,
    /// The coins of keys that lie beyond the gap at which a restore from the words would stop.
    beyond_restore: Amount,
}

impl Wallet {
    /// The wallet's coins, or those of one address.
    pub async fn balance(&self, of: Option<&Destination>) -> Result<Balance> {
        Ok(self.holdings(&mut Journal::lock(&self.dir).await?, of).await?.balance)
    }

    /// The coins that are free or soon will be, for a caller that plans several payments.
    pub async fn free_coins(&self) -> Result<FreeCoins> {
        let mut free = FreeCoins::default();
        let holdings = self.holdings(&mut Journal::lock(&self.dir).await?, None).await?;
        free.change = holdings.lock_change;
        for coin in holdings.spendable {
            let list = if coin.height.is_some() { &mut free.confirmed } else { &mut free.change };
            list.push(coin.output.value);
        }
        Ok(free)
    }

    /// The wallet's pools, delegations and cooling stake, or those of one address.
    pub async fn stake(&self, of: Option<&Destination>) -> Result<Stake> {
        let addresses = match of {
            Some(of) => {
                self.chain.extent().await?;
                vec![self.network.address(of)]
            }
            None => {
                let found = self.discover(&mut Journal::lock(&self.dir).await?).await?;
                self.addresses(&found.keys, |_| true)
            }
        };
        Ok(self.chain.stake(&addresses).await?)
    }

    /// Whether the wallet, after sending this transaction, has stake but too few coins to pay a
    /// similar fee for taking that stake out.
    pub async fn strands_stake(&self, sent: &PartlySignedTransaction) -> Result<bool> {
        if self.balance(None).await?.spendable() > Amount::sum([sent.fee()?; 2])? {
            return Ok(false);
        }
        let Stake { pools, delegations, .. } = self.stake(None).await?;
        Ok(sent.body.operation.as_ref().is_some_and(|op| op.deposit() > Amount::ZERO)
            || pools.iter().any(|pool| pool.status() == PoolStatus::Open)
            || !delegations.is_empty())
    }

    /// The balance of the wallet or of one address, with its warnings.
    pub async fn overview(&self, of: Option<&Destination>) -> Result<Overview> {
        let holdings = self.holdings(&mut Journal::lock(&self.dir).await?, of).await?;
        let Holdings { balance, unsent, beyond_restore, found, .. } = holdings;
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
        let mut notes = Vec::from_iter(found.rescan.filter(|_| of.is_none()).map(Rescan::note));
        notes.extend(found.may_lack_chain.then(|| MAY_LACK_CHAIN.into()));
        Ok(Overview { balance, warnings, notes })
    }

    pub(crate) async fn holdings(
        &self,
        journal: &mut Journal,
        of: Option<&Destination>,
    ) -> Result<Holdings> {
        let found = self.discover(journal).await?;
        let record = &journal.record;
        let paid = |path| record.used.counts(path) || found.pending.counts(path);
        let addresses = of
            .map_or_else(|| self.addresses(&found.keys, paid), |of| vec![self.network.address(of)]);
        let mut coins = self.chain.coins(&addresses, true).await?.coins;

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
        let is_noteworthy = |entry: &&Entry| !entry.tx.is_swap() || is_overdue(entry);
        let unsent = reserved.values().filter(|(_, status)| *status == TxStatus::Unsent);
        let unsent = unsent.filter_map(|&(txid, _)| record.entry(txid)).filter(is_noteworthy);
        let unsent = unsent.map(|entry| (entry.txid, entry.tx.is_swap())).collect();
        let on_their_way =
            reserved.values().filter_map(|&(txid, _)| Some((txid, record.entry(txid)?)));
        let lock_change = BTreeMap::from_iter(on_their_way.filter(|(_, entry)| entry.tx.is_swap()));
        let lock_change = lock_change.values().flat_map(|entry| &entry.tx.body.outputs);
        let lock_change = lock_change.filter(|output| found.keys.path_of(output).is_some());
        let lock_change = lock_change.map(|output| output.value).collect();
        let is_beyond = |coin: &&Coin| {
            found.keys.path_of(&coin.output).is_some_and(|path| !found.reached.finds(path))
        };
        let beyond_restore =
            Amount::sum(coins.iter().filter(is_beyond).map(|coin| coin.output.value))?;

        let (balance, spendable) = Default::default();
        let mut holdings =
            Holdings { balance, spendable, ancestry, found, unsent, lock_change, beyond_restore };
        for coin in coins {
            let (is_reserved, ours) =
                (reserved.contains_key(&coin.outpoint), record.entry(coin.outpoint.txid).is_some());
            holdings.add(coin, is_reserved, ours)?;
        }
        Ok(holdings)
    }
}

impl Holdings {
    /// Updates the spendable coins as if this transaction had been sent. `change` is the index of
    /// its change output, if it has one.
    pub fn assume_sent(&mut self, tx: &PartlySignedTransaction, change: Option<usize>) {
        let txid = tx.id();
        for coin in self.spendable.extract_if(.., |coin| tx.body.inputs.contains(&coin.outpoint)) {
            self.ancestry.note(txid, &coin);
        }
        self.spendable.extend(change.and_then(|index| {
            let outpoint = OutPoint { txid, index: index.try_into().ok()? };
            let output = tx.body.outputs.get(index)?.clone();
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
