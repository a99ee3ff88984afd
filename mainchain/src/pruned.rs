//! What Bitcoin Core still knows of the blocks that it has pruned. A year has 52,560 of them, so
//! the calls go in batches.

use std::ops::Range;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::consensus::encode::deserialize_hex;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::{Client, Error};

/// The most blocks to ask for at once. Core reads each one that it turns out to have.
const MAX_PROBES: usize = 100;

/// A block that Bitcoin Core has validated, and deleted since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PrunedBlock {
    /// Its height.
    pub height: u32,
    /// Its header.
    pub header: Header,
    /// How many transactions it held. Never 0.
    pub transactions: u32,
}

impl Client {
    /// How many of these blocks in a row, from the first, Core says that it has pruned.
    pub fn count_pruned(&self, hashes: &[BlockHash]) -> Result<usize, Error> {
        let mut count = 0;
        while count < hashes.len() {
            // A batch is no longer than the run so far, so a short run costs few reads.
            let next = hashes.iter().skip(count).take(count.clamp(1, MAX_PROBES));
            let calls = next.map(|hash| vec![json!(hash), json!(1)]).collect();
            for answer in self.call_each::<IgnoredAny>("getblock", calls) {
                match answer {
                    Err(error) if error.says_pruned() => count += 1,
                    Err(error) if !error.lacks_block() => return Err(error),
                    _ => return Ok(count),
                }
            }
        }
        Ok(count)
    }

    /// The best chain's blocks at `heights`, up to the first that Core has not pruned. Bitcoin may
    /// reorganise meanwhile: compare each block's parent with the block before.
    ///
    /// It fails if Core counts no transactions in one of them, as below a UTXO snapshot.
    pub fn pruned_blocks(&self, heights: Range<u32>) -> Result<Vec<PrunedBlock>, Error> {
        const METHOD: &str = "getblockheader";
        #[derive(Deserialize)]
        struct Described {
            #[serde(rename = "nTx")]
            transactions: u32,
        }
        let calls = heights.clone().map(|height| vec![json!(height)]).collect();
        let mut hashes: Vec<_> = self.call_each("getblockhash", calls).collect::<Result<_, _>>()?;
        hashes.truncate(self.count_pruned(&hashes)?);

        let calls = |verbose| hashes.iter().map(|hash| vec![json!(hash), json!(verbose)]).collect();
        let raw = self.call_each::<String>(METHOD, calls(false));
        let described = self.call_each::<Described>(METHOD, calls(true));
        let mut blocks = Vec::new();
        for ((height, &hash), (raw, described)) in heights.zip(&hashes).zip(raw.zip(described)) {
            let header: Header = deserialize_hex(&raw?).map_err(|e| Error::malformed(METHOD, e))?;
            let Described { transactions } = described?;
            if header.block_hash() != hash {
                return Err(Error::malformed(METHOD, "it is of another block"));
            } else if transactions == 0 {
                return Err(Error::not_downloaded(hash));
            }
            blocks.push(PrunedBlock { height, header, transactions });
        }
        Ok(blocks)
    }
}
