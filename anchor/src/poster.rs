//! Signing and sending checkpoints, and sweeping the funds that pay for them.
//!
//! The wallet holds only our latest checkpoint. While that is pending, each newer checkpoint
//! replaces it by spending the same coin. So at most one of them is paid for, even after a crash or
//! an eviction from the mempool.

use std::time::{Duration, Instant};

use bitcoin::{Amount, FeeRate};
use pulsar_consensus::{BitcoinRef, BlockId, Checkpoint};
use pulsar_mainchain::{
    Client, HistoryEntry, Payment, PaymentRequest, PaymentState, Wallet, WalletError,
};
use pulsar_proto::v1::{AnchorFunds, PostedCheckpoint, SweptFunds};
use tracing::info;

use crate::config::Config;
use crate::encoding::{checkpoint_in, checkpoint_output, to_display_order};
use crate::error::PostError;
use crate::payments::{CHECKPOINT, SWEEP, pending, rebroadcast, rebroadcast_sweep, review_sweep};
use crate::schedule::NodeSnapshot;

/// The size of a checkpoint transaction: one taproot input, the `OP_RETURN` and change.
const CHECKPOINT_VSIZE: u64 = 171;
/// How long one round may spend on reading blocks.
const SYNC_TIME: Duration = Duration::from_secs(10);
const DAY: u64 = 24 * 60 * 60;
/// The highest fee of a sweep, whatever the rate and however many coins it takes.
const MAX_SWEEP_FEE: Amount = Amount::from_sat(1_000_000);

pub struct Poster {
    pub core: Client,
    wallet: Wallet,
    network: bitcoin::Network,
    config: Config,
    genesis: BlockId,
    /// The last estimate, between the floor and the cap.
    rate: FeeRate,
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

    /// Syncs the wallet and updates the fee estimate. Returns the block that our last checkpoint
    /// names.
    pub fn sync(&mut self) -> Result<Option<Checkpoint>, PostError> {
        let (started, mut read) = (Instant::now(), self.wallet.tip());
        while !self.wallet.sync(&self.core)? {
            if self.wallet.tip() == read || started.elapsed() > SYNC_TIME {
                return Err(PostError::Behind);
            }
            read = self.wallet.tip();
        }
        self.core.check_calls()?;
        review_sweep(&mut self.wallet)?;
        self.sweep_warning = rebroadcast_sweep(&self.core, &self.wallet);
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

    /// One round of the schedule: posts a checkpoint if one is due, bumps one that pays too little,
    /// and sends again one that the mempool has lost.
    pub fn run_schedule(&mut self, snapshot: &NodeSnapshot) -> Result<(), PostError> {
        // Sign only while the node and the wallet are at the same Bitcoin block. Otherwise the node
        // may not know of a checkpoint that has already confirmed.
        let read = self.wallet.tip();
        let agreed = Some(BitcoinRef { height: read.height, hash: to_display_order(read.hash) });
        let due = self.config.schedule && snapshot.is_due(self.config.interval_seconds);
        let underpaid =
            pending(&self.wallet, CHECKPOINT).is_some_and(|ours| ours.fee < fee_at(self.rate));
        let wanted =
            due || (underpaid && snapshot.ours_is_needed() && !snapshot.syncing_or_in_alarm);
        let signed =
            if wanted && snapshot.bitcoin == agreed { self.sign(snapshot) } else { Ok(()) };
        self.send().and(signed)
    }

    /// Checkpoints the tip, due or not.
    pub fn post(&mut self, snapshot: &NodeSnapshot) -> Result<PostedCheckpoint, PostError> {
        let named = pending(&self.wallet, CHECKPOINT)
            .and_then(|ours| checkpoint_in(&ours.transaction, self.genesis));
        if named != Some(snapshot.tip) {
            self.sign(snapshot)?;
        }
        self.send()?;
        self.pending_checkpoint().ok_or(PostError::Behind)
    }

    /// Pays every confirmed coin to `payee`, in place of any pending checkpoint or sweep.
    pub fn sweep(&mut self, payee: &str, rate: Option<FeeRate>) -> Result<SweptFunds, PostError> {
        let payee = PaymentRequest::parse(payee)?;
        let script = payee.address_on(self.network)?.script_pubkey();
        if payee.amount.is_some() {
            return Err(PostError::AmountInSweep);
        } else if rate.is_some_and(|rate| rate > per_vbyte(self.config.max_fee_rate)) {
            return Err(PostError::SweepOverCap(self.config.max_fee_rate));
        }
        self.sync()?;
        let earlier = self.wallet.payment(SWEEP);
        if earlier.is_some_and(|earlier| earlier.state != PaymentState::Pending) {
            self.wallet.forget(SWEEP)?;
        }
        let rate = rate.unwrap_or(self.rate);
        let sweep = self.wallet.sweep(&self.core, SWEEP, &script, rate, MAX_SWEEP_FEE)?;
        self.wallet.send(&self.core, &sweep)?;
        Ok(SweptFunds {
            txid: sweep.transaction.compute_txid().to_string(),
            amount_sats: sweep.transaction.output.iter().map(|output| output.value.to_sat()).sum(),
            fee_sats: sweep.fee.to_sat(),
        })
    }

    pub fn pending_checkpoint(&self) -> Option<PostedCheckpoint> {
        let Payment { transaction, fee, .. } = pending(&self.wallet, CHECKPOINT)?;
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

    /// The problems that need the operator, apart from the posting obstacle.
    pub fn warnings(&self) -> Vec<String> {
        self.wallet.warnings().into_iter().chain(self.sweep_warning.clone()).collect()
    }

    /// Saves a checkpoint of the tip, at the estimated rate or as near it as the limits allow.
    fn sign(&mut self, snapshot: &NodeSnapshot) -> Result<(), PostError> {
        let pending = pending(&self.wallet, CHECKPOINT);
        // The fee is limited to the value of one coin, so that the transaction never needs a second
        // input.
        let coin = match &pending {
            Some(ours) => ours.transaction.output.iter().fold(ours.fee, |sum, out| sum + out.value),
            None => self.wallet.largest_coin(),
        };
        let budget = self.budget_left(snapshot.now);
        let limit = fee_at(per_vbyte(self.config.max_fee_rate)).min(budget).min(coin);
        let affordable = FeeRate::from_sat_per_kwu(limit.to_sat() * 250 / CHECKPOINT_VSIZE);
        let rate = self.rate.min(affordable).max(per_vbyte(self.config.min_fee_rate));

        if pending.is_none() && self.wallet.payment(CHECKPOINT).is_some() {
            self.wallet.forget(CHECKPOINT)?;
        }
        let outputs = [checkpoint_output(snapshot.tip, self.genesis)];
        match self.wallet.pay(&self.core, CHECKPOINT, &outputs, rate, limit) {
            Ok(Payment { transaction, fee, .. }) => {
                let (txid, height) = (transaction.compute_txid(), snapshot.tip.height);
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
                    return self.sign(snapshot);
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

    /// Makes sure that a pending checkpoint is in Core's mempool.
    pub fn send(&self) -> Result<(), PostError> {
        pending(&self.wallet, CHECKPOINT)
            .map_or(Ok(()), |ours| rebroadcast(&self.core, &ours.transaction))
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
