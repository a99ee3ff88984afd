//! A wallet, and what it can do without a node: recognise its keys, and sign with them.
//!
//! The other modules add the methods that ask the node.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pulsar_consensus::{Destination, Network, Output, PublicKey};
use pulsar_proto::Target;
use pulsar_proto::relay::max_transaction_size;

use crate::chain::Chain;
use crate::error::Result;
use crate::journal::{Journal, KeyCounts};
use crate::keys::KeyPath;
use crate::{Account, PartlySignedTransaction, SeedFile, Signer};

/// How many keys of each branch a signer with no node derives when it looks for an input's key.
const OFFLINE_SEARCH: u32 = 5_000;

/// The Pulsar coins of one seed. It holds no secret, so methods that sign take a [`Signer`].
#[derive(Clone)]
pub struct Wallet {
    pub(crate) dir: PathBuf,
    pub(crate) network: Network,
    pub(crate) account: Account,
    pub(crate) chain: Chain,
}

impl Wallet {
    /// Opens a wallet's directory. The node need not be running yet. Call it inside a tokio
    /// runtime.
    pub fn open(dir: &Path, network: Network, node: &Target) -> Result<Self> {
        let account = SeedFile::open(dir)?.account();
        Ok(Self { dir: dir.into(), network, account, chain: Chain(node.node()?) })
    }

    /// Its public keys.
    pub fn account(&self) -> Account {
        self.account
    }

    /// Adds the signatures that a transaction awaits from this wallet, and returns their number.
    /// Needs no node.
    pub async fn sign(&self, signer: &Signer, tx: &mut PartlySignedTransaction) -> Result<usize> {
        let used = Journal::lock(&self.dir).await?.record.used;
        let signed = self.sign_with(used, signer, tx)?;
        // A wallet restored on a machine with no node cannot know how many keys it has used.
        let awaited = tx.awaited_keys();
        let is_awaited = |to: &_| matches!(to, Destination::Key(key) if awaited.contains(key));
        let mut destinations = tx.spent.iter().filter_map(|output| output.lock.destination());
        if signed > 0 || !destinations.any(is_awaited) {
            return Ok(signed);
        }
        self.sign_with(KeyCounts { receive: OFFLINE_SEARCH, change: OFFLINE_SEARCH }, signer, tx)
    }

    /// For each output, whether it pays this wallet alone. Needs no node.
    pub async fn owns(&self, outputs: &[Output]) -> Result<Vec<bool>> {
        let keys = self.key_ring(Journal::lock(&self.dir).await?.record.used)?;
        Ok(outputs.iter().map(|output| keys.path_of(output).is_some()).collect())
    }

    /// The largest transaction that nodes relay for the block after `height`.
    pub(crate) fn max_size(&self, height: u64) -> u64 {
        max_transaction_size(self.network.rules_at(height.saturating_add(1)).block_size) as u64
    }

    pub(crate) fn sign_with(
        &self,
        used: KeyCounts,
        signer: &Signer,
        tx: &mut PartlySignedTransaction,
    ) -> Result<usize> {
        let ring = self.key_ring(used)?;
        let paths = tx.awaited_keys().into_iter().filter_map(|key| ring.0.get(&key).copied());
        let keys = paths.map(|path| signer.key(path)).collect::<Result<Vec<_>, _>>()?;
        tx.sign(&self.network, &keys);
        Ok(keys.len())
    }

    pub(crate) fn key_ring(&self, used: KeyCounts) -> Result<KeyRing> {
        self.account.keys(used.paths()).map(KeyRing)
    }
}

/// Some of a wallet's public keys, each with its derivation path.
pub(crate) struct KeyRing(pub BTreeMap<PublicKey, KeyPath>);

impl KeyRing {
    /// The path of the key that can spend this output alone, if it is one of these.
    pub fn path_of(&self, output: &Output) -> Option<KeyPath> {
        match output.lock.destination()? {
            Destination::Key(key) => self.0.get(key).copied(),
            Destination::Multisig { .. } => None,
        }
    }
}
