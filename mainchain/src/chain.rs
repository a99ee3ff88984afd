//! Reading Bitcoin's best chain. Blocks are fetched raw, so changes to Core's JSON for them do not
//! affect us.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Block, BlockHash, Network, OutPoint, ScriptBuf, TxOut};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::client::Client;
use crate::error::{Error, INVALID_PARAMETER, NOT_FOUND};

/// Core counts as lagging only when more headers than this are ahead of its tip. A small lead is
/// normal: a header arrives before its block, blocks can come in quick succession, and the block of
/// a stray header may never come.
const MAX_HEADERS_AHEAD: u32 = 2;

/// A Bitcoin block by height and hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockRef {
    /// Its height.
    pub height: u32,
    /// Its hash.
    pub hash: BlockHash,
}

/// Bitcoin Core's tip and sync state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChainInfo {
    /// Its best block.
    pub tip: BlockRef,
    /// In initial download or reindexing: a block that it lacks may well be on the best chain.
    pub syncing: bool,
    /// It knows of blocks beyond its tip, and has yet to fetch or connect them.
    pub expects_blocks: bool,
}

/// Bitcoin Core's tip and sync state, with its best header and how far it has pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainStatus {
    /// Its tip and sync state.
    pub info: ChainInfo,
    /// The height of its best header.
    pub headers: u32,
    /// It has every block from this height on. 0 if it has pruned none.
    pub prune_height: u32,
}

impl ChainStatus {
    /// Whether the tip is well behind the headers, as after an outage too brief to count as an
    /// initial download. A caller should then start nothing new, but go on reading, claiming and
    /// refunding, because the missing blocks may never come.
    pub fn lags(&self) -> bool {
        self.headers.saturating_sub(self.info.tip.height) > MAX_HEADERS_AHEAD
    }
}

/// A block's position in the chain. A pruned Core knows this too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Its height.
    pub height: u32,
    /// 1 at the tip, and 0 off the best chain.
    pub confirmations: u32,
    /// How many transactions it holds. 0 if Core has never had more than its header.
    pub transactions: u32,
}

/// An unspent output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unspent {
    /// Its value and script.
    pub output: TxOut,
    /// 0 in the mempool.
    pub confirmations: u32,
}

impl Client {
    /// Returns the tip. It fails if Core is on another network, so call it first in every round of
    /// polling.
    pub fn chain_info(&self) -> Result<ChainInfo, Error> {
        Ok(self.chain_status()?.info)
    }

    /// Like [`Self::chain_info`], with the best header and the prune height.
    pub fn chain_status(&self) -> Result<ChainStatus, Error> {
        #[derive(Deserialize)]
        struct Answer {
            chain: String,
            blocks: u32,
            // -1 at the start of a reindex.
            headers: i64,
            bestblockhash: BlockHash,
            initialblockdownload: bool,
            #[serde(default)]
            pruneheight: u32,
        }
        let info: Answer = self.call("getblockchaininfo", &[])?;
        if info.chain != self.network.to_core_arg() {
            return Err(Error::WrongNetwork { expected: self.network, found: info.chain });
        }
        // Core calls any day-old tip "initial download", which an idle regtest chain never leaves.
        let idle = self.network == Network::Regtest && info.headers == i64::from(info.blocks);
        let headers = info.headers.try_into().unwrap_or(0);
        Ok(ChainStatus {
            info: ChainInfo {
                tip: BlockRef { height: info.blocks, hash: info.bestblockhash },
                syncing: info.initialblockdownload && !idle,
                expects_blocks: headers > info.blocks,
            },
            headers,
            prune_height: info.pruneheight,
        })
    }

    /// The best chain's block at `height`, or `None` beyond the tip.
    pub fn block_hash(&self, height: u32) -> Result<Option<BlockHash>, Error> {
        if i32::try_from(height).is_err() {
            return Ok(None);
        }
        self.look_up("getblockhash", &[json!(height)], INVALID_PARAMETER)
    }

    /// A block's position in the chain, if Core has its header.
    pub fn placement(&self, hash: BlockHash) -> Result<Option<Placement>, Error> {
        #[derive(Deserialize)]
        struct Answer {
            height: u32,
            // -1 off the best chain.
            confirmations: i64,
            #[serde(rename = "nTx")]
            transactions: u32,
        }
        let answer = self.look_up("getblockheader", &[json!(hash), json!(true)], NOT_FOUND)?;
        Ok(answer.map(|Answer { height, confirmations, transactions }| Placement {
            height,
            confirmations: confirmations.try_into().unwrap_or(0),
            transactions,
        }))
    }

    /// The time in a block's header. A pruned Core knows this too.
    pub fn block_time(&self, hash: BlockHash) -> Result<u64, Error> {
        #[derive(Deserialize)]
        struct Answer {
            time: u64,
        }
        Ok(self.call::<Answer>("getblockheader", &[json!(hash), json!(true)])?.time)
    }

    /// A whole block.
    pub fn block(&self, hash: BlockHash) -> Result<Block, Error> {
        let hex: String = match self.call("getblock", &[json!(hash), json!(0)]) {
            Err(error) if error.says_pruned() => return Err(Error::Pruned(hash)),
            Err(error) if error.lacks_block() => return Err(Error::not_downloaded(hash)),
            answer => answer?,
        };
        match deserialize_hex::<Block>(&hex) {
            Ok(block) if block.block_hash() == hash => Ok(block),
            Ok(_) => Err(Error::malformed("getblock", "it is another block")),
            Err(cause) => Err(Error::malformed("getblock", cause)),
        }
    }

    /// The best chain's block at `height`, or `None` beyond the tip. Bitcoin may reorganise between
    /// two calls: compare each block's parent with the block before.
    pub fn block_at(&self, height: u32) -> Result<Option<Block>, Error> {
        self.block_hash(height)?.map(|hash| self.block(hash)).transpose()
    }

    /// The first of `known`, given from the highest down, that is on the best chain.
    pub(crate) fn fork_point(
        &self,
        known: impl IntoIterator<Item = BlockRef>,
    ) -> Result<Option<BlockRef>, Error> {
        for block in known {
            if self.block_hash(block.height)? == Some(block.hash) {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    /// An output, if it is unspent on the best chain or, with `mempool`, in the mempool's view.
    pub fn unspent(&self, outpoint: OutPoint, mempool: bool) -> Result<Option<Unspent>, Error> {
        #[derive(Deserialize)]
        struct Answer {
            confirmations: u32,
            #[serde(with = "bitcoin::amount::serde::as_btc")]
            value: Amount,
            #[serde(rename = "scriptPubKey")]
            script: Script,
        }
        #[derive(Deserialize)]
        struct Script {
            hex: ScriptBuf,
        }
        let params = [json!(outpoint.txid), json!(outpoint.vout), json!(mempool)];
        Ok(self.call::<Option<Answer>>("gettxout", &params)?.map(|answer| Unspent {
            output: TxOut { value: answer.value, script_pubkey: answer.script.hex },
            confirmations: answer.confirmations,
        }))
    }
}
