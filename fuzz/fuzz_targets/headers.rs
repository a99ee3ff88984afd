//! Headers and the proof of a commitment decode canonically, and no altered ones are accepted.
//! Whatever leaders a producer commits to, it cannot change who leads the present epoch.

#![no_main]

use pulsar_consensus::{
    Block, Commitment, CommitmentProof, Header, HeaderChain, MerklePath, SignatureCache,
};
use pulsar_fuzz::{COMMITTING, FORGE_2, canonical, variants};

fn accepts(headers: &[Header], proofs: &[CommitmentProof]) -> bool {
    let genesis = HeaderChain::genesis(&FORGE_2.network).unwrap().unwrap();
    genesis.extend(headers, proofs, &SignatureCache::default()).is_ok()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let true_proof = &COMMITTING.committed.as_ref().unwrap().proof;
    let valid = (vec![true_proof.clone()], vec![COMMITTING.block.header.clone()]);
    for bytes in variants(input, &valid) {
        let Some(found) = canonical::<(Vec<CommitmentProof>, Vec<Header>)>(&bytes) else {
            continue;
        };
        let is_empty = found.0.is_empty() && found.1.is_empty();
        assert_eq!(accepts(&found.1, &found.0), is_empty || found == valid);

        let Some(mut proof) = found.0.into_iter().next() else { continue };
        let commitment = Commitment { leaders: proof.leaders.root(), state: proof.state };
        let mut block = Block::clone(&COMMITTING.block);
        block.body.transactions = vec![commitment.transaction()];
        proof.path = MerklePath(Vec::new());
        let leader = FORGE_2.producers.iter().find(|leader| leader.pool == block.header.pool);
        block.seal(&FORGE_2.network, &leader.unwrap().kes);
        if accepts(&[block.header], std::slice::from_ref(&proof)) {
            let [found, due] = [&proof, true_proof].map(|CommitmentProof { leaders, .. }| {
                let entries = leaders.current.iter();
                let entries = entries.map(|e| (e.pool, e.owner, e.vrf_key, e.effective));
                (leaders.seed, leaders.earlier_stake, Vec::from_iter(entries))
            });
            assert_eq!(found, due);
        }
    }
});
