//! Checking a chain of edition 2 by its headers and its commitments alone (section 11).
//!
//! The seed, the total stake and τ are worked out from the headers. All that is taken on a
//! producer's word is who leads the epoch after the present one, and which pools have lost the
//! right to sign. So for a whole epoch, nothing that a private fork commits to makes it faster.
//!
//! Slashings and revocations are in the bodies, so they show only in the next commitment. A fork
//! that starts before that one can still use the keys that they shut out.

use std::collections::VecDeque;

use rayon::prelude::*;

use crate::crypto::vrf::VrfCheck;
use crate::{
    Amount, BlockIndexEntry, CommitmentProof, CommittedLeader, Hash, Header, LeaderElection,
    LeaderRate, Leaders, LedgerError, Network, OutOfRange, Retarget, SealError, SignatureCache,
    StateView, StorageError, Threshold, Violation, VrfOutput, check_succession, genesis_state,
    tagged_hash,
};

/// VRF proofs are verified in batches of this many.
const BATCH: usize = 128;

/// Why some headers do not continue a chain.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// A header breaks a rule, or needs rules that this version lacks.
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    /// A header is not as its producer signed it.
    #[error(transparent)]
    Seal(#[from] SealError),
    /// The proofs are not those of the headers that commit, one each and in order.
    #[error("an epoch's first header lacks the proof of its commitment")]
    Unproven,
    /// The header has this commitment, and no valid block could.
    #[error("the committed leaders contradict the chain before them")]
    FalseLeaders,
}

impl From<Violation> for HeaderError {
    fn from(violation: Violation) -> Self {
        Self::Ledger(violation.into())
    }
}

impl From<OutOfRange> for HeaderError {
    fn from(_: OutOfRange) -> Self {
        Self::FalseLeaders
    }
}

/// The end of a chain of checked headers, with what it takes to check the next.
#[derive(Clone, Debug)]
pub struct HeaderChain {
    network: Network,
    tip: BlockIndexEntry,
    /// τ for the next block.
    threshold: Threshold,
    /// Those of the tip's epoch, with the counters that its headers have raised.
    leaders: Leaders,
    /// T of the tip's epoch.
    stake: Amount,
    /// The next epoch's seed, as far as it is hashed.
    next_seed: Hash,
    /// The slot and rate of each block that τ still depends on. The last is the tip's.
    recent: VecDeque<(u64, LeaderRate)>,
}

impl HeaderChain {
    /// The chain of block 0 alone, or `None` if block 1 is not of edition 2.
    pub fn genesis(network: &Network) -> Result<Option<Self>, LedgerError> {
        if !network.commits_at(1) {
            return Ok(None);
        }
        let state: &dyn StateView = &genesis_state(network)?;
        let (tip, next) = (state.tip()?, CommittedLeader::snapshot(state, 0)?);
        let (seed, earlier_stake) = (tip.next_seed, Amount::ZERO);
        Ok(Some(Self {
            network: network.clone(),
            tip: tip.link,
            threshold: tip.threshold,
            leaders: Leaders { seed, earlier_stake, current: Vec::new(), next },
            stake: Amount::ZERO,
            next_seed: seed,
            recent: VecDeque::new(),
        }))
    }

    /// Takes up a chain at `tip`, which must be at or above its first commitment. Nothing is
    /// checked: the caller has checked or validated the chain, or a hard checkpoint vouches for it.
    /// The functions give its header at a height, and the leaders that one commits to. They are
    /// asked as far back as the start of the tip's epoch, or `max_reorg` + `threshold_window`
    /// blocks if that is further.
    pub fn resume(
        network: &Network,
        tip: BlockIndexEntry,
        header_at: impl Fn(u64) -> Result<Header, StorageError>,
        leaders_at: impl Fn(u64) -> Result<Leaders, StorageError>,
    ) -> Result<Self, HeaderError> {
        let parameters = network.parameters();
        let leaders_of =
            |epoch| leaders_at(parameters.epoch_start(epoch)).map_err(LedgerError::from);
        let epoch = parameters.epoch_of(tip.height);
        let leaders = leaders_of(epoch)?;
        let mut chain = Self {
            network: network.clone(),
            tip,
            threshold: tip.threshold,
            stake: CommittedLeader::total(&leaders.current)?,
            next_seed: leaders.seed,
            leaders,
            recent: VecDeque::new(),
        };
        let first = tip.height.saturating_sub(chain.window()).min(parameters.epoch_start(epoch));
        let mut earlier = None;
        for height in first.max(1)..=tip.height {
            let header = header_at(height).map_err(LedgerError::from)?;
            let its_epoch = parameters.epoch_of(height);
            let stake = if its_epoch == epoch {
                chain.absorb(&header, header.vrf.output());
                chain.stake
            } else if network.rules_at(height).edition < 2 {
                Amount::ZERO
            } else if let Some((_, stake)) = earlier.filter(|(known, _)| *known == its_epoch) {
                stake
            } else {
                earlier
                    .insert((its_epoch, leaders_of(its_epoch.saturating_add(1))?.earlier_stake))
                    .1
            };
            chain.remember(header.slot, LeaderRate { threshold: header.threshold, stake });
        }
        chain.retarget()?;
        Ok(chain)
    }

    /// The last checked block.
    pub fn tip(&self) -> BlockIndexEntry {
        self.tip
    }

    /// Checks the next headers on all cores, and returns the longer chain and their index entries.
    /// `proofs` has one for each header that commits. Whether a slot has come, and whether a
    /// reference is on Bitcoin's best chain, is for the caller to judge.
    pub fn extend(
        mut self,
        headers: &[Header],
        proofs: &[CommitmentProof],
        cache: &SignatureCache,
    ) -> Result<(Self, Vec<BlockIndexEntry>), HeaderError> {
        let (mut entries, mut vrf_checks, mut proofs) = (Vec::new(), Vec::new(), proofs.iter());
        for header in headers {
            let entry = check_succession(&self.network, &self.tip, header)?;
            if self.network.commits_at(header.height) {
                let proof = proofs.next().filter(|proof| proof.is_in(header));
                self.start_epoch(&proof.ok_or(HeaderError::Unproven)?.leaders)?;
            }
            vrf_checks.push(self.check_leader(header, &entry.vrf_output)?);
            self.absorb(header, entry.vrf_output);
            self.remember(
                header.slot,
                LeaderRate { threshold: header.threshold, stake: self.stake },
            );
            self.tip = entry;
            self.retarget()?;
            entries.push(entry);
        }
        if proofs.next().is_some() {
            return Err(HeaderError::Unproven);
        }
        let batches = headers.par_chunks(BATCH).zip(vrf_checks.par_chunks(BATCH));
        batches.try_for_each(|(headers, vrf_checks)| {
            headers.iter().try_for_each(|header| header.check_seal(&self.network, cache))?;
            Ok::<_, HeaderError>(Violation::VrfProof.unless(VrfCheck::all_hold(vrf_checks))?)
        })?;
        Ok((self, entries))
    }

    /// Takes the leaders of a new epoch, if they agree with what the headers have shown.
    fn start_epoch(&mut self, leaders: &Leaders) -> Result<(), HeaderError> {
        // A commitment may take the right to sign from a key, but never give it back.
        let restricts = |now: &CommittedLeader, before: &CommittedLeader| {
            now.counter >= before.counter && now.slashed >= before.slashed
        };
        let follows = |(now, announced): (&CommittedLeader, &CommittedLeader)| {
            *announced
                == CommittedLeader {
                    counter: announced.counter,
                    slashed: announced.slashed,
                    ..*now
                }
                && restricts(now, announced)
                && find(&self.leaders.current, now.pool).is_none_or(|old| restricts(now, old))
        };
        let agrees = leaders.seed == self.next_seed
            && leaders.earlier_stake == self.stake
            && leaders.current.len() == self.leaders.next.len()
            && leaders.current.iter().zip(&self.leaders.next).all(follows)
            && leaders.next.is_sorted_by(|a, b| a.pool < b.pool)
            && CommittedLeader::total(&leaders.next)? > Amount::ZERO;
        if !agrees {
            return Err(HeaderError::FalseLeaders);
        }
        self.stake = CommittedLeader::total(&leaders.current)?;
        self.leaders = leaders.clone();
        Ok(())
    }

    /// The rules of section 3 for a header's producer, but for the VRF proof, which is returned.
    fn check_leader(&self, header: &Header, output: &VrfOutput) -> Result<VrfCheck, Violation> {
        Violation::WrongThreshold.unless(header.threshold == self.threshold)?;
        let leader = find(&self.leaders.current, header.pool).ok_or(Violation::NotInSnapshot)?;
        let grant = &header.certificate.grant;
        Violation::PoolSlashed.unless(!leader.slashed)?;
        Violation::WrongOwner.unless(grant.owner == leader.owner)?;
        Violation::CertificateSuperseded.unless(grant.counter >= leader.counter)?;
        Violation::NotLeader.unless(header.threshold.admits(output, leader.effective))?;
        let input = LeaderElection::input_for(&self.network, self.leaders.seed, header.slot);
        Ok(VrfCheck { key: leader.vrf_key, input, proof: header.vrf })
    }

    /// Lets a header of the present epoch raise its pool's counter and feed the next seed.
    fn absorb(&mut self, header: &Header, output: VrfOutput) {
        let current = &mut self.leaders.current;
        let index = current.binary_search_by_key(&header.pool, |leader| leader.pool);
        if let Some(leader) = index.ok().and_then(|index| current.get_mut(index)) {
            leader.counter = leader.counter.max(header.certificate.grant.counter);
        }
        let parameters = self.network.parameters();
        let next_epoch = parameters.epoch_of(header.height).saturating_add(1);
        if header.height <= parameters.seed_height(next_epoch) {
            self.next_seed = tagged_hash("seed", &(self.next_seed, output));
        }
    }

    /// How far back from the tip τ looks.
    fn window(&self) -> u64 {
        let parameters = self.network.parameters();
        parameters.max_reorg.saturating_add(parameters.threshold_window)
    }

    fn remember(&mut self, slot: u64, rate: LeaderRate) {
        if self.recent.len() as u64 > self.window() {
            self.recent.pop_front();
        }
        self.recent.push_back((slot, rate));
    }

    fn retarget(&mut self) -> Result<(), HeaderError> {
        let BlockIndexEntry { height, slot, threshold, .. } = self.tip;
        let next_stake = if self.network.parameters().ends_epoch(height) {
            CommittedLeader::total(&self.leaders.next)?
        } else {
            self.stake
        };
        let at = |earlier: u64| {
            let back = usize::try_from(height.saturating_sub(earlier)).unwrap_or(usize::MAX);
            let found = self.recent.iter().nth_back(back).copied();
            found.ok_or_else(|| {
                LedgerError::from(StorageError(format!("block {earlier} is missing")))
            })
        };
        let rate = LeaderRate { threshold, stake: self.stake };
        self.threshold = Retarget { height, slot, rate, next_stake }.next_threshold(
            &self.network,
            |height| at(height).map(|(slot, _)| slot),
            |height| at(height).map(|(_, rate)| rate),
        )?;
        Ok(())
    }
}

fn find(snapshot: &[CommittedLeader], pool: crate::PoolId) -> Option<&CommittedLeader> {
    snapshot.get(snapshot.binary_search_by_key(&pool, |leader| leader.pool).ok()?)
}
