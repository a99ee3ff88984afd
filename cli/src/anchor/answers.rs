//! What the `pulsar anchor` commands answer.

use pulsar_anchor::Proven;
use pulsar_consensus::BitcoinNetwork;
use pulsar_operations::date;
use pulsar_proto::v1;
use serde::{Serialize, Serializer};

use crate::report::{Answer, Wide};

/// The fields from `address` to `days_left` are null for an anchor that has no wallet.
#[derive(Serialize)]
pub struct Status {
    bitcoin: Option<v1::BitcoinRef>,
    following_obstacle: Option<String>,
    watch_only: bool,
    address: Option<String>,
    balance_sats: Option<Wide>,
    fees_paid_sats: Option<Wide>,
    fees_paid_today_sats: Option<Wide>,
    fees_incomplete: Option<bool>,
    daily_budget_sats: Option<Wide>,
    days_left: Option<u64>,
    pending: Option<v1::PostedCheckpoint>,
    next_due_time: Option<u64>,
    posting_obstacle: Option<String>,
    stale: bool,
    warnings: Vec<String>,
}

impl From<v1::AnchorStatus> for Status {
    fn from(status: v1::AnchorStatus) -> Self {
        let funds = status.funds.as_ref();
        Self {
            bitcoin: status.bitcoin,
            following_obstacle: status.following_obstacle,
            watch_only: funds.is_none_or(|funds| funds.balance_sats == 0),
            address: funds.map(|funds| funds.address.clone()),
            balance_sats: funds.map(|funds| Wide(funds.balance_sats)),
            fees_paid_sats: funds.map(|funds| Wide(funds.fees_paid_sats)),
            fees_paid_today_sats: funds.map(|funds| Wide(funds.fees_paid_today_sats)),
            fees_incomplete: funds.map(|funds| funds.fees_incomplete),
            daily_budget_sats: funds.map(|funds| Wide(funds.daily_budget_sats)),
            days_left: funds.map(|funds| funds.days_left),
            pending: status.pending,
            next_due_time: status.next_due,
            posting_obstacle: status.posting_obstacle,
            stale: status.stale,
            warnings: status.warnings,
        }
    }
}

/// A checkpoint on Bitcoin's best chain, whoever posted it.
#[derive(Serialize)]
pub struct Checkpoint {
    txid: String,
    #[serde(serialize_with = "number_if_exact")]
    height: u64,
    block: String,
    counts: bool,
    bitcoin_height: Option<u32>,
}

impl From<v1::Checkpoint> for Checkpoint {
    fn from(v1::Checkpoint { txid, height, block, counts, bitcoin, .. }: v1::Checkpoint) -> Self {
        Self { txid, height, block, counts, bitcoin_height: bitcoin.map(|block| block.height) }
    }
}

/// Anyone can post a checkpoint with any height. One above 2^53, which many JSON readers would
/// round, is written as a string.
fn number_if_exact<S: Serializer>(&height: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    if height <= 1 << 53 {
        height.serialize(serializer)
    } else {
        Wide(height).serialize(serializer)
    }
}

impl Answer for Status {}
impl Answer for v1::PostedCheckpoint {}
impl Answer for v1::SweptFunds {}
impl Answer for Checkpoint {}

#[derive(Serialize)]
pub struct ProofFile {
    pub file: String,
}

impl Answer for ProofFile {
    fn notes(&self) -> Vec<String> {
        vec![format!("Anyone can check it with `pulsar anchor verify {}`.", self.file)]
    }
}

#[derive(Serialize)]
pub struct Verified {
    #[serde(flatten)]
    pub proven: Proven,
    #[serde(skip)]
    pub chain: BitcoinNetwork,
}

impl Answer for Verified {
    fn text(&self) -> Option<String> {
        let Self { proven, chain } = self;
        let Proven { transaction, block, bitcoin_block, bitcoin_height, confirmations, .. } =
            proven;
        Some(format!(
            "Transaction {transaction}\n\
             existed when Bitcoin {chain} block {bitcoin_height} was mined, at about {time}.\n\
             \n\
             Bitcoin block  {bitcoin_block}\n\
             confirmations  {confirmations}\n\
             checkpoint     {txid}\n\
             Pulsar block   {id}, height {height}\n\
             network        genesis id {tag:08x}..., as the checkpoint claims\n\
             \n\
             This proves existence by that time and no more. Anyone can post a checkpoint, so only a\n\
             Pulsar node can tell whether the transaction is valid and on the best chain.",
            time = date(proven.bitcoin_time.into()),
            txid = proven.bitcoin_txid,
            id = block.block,
            height = block.height,
            tag = u32::from_be_bytes(proven.network_tag),
        ))
    }
}
