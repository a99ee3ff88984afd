//! The task that moves one swap on, on one chain: observe, step and save, and only then send.

use std::sync::Arc;
use std::time::Instant;

use tokio::task::block_in_place;

use super::active::{ActiveSwap, Posted, Report, Step};
use super::leg::{ChainLeg, Round, Spend, unknown_lock_or_secret};
use crate::chains::{Chains, Error, Tips};
use crate::keys::Keys;
use crate::machine::{Action, Observation, Path, Purpose};
use crate::notice::sign_release;
use crate::store::Store;

/// While nothing changes, transactions are sent again after this many polls.
const POLLS_PER_RESEND: u32 = 10;

pub struct Worker<L> {
    pub swap: Arc<ActiveSwap>,
    pub chains: Arc<Chains>,
    pub store: Arc<Store>,
    pub keys: Arc<Keys>,
    pub memory: Memory<L>,
}

/// What a worker keeps from one round to the next.
#[derive(Default)]
pub struct Memory<L> {
    leg: L,
    generation: u64,
    /// The last step of which every transaction was taken, and when they were sent.
    sent: Option<(Situation, Instant)>,
}

type Situation = (Tips, Observation, Vec<Action>);

impl<L: ChainLeg> Worker<L> {
    /// Goes through a round whenever one is asked for. A failure is kept for `swap show`, and the
    /// next round tries again.
    pub async fn run(mut self) {
        let swap = self.swap.clone();
        let rounds = &swap.rounds[L::CHAIN as usize];
        loop {
            let asked = rounds.requested().await;
            let mut outcome = self.round(asked).await;
            // A payment that was just signed is sent only after another look at the chain.
            if outcome.as_ref().is_some_and(|&(_, has_signed)| has_signed) {
                outcome = self.round(asked).await;
            }
            let known = swap.problem();
            rounds.publish(asked, outcome.unwrap_or_default().0);
            if let Some(problem) = swap.problem().filter(|new| Some(new) != known.as_ref()) {
                tracing::warn!(swap = %swap.id, "{problem}");
            }
        }
    }

    /// Also tells whether our payment was signed. `None` if the swap was archived or reopened.
    async fn round(&mut self, asked: Instant) -> Option<(Report, bool)> {
        let ((record, generation), tips) = (self.swap.record()?, self.chains.tips());
        if self.memory.generation != generation {
            self.memory.leg.look_again();
            (self.memory.generation, self.memory.sent) = (generation, None);
        }
        let round = Round { chains: &self.chains, store: &self.store, record: &record, asked };
        let read = self.memory.leg.read(round).await.map(Arc::new);
        let (reading, finished) = (read.as_ref().ok().cloned(), Instant::now());
        self.swap.exchange(L::CHAIN, Posted { reading, generation, asked, finished }).await;

        let mut step = block_in_place(|| self.swap.step(&self.chains, asked, generation))?;
        step.actions.retain(|&action| step.record.swap.chain_of(action) == L::CHAIN);
        let performed = self.perform_all(&step, tips.clone(), asked).await;
        let has_signed = performed.is_ok() && step.actions.contains(&Action::SignFunding);
        let report = Report {
            tips: step.seen.both(|_| true).then_some(tips),
            failure: step.saved.and(performed).err().map(|error| error.to_string()),
            doubt: match read {
                Ok(reading) if step.unread[L::CHAIN as usize] => reading.gap_advice.clone(),
                Ok(reading) => reading.problem.clone(),
                Err(error) => Some(error.to_string()),
            },
        };
        Some((report, has_signed))
    }

    async fn perform_all(&mut self, step: &Step, tips: Tips, asked: Instant) -> Result<(), Error> {
        let situation = (tips, step.seen.clone(), step.actions.clone());
        let resend = self.chains.poll_interval() * POLLS_PER_RESEND;
        let sent = self.memory.sent.as_ref();
        if sent.is_some_and(|(same, at)| *same == situation && at.elapsed() < resend) {
            return Ok(());
        }
        // One failure must hold back neither the next action nor the rise of its fee.
        let (chains, store) = (self.chains.clone(), self.store.clone());
        let round = Round { chains: &chains, store: &store, record: &step.record, asked };
        let (mut outcome, mut offered) = (Ok(()), Vec::new());
        for &action in &step.actions {
            let result = self.perform(round, &step.seen, action).await;
            if result.as_ref().err().is_none_or(Error::is_outbid) {
                offered.extend(Purpose::of(action));
            }
            outcome = result.and(outcome);
        }
        let archives = outcome.is_ok() && step.actions.contains(&Action::Archive);
        offered.dedup();
        let waits = offered.into_iter().filter_map(|p| Some((p, self.memory.leg.offered(p)?)));
        let waits = Vec::from_iter(waits);
        block_in_place(|| {
            self.swap.note(self.memory.generation, |record| {
                for (purpose, height) in waits {
                    record.waiting_since.entry(purpose).or_insert(height);
                }
                if archives {
                    (record.archived, record.signed_lock) = (true, None);
                }
            })
        });
        self.memory.sent = outcome.is_ok().then(|| (situation, Instant::now()));
        outcome
    }

    async fn perform(
        &mut self,
        round: Round<'_>,
        seen: &Observation,
        action: Action,
    ) -> Result<(), Error> {
        let (record, swap) = (round.record, &round.record.swap);
        let lock_at = |chain, index: usize| {
            let found = seen.leg(chain).and_then(|leg| Some((leg, leg.locks.get(index)?)));
            found.ok_or_else(unknown_lock_or_secret)
        };
        let (index, purpose, path, release) = match action {
            Action::Refund(index) => {
                let (leg, lock) = lock_at(L::CHAIN, index)?;
                let release = record.release_of(lock.id, lock.amount).filter(|_| !leg.refundable);
                (index, Purpose::Refund, Path::Refund, release.map(|release| release.signature))
            }
            Action::Claim(index) => {
                let secret = swap.learned.or(record.nonce.map(|nonce| self.keys.secret(&nonce)));
                (
                    index,
                    Purpose::Claim,
                    Path::Claim(secret.ok_or_else(unknown_lock_or_secret)?),
                    None,
                )
            }
            // The record hands it to the other side.
            Action::Release(index) => {
                let (_, lock) = lock_at(L::CHAIN.other(), index)?;
                let release = sign_release(
                    &self.chains.node.network,
                    &self.keys,
                    swap,
                    lock.id,
                    lock.amount,
                )?;
                block_in_place(|| {
                    self.swap.note(self.memory.generation, |r| r.add_release(release))
                });
                return Ok(());
            }
            _ => return self.memory.leg.manage_funding(round, action).await,
        };
        let signer = self.keys.signer(swap.role, &swap.terms.offer);
        self.memory.leg.spend(round, Spend { index, path, release, purpose, signer }).await
    }
}
