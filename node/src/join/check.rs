//! Checking a peer's headers, and adding them to the tree (protocol section 11, step 1).

use pulsar_consensus::{
    BlockIndexEntry, Checkpoint, CommitmentProof, Header, HeaderChain, HeaderError, KNOWN_RULES,
    LedgerError, Network, StorageError, check_succession,
};
use rayon::prelude::*;

use super::header_path::{CheckedHeader, HeaderPath};
use super::header_tree::HeaderTree;
use crate::chain::{Chain, ChainView};

/// A chain is followed while it has at most this many times the blocks that its slots should
/// hold, plus `max_reorg` and a thousand. That bounds the disk that forged headers can take.
const MAX_PACE: u64 = 2;

/// One reply of a peer.
pub(crate) struct HeaderPage {
    pub headers: Vec<Header>,
    /// One for each header that commits, in order.
    pub proofs: Vec<CommitmentProof>,
}

/// What became of a page.
#[derive(Debug)]
pub(crate) enum PageOutcome {
    /// The tree has the peer's chain up to `last`, which leaves the active chain after `fork`.
    Added {
        last: Checkpoint,
        fork: u64,
        is_whole: bool,
    },
    /// None of it can be taken now, through no fault of the peer.
    NotNow,
    /// It forks in edition 1, and no hard checkpoint says where a check could start.
    Uncheckable,
    Invalid(HeaderError),
}

/// Checks pages of headers. It remembers where the last one ended, since the next most often
/// starts there.
#[derive(Default)]
pub(super) struct HeaderChecker(Option<HeaderChain>);

/// Whether headers can be checked from genesis on: by commitments from block 1, or on the word of a
/// hard checkpoint up to the first commitment.
pub(crate) fn can_check_from_genesis(network: &Network) -> bool {
    let vouched = network.file().checkpoints.last().map_or(1, |checkpoint| checkpoint.height);
    network.first_commitment().is_some_and(|first| first <= vouched)
}

impl HeaderChecker {
    pub(super) fn add(
        &mut self,
        tree: &mut HeaderTree,
        chain: &mut Chain,
        page: HeaderPage,
        protected: &[Checkpoint],
        now: u64,
    ) -> Result<PageOutcome, StorageError> {
        let network = chain.network().clone();
        let HeaderPage { mut headers, mut proofs } = page;
        let commitments = |headers: &[Header]| {
            headers.iter().filter(|header| network.commits_at(header.height)).count()
        };
        if proofs.len() != commitments(&headers) {
            return Ok(PageOutcome::Invalid(HeaderError::Unproven));
        }
        let known = known_prefix(tree, chain, &headers)?;
        let Some(mut last) = last_known(&headers, known) else { return Ok(PageOutcome::NotNow) };
        proofs.drain(..commitments(&headers[..known]));
        headers.drain(..known);
        if let Some(violation) = headers.first().and_then(|next| chain.known_violation(next.id())) {
            return Ok(PageOutcome::Invalid(violation.clone().into()));
        }
        let wanted = headers.iter().take_while(|header| may_follow(&network, header, now)).count();
        let mut is_whole = wanted == headers.len();
        headers.truncate(wanted);

        // Up to the first commitment nothing says who may lead. Those headers count only once the
        // chain has reached a hard checkpoint, whose id covers them.
        let first = network.first_commitment().unwrap_or(u64::MAX);
        while !headers.is_empty() {
            let Some(path) = tree.path(chain, last)? else { return Ok(PageOutcome::NotNow) };
            let is_vouched_for = last.height < first && first > 1;
            if is_vouched_for && !can_check_from_genesis(&network) {
                return Ok(PageOutcome::Uncheckable);
            }
            let count = if is_vouched_for { (first - last.height) as usize } else { usize::MAX };
            let part = Vec::from_iter(headers.drain(..count.min(headers.len())));
            let its_proofs = Vec::from_iter(proofs.drain(..commitments(&part)));
            let entries = if is_vouched_for {
                check_links(chain, path.tip, &part, &its_proofs)
            } else {
                self.check_fully(chain, &path, &part, &its_proofs)
            };
            let entries = match entries {
                Err(HeaderError::Ledger(LedgerError::Storage(error))) => return Err(error),
                Err(error) => return Ok(PageOutcome::Invalid(error)),
                Ok(entries) => entries,
            };
            if let Some(violation) =
                entries.iter().find_map(|entry| chain.known_violation(entry.id))
            {
                return Ok(PageOutcome::Invalid(violation.clone().into()));
            }
            let mut its_proofs = its_proofs.into_iter();
            let rows = Vec::from_iter(entries.into_iter().zip(part).map(|(entry, header)| {
                let proof = network.commits_at(entry.height).then(|| its_proofs.next()).flatten();
                CheckedHeader { entry, header, proof }
            }));
            if !tree.append(chain, last, &rows, protected)? {
                is_whole = false;
                break;
            }
            last = rows.last().map_or(last, |row| Checkpoint::from(&row.entry));
        }
        let Some(path) = tree.path(chain, last)? else { return Ok(PageOutcome::NotNow) };
        Ok(PageOutcome::Added { last, fork: path.fork_from_chain(chain)?, is_whole })
    }

    fn check_fully(
        &mut self,
        chain: &ChainView,
        path: &HeaderPath,
        headers: &[Header],
        proofs: &[CommitmentProof],
    ) -> Result<Vec<BlockIndexEntry>, HeaderError> {
        let start = match self.0.take_if(|checked| checked.tip() == path.tip) {
            Some(checked) => checked,
            None if path.tip.height == 0 => {
                HeaderChain::genesis(chain.network())?.ok_or(HeaderError::Unproven)?
            }
            None => HeaderChain::resume(
                chain.network(),
                path.tip,
                |height| Ok(path.checked(height)?.header),
                |height| Ok(path.commitment(height)?.leaders),
            )?,
        };
        let (checked, entries) = start.extend(headers, proofs, chain.signature_cache())?;
        self.0 = Some(checked);
        Ok(entries)
    }
}

/// How many of the headers the tree or the active chain has already.
fn known_prefix(
    tree: &HeaderTree,
    chain: &ChainView,
    headers: &[Header],
) -> Result<usize, StorageError> {
    let (mut known, mut unknown) = (0, headers.len());
    while known < unknown {
        let middle = usize::midpoint(known, unknown);
        let block = Checkpoint { height: headers[middle].height, block: headers[middle].id() };
        if tree.path(chain, block)?.is_some() { known = middle + 1 } else { unknown = middle }
    }
    Ok(known)
}

/// The block that the unknown headers build on, or the last header if all are known.
fn last_known(headers: &[Header], known: usize) -> Option<Checkpoint> {
    Some(match headers.get(known) {
        Some(next) => Checkpoint { height: next.height.checked_sub(1)?, block: next.parent },
        None => Checkpoint { height: headers.last()?.height, block: headers.last()?.id() },
    })
}

/// The reasons to stop at a header that are not its sender's fault.
fn may_follow(network: &Network, header: &Header, now: u64) -> bool {
    let parameters = network.parameters();
    let elapsed = header.slot.saturating_sub(network.file().genesis_time);
    let expected = elapsed / parameters.block_spacing;
    !network.is_early(header.slot, now)
        && header.height <= expected.saturating_mul(MAX_PACE) + parameters.max_reorg + 1_000
        && network.rules_at(header.height).edition <= KNOWN_RULES
        && network.hard_checkpoint(header.height).is_none_or(|id| id == header.id())
}

/// Checks what needs no leaders. The seal is outside the id, so a checkpoint does not cover it, and
/// the node will serve these headers in its turn.
fn check_links(
    chain: &ChainView,
    mut parent: BlockIndexEntry,
    headers: &[Header],
    proofs: &[CommitmentProof],
) -> Result<Vec<BlockIndexEntry>, HeaderError> {
    let (network, cache) = (chain.network(), &**chain.signature_cache());
    let mut entries = Vec::new();
    for header in headers {
        parent = check_succession(network, &parent, header)?;
        entries.push(parent);
    }
    let committing = headers.iter().filter(|header| network.commits_at(header.height));
    if !committing.zip(proofs).all(|(header, proof)| proof.is_in(header)) {
        return Err(HeaderError::Unproven);
    }
    headers.par_iter().try_for_each(|header| header.check_seal(network, cache))?;
    Ok(entries)
}
