//! The wallet's file: BDK's state and our payments, replaced together in one atomic write.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use bdk_wallet::ChangeSet;
use bdk_wallet::chain::{DescriptorId, Merge};
use bitcoin::Network;
use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::secp256k1::Secp256k1;
use pulsar_host::versioned::{self, Unreadable};
use pulsar_host::{FileError, read_optional, write_new_private, write_private};
use serde::{Deserialize, Serialize};

use super::coverage::{Coverage, Search};
use super::error::{Result, invalid};
use super::payment::{Attempt, Failure};

const FORMAT: u32 = 1;
/// The hashes of this many recent blocks are kept. Older ones are kept only for blocks with a
/// transaction of ours, and a deeper reorg is read again from the nearest of those.
const REMEMBERED_BLOCKS: u32 = 144;

/// How many addresses past the last known one are watched, and how many if the wallet may not know
/// the last one that it gave out.
const LOOKAHEAD: u32 = 100;
const RESTORE_LOOKAHEAD: u32 = 1_000;
/// BDK derives every address up to the last known one, so a garbled index would hang the start.
const MAX_INDEX: u32 = 2_000_000;

const OPEN: &str = "open the Bitcoin wallet";

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    bdk: ChangeSet,
    payments: BTreeMap<String, Vec<Attempt>>,
    #[serde(default)]
    failures: BTreeMap<String, Failure>,
    #[serde(default)]
    coverage: Coverage,
}

pub(super) struct Store {
    path: PathBuf,
    contents: Contents,
    origin: Origin,
    /// Whether `contents` are ahead of the file.
    unsaved: bool,
}

/// What was found at the wallet's path.
enum Origin {
    /// A good file, or none.
    Usable,
    /// A damaged file, which is now at this path.
    Damaged(PathBuf),
    /// A file that is neither used nor replaced, for this reason.
    Unusable(String),
}

enum OpenError {
    Damaged(String),
    Other(FileError),
}

type Opened = (Store, bdk_wallet::Wallet);

pub(super) fn empty_wallet(account: &Xpriv, network: Network) -> Result<bdk_wallet::Wallet> {
    let xpub = Xpub { network: network.into(), ..Xpub::from_priv(&Secp256k1::new(), account) };
    bdk_wallet::Wallet::create(format!("tr({xpub}/0/*)"), format!("tr({xpub}/1/*)"))
        .network(network)
        .lookahead(1)
        .create_wallet_no_persist()
        .map_err(invalid)
}

/// BDK's state before the first block.
pub(super) fn blank(account: &Xpriv, network: Network) -> Result<ChangeSet> {
    Ok(empty_wallet(account, network)?.take_staged().unwrap_or_default())
}

impl Store {
    /// Reads the file, which must be of the same account and network as `blank`.
    pub fn open(path: &Path, blank: ChangeSet) -> Result<Opened, FileError> {
        Self::read(path, blank).map_err(|error| error.at(path))
    }

    pub fn open_or_recover(path: &Path, blank: ChangeSet) -> Result<Opened, FileError> {
        let origin = match Self::read(path, blank.clone()) {
            Ok(opened) => return Ok(opened),
            Err(OpenError::Damaged(cause)) => match move_aside(path) {
                Ok(kept) => Origin::Damaged(kept),
                Err(error) => Origin::Unusable(format!(
                    "it is damaged ({cause}) and cannot be renamed ({error}); move it away, and restart"
                )),
            },
            Err(OpenError::Other(error)) if error.action == OPEN => {
                Origin::Unusable(format!("{}, and restart", error.cause))
            }
            Err(OpenError::Other(error)) => {
                Origin::Unusable(format!("{}; make it readable, and restart", error.cause))
            }
        };
        Self::with(path, Contents::restoring(blank), origin).map_err(|error| error.at(path))
    }

    pub fn create(path: &Path, blank: ChangeSet, birthday: u32) -> Result<(), FileError> {
        let contents =
            Contents { coverage: Coverage::new_at(birthday), ..Contents::restoring(blank) };
        write_new_private(path, &contents.encode(path)?)
    }

    fn read(path: &Path, blank: ChangeSet) -> Result<Opened, OpenError> {
        let Some(bytes) = read_optional(path).map_err(OpenError::Other)? else {
            return Self::with(path, Contents::restoring(blank), Origin::Usable);
        };
        let refusal = |cause: String| OpenError::Other(unusable(path, cause));
        let contents: Contents =
            versioned::decode(FORMAT, &bytes).map_err(|error| match error {
                Unreadable::Damaged(cause) => OpenError::Damaged(cause.to_string()),
                Unreadable::Newer(format) => refusal(format!(
                    "it has format {format} and this version reads {FORMAT}; upgrade pulsar"
                )),
            })?;
        let ChangeSet { descriptor, network, .. } = &contents.bdk;
        if descriptor.is_some() && (descriptor, network) != (&blank.descriptor, &blank.network) {
            return Err(refusal("it belongs to another seed or network; move it away".into()));
        }
        Self::with(path, contents, Origin::Usable)
    }

    fn with(path: &Path, contents: Contents, origin: Origin) -> Result<Opened, OpenError> {
        let wallet = contents.load()?;
        Ok((Self { path: path.to_owned(), contents, origin, unsaved: false }, wallet))
    }

    /// Fails if the file is unusable.
    pub fn check(&self) -> Result<(), FileError> {
        match &self.origin {
            Origin::Unusable(cause) => Err(unusable(&self.path, cause.clone())),
            _ => Ok(()),
        }
    }

    pub fn warning(&self) -> Option<String> {
        match &self.origin {
            Origin::Damaged(kept) if kept.exists() => Some(format!(
                "the BTC wallet's file was damaged, so the wallet is restored from the chain; a \
                 payment that was pending may still confirm, but is not sent again; once you have \
                 checked, remove {}",
                kept.display()
            )),
            _ => self.check().err().map(|error| error.to_string()),
        }
    }

    pub fn coverage(&self) -> &Coverage {
        &self.contents.coverage
    }

    /// The change is written by the next [`Self::save`].
    pub fn coverage_mut(&mut self) -> &mut Coverage {
        self.unsaved = true;
        &mut self.contents.coverage
    }

    /// A file of the first release does not record where its reading began, so assume the birthday.
    /// That may have been too high, so the history counts as possibly incomplete.
    pub fn assume_read_from(&mut self, birthday: u32, tip: u32) {
        match (self.coverage().first_read, tip) {
            (0, 0) => *self.coverage_mut() = Coverage::restoring(),
            (0, _) => {
                let coverage = self.coverage_mut();
                (coverage.first_read, coverage.unseen_coins_until) = (birthday.min(tip + 1), tip);
            }
            _ => {}
        }
    }

    pub fn payments(&self) -> &BTreeMap<String, Vec<Attempt>> {
        &self.contents.payments
    }

    /// A payment's attempts, oldest first. The list is empty if the label is unknown.
    pub fn attempts(&self, label: &str) -> &[Attempt] {
        self.contents.payments.get(label).map_or(&[], Vec::as_slice)
    }

    pub fn failure(&self, label: &str) -> Option<Failure> {
        self.contents.failures.get(label).copied()
    }

    /// The change is written by the next [`Self::save`].
    pub fn set_failure(&mut self, label: &str, failure: Option<Failure>) {
        self.unsaved |= self.failure(label) != failure;
        match failure {
            Some(failure) => self.contents.failures.insert(label.to_owned(), failure),
            None => self.contents.failures.remove(label),
        };
    }

    /// Copies the staged changes of `wallet`, for the next write.
    pub fn stage(&mut self, wallet: &mut bdk_wallet::Wallet) {
        let Some(staged) = wallet.take_staged() else { return };
        let state = &mut self.contents.bdk;
        state.merge(staged);
        let recent = wallet.latest_checkpoint().height().saturating_sub(REMEMBERED_BLOCKS);
        let ours: BTreeSet<_> =
            state.tx_graph.anchors.iter().map(|(anchor, _)| anchor.block_id.height).collect();
        state.local_chain.blocks.retain(|&h, _| h == 0 || h > recent || ours.contains(&h));
        self.unsaved = true;
    }

    /// Writes whatever has changed, here or in `wallet`.
    pub fn save(&mut self, wallet: &mut bdk_wallet::Wallet) -> Result<(), FileError> {
        self.stage(wallet);
        if self.unsaved { self.write() } else { Ok(()) }
    }

    /// Sets a payment's attempts and writes the file. An empty list forgets the payment. If the
    /// write fails, the change is undone, so that nothing unsaved can be broadcast.
    pub fn save_payment(&mut self, label: &str, attempts: Vec<Attempt>) -> Result<(), FileError> {
        let before = (self.contents.payments.clone(), self.contents.failures.clone());
        if attempts.is_empty() {
            self.contents.payments.remove(label);
            self.contents.failures.remove(label);
        } else {
            self.contents.payments.insert(label.to_owned(), attempts);
        }
        self.write().inspect_err(|_| (self.contents.payments, self.contents.failures) = before)
    }

    /// Sets a payment's attempts, and keeps them in memory even if the write fails. The next
    /// [`Self::save`] then tries again and reports the failure.
    pub fn keep_payment(&mut self, label: &str, attempts: Vec<Attempt>) {
        self.contents.payments.insert(label.to_owned(), attempts);
        self.write().ok();
    }

    /// Resets `wallet` as if it had never read a block above `height`. BDK alone would keep the
    /// transactions of those blocks.
    pub fn rewind(
        &mut self,
        wallet: &mut bdk_wallet::Wallet,
        height: u32,
    ) -> Result<(), FileError> {
        self.contents.coverage.rewind(height);
        self.reload(wallet, |state| {
            state.local_chain.blocks.retain(|&h, _| h <= height);
            state.tx_graph.anchors.retain(|(anchor, _)| anchor.block_id.height <= height);
            let confirmed: BTreeSet<_> = state.tx_graph.anchors.iter().map(|&(_, id)| id).collect();
            state.tx_graph.txs.retain(|tx| confirmed.contains(&tx.compute_txid()));
        })
    }

    /// Reveals the addresses up to these indexes. `wallet` is reloaded, because BDK would not
    /// otherwise look for them in the outputs that it already holds.
    pub fn reveal(
        &mut self,
        wallet: &mut bdk_wallet::Wallet,
        last_revealed: BTreeMap<DescriptorId, u32>,
    ) -> Result<(), FileError> {
        let revealed =
            bdk_wallet::chain::keychain_txout::ChangeSet { last_revealed, ..Default::default() };
        self.reload(wallet, |state| state.indexer.merge(revealed))
    }

    fn reload(
        &mut self,
        wallet: &mut bdk_wallet::Wallet,
        change: impl FnOnce(&mut ChangeSet),
    ) -> Result<(), FileError> {
        self.contents.bdk.merge(wallet.take_staged().unwrap_or_default());
        change(&mut self.contents.bdk);
        self.unsaved = true;
        *wallet = self.contents.load().map_err(|error| error.at(&self.path))?;
        Ok(())
    }

    fn write(&mut self) -> Result<(), FileError> {
        self.check()?;
        self.unsaved = true;
        write_private(&self.path, &self.contents.encode(&self.path)?)?;
        self.unsaved = false;
        Ok(())
    }
}

impl Contents {
    fn restoring(bdk: ChangeSet) -> Self {
        let (payments, failures) = Default::default();
        Self { format: FORMAT, bdk, payments, failures, coverage: Coverage::restoring() }
    }

    fn load(&self) -> Result<bdk_wallet::Wallet, OpenError> {
        if self.bdk.indexer.last_revealed.values().any(|&index| index > MAX_INDEX) {
            return Err(OpenError::Damaged("an address index is out of range".into()));
        }
        let restoring =
            self.coverage.search == Search::Required || self.coverage.unseen_coins_until > 0;
        let lookahead = if restoring { RESTORE_LOOKAHEAD } else { LOOKAHEAD };
        let loader = bdk_wallet::Wallet::load().lookahead(lookahead);
        match loader.load_wallet_no_persist(self.bdk.clone()) {
            Ok(Some(wallet)) => Ok(wallet),
            Ok(None) => Err(OpenError::Damaged("it is empty".into())),
            Err(cause) => Err(OpenError::Damaged(cause.to_string())),
        }
    }

    fn encode(&self, path: &Path) -> Result<Vec<u8>, FileError> {
        serde_json::to_vec(self).map_err(|cause| FileError::at("write", path)(cause.into()))
    }
}

impl OpenError {
    fn at(self, path: &Path) -> FileError {
        match self {
            Self::Damaged(cause) => unusable(
                path,
                format!(
                    "it is damaged ({cause}); move it away, and the coins are found again on the chain"
                ),
            ),
            Self::Other(error) => error,
        }
    }
}

/// Renames a file to `NAME.damaged`, with a number if that is taken.
fn move_aside(path: &Path) -> io::Result<PathBuf> {
    let mut kept = path.with_added_extension("damaged");
    for number in 2.. {
        if !kept.try_exists()? {
            break;
        }
        kept = path.with_added_extension(format!("damaged-{number}"));
    }
    fs::rename(path, &kept).map(|()| kept)
}

fn unusable(path: &Path, cause: String) -> FileError {
    FileError::at(OPEN, path)(io::Error::other(cause))
}
