//! Making blocks for the pools whose keys are on this node (protocol sections 3, 5 and 7).

mod leap;
mod pool;
pub(crate) mod task;
#[cfg(test)]
mod tests;

use pulsar_consensus::{
    BitcoinRef, BlockBuilder, Draw, LedgerError, Link, Network, PoolId, SealedBlock, StateView,
    StorageError, VrfSecretKey, WonSlot,
};

use self::leap::LeapGuard;
pub(crate) use self::leap::Reading;
use self::pool::LocalPool;
pub(crate) use self::pool::Problem;
use crate::chain::{Chain, Feed, Standing};
use crate::core::Core;
use crate::keys::{KeyError, KeyStore};

/// Why no block was made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Idle {
    #[error("no pool here leads this slot")]
    NotLeader,
    #[error("the clock has leapt over an hour ahead; set it right, or confirm that it is")]
    ClockLeapt,
    #[error("the clock is behind the chain; set it right")]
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
    pub draw: Draw,
    pub vrf: VrfSecretKey,
}

/// A pool's keys, for the operator.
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
    vrf_keys: Vec<VrfSecretKey>,
    clock: LeapGuard,
}

impl Producer {
    pub(crate) fn new(network: Network, keys: KeyStore, clocks: Reading) -> Result<Self, KeyError> {
        let clock = LeapGuard::new(keys.clone(), clocks)?;
        let mut producer = Self { network, keys, pools: Vec::new(), vrf_keys: Vec::new(), clock };
        producer.reload()?;
        Ok(producer)
    }

    /// Reads the key files again. On an error the old keys stay in use.
    pub(crate) fn reload(&mut self) -> Result<(), KeyError> {
        let (certificates, vrf_keys) = (self.keys.certificates()?, self.keys.vrf_keys()?);
        let load = |(id, certificate)| LocalPool::load(&self.keys, &self.network, id, certificate);
        self.pools = certificates.into_iter().map(load).collect();
        self.vrf_keys = vrf_keys;
        Ok(())
    }

    pub(crate) fn confirm_clock(&mut self, clocks: Reading) {
        self.clock.confirm(clocks);
    }

    /// Makes and connects the block of the current slot, if a pool here leads it.
    pub(crate) fn produce(
        &mut self,
        core: &mut Core,
        moment: Moment,
    ) -> Result<Result<Link, Idle>, StorageError> {
        self.clock.record(moment.clocks);
        if self.clock.has_leapt(moment.clocks) {
            return Ok(Err(Idle::ClockLeapt));
        }
        for pool in &mut self.pools {
            if let Err(problem) = pool.evolve(&self.keys, &self.network, moment.slot) {
                return Ok(Err(Idle::Pool(pool.id, problem)));
            }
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
        if self.clock.has_leapt(moment.clocks) {
            Some(Idle::ClockLeapt)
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
            let grant = &pool.certificate.grant;
            Ok(PoolReport {
                pool: pool.id,
                counter: grant.counter,
                key_expires: grant.slots(&self.network).end,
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
        if let Some(problem) = pool.problem(&self.network, state, slot)? {
            return Ok(Err(problem));
        }
        let Some(draw) = Draw::new(&self.network, state, pool.id)? else {
            return Ok(Err(Problem::NotInSnapshot));
        };
        let vrf = self.vrf_keys.iter().find(|key| key.public_key() == draw.leader.vrf_key);
        Ok(vrf
            .map(|vrf| Candidate { pool: pool.id, draw, vrf: vrf.clone() })
            .ok_or(Problem::NoVrfKey))
    }

    /// Section 3: for the current slot only, on the best block before it.
    fn make_block(
        &mut self,
        core: &Core,
        slot: u64,
    ) -> Result<Result<SealedBlock, Idle>, StorageError> {
        let chain = &core.chain;
        let (parent, undone) = chain.state_before(slot)?;
        let state = undone.over(chain.state());
        let winners =
            self.candidates(&state, slot)?.into_iter().filter(|c| c.draw.wins(&c.vrf, slot));
        let best = winners
            .map(|c| (c.draw.prove(&c.vrf, slot), c.pool))
            .min_by_key(|(vrf, _)| vrf.output());
        let leader =
            best.and_then(|(vrf, id)| Some((vrf, self.pools.iter_mut().find(|p| p.id == id)?)));
        let Some((vrf, pool)) = leader.filter(|_| parent.slot < slot) else {
            return Ok(Err(Idle::NotLeader));
        };
        // Yielding here also spares a pool whose key runs on two nodes from signing a slot twice.
        if chain.tip().slot == slot && chain.tip().vrf_output <= vrf.output() {
            return Ok(Err(Idle::SlotTaken));
        }

        let bitcoin = reference_after(chain, &parent);
        let won = WonSlot { pool: pool.id, slot, vrf, certificate: pool.certificate, bitcoin };
        let mut builder = match BlockBuilder::new(&self.network, &state, won) {
            Ok(builder) => builder,
            Err(LedgerError::Storage(error)) => return Err(error),
            Err(error) => return Ok(Err(Idle::Refused(error.to_string()))),
        };
        core.mempool.fill(&mut builder)?;
        let block =
            pool.sign(&self.keys, slot, builder).map_err(|problem| Idle::Pool(pool.id, problem));
        Ok(block.and_then(|block| {
            SealedBlock::new(block, &self.network, chain.signature_cache())
                .map_err(|error| Idle::Refused(error.to_string()))
        }))
    }
}

/// Section 7: the latest Bitcoin block with its confirmations, or the last reference while the
/// view may be incomplete.
fn reference_after(chain: &Chain, parent: &Link) -> Option<BitcoinRef> {
    let (view, last) = (chain.bitcoin(), parent.bitcoin?);
    let newer =
        view.referenceable().filter(|top| view.feed == Feed::Synced && top.height > last.height);
    Some(newer.unwrap_or(last))
}
