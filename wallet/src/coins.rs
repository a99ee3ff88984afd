//! Finding a wallet's coins, and telling which of them are free.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{Amount, Destination, Lock, OutOfRange, OutPoint, Output, PublicKey};

use crate::chain::Coin;
use crate::journal::{Journal, Used};
use crate::keys::KeyPath;
use crate::{TxStatus, Wallet, WalletError};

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

/// The unspent coins of a wallet or of one address.
#[derive(Default)]
pub(crate) struct Holdings {
    pub balance: Balance,
    pub spendable: Vec<Coin>,
    /// Counts pending payments too.
    pub seen: Used,
    pub height: u64,
    pub final_height: u64,
}

/// Some of a wallet's public keys.
pub(crate) struct KeyRing(BTreeMap<PublicKey, KeyPath>);

impl KeyRing {
    pub fn path(&self, key: &PublicKey) -> Option<KeyPath> {
        self.0.get(key).copied()
    }

    pub fn path_of(&self, output: &Output) -> Option<KeyPath> {
        match output.lock.destination()? {
            Destination::Key(key) => self.path(key),
            Destination::Multisig { .. } => None,
        }
    }
}

impl Wallet {
    pub(crate) fn key_ring(
        &self,
        paths: impl Iterator<Item = KeyPath>,
    ) -> Result<KeyRing, WalletError> {
        paths.map(|path| Ok((self.account.key(path)?, path))).collect::<Result<_, _>>().map(KeyRing)
    }

    pub(crate) fn addresses(&self, keys: &KeyRing) -> Vec<String> {
        keys.0.keys().map(|&key| self.network.address(&Destination::Key(key))).collect()
    }

    /// Follows each branch until its keys are unused, and returns all that may have been paid.
    pub(crate) async fn discover(&self, journal: &mut Journal) -> Result<KeyRing, WalletError> {
        loop {
            let known = journal.record.used;
            let ahead = self.key_ring(known.paths_after(known))?;
            let coins = self.chain.coins(&self.addresses(&ahead), false).await?;
            let confirmed = coins.iter().filter(|coin| coin.height.is_some());
            for path in confirmed.filter_map(|coin| ahead.path_of(&coin.output)) {
                journal.record.used.note(path);
            }
            if journal.record.used == known {
                journal.save()?;
                return self.key_ring(known.paths());
            }
        }
    }

    pub(crate) async fn holdings(
        &self,
        journal: &mut Journal,
        of: Option<&Destination>,
    ) -> Result<Holdings, WalletError> {
        let (height, final_height) = self.chain.heights(&self.network).await?;
        let keys = self.discover(journal).await?;
        let addresses =
            of.map_or_else(|| self.addresses(&keys), |of| vec![self.network.address(of)]);
        let mut coins = self.chain.coins(&addresses, true).await?;

        let mut holdings =
            Holdings { height, final_height, seen: journal.record.used, ..Holdings::default() };
        for path in coins.iter().filter_map(|coin| keys.path_of(&coin.output)) {
            holdings.seen.note(path);
        }
        coins.retain(|coin| coin.spend.is_none());
        let reserved = self.reserved(journal, &coins).await?;
        for coin in coins {
            let ours = journal.record.entry(coin.outpoint.txid).is_some();
            holdings.add(coin.clone(), reserved.contains(&coin.outpoint), ours)?;
        }
        Ok(holdings)
    }

    /// The inputs of entries that claim one of these coins and can still confirm.
    async fn reserved(
        &self,
        journal: &Journal,
        coins: &[Coin],
    ) -> Result<BTreeSet<OutPoint>, WalletError> {
        let unspent: BTreeSet<_> = coins.iter().map(|coin| coin.outpoint).collect();
        let mut reserved = BTreeSet::new();
        for entry in &journal.record.entries {
            let inputs = &entry.draft.body.inputs;
            if inputs.iter().any(|input| unspent.contains(input)) {
                let status = self.chain.status(&journal.record, entry.txid).await?;
                if !matches!(status, TxStatus::Conflicted(_)) {
                    reserved.extend(inputs);
                }
            }
        }
        Ok(reserved)
    }
}

impl Holdings {
    fn add(&mut self, coin: Coin, reserved: bool, ours: bool) -> Result<(), OutOfRange> {
        let locked =
            matches!(coin.output.lock, Lock::PayFrom { height, .. } if height > self.height + 1);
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
