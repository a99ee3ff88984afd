//! One pass over one swap: observe both chains, step the state machine, save, and only then send.

use std::time::Duration;

use pulsar_host::system_time;
use tokio::task::block_in_place;
use tokio::time::Instant;

use super::{Engine, Tips};
use crate::driver::{Error, Seen};
use crate::machine::{Action, Swap};
use crate::observation::{Leg, Lock, Observation, Path};
use crate::store::{Purpose, Record};
use crate::terms::{Role, SwapId, Terms};

/// The chains are read again if they were last read this long ago.
const FRESH: Duration = Duration::from_secs(10);

/// Nothing is locked or revealed on a reading older than this, as after the machine has slept.
const EXPIRED: Duration = Duration::from_secs(120);

/// While nothing changes, transactions are sent again after this many polls.
const POLLS_PER_RESEND: u32 = 10;

/// The last pass over a swap. No decision of the state machine rests on it.
#[derive(Default)]
pub struct Pass {
    tips: Tips,
    sent: Option<Sent>,
    pub problem: Option<String>,
}

struct Sent {
    /// Those that reached a mempool, whether or not it took them.
    actions: Vec<Action>,
    /// Whether every one was taken.
    is_complete: bool,
    seen: Observation,
    /// Of our own Bitcoin Core.
    bitcoin_height: u32,
    at: Instant,
}

impl Engine {
    /// Moves one swap on. A failure is noted for `swap show`, and the next pass tries again.
    pub async fn advance(&mut self, id: SwapId) {
        if self.age() > FRESH {
            self.refresh().await;
        }
        let mut result = self.step(id).await;
        if matches!(result, Ok(Stepped::SignedFunding)) {
            result = self.step(id).await;
        }
        let (problem, tips) = (result.err().map(|error| error.to_string()), self.tips());
        if self.store.get(id).is_none_or(|record| record.archived) {
            self.passes.remove(&id);
            return;
        }
        let pass = self.passes.entry(id).or_default();
        if let Some(problem) = problem.as_ref().filter(|&new| Some(new) != pass.problem.as_ref()) {
            tracing::warn!(swap = %id, "{problem}");
        }
        (pass.problem, pass.tips) = (problem, tips);
    }

    async fn step(&mut self, id: SwapId) -> Result<Stepped, Error> {
        let Some(mut record) = self.store.get(id).filter(|record| !record.archived).cloned() else {
            return Ok(Stepped::Done);
        };
        let known = self.coins.bitcoin_height();
        let mirrored = block_in_place(|| self.btc.mirror_funding(&mut record));
        let mut btc = block_in_place(|| self.btc.observe(&record, known));
        let affordable = btc.as_mut().map_or(Ok(()), |seen| {
            let checked = block_in_place(|| self.check_first_claim(&record.swap, &seen.leg));
            checked.inspect_err(|_| seen.leg.current = false)
        });
        let coins = self.coins.observe(&record).await;
        // A node that is behind may not show the seller's lock yet.
        let may_claim =
            |seen: &Seen<_>| !seen.leg.current || seen.leg.locks.iter().any(Lock::is_open);
        if coins.as_ref().map_or(true, may_claim) {
            btc = btc.and_then(|seen| {
                self.btc.check_for_unseen_claim(&record, &seen.leg).map(|()| seen)
            });
        }
        let fresh = self.age() <= EXPIRED;
        let aged = |leg: &Leg| Leg { current: leg.current && fresh, ..leg.clone() };
        let seen = Observation {
            height: self.height(),
            bitcoin: btc.as_ref().ok().map(|seen| aged(&seen.leg)),
            pulsar: coins.as_ref().ok().map(|seen| aged(&seen.leg)),
        };

        let before = record.swap.state;
        let mut actions = record.swap.step(&seen);
        if [&seen.bitcoin, &seen.pulsar].into_iter().all(is_current) {
            record.waiting_since.retain(|waits, _| actions.iter().any(|&a| purpose(a) == *waits));
        }
        let Swap { terms: Terms { offer, .. }, role, safety, .. } = record.swap;
        if let Ok(btc) = &btc {
            record.bitcoin = btc.sighting(offer.sats, safety.bitcoin_depth, role == Role::Buyer);
        }
        if let Ok(coins) = &coins {
            record.pulsar = coins.sighting(offer.atoms, safety.pulsar_depth, role == Role::Seller);
        }
        if actions.is_empty() && is_history(&record.swap, &seen) {
            block_in_place(|| self.btc.forget(id))?;
            (record.archived, record.signed_lock) = (true, None);
        }
        let saved = block_in_place(|| self.store.save_or_keep(&record));
        if saved.is_err() {
            // A full disk must not cost the money. These commit us to nothing new.
            let public = self.store.get(id).is_some_and(|kept| kept.swap.revealed);
            actions.retain(|action| match action {
                Action::Claim(_) => public,
                Action::Refund(_) | Action::Revoke => true,
                Action::Fund => false,
            });
        } else if record.swap.state != before {
            tracing::info!(swap = %id, state = ?record.swap.state, "swap moved");
        }

        let (resend, tips) = (self.poll_interval() * POLLS_PER_RESEND, self.tips());
        let pass = self.passes.entry(id).or_default();
        let repeated = pass.tips == tips
            && pass.sent.as_ref().is_some_and(|sent| {
                sent.is_complete && sent.seen == seen && sent.at.elapsed() < resend
            });
        let mut outcome = Ok(Stepped::Done);
        if !repeated {
            // One failure must hold back neither the next action nor the climb of its fee.
            let mut offered = Vec::new();
            for &action in &actions {
                let result = self.perform(&record, action, btc.as_ref().ok(), coins.as_ref().ok());
                let result = result.await;
                if result.as_ref().map_or_else(Error::is_outbid, |done| *done == Stepped::Done) {
                    offered.push(action);
                }
                if !matches!(result, Ok(Stepped::Done)) {
                    outcome = result;
                }
            }
            self.start_climbs(id, &offered);
            let sent = Sent {
                is_complete: matches!(outcome, Ok(Stepped::Done)),
                actions: offered,
                seen,
                bitcoin_height: self.btc.height(),
                at: Instant::now(),
            };
            self.passes.entry(id).or_default().sent = Some(sent).filter(|s| !s.actions.is_empty());
        }
        saved?;
        let stepped = outcome?;
        let problem = btc?.problem.or(coins?.problem).or(affordable.and(mirrored).err());
        problem.map_or(Ok(stepped), Err)
    }

    /// A claim that cannot pay its way would give the secret away and never confirm.
    fn check_first_claim(&self, swap: &Swap, bitcoin: &Leg) -> Result<(), Error> {
        let sats = swap.terms.offer.sats;
        let would_reveal = swap.role == Role::Seller && !swap.revealed && !swap.abandoned;
        if would_reveal && bitcoin.principal(sats).is_some() && !self.btc.can_afford_spend(sats)? {
            return Err(Error::Other("Bitcoin's fees are too high to claim safely".into()));
        }
        Ok(())
    }

    /// Notes the height from which the fee of each transaction that was just offered climbs.
    fn start_climbs(&mut self, id: SwapId, offered: &[Action]) {
        let Some(old) = self.store.get(id).filter(|_| !offered.is_empty()) else { return };
        let mut record = old.clone();
        for &action in offered {
            let height = if on_bitcoin(record.swap.role, action) {
                self.is_at_bitcoin_tip(id, action).then(|| self.btc.height_for(id).into())
            } else {
                Some(self.coins.height())
            };
            if let Some(height) = height {
                record.waiting_since.entry(purpose(action)).or_insert(height);
            }
        }
        if record != *old {
            // The next pass reports a failure.
            block_in_place(|| self.store.save_or_keep(&record)).ok();
        }
    }

    /// The blocks that a lagging Core catches up with say nothing about our fee. A wrong clock can
    /// make Core look stale for ever, so it is also enough that a block came since the last attempt.
    fn is_at_bitcoin_tip(&self, id: SwapId, action: Action) -> bool {
        let last = self.passes.get(&id).and_then(|pass| pass.sent.as_ref());
        let passed_over = last.is_some_and(|sent| {
            sent.actions.contains(&action) && sent.bitcoin_height < self.btc.height()
        });
        let at_rest = self.btc.view.as_ref().is_ok_and(|view| !view.expects_blocks);
        self.btc.obstacle(self.coins.bitcoin_height()).is_none() || (passed_over && at_rest)
    }

    async fn perform(
        &mut self,
        record: &Record,
        action: Action,
        btc: Option<&Seen<bitcoin::OutPoint>>,
        coins: Option<&Seen<pulsar_consensus::OutPoint>>,
    ) -> Result<Stepped, Error> {
        let swap = &record.swap;
        let unknown = || Error::Other("a lock or the secret is not known".into());
        let (index, path) = match (action, swap.role) {
            // Signing saves the payment. It is sent by the next step, which looks once more.
            (Action::Fund, Role::Buyer) if swap.may_fund => {
                block_in_place(|| self.btc.sign_funding(record))?;
                return Ok(Stepped::SignedFunding);
            }
            (Action::Fund, Role::Seller) if swap.may_fund => {
                self.coins.sign_funding(record).await?;
                return Ok(Stepped::SignedFunding);
            }
            (Action::Fund, Role::Buyer) => return done(block_in_place(|| self.btc.fund(record))),
            (Action::Fund, Role::Seller) => {
                let timed_out = coins.is_some_and(|seen| seen.leg.refundable);
                return done(self.coins.fund(record, timed_out).await);
            }
            (Action::Revoke, _) => return done(block_in_place(|| self.btc.revoke(record))),
            (Action::Refund(index), _) => (index, Path::Refund),
            (Action::Claim(index), _) => {
                let own = record.nonce.map(|nonce| self.keys.secret(&nonce));
                (index, Path::Claim(swap.learned.or(own).ok_or_else(unknown)?))
            }
        };
        let signer = self.keys.signer(swap.role, &swap.terms.offer);
        done(if on_bitcoin(swap.role, action) {
            let lock = btc.and_then(|seen| seen.lock(index)).ok_or_else(unknown)?;
            block_in_place(|| self.btc.spend(record, path, lock, &signer))
        } else {
            let lock = coins.and_then(|seen| seen.lock(index)).ok_or_else(unknown)?;
            self.coins.spend(record, path, lock, &signer).await
        })
    }

    /// Open swaps, and ended ones whenever a chain moves: a reorg or a late lock can reopen them.
    pub(super) fn due(&self) -> Vec<SwapId> {
        let tips = self.tips();
        let at_rest = |record: &Record| {
            let pass = self.passes.get(&record.id());
            record.swap.state.is_final()
                && pass.is_some_and(|pass| pass.tips == tips && pass.problem.is_none())
        };
        self.store.watched().filter(|record| !at_rest(record)).map(Record::id).collect()
    }

    fn age(&self) -> Duration {
        system_time().abs_diff(self.refreshed)
    }
}

#[derive(PartialEq, Eq)]
enum Stepped {
    Done,
    SignedFunding,
}

fn done(result: Result<(), Error>) -> Result<Stepped, Error> {
    result.map(|()| Stepped::Done)
}

fn is_current(leg: &Option<Leg>) -> bool {
    leg.as_ref().is_some_and(|leg| leg.current)
}

fn purpose(action: Action) -> Purpose {
    match action {
        Action::Fund => Purpose::Fund,
        Action::Revoke => Purpose::Revoke,
        Action::Claim(_) => Purpose::Claim,
        Action::Refund(_) => Purpose::Refund,
    }
}

fn on_bitcoin(role: Role, action: Action) -> bool {
    (role == Role::Buyer) != matches!(action, Action::Claim(_))
}

/// Whether a swap ended a whole time-out ago, so that neither a reorg nor a late lock is likely.
fn is_history(swap: &Swap, seen: &Observation) -> bool {
    let over = swap.terms.offer.pulsar_refund_height.saturating_add(swap.safety.pulsar_timeout);
    let legs = [&seen.bitcoin, &seen.pulsar];
    swap.state.is_final()
        && seen.height >= over
        && legs.iter().all(|leg| leg.as_ref().is_some_and(|leg| leg.refundable && leg.current))
}
