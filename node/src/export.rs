//! A chain as one file: a magic string and a version, the network, then every block.
//!
//! Each item after the version is its length, in four little-endian bytes, and its encoding. An
//! item of length zero ends the file, so that a file cut short is noticed.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use pulsar_consensus::{
    Block, MAX_BLOCK_SIZE, Network, NetworkDefinition, NetworkFile, SealedBlock, SignatureCache,
    StateView, decode, encode,
};
use pulsar_host::FileError;
use tempfile::NamedTempFile;

use crate::offline::seal;
use crate::{NodeConfig, NodeError, OfflineNode, directory};

const MAGIC: [u8; 8] = *b"PLSRCHN\n";
const FORMAT: u32 = 1;
/// Its network is a whole [`NetworkDefinition`]. It is written only for a network whose upgrades
/// have optional keys, which the first release could not read anyway.
const FORMAT_WITH_CEILINGS: u32 = 2;
/// A network file can hold very many genesis outputs.
const MAX_NETWORK_SIZE: u32 = 256 << 20;
/// An import validates and writes about this much at a time.
const BATCH_BYTES: usize = 3_900_000;

/// How much of a chain was written or read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// The height of the last block.
    pub height: u64,
    /// The transactions in all blocks, commitments aside.
    pub transactions: u64,
}

impl Totals {
    fn count(&mut self, block: &Block) {
        self.height = block.header.height;
        self.transactions +=
            block.body.transactions.iter().filter(|tx| !tx.is_commitment()).count() as u64;
    }
}

/// Writes the best chain in a node's directory to a file. The node may be running, and must have
/// every block.
pub fn export(node_dir: &Path, network: &Network, path: &Path) -> Result<Totals, NodeError> {
    let store = directory::open_read_only(node_dir, network)?;
    let store = store.snapshot();
    let (history, height) = (store.history()?, (store as &dyn StateView).tip()?.link.height);
    if !history.is_whole() {
        return Err(NodeError::Pruned { history_from: history.from, height });
    }
    let mut writer = ExportWriter::create(path, network)?;
    for height in 1..=height {
        writer.add(&store.block(&store.active(height)?.entry)?)?;
    }
    Ok(writer.finish()?)
}

/// Writes an export block by block. The file appears under its name only once it is complete.
pub struct ExportWriter {
    path: PathBuf,
    file: BufWriter<NamedTempFile>,
    totals: Totals,
}

impl ExportWriter {
    /// Starts an export of a chain of `network`.
    pub fn create(path: &Path, network: &Network) -> Result<Self, FileError> {
        let start = || {
            let absolute = std::path::absolute(path)?;
            let mut file =
                BufWriter::new(NamedTempFile::new_in(absolute.parent().unwrap_or(path))?);
            let definition = network.definition();
            let (format, network) = if definition.ceilings.is_empty() {
                (FORMAT, encode(&definition.file))
            } else {
                (FORMAT_WITH_CEILINGS, encode(definition))
            };
            file.write_all(&encode(&(MAGIC, format, network)))?;
            Ok(Self { path: path.to_owned(), file, totals: Totals::default() })
        };
        start().map_err(FileError::at("write", path))
    }

    /// Appends the next block.
    pub fn add(&mut self, block: &Block) -> Result<(), FileError> {
        self.totals.count(block);
        self.file.write_all(&encode(&encode(block))).map_err(FileError::at("write", &self.path))
    }

    /// Ends the file and gives it its name.
    pub fn finish(self) -> Result<Totals, FileError> {
        let Self { path, mut file, totals } = self;
        let finish = || {
            file.write_all(&encode(&0_u32))?;
            let file = file.into_inner()?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            Ok(totals)
        };
        finish().map_err(FileError::at("write", &path))
    }
}

/// An export, opened for reading.
pub struct Export {
    network: Network,
    items: Items,
}

impl Export {
    /// Reads the file's version and network.
    pub fn open(path: &Path) -> Result<Self, NodeError> {
        let file = File::open(path).map_err(FileError::at("open", path))?;
        let mut items = Items { path: path.to_owned(), file: BufReader::new(file) };
        if items.array().ok() != Some(MAGIC) {
            return Err(items.fault("it is not an exported Pulsar chain"));
        }
        let format = u32::from_le_bytes(items.array()?);
        if format != FORMAT && format != FORMAT_WITH_CEILINGS {
            return Err(NodeError::Format {
                path: items.path,
                found: format.to_string(),
                known: FORMAT_WITH_CEILINGS,
            });
        }
        let bytes = items.next(MAX_NETWORK_SIZE)?;
        let definition = match format {
            FORMAT => decode::<NetworkFile>(&bytes).map(NetworkDefinition::from),
            _ => decode(&bytes),
        };
        let network = Network::define(definition.map_err(|error| items.fault(error))?)?;
        Ok(Self { network, items })
    }

    /// The network that the file describes.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Validates every block in full into an [`OfflineNode`], under `network`, which may have
    /// checkpoints and upgrades that the file lacks. `progress` is told each height reached.
    pub fn import(
        self,
        node_dir: &Path,
        network: &Network,
        now: u64,
        progress: impl FnMut(u64),
    ) -> Result<Totals, NodeError> {
        self.import_with(node_dir, network, &NodeConfig::default(), now, progress)
    }

    /// Like [`Self::import`], and prunes as it goes if `config` says so.
    pub fn import_with(
        self,
        node_dir: &Path,
        network: &Network,
        config: &NodeConfig,
        now: u64,
        mut progress: impl FnMut(u64),
    ) -> Result<Totals, NodeError> {
        let Self { network: exported, mut items } = self;
        if exported.genesis_id() != network.genesis_id() {
            let name = &exported.file().name;
            return Err(
                items.fault(format!("it is of another network, `{name}`; use a new directory"))
            );
        }
        let mut node = OfflineNode::open_with(node_dir, network, config, now)?;
        let mut totals = Totals::default();
        std::thread::scope(|scope| {
            // The next batch is read and its seals are checked while this one is applied.
            let (sender, batches) = mpsc::sync_channel(0);
            let reader = scope
                .spawn(move || items.for_each_batch(network, |blocks| sender.send(blocks).is_ok()));
            for blocks in batches {
                blocks.iter().for_each(|block| totals.count(block));
                node.add_sealed(blocks, now)?;
                progress(totals.height);
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        node.wait_for_disk()?;
        Ok(Totals { height: node.tip().height, ..totals })
    }
}

struct Items {
    path: PathBuf,
    file: BufReader<File>,
}

impl Items {
    /// Hands over the blocks up to the end or the first fault, for as long as `take` returns true.
    fn for_each_batch(
        &mut self,
        network: &Network,
        take: impl Fn(Vec<SealedBlock>) -> bool,
    ) -> Result<(), NodeError> {
        let cache = SignatureCache::default();
        loop {
            let mut blocks = Vec::new();
            let more = self.read_batch(&mut blocks);
            let (sealed, fault) = seal(blocks, network, &cache);
            let wanted = take(sealed);
            if !(fault.and(more)? && wanted) {
                return Ok(());
            }
        }
    }

    /// Reads the next batch of blocks, and returns whether the file has more.
    fn read_batch(&mut self, blocks: &mut Vec<Block>) -> Result<bool, NodeError> {
        let mut size = 0;
        while size < BATCH_BYTES {
            let item = self.next(MAX_BLOCK_SIZE)?;
            if item.is_empty() {
                return Ok(false);
            }
            size += item.len();
            blocks.push(decode(&item).map_err(|error| self.fault(error))?);
        }
        Ok(true)
    }

    fn next(&mut self, limit: u32) -> Result<Vec<u8>, NodeError> {
        let length = u32::from_le_bytes(self.array()?);
        if length > limit {
            return Err(self.fault("an item is too large"));
        }
        let mut item = vec![0; length as usize];
        self.fill(&mut item)?;
        Ok(item)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], NodeError> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), NodeError> {
        self.file.read_exact(bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.fault("it is cut short"),
            _ => FileError::at("read", &self.path)(error).into(),
        })
    }

    fn fault(&self, problem: impl ToString) -> NodeError {
        NodeError::Import { path: self.path.clone(), problem: problem.to_string() }
    }
}
