//! Paying for checkpoints.
//!
//! The wallet holds one payment, our last checkpoint. While that is pending, every newer checkpoint
//! replaces it and so spends the same coin: whatever is killed or evicted, only one is paid for.

use std::time::{Duration, Instant};

use bitcoin::{Amount, FeeRate, Transaction};
use pulsar_consensus::{BitcoinRef, BlockId, Checkpoint};
use pulsar_mainchain::{
    Broadcast, Client, HistoryEntry, Payment, PaymentState, SendError, UriError, Wallet,
    WalletError,
};
use pulsar_proto::v1::{AnchorFunds, AnchorStatus, PostedCheckpoint};
use tracing::info;

use crate::Config;
use crate::encoding::{checkpoint_in, checkpoint_output, printed};
use crate::schedule::Outlook;

/// The label of that payment.
pub const CHECKPOINT: &str = "checkpoint";
/// One taproot input, the `OP_RETURN` and change.
const CHECKPOINT_VSIZE: u64 = 171;
/// How long one round may spend on reading blocks.
const SYNC_TIME: Duration = Duration::from_secs(10);
const DAY: u64 = 24 * 60 * 60;

/// Why a checkpoint or a sweep was not sent. Each passes once its cause does.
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
    #[error(
        "the anchor's wallet is still reading Bitcoin's blocks, or searching for its coins; try \
         again shortly"
    )]
    Behind,
    #[error("a new Bitcoin block has spent the checkpoint's coin; try again")]
    CoinSpent,
    #[error("Bitcoin Core refuses the checkpoint ({0}); it is saved and will be sent again")]
    Refused(String),
    #[error("{0}; the checkpoint is saved, may have been sent, and will be sent again")]
    PossiblySent(pulsar_mainchain::Error),
    #[error("{}: {}", AnchorStatus::NODE_SILENT, .0.message())]
    Node(#[from] tonic::Status),
    #[error(transparent)]
    Clock(#[from] pulsar_host::FileError),
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
    #[error(transparent)]
    Wallet(#[from] WalletError),
    #[error(transparent)]
    Payee(#[from] UriError),
    #[error("a sweep pays everything, and this URI names an amount; give the address alone")]
    AmountInSweep,
    #[error(
        "the fee rate is above {0} sat/vB, the max_fee_rate in the [anchor] section of pulsar.toml"
    )]
    SweepOverCap(u32),
    #[error(transparent)]
    Sweep(#[from] SendError),
}

impl PostError {
    /// Whether the wallet only needs more time. Nothing was signed.
    pub fn is_catching_up(&self) -> bool {
        match self {
            Self::Wallet(WalletError::Core(error)) => error.is_scan_in_progress(),
            other => matches!(other, Self::Behind),
        }
    }

    /// Whether it is a fault that needs the operator, and not a wait or a limit.
    pub fn lasts(&self) -> bool {
        match self {
            _ if self.is_catching_up() => false,
            Self::Refused(_) | Self::PossiblySent(_) => true,
            other => matches!(other, Self::Clock(_) | Self::Core(_) | Self::Wallet(_)),
        }
    }
}

pub struct Poster {
    pub core: Client,
    pub wallet: Wallet,
    pub network: bitcoin::Network,
    pub config: Config,
    genesis: BlockId,
    /// The last estimate, between the floor and the cap.
    pub rate: FeeRate,
    sweep_warning: Option<String>,
}

impl Poster {
    pub fn new(
        core: Client,
        wallet: Wallet,
        network: bitcoin::Network,
        config: Config,
        genesis: BlockId,
    ) -> Self {
        let rate = per_vbyte(config.min_fee_rate);
        let wallet = wallet.outbidding_up_to(per_vbyte(config.max_fee_rate));
        Self { core, wallet, network, config, genesis, rate, sweep_warning: None }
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
        self.core.check_calls()?;
        self.review_sweep()?;
        self.sweep_warning = self.resend_sweep();
        let (floor, cap) =
            (per_vbyte(self.config.min_fee_rate), per_vbyte(self.config.max_fee_rate));
        self.rate = self.core.fee_rate(self.config.target_blocks, floor, cap)?;
        match self.wallet.payment(CHECKPOINT) {
            Some(Payment { state: PaymentState::Unfunded, .. }) => {
                info!("our last checkpoint has lost its coin and is given up");
                self.wallet.forget(CHECKPOINT)?;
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
        let underpaid = self.pending(CHECKPOINT).is_some_and(|ours| ours.fee < fee_at(self.rate));
        let wanted = due || (underpaid && outlook.ours_is_needed() && !outlook.unsettled);
        let signed = if wanted && outlook.bitcoin == agreed { self.sign(outlook) } else { Ok(()) };
        self.send().and(signed)
    }

    /// Checkpoints the tip, due or not.
    pub fn post(&mut self, outlook: &Outlook) -> Result<PostedCheckpoint, PostError> {
        let named = self
            .pending(CHECKPOINT)
            .and_then(|ours| checkpoint_in(&ours.transaction, self.genesis));
        if named != Some(outlook.tip) {
            self.sign(outlook)?;
        }
        self.send()?;
        self.pending_checkpoint().ok_or(PostError::Behind)
    }

    pub fn pending_checkpoint(&self) -> Option<PostedCheckpoint> {
        let Payment { transaction, fee, .. } = self.pending(CHECKPOINT)?;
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
            fees_incomplete: !self.wallet.has_whole_history(),
            daily_budget_sats,
            days_left: balance_sats / daily_cost.min(daily_budget_sats).max(1),
        }
    }

    /// What needs the operator, besides an obstacle.
    pub fn warnings(&self) -> Vec<String> {
        self.wallet.warnings().into_iter().chain(self.sweep_warning.clone()).collect()
    }

    pub fn pending(&self, label: &str) -> Option<Payment> {
        self.wallet.payment(label).filter(|ours| ours.state == PaymentState::Pending)
    }

    /// Saves a checkpoint of the tip, at the estimated rate or as near it as the limits allow.
    fn sign(&mut self, outlook: &Outlook) -> Result<(), PostError> {
        let pending = self.pending(CHECKPOINT);
        // No more than one coin holds, so that the transaction never grows by a second input.
        let coin = match &pending {
            Some(ours) => ours.transaction.output.iter().fold(ours.fee, |sum, out| sum + out.value),
            None => self.wallet.largest_coin(),
        };
        let budget = self.budget_left(outlook.now);
        let limit = fee_at(per_vbyte(self.config.max_fee_rate)).min(budget).min(coin);
        let affordable = FeeRate::from_sat_per_kwu(limit.to_sat() * 250 / CHECKPOINT_VSIZE);
        let rate = self.rate.min(affordable).max(per_vbyte(self.config.min_fee_rate));

        if pending.is_none() && self.wallet.payment(CHECKPOINT).is_some() {
            self.wallet.forget(CHECKPOINT)?;
        }
        let outputs = [checkpoint_output(outlook.tip, self.genesis)];
        match self.wallet.pay(&self.core, CHECKPOINT, &outputs, rate, limit) {
            Ok(Payment { transaction, fee, .. }) => {
                let (txid, height) = (transaction.compute_txid(), outlook.tip.height);
                info!(%txid, height, fee = fee.to_sat(), replaces = pending.is_some(), "checkpoint signed");
                Ok(())
            }
            Err(
                error @ (WalletError::FeeAboveLimit { .. } | WalletError::InsufficientFunds { .. }),
            ) => {
                // Change that would be dust goes to the fee, which is then the whole coin.
                let is_too_small = limit == coin
                    || matches!(error, WalletError::FeeAboveLimit { fee, .. } if fee == coin);
                if is_too_small && pending.is_some() && self.wallet.largest_coin() > coin {
                    info!("the pending checkpoint has outgrown its coin and is given up");
                    self.wallet.forget(CHECKPOINT)?;
                    return self.sign(outlook);
                }
                Err(if is_too_small {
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

    /// After a restore, a checkpoint whose fee is unknown counts as having paid the cap.
    fn budget_left(&self, now: u64) -> Amount {
        let since = now.saturating_sub(DAY);
        let cap = fee_at(per_vbyte(self.config.max_fee_rate)).to_sat();
        let unknown = cap.saturating_mul(self.wallet.unknown_fees_since(since) as u64);
        let spent = fees_since(&self.wallet.history(), since).saturating_add(unknown);
        Amount::from_sat(self.config.daily_budget_sats.saturating_sub(spent))
    }

    /// Sees that a pending checkpoint is in Core's mempool.
    pub fn send(&self) -> Result<(), PostError> {
        self.pending(CHECKPOINT).map_or(Ok(()), |ours| self.resend(&ours.transaction))
    }

    pub fn resend(&self, transaction: &Transaction) -> Result<(), PostError> {
        // Core announces a transaction to its peers anew each time that it is sent.
        let coin = transaction.input.first().map(|input| input.previous_output);
        let known = coin.and_then(|coin| self.core.mempool_spender(coin).ok()).flatten();
        if known.is_some_and(|known| known.compute_txid() == transaction.compute_txid()) {
            return Ok(());
        }
        let answer =
            self.core.broadcast(transaction).map_err(|error| match error.forbidden_call() {
                Some(_) => PostError::Core(error),
                None => PostError::PossiblySent(error),
            });
        let reason = match answer? {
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

pub fn per_vbyte(sats: u32) -> FeeRate {
    FeeRate::from_sat_per_vb_u32(sats)
}

fn fee_at(rate: FeeRate) -> Amount {
    Amount::from_sat(rate.to_sat_per_kwu().saturating_mul(CHECKPOINT_VSIZE).div_ceil(250))
}
