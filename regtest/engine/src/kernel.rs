//! Bitcoin Core's validation, through `libbitcoinkernel`.

use std::path::Path;
use std::sync::{Arc, Once};
use std::{fs, io};

use anyhow::{Context, Result, bail};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Block, Transaction, TxOut};
use bitcoinkernel::prelude::{BlockHashExt, BlockValidationStateExt, TransactionExt};
use bitcoinkernel::{
    BlockValidationResult, BlockValidationStateRef, ChainType, ChainstateManager, KernelError,
    PrecomputedTransactionData, ScriptPubkey, TxCheckResult,
};
use parking_lot::Mutex;
use pulsar_host::FileError;

/// A regtest chain that only grows. The library cannot invalidate a block, so a reorg replays the
/// chain into a new `Kernel`. The files that the library writes are never read again.
pub struct Kernel {
    manager: ChainstateManager,
    last_result: Arc<Mutex<BlockValidationResult>>,
}

impl Kernel {
    /// Starts at the genesis block, erasing `dir`.
    pub fn new(dir: &Path) -> Result<Self> {
        static DISABLE_LOGGING: Once = Once::new();
        DISABLE_LOGGING.call_once(bitcoinkernel::disable_logging);
        match fs::remove_dir_all(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => result.map_err(FileError::at("erase", dir))?,
        }
        let dir = dir.to_str().context("the engine needs a directory named in UTF-8")?;

        let last_result = Arc::new(Mutex::new(BlockValidationResult::Unset));
        let latest = last_result.clone();
        let context = bitcoinkernel::Context::builder()
            .chain_type(ChainType::Regtest)
            .with_block_checked_validation(
                move |_: bitcoinkernel::Block, state: BlockValidationStateRef| {
                    *latest.lock() = state.result();
                },
            )
            .build()?;
        let manager = ChainstateManager::builder(&context, dir, &format!("{dir}/blocks"))?
            .block_tree_db_in_memory(true)
            .chainstate_db_in_memory(true)
            .build()?;
        Ok(Self { manager, last_result })
    }

    /// Validates a child of the tip in full and makes it the tip.
    pub fn connect(&self, block: &Block) -> Result<()> {
        // The answer only says whether the block was stored; the tip says whether it was valid.
        self.manager.process_block(&bitcoinkernel::Block::new(&serialize(block))?);
        let tip = self.manager.active_chain().tip().block_hash().to_bytes();
        if tip == block.block_hash().to_byte_array() {
            return Ok(());
        }
        match *self.last_result.lock() {
            BlockValidationResult::TimeFuture => bail!(
                "time-too-new: the embedded engine cannot run more than two hours ahead of the \
                 system clock; use Bitcoin Core"
            ),
            result => bail!("the block is invalid ({result:?})"),
        }
    }
}

/// Whether a transaction passes the consensus rules that need no context.
pub fn is_well_formed(transaction: &Transaction) -> bool {
    bitcoinkernel::Transaction::new(&serialize(transaction))
        .is_ok_and(|transaction| transaction.check() == TxCheckResult::Valid)
}

/// Runs the script of each input under all consensus rules.
pub fn verify_scripts(transaction: &Transaction, spent: &[TxOut]) -> Result<(), KernelError> {
    let transaction = bitcoinkernel::Transaction::new(&serialize(transaction))?;
    let mut coins = Vec::new();
    for output in spent {
        let script = ScriptPubkey::new(output.script_pubkey.as_bytes())?;
        coins.push((script, output.value.to_sat().cast_signed()));
    }
    let outputs: Vec<_> =
        coins.iter().map(|(script, sats)| bitcoinkernel::TxOut::new(script, *sats)).collect();
    let hashes = PrecomputedTransactionData::new(&transaction, &outputs)?;
    coins.iter().enumerate().try_for_each(|(index, (script, sats))| {
        bitcoinkernel::verify(script, Some(*sats), &transaction, index, None, &hashes)
    })
}
