//! Making blocks for the pools whose keys are on this node (protocol sections 3, 5 and 7).

mod leap;
mod pool;
pub(crate) mod task;
#[cfg(test)]
mod tests;

use pulsar_consensus::{
    BitcoinRef, BlockBuilder, BlockIndexEntry, Certificate, LeaderElection, LedgerError, Network,
    PoolId, SealedBlock, StateView, StorageError, VrfSecretKey, WonSlot,
};

use self::leap::LeapGuard;
pub(crate) use self::leap::Reading;
use self::pool::LocalPool;
pub(crate) use self::pool::Problem;
use crate::chain::{Chain, Feed, Standing};
use crate::core::Core;
use crate::keys::{KeyError, KeyStore, SignedSlots, VrfKeys};

/// Why no block was made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Idle {
    #[error("no pool here leads this slot")]
    NotLeader,
    #[error(
        "the clock has leapt over an hour ahead; set it right, and if it is, run `pulsar node \
         confirm-clock`"
    )]
    ClockLeapt,
    #[error("{0}")]
    LeapUnreadable(String),
    #[error("the clock is behind the chain; set it right, and if it is, wait")]
    ClockBehind,
    #[error("the node is far behind its peers")]
    FarBehind,
    #[error("a final block's Bitcoin reference is gone")]
    ReferenceLost,
    #[error("a better chain waits for Bitcoin blocks that this node has not seen")]
    BetterChainWaiting,
    #[error("the chain's Bitcoin reference is not confirmed in this node's view")]
    ReferenceUnconfirmed,
    #[error("the slot has a better block already")]
    SlotTaken,
    #[error("the chain holds a block that pool {0} made for this slot under another key")]
    SignedElsewhere(PoolId),
    #[error("pool {0} cannot sign: {1}")]
    Pool(PoolId, Problem),
    #[error("the block was refused: {0}")]
    Refused(String),
}

/// The moment at which a block may be made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub slot: u64,
    pub clocks: Reading,
    pub far_behind: bool,
}

/// A pool that can sign, with what it needs to find its slots.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub pool: PoolId,
    pub draw: LeaderElection,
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

pub(crate) struct Producer {
    network: Network,
    keys: KeyStore,
    pools: Vec<LocalPool>,
    vrf_keys: VrfKeys,
    clock: LeapGuard,
}

impl Producer {
    pub(crate) fn new(network: Network, keys: KeyStore, clocks: Reading) -> Result<Self, KeyError> {
        let clock = LeapGuard::new(keys.clone(), clocks);
        let (pools, vrf_keys) = Default::default();
        let mut producer = Self { network, keys, pools, vrf_keys, clock };
        producer.reload()?;
        Ok(producer)
    }

    /// Reads the key files again. A file that fails stops only its pool. If the directory cannot
    /// be listed, the old keys stay in use.
    pub(crate) fn reload(&mut self) -> Result<(), KeyError> {
        let (pools, vrf_keys) = (self.keys.pools()?, self.keys.vrf_keys()?);
        let load = |id| LocalPool::load(&self.keys, &self.network, id);
        self.pools = pools.into_iter().filter_map(load).collect();
        self.vrf_keys = vrf_keys;
        Ok(())
    }

    /// Tries again the files that have failed or were missing, so that a repair needs no restart.
    pub(crate) fn retry_files(&mut self) {
        let retry = |pool: LocalPool| match pool.has_failed() {
            true => LocalPool::load(&self.keys, &self.network, pool.id),
            false => Some(pool),
        };
        self.pools = std::mem::take(&mut self.pools).into_iter().filter_map(retry).collect();
        for (public, key) in self.keys.vrf_keys().unwrap_or_default() {
            if !matches!(self.vrf_keys.get(&public), Some(Ok(_))) {
                self.vrf_keys.insert(public, key);
            }
        }
    }

    pub(crate) fn confirm_clock(&mut self, clocks: Reading) {
        self.clock.confirm(clocks);
    }

    /// Makes and connects the block of the current slot, if a pool here leads it.
    pub(crate) fn produce(
        &mut self,
        core: &mut Core,
        moment: Moment,
    ) -> Result<Result<BlockIndexEntry, Idle>, StorageError> {
        self.clock.record(moment.clocks);
        if let Some(doubt) = self.clock.doubt(moment.clocks) {
            return Ok(Err(doubt));
        }
        for pool in &mut self.pools {
            pool.evolve(&self.keys, &self.network, moment.slot);
        }
        if let Some(pause) = self.pause(&core.chain, moment) {
            return Ok(Err(pause));
        }
        let block = match self.make_block(core, moment.slot)? {
            Ok(block) => block,
            Err(idle) => return Ok(Err(idle)),
        };
        let (results, _) = core.add_blocks(vec![block], moment.slot)?;
        Ok(match results.into_iter().find_map(Result::err) {
            Some(refusal) => Err(Idle::Refused(refusal.to_string())),
            None => Ok(core.chain.tip()),
        })
    }

    /// What holds back every pool here.
    pub(crate) fn pause(&self, chain: &Chain, moment: Moment) -> Option<Idle> {
        let (tip, view) = (chain.tip(), chain.bitcoin());
        // Section 7: any leader can make up a waiting block, so it matters only while we are blind.
        let better_chain_waits = || {
            let mut side = chain.side_blocks().into_iter();
            side.any(|(link, standing)| standing == Standing::Waiting && link.outranks(&tip))
        };
        if let Some(doubt) = self.clock.doubt(moment.clocks) {
            Some(doubt)
        } else if self.network.is_early(tip.slot, moment.slot) {
            Some(Idle::ClockBehind)
        } else if chain.lost_reference().is_some() {
            Some(Idle::ReferenceLost)
        } else if moment.far_behind {
            Some(Idle::FarBehind)
        } else if view.feed != Feed::Synced && better_chain_waits() {
            Some(Idle::BetterChainWaiting)
        } else if view.standing(reference_after(chain, &tip)) != Standing::Selectable {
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
        let Some(draw) = LeaderElection::new(&self.network, state, pool.id)? else {
            return Ok(Err(Problem::NotInSnapshot));
        };
        Ok(match self.vrf_keys.get(&draw.leader.vrf_key) {
            Some(Ok(vrf)) => {
                Ok(Candidate { pool: pool.id, draw, vrf: vrf.clone(), certificate, signed })
            }
            Some(Err(error)) => Err(error.into()),
            None => Err(Problem::NoVrfKey(draw.leader.vrf_key)),
        })
    }

    /// Section 3: for the current slot only, on the best block before it. If the best of several
    /// leaders here makes no block, the next one does.
    fn make_block(
        &mut self,
        core: &Core,
        slot: u64,
    ) -> Result<Result<SealedBlock, Idle>, StorageError> {
        let chain = &core.chain;
        let (parent, undone) = chain.state_before(slot)?;
        let state = undone.over(chain.state());
        let bitcoin = reference_after(chain, &parent);
        let win = |Candidate { pool, draw, vrf, certificate, .. }| {
            let leads = parent.slot < slot && draw.wins(&vrf, slot);
            leads.then(|| WonSlot { pool, slot, vrf: draw.prove(&vrf, slot), certificate, bitcoin })
        };
        let mut wins: Vec<_> = self.candidates(&state, slot)?.into_iter().filter_map(win).collect();
        wins.sort_by_key(|won| won.vrf.output());

        let mut first_failure = None;
        for won in wins {
            match self.sign_block(core, &state, won)? {
                Ok(block) => return Ok(Ok(block)),
                Err(idle) => first_failure = first_failure.or(Some(idle)),
            }
        }
        Ok(Err(first_failure.unwrap_or(Idle::NotLeader)))
    }

    fn sign_block(
        &mut self,
        core: &Core,
        state: &dyn StateView,
        won: WonSlot,
    ) -> Result<Result<SealedBlock, Idle>, StorageError> {
        let chain = &core.chain;
        let Some(pool) = self.pools.iter_mut().find(|pool| pool.id == won.pool) else {
            return Ok(Err(Idle::NotLeader));
        };
        if chain.tip().slot == won.slot && chain.tip().vrf_output <= won.vrf.output() {
            return Ok(Err(Idle::SlotTaken));
        }
        let mut builder = match BlockBuilder::new(&self.network, state, won) {
            Ok(builder) => builder,
            Err(LedgerError::Storage(error)) => return Err(error),
            Err(error) => return Ok(Err(Idle::Refused(error.to_string()))),
        };
        core.mempool.fill(&mut builder)?;
        let block = match pool.sign(&self.keys, won.slot, builder) {
            Ok(block) => block,
            Err(problem) => return Ok(Err(Idle::Pool(pool.id, problem))),
        };
        // The chain may know a block that the record does not: from another machine, or from a key
        // that version 0.1.0 erased. Ours has not left this function, so it is no evidence yet.
        if !chain.in_same_slot(&block.header)?.is_empty() {
            return Ok(Err(Idle::SignedElsewhere(pool.id)));
        }
        Ok(SealedBlock::new(block, &self.network, chain.signature_cache())
            .map_err(|error| Idle::Refused(error.to_string())))
    }
}

/// Section 7: the latest Bitcoin block with its confirmations, or the last reference while the
/// view may be incomplete.
fn reference_after(chain: &Chain, parent: &BlockIndexEntry) -> Option<BitcoinRef> {
    let (view, last) = (chain.bitcoin(), parent.bitcoin?);
    let newer =
        view.referenceable().filter(|top| view.feed == Feed::Synced && top.height > last.height);
    Some(newer.unwrap_or(last))
}
