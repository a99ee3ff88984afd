//! Paying for checkpoints.
//!
//! The wallet holds one payment, our last checkpoint. While that is pending, every newer checkpoint
//! replaces it and so spends the same coin: whatever is killed or evicted, only one is paid for.

use std::time::{Duration, Instant};

use bitcoin::{Amount, FeeRate};
use pulsar_consensus::{BitcoinRef, BlockId, Checkpoint};
use pulsar_mainchain::{
    Broadcast, Client, HistoryEntry, Payment, PaymentState, Wallet, WalletError,
};
use pulsar_proto::v1::{AnchorFunds, PostedCheckpoint};
use tracing::info;

use crate::Config;
use crate::encoding::{checkpoint_in, checkpoint_output, printed};
use crate::schedule::Outlook;

const LABEL: &str = "checkpoint";
/// One taproot input, the `OP_RETURN` and change.
const CHECKPOINT_VSIZE: u64 = 171;
/// How long one round may spend on reading blocks.
const SYNC_TIME: Duration = Duration::from_secs(10);
const DAY: u64 = 24 * 60 * 60;

/// Why a checkpoint was not posted. Each passes once its cause does.
#[derive(Debug, thiserror::Error)]
pub enum PostError {
    #[error("the anchor has no coin that can pay for a checkpoint; send bitcoin to {0}")]
    NoFunds(bitcoin::Address),
    #[error(
        "the daily budget has {0} sats left, too few for this checkpoint; wait, or raise \
         daily_budget_sats in the [anchor] section of pulsar.toml"
    )]
    OverBudget(u64),
    #[error(
        "the checkpoint needs more than {0} sat/vB; wait for fees to fall, or raise max_fee_rate in \
         the [anchor] section of pulsar.toml"
    )]
    OverCap(u32),
    #[error("the anchor's wallet is still reading Bitcoin's blocks; try again shortly")]
    Behind,
    #[error("a new Bitcoin block has spent the checkpoint's coin; try again")]
    CoinSpent,
    #[error("Bitcoin Core refuses the checkpoint ({0}); it is saved and will be sent again")]
    Refused(String),
    #[error("{0}; the checkpoint is saved, may have been sent, and will be sent again")]
    PossiblySent(pulsar_mainchain::Error),
    #[error("the node is not answering: {}", .0.message())]
    Node(#[from] tonic::Status),
    #[error(transparent)]
    Clock(#[from] pulsar_host::FileError),
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
    #[error(transparent)]
    Wallet(#[from] WalletError),
}

pub struct Poster {
    core: Client,
    wallet: Wallet,
    config: Config,
    genesis: BlockId,
    /// The last estimate, between the floor and the cap.
    rate: FeeRate,
}

impl Poster {
    pub fn new(core: Client, wallet: Wallet, config: Config, genesis: BlockId) -> Self {
        Self { core, wallet, rate: per_vbyte(config.min_fee_rate), config, genesis }
    }

    /// Reads Bitcoin, and returns the block that our last checkpoint names.
    pub fn sync(&mut self) -> Result<Option<Checkpoint>, PostError> {
        let (started, mut read) = (Instant::now(), self.wallet.tip());
        while !self.wallet.sync(&self.core)? {
            if self.wallet.tip() == read || started.elapsed() > SYNC_TIME {
                return Err(PostError::Behind);
            }
            read = self.wallet.tip();
        }
        let (floor, cap) =
            (per_vbyte(self.config.min_fee_rate), per_vbyte(self.config.max_fee_rate));
        self.rate = self.core.fee_rate(self.config.target_blocks, floor, cap)?;
        match self.wallet.payment(LABEL) {
            Some(Payment { state: PaymentState::Unfunded, .. }) => {
                info!("our last checkpoint has lost its coin and is given up");
                self.wallet.forget(LABEL)?;
                Ok(None)
            }
            payment => Ok(payment.and_then(|ours| checkpoint_in(&ours.transaction, self.genesis))),
        }
    }

    /// Posts what is due, bumps what pays too little, and sends again what the mempool has lost.
    pub fn tend(&mut self, outlook: &Outlook) -> Result<(), PostError> {
        // Until the node has read the same blocks, it may not know of a checkpoint in them.
        let read = self.wallet.tip();
        let agreed = Some(BitcoinRef { height: read.height, hash: printed(read.hash) });
        let due = self.config.schedule && outlook.is_due(self.config.interval_seconds);
        let underpaid = self.pending().is_some_and(|ours| ours.fee < fee_at(self.rate));
        let wanted = due || (underpaid && outlook.ours_is_needed() && !outlook.unsettled);
        let signed = if wanted && outlook.bitcoin == agreed { self.sign(outlook) } else { Ok(()) };
        self.send().and(signed)
    }

    /// Checkpoints the tip, due or not.
    pub fn post(&mut self, outlook: &Outlook) -> Result<PostedCheckpoint, PostError> {
        let named = self.pending().and_then(|ours| checkpoint_in(&ours.transaction, self.genesis));
        if named != Some(outlook.tip) {
            self.sign(outlook)?;
        }
        self.send()?;
        self.pending_checkpoint().ok_or(PostError::Behind)
    }

    pub fn pending_checkpoint(&self) -> Option<PostedCheckpoint> {
        let Payment { transaction, fee, .. } = self.pending()?;
        let Checkpoint { height, block } = checkpoint_in(&transaction, self.genesis)?;
        Some(PostedCheckpoint {
            txid: transaction.compute_txid().to_string(),
            height,
            block: block.to_string(),
            fee_sats: fee.to_sat(),
            vsize: transaction.vsize() as u64,
        })
    }

    pub fn funds(&mut self, now: u64) -> AnchorFunds {
        let balance = self.wallet.balance();
        let balance_sats = (balance.spendable + balance.pending).to_sat();
        let daily_budget_sats = self.config.daily_budget_sats;
        let daily_cost =
            fee_at(self.rate).to_sat().saturating_mul(DAY) / self.config.interval_seconds;
        let history = self.wallet.history();
        AnchorFunds {
            address: self.wallet.address().to_string(),
            balance_sats,
            fees_paid_sats: fees_since(&history, 0),
            fees_paid_today_sats: fees_since(&history, now.saturating_sub(DAY)),
            daily_budget_sats,
            days_left: balance_sats / daily_cost.min(daily_budget_sats).max(1),
        }
    }

    fn pending(&self) -> Option<Payment> {
        self.wallet.payment(LABEL).filter(|ours| ours.state == PaymentState::Pending)
    }

    /// Saves a checkpoint of the tip, at the estimated rate or as near it as the limits allow.
    fn sign(&mut self, outlook: &Outlook) -> Result<(), PostError> {
        let pending = self.pending();
        // No more than one coin holds, so that the transaction never grows by a second input.
        let coin = match &pending {
            Some(ours) => ours.transaction.output.iter().fold(ours.fee, |sum, out| sum + out.value),
            None => self.wallet.largest_coin(),
        };
        let spent_today = fees_since(&self.wallet.history(), outlook.now.saturating_sub(DAY));
        let budget = Amount::from_sat(self.config.daily_budget_sats.saturating_sub(spent_today));
        let limit = fee_at(per_vbyte(self.config.max_fee_rate)).min(budget).min(coin);
        let affordable = FeeRate::from_sat_per_kwu(limit.to_sat() * 250 / CHECKPOINT_VSIZE);
        let rate = self.rate.min(affordable).max(per_vbyte(self.config.min_fee_rate));

        if pending.is_none() && self.wallet.payment(LABEL).is_some() {
            self.wallet.forget(LABEL)?;
        }
        let outputs = [checkpoint_output(outlook.tip, self.genesis)];
        match self.wallet.pay(&self.core, LABEL, &outputs, rate, limit) {
            Ok(Payment { transaction, fee, .. }) => {
                let (txid, height) = (transaction.compute_txid(), outlook.tip.height);
                info!(%txid, height, fee = fee.to_sat(), replaces = pending.is_some(), "checkpoint signed");
                Ok(())
            }
            Err(WalletError::FeeAboveLimit { .. } | WalletError::InsufficientFunds { .. }) => {
                if limit == coin && pending.is_some() && self.wallet.largest_coin() > coin {
                    info!("the pending checkpoint has outgrown its coin and is given up");
                    self.wallet.forget(LABEL)?;
                    return self.sign(outlook);
                }
                Err(if limit == coin {
                    PostError::NoFunds(self.wallet.address())
                } else if limit == budget {
                    PostError::OverBudget(budget.to_sat())
                } else {
                    PostError::OverCap(self.config.max_fee_rate)
                })
            }
            Err(other) => Err(other.into()),
        }
    }

    /// Sees that a pending checkpoint is in Core's mempool.
    pub fn send(&self) -> Result<(), PostError> {
        let Some(Payment { transaction, .. }) = self.pending() else { return Ok(()) };
        let send = || {
            // Core announces a transaction to its peers anew each time that it is sent.
            let known = match transaction.input.first() {
                Some(input) => self.core.mempool_spender(input.previous_output)?,
                None => None,
            };
            if known.is_some_and(|known| known.compute_txid() == transaction.compute_txid()) {
                return Ok(Broadcast::Accepted);
            }
            self.core.broadcast(&transaction)
        };
        let reason = match send().map_err(PostError::PossiblySent)? {
            Broadcast::Accepted => return Ok(()),
            Broadcast::FeeTooLow => "its fee is too low for the mempool".to_owned(),
            Broadcast::InputsMissing => return Err(PostError::CoinSpent),
            Broadcast::NotFinal => "it is not final".to_owned(),
            Broadcast::Refused(reason) => reason,
        };
        Err(PostError::Refused(reason))
    }
}

fn fees_since(history: &[HistoryEntry], time: u64) -> u64 {
    history.iter().filter(|entry| entry.time > time).map(|entry| entry.fee.to_sat()).sum()
}

fn per_vbyte(sats: u32) -> FeeRate {
    FeeRate::from_sat_per_vb_u32(sats)
}

fn fee_at(rate: FeeRate) -> Amount {
    Amount::from_sat(rate.to_sat_per_kwu().saturating_mul(CHECKPOINT_VSIZE).div_ceil(250))
}
