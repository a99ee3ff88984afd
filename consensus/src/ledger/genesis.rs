//! The state of block 0.

use super::epoch::take_snapshot;
use crate::state::overlay::StateOverlay;
use crate::{
    Amount, BlockIndexEntry, Changes, Key, LedgerError, Network, Past, Pool, PoolId, Tip,
    tagged_hash,
};

/// The whole state that a network starts with.
pub fn genesis_state(network: &Network) -> Result<Changes, LedgerError> {
    let nothing = Changes::default();
    let mut state = StateOverlay::new(&nothing);
    for (outpoint, output) in network.genesis_outputs() {
        state.put_new(Key::Output(outpoint), &output);
    }

    let mut pools = Vec::new();
    for (id, terms) in network.genesis_pools() {
        // Genesis pledges count for leader election at once, without the two epochs that a deposit
        // waits.
        let mut pool = Pool::new(terms);
        pool.convert()?;
        pool.convert()?;
        state.put_new(Key::Pool(id), &pool);
        pools.push((id, pool));
    }
    let mut roster: Vec<PoolId> = pools.iter().map(|(id, _)| *id).collect();
    roster.sort_unstable();
    state.put_new(Key::Roster, &roster);

    // Section 4: the genesis pools lead epochs 0 and 1, and seed 0 hashes the genesis id.
    for epoch in [0, 1] {
        take_snapshot(&mut state, network.parameters(), epoch, &pools)?;
    }
    let seed = tagged_hash("first-seed", &network.genesis_id());
    state.put_new(Key::Seed(0), &seed);

    let entry = BlockIndexEntry::genesis(network);
    state.put_new(Key::Past(0), &Past::from(&entry));
    let open_pools = pools.len() as u64;
    let tip = Tip {
        link: entry,
        threshold: entry.threshold,
        next_seed: seed,
        open_pools,
        burned: Amount::ZERO,
    };
    state.put_new(Key::Tip, &tip);
    Ok(state.finish().changes)
}
