//! Scanning Bitcoin Core's UTXO set, which is complete even on a pruned node. A scan takes minutes
//! on mainnet.

use std::thread;
use std::time::Duration;

use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, Txid};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::MISC_ERROR;
use crate::{Client, Error, WatchedOutput};

const METHOD: &str = "scantxoutset";

/// Enough for a slow disk.
const TIMEOUT: Duration = Duration::from_secs(2 * 60 * 60);
const PAUSE_WHILE_BUSY: Duration = Duration::from_secs(1);

/// The matching outputs that were unspent at one block.
#[derive(Deserialize)]
pub(crate) struct Scan {
    success: bool,
    pub height: u32,
    pub bestblock: BlockHash,
    pub unspents: Vec<ScannedOutput>,
}

#[derive(Deserialize)]
pub(crate) struct ScannedOutput {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    pub script: ScriptBuf,
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    pub amount: Amount,
    pub coinbase: bool,
    pub height: u32,
}

impl ScannedOutput {
    pub fn outpoint(&self) -> OutPoint {
        OutPoint { txid: self.txid, vout: self.vout }
    }
}

impl Client {
    /// The confirmed, unspent outputs to any of `scripts`. This blocks for minutes, and waits for
    /// any other scan to end first, so call it on a thread of its own.
    pub fn unspent_outputs_to(&self, scripts: &[ScriptBuf]) -> Result<Vec<WatchedOutput>, Error> {
        let descriptors = Vec::from_iter(scripts.iter().map(|s| json!(format!("raw({s:x})"))));
        let scan = loop {
            match self.scan(&descriptors) {
                Err(error) if error.is_scan_in_progress() => thread::sleep(PAUSE_WHILE_BUSY),
                scan => break scan?,
            }
        };
        let watched = |output: ScannedOutput| WatchedOutput {
            outpoint: output.outpoint(),
            value: output.amount,
            height: output.height,
            spend: None,
        };
        Ok(scan.unspents.into_iter().map(watched).collect())
    }

    /// Runs one scan. `descriptors` are Core's scan objects: descriptors, alone or with a range.
    pub(crate) fn scan(&self, descriptors: &[Value]) -> Result<Scan, Error> {
        let mut client = self.clone();
        client.timeout = self.timeout.max(TIMEOUT);
        let scan: Scan = client.call(METHOD, &[json!("start"), json!(descriptors)])?;
        // An aborted scan returns what it had found so far.
        if !scan.success {
            let message = format!("`{METHOD}` was aborted");
            return Err(Error::Rpc { code: MISC_ERROR, message });
        }
        Ok(scan)
    }
}
