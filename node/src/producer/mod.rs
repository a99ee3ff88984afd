//! Making blocks for the pools whose keys are on this node (protocol sections 3, 5 and 7).

mod clock;
mod idle;
mod pool;
pub(crate) mod task;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use pulsar_consensus::{
    BitcoinRef, BlockBuilder, BlockIndexEntry, Certificate, LeaderElection, LedgerError, Network,
    PoolId, SealedBlock, StateView, StorageError, VrfPublicKey, VrfSecretKey, WonSlot,
};

use self::clock::ClockGuard;
pub(crate) use self::clock::ClockReading;
pub(crate) use self::idle::Idle;
use self::pool::LocalPool;
pub(crate) use self::pool::Problem;
use crate::chain::{ChainView, Feed, ReferenceStatus};
use crate::keys::{KeyError, KeyStore, SignedSlots};
use crate::state::NodeState;

/// A slot, and the conditions outside the chain that decide whether a block may be made in it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub slot: u64,
    /// The present slot. It is later than `slot` if the block has had to wait for the writer.
    pub now: u64,
    pub clocks: ClockReading,
    pub far_behind: bool,
}

/// A pool that can sign, with what it needs to find its slots.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub pool: PoolId,
    pub election: LeaderElection,
    pub vrf: VrfSecretKey,
    pub certificate: Certificate,
    pub signed: SignedSlots,
}

/// A pool's keys, for the operator. The numbers are 0 if its certificate cannot be read.
pub(crate) struct PoolReport {
    pub pool: PoolId,
    pub counter: u32,
    pub key_expires: u64,
    pub expires_soon: bool,
    pub last_signed_slot: Option<u64>,
    pub problem: Option<Problem>,
}

/// Each VRF key, or why its file cannot be read.
type VrfKeys = BTreeMap<VrfPublicKey, Result<VrfSecretKey, Problem>>;

#[derive(Clone)]
pub(crate) struct Producer {
    network: Network,
    keys: KeyStore,
    pools: Vec<LocalPool>,
    vrf_keys: VrfKeys,
    clock: ClockGuard,
}

impl Producer {
    pub(crate) fn new(
        network: Network,
        keys: KeyStore,
        clocks: ClockReading,
    ) -> Result<Self, KeyError> {
        let clock = ClockGuard::new(keys.clone(), clocks);
        let (pools, vrf_keys) = Default::default();
        let mut producer = Self { network, keys, pools, vrf_keys, clock };
        producer.reload()?;
        Ok(producer)
    }

    /// Reads the key files again. A file that fails stops only its pool. If the directory cannot
    /// be listed, the old keys stay in use.
    pub(crate) fn reload(&mut self) -> Result<(), KeyError> {
        let (pools, vrf_keys) = (self.keys.pools()?, self.read_vrf_keys()?);
        let load = |id| LocalPool::load(&self.keys, &self.network, id);
        self.pools = pools.into_iter().filter_map(load).collect();
        self.vrf_keys = vrf_keys;
        Ok(())
    }

    fn read_vrf_keys(&self) -> Result<VrfKeys, KeyError> {
        let keys = self.keys.vrf_keys()?.into_iter();
        Ok(keys.map(|(public, key)| (public, key.map_err(Problem::from))).collect())
    }

    /// The pools whose files have failed.
    pub(crate) fn failed_pools(&self) -> Vec<PoolId> {
        self.pools.iter().filter(|pool| pool.has_failed()).map(|pool| pool.id).collect()
    }

    /// Tries again the files of these pools, and the VRF keys that have failed or were missing, so
    /// that a repair needs no restart.
    pub(crate) fn retry_files(&mut self, pools: &[PoolId]) {
        let retry = |pool: LocalPool| match pool.has_failed() && pools.contains(&pool.id) {
            true => LocalPool::load(&self.keys, &self.network, pool.id),
            false => Some(pool),
        };
        self.pools = std::mem::take(&mut self.pools).into_iter().filter_map(retry).collect();
        for (public, key) in self.read_vrf_keys().unwrap_or_default() {
            if !matches!(self.vrf_keys.get(&public), Some(Ok(_))) {
                self.vrf_keys.insert(public, key);
            }
        }
    }

    pub(crate) fn confirm_clock(&mut self, clocks: ClockReading) {
        self.clock.confirm(clocks);
    }

    /// Evolves every pool's KES key to a slot, unless the clock has jumped. No earlier period can
    /// be signed after that, so call it for the slots in the order in which their blocks are made.
    pub(crate) fn evolve_keys(&mut self, moment: Moment) {
        self.clock.record(moment.clocks);
        if self.clock.problem(moment.clocks).is_none() {
            for pool in &mut self.pools {
                pool.evolve(&self.keys, &self.network, moment.slot);
            }
        }
    }

    /// The leader search: the pools here that may make the block of this slot, best first.
    pub(crate) fn find_leaders(
        &self,
        chain: &ChainView,
        moment: Moment,
    ) -> Result<Result<Vec<WonSlot>, Idle>, StorageError> {
        let slot = moment.slot;
        if let Some(pause) = self.pause(chain, moment) {
            return Ok(Err(pause));
        }
        // Section 3: a block builds on the best block before its slot.
        let (parent, undone) = chain.state_before(slot)?;
        let bitcoin = reference_after(chain, &parent);
        let win = |Candidate { pool, election, vrf, certificate, .. }| {
            let leads = parent.slot < slot && election.wins(&vrf, slot);
            leads.then(|| WonSlot {
                pool,
                slot,
                vrf: election.prove(&vrf, slot),
                certificate,
                bitcoin,
            })
        };
        let candidates = self.candidates(&undone.over(chain.state()), slot)?;
        let mut wins: Vec<_> = candidates.into_iter().filter_map(win).collect();
        wins.sort_by_key(|won| won.vrf.output());
        Ok(Ok(wins))
    }

    /// Why no pool here may make a block now, if there is such a reason.
    pub(crate) fn pause(&self, chain: &ChainView, moment: Moment) -> Option<Idle> {
        let (tip, view) = (chain.tip(), chain.bitcoin());
        // Section 7: any leader can reference a Bitcoin block that does not exist. So a waiting
        // block pauses the pools only while our own view of Bitcoin may be behind.
        let better_chain_waits = || chain.waiting_blocks().any(|entry| entry.outranks(&tip));
        if let Some(problem) = self.clock.problem(moment.clocks) {
            Some(problem)
        } else if self.network.is_early(tip.slot, moment.slot) {
            Some(Idle::ClockBehind)
        } else if chain.lost_reference().is_some() {
            Some(Idle::ReferenceLost)
        } else if moment.far_behind || chain.loading_from().or(chain.broken_checkpoint()).is_some()
        {
            Some(Idle::FarBehind)
        } else if view.feed != Feed::Synced && better_chain_waits() {
            Some(Idle::BetterChainWaiting)
        } else if view.status(reference_after(chain, &tip)) != ReferenceStatus::Selectable {
            Some(Idle::ReferenceUnconfirmed)
        } else {
            None
        }
    }

    /// The pools that can sign the block after the tip of `state`, in `slot`.
    pub(crate) fn candidates(
        &self,
        state: &dyn StateView,
        slot: u64,
    ) -> Result<Vec<Candidate>, StorageError> {
        let candidates = self.pools.iter().map(|pool| self.candidate(pool, state, slot));
        candidates.filter_map(|result| result.map(Result::ok).transpose()).collect()
    }

    pub(crate) fn report(
        &self,
        state: &dyn StateView,
        now: u64,
    ) -> Result<Vec<PoolReport>, StorageError> {
        let report = |pool: &LocalPool| {
            let grant = pool.certificate.map(|certificate| certificate.grant);
            Ok(PoolReport {
                pool: pool.id,
                counter: grant.map_or(0, |grant| grant.counter),
                key_expires: grant.map_or(0, |grant| grant.slots(&self.network).end),
                expires_soon: pool.expires_soon(&self.network, now),
                last_signed_slot: pool.last_signed_slot(),
                problem: self
                    .candidate(pool, state, now.max(self.network.file().genesis_time))?
                    .err(),
            })
        };
        self.pools.iter().map(report).collect()
    }

    fn candidate(
        &self,
        pool: &LocalPool,
        state: &dyn StateView,
        slot: u64,
    ) -> Result<Result<Candidate, Problem>, StorageError> {
        let (certificate, signed) = match pool.check(&self.network, state, slot)? {
            Ok((certificate, signed)) => (certificate, signed.clone()),
            Err(problem) => return Ok(Err(problem)),
        };
        let Some(election) = LeaderElection::new(&self.network, state, pool.id)? else {
            return Ok(Err(Problem::NotInSnapshot));
        };
        Ok(match self.vrf_keys.get(&election.leader.vrf_key) {
            Some(Ok(vrf)) => {
                Ok(Candidate { pool: pool.id, election, vrf: vrf.clone(), certificate, signed })
            }
            Some(Err(problem)) => Err(problem.clone()),
            None => Err(Problem::NoVrfKey(election.leader.vrf_key)),
        })
    }

    fn sign_block(
        &mut self,
        node: &NodeState,
        won: WonSlot,
    ) -> Result<Result<SealedBlock, Idle>, StorageError> {
        let chain = &node.chain;
        let Some(pool) = self.pools.iter_mut().find(|pool| pool.id == won.pool) else {
            return Ok(Err(Idle::NotLeader));
        };
        if chain.tip().slot == won.slot && chain.tip().vrf_output <= won.vrf.output() {
            return Ok(Err(Idle::SlotTaken));
        }
        let (_, undone) = chain.state_before(won.slot)?;
        let state = undone.over(chain.state());
        let mut builder = match BlockBuilder::new(&self.network, &state, won) {
            Ok(builder) => builder,
            Err(LedgerError::Storage(error)) => return Err(error),
            Err(error) => return Ok(Err(Idle::Refused(error.to_string()))),
        };
        node.mempool.fill(&mut builder)?;
        let block = match pool.sign(&self.keys, won.slot, builder) {
            Ok(block) => block,
            Err(problem) => return Ok(Err(Idle::Pool(pool.id, problem))),
        };
        // The chain may hold a block of this pool and slot that the record of signed slots lacks:
        // one from another machine, or from a key that version 0.1.0 erased. Publishing ours would
        // then get the pool slashed, so it is dropped before anyone has seen it.
        if !chain.in_same_slot(&block.header)?.is_empty() {
            return Ok(Err(Idle::SignedElsewhere(pool.id)));
        }
        Ok(SealedBlock::new(block, &self.network, chain.signature_cache())
            .map_err(|error| Idle::Refused(error.to_string())))
    }
}

/// Makes and connects the block of a slot, if a pool here leads it on the node's present chain. If
/// the best of several leaders here makes no block, the next one does.
pub(crate) fn produce(
    producer: &mut Producer,
    node: &mut NodeState,
    moment: Moment,
) -> Result<Result<BlockIndexEntry, Idle>, StorageError> {
    producer.evolve_keys(moment);
    let leaders = match producer.find_leaders(&node.chain, moment)? {
        Ok(leaders) => leaders,
        Err(pause) => return Ok(Err(pause)),
    };
    let mut first_failure = None;
    for won in leaders {
        match producer.sign_block(node, won)? {
            Ok(block) => {
                let (results, _) = node.add_blocks(vec![block], moment.now)?;
                return Ok(match results.into_iter().find_map(Result::err) {
                    Some(refusal) => Err(Idle::Refused(refusal.to_string())),
                    None => Ok(node.chain.tip()),
                });
            }
            Err(idle) => first_failure = first_failure.or(Some(idle)),
        }
    }
    Ok(Err(first_failure.unwrap_or(Idle::NotLeader)))
}

/// Section 7: the latest Bitcoin block with its confirmations, or the last reference while the
/// view may be incomplete.
fn reference_after(chain: &ChainView, parent: &BlockIndexEntry) -> Option<BitcoinRef> {
    let (view, last) = (chain.bitcoin(), parent.bitcoin?);
    let newer =
        view.referenceable().filter(|top| view.feed == Feed::Synced && top.height > last.height);
    Some(newer.unwrap_or(last))
}
