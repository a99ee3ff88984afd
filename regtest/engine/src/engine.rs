//! The chain, the mempool and the journal, changed together.

use std::path::Path;

use anyhow::Result;
use bitcoin::{Block, BlockHash, ScriptBuf, Transaction};
use pulsar_host::system_time;
use tokio_util::sync::CancellationToken;

use crate::chain::Chain;
use crate::journal::{Journal, Record};
use crate::mempool::Mempool;
use crate::miner;

/// Core returns transactions to the mempool from at most this many invalidated blocks.
const MAX_RESUBMITTED_BLOCKS: usize = 10;

pub struct Engine {
    pub chain: Chain,
    journal: Journal,
    pub mempool: Mempool,
    /// Zero stands for the system clock, as in Core.
    pub mock_time: u32,
    pub prunes: bool,
    shutdown: CancellationToken,
}

impl Engine {
    pub fn open(
        dir: &Path,
        mock_time: u32,
        prunes: bool,
        shutdown: CancellationToken,
    ) -> Result<Self> {
        let (journal, records) = Journal::open(&dir.join("journal"))?;
        let chain = Chain::restore(dir.join("kernel"), records)?;
        Ok(Self { chain, journal, mempool: Mempool::default(), mock_time, prunes, shutdown })
    }

    /// Builds a block on the tip, without connecting it.
    pub fn assemble(&self, payee: ScriptBuf, transactions: Vec<Transaction>) -> Block {
        let now = match self.mock_time {
            0 => u32::try_from(system_time().as_secs()).unwrap_or(u32::MAX),
            time => time,
        };
        miner::assemble(&self.chain, now, payee, transactions)
    }

    /// Extends the best chain, if the kernel accepts the block.
    pub fn connect(&mut self, block: Block) -> Result<BlockHash> {
        let hash = block.block_hash();
        self.chain.extend(block.clone())?;
        self.save(&Record::Block(block))?;
        self.mempool.refresh(Vec::new(), &self.chain);
        Ok(hash)
    }

    /// Invalidates or reconsiders a block, and moves to the chain that is then best.
    pub fn reorganise(&mut self, record: Record) -> Result<()> {
        self.save(&record)?;
        let disconnected = self.chain.apply(record)?;
        let too_deep = disconnected.len().saturating_sub(MAX_RESUBMITTED_BLOCKS);
        let blocks = disconnected.into_iter().skip(too_deep);
        let returning = blocks.flat_map(|block| block.txdata.into_iter().skip(1)).collect();
        self.mempool.refresh(returning, &self.chain);
        Ok(())
    }

    /// Stops serving the blocks up to `height`. They stay in the journal, because every start
    /// validates the chain from its first block.
    pub fn prune(&mut self, height: usize) -> Result<()> {
        self.save(&Record::Prune(height))?;
        self.chain.prune(height);
        Ok(())
    }

    /// A failed write stops the engine, whose chain in memory might no longer match its journal.
    fn save(&mut self, record: &Record) -> Result<()> {
        self.journal.append(record).inspect_err(|_| self.shutdown.cancel())
    }
}
