//! The wallet's file: BDK's state and our payments, replaced together in one atomic write.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use bdk_wallet::ChangeSet;
use bdk_wallet::chain::Merge;
use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Amount, Network, Transaction};
use pulsar_host::versioned::{self, Unreadable};
use pulsar_host::{FileError, read_optional, write_private};
use serde::{Deserialize, Serialize};

use super::WalletError;

const FORMAT: u32 = 1;
/// Older hashes are kept only for blocks with a transaction of ours. A reorg that deep reads on
/// from the nearest of those.
const REMEMBERED_BLOCKS: u32 = 144;

/// One signed attempt at a payment. It spends every input of the attempt before it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Attempt {
    pub transaction: Transaction,
    pub fee: Amount,
    /// The outputs asked for come first; one more is the change.
    pub outputs: usize,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    bdk: ChangeSet,
    payments: BTreeMap<String, Vec<Attempt>>,
}

pub(super) struct Store {
    path: PathBuf,
    contents: Contents,
}

pub(super) fn empty_wallet(
    account: &Xpriv,
    network: Network,
) -> Result<bdk_wallet::Wallet, WalletError> {
    let xpub = Xpub { network: network.into(), ..Xpub::from_priv(&Secp256k1::new(), account) };
    bdk_wallet::Wallet::create(format!("tr({xpub}/0/*)"), format!("tr({xpub}/1/*)"))
        .network(network)
        .create_wallet_no_persist()
        .map_err(|cause| WalletError::Invalid(cause.to_string()))
}

impl Store {
    /// Reads the file, which must be of the same account and network as `empty`.
    pub fn open(
        path: &Path,
        mut empty: bdk_wallet::Wallet,
    ) -> Result<(Self, bdk_wallet::Wallet), FileError> {
        let bdk = empty.take_staged().unwrap_or_default();
        let path = path.to_owned();
        let Some(bytes) = read_optional(&path)? else {
            let contents = Contents { format: FORMAT, bdk, payments: BTreeMap::new() };
            return Ok((Self { path, contents }, empty));
        };
        let contents = parse(&bytes).map_err(|cause| unusable(&path, cause))?;
        if (&contents.bdk.descriptor, contents.bdk.network) != (&bdk.descriptor, bdk.network) {
            return Err(unusable(&path, "it belongs to another seed or network; move it away"));
        }
        let store = Self { path, contents };
        let wallet = store.load()?;
        Ok((store, wallet))
    }

    pub fn payments(&self) -> &BTreeMap<String, Vec<Attempt>> {
        &self.contents.payments
    }

    /// Saves what `wallet` has learnt.
    pub fn save(&mut self, wallet: &mut bdk_wallet::Wallet) -> Result<(), FileError> {
        let Some(staged) = wallet.take_staged() else { return Ok(()) };
        let state = &mut self.contents.bdk;
        state.merge(staged);
        let recent = wallet.latest_checkpoint().height().saturating_sub(REMEMBERED_BLOCKS);
        let ours: BTreeSet<_> =
            state.tx_graph.anchors.iter().map(|(anchor, _)| anchor.block_id.height).collect();
        state.local_chain.blocks.retain(|&h, _| h == 0 || h > recent || ours.contains(&h));
        self.write()
    }

    /// Sets a payment's attempts, or with none forgets it. After an error it is as it was, so that
    /// nothing unsaved can be broadcast.
    pub fn save_payment(&mut self, label: &str, attempts: Vec<Attempt>) -> Result<(), FileError> {
        let before = self.contents.payments.clone();
        if attempts.is_empty() {
            self.contents.payments.remove(label);
        } else {
            self.contents.payments.insert(label.to_owned(), attempts);
        }
        self.write().inspect_err(|_| self.contents.payments = before)
    }

    /// Makes `wallet` as if it had never read a block above `height`. Left to itself, BDK would go
    /// on believing the transactions of those blocks.
    pub fn rewind(
        &mut self,
        wallet: &mut bdk_wallet::Wallet,
        height: u32,
    ) -> Result<(), FileError> {
        let state = &mut self.contents.bdk;
        state.merge(wallet.take_staged().unwrap_or_default());
        state.local_chain.blocks.retain(|&h, _| h <= height);
        state.tx_graph.anchors.retain(|(anchor, _)| anchor.block_id.height <= height);
        let confirmed: BTreeSet<_> = state.tx_graph.anchors.iter().map(|&(_, txid)| txid).collect();
        state.tx_graph.txs.retain(|transaction| confirmed.contains(&transaction.compute_txid()));
        *wallet = self.load()?;
        self.write()
    }

    fn load(&self) -> Result<bdk_wallet::Wallet, FileError> {
        match bdk_wallet::Wallet::load().load_wallet_no_persist(self.contents.bdk.clone()) {
            Ok(Some(wallet)) => Ok(wallet),
            Ok(None) => Err(unusable(&self.path, damaged("it is empty"))),
            Err(cause) => Err(unusable(&self.path, damaged(cause))),
        }
    }

    fn write(&self) -> Result<(), FileError> {
        let bytes = serde_json::to_vec(&self.contents);
        let bytes = bytes.map_err(|cause| FileError::at("write", &self.path)(cause.into()))?;
        write_private(&self.path, &bytes)
    }
}

fn parse(bytes: &[u8]) -> Result<Contents, String> {
    versioned::decode(FORMAT, bytes).map_err(|error| match error {
        Unreadable::Damaged(cause) => damaged(cause),
        Unreadable::Newer(format) => {
            format!("it has format {format} and this version reads {FORMAT}; upgrade pulsar")
        }
    })
}

fn damaged(cause: impl std::fmt::Display) -> String {
    format!("it is damaged ({cause}); move it away, and the coins are found again on the chain")
}

fn unusable(path: &Path, cause: impl Into<String>) -> FileError {
    FileError::at("open the Bitcoin wallet", path)(io::Error::other(cause.into()))
}
