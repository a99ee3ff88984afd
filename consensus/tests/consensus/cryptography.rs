//! Key-evolving signatures, the VRF and Merkle trees.

use std::collections::HashSet;

use pulsar_consensus::synthetic::vrf_key;
use pulsar_consensus::*;

const SEED: [u8; 32] = [7; 32];
const MESSAGE: Hash = Hash([1; 32]);

#[test]
fn a_kes_key_signs_in_every_period_and_for_that_period_only() {
    let mut key = KesSecretKey::from_seed(&SEED);
    let public = key.public_key();
    let mut leaves = HashSet::new();
    for period in 0..=u8::MAX {
        key.evolve(period).unwrap();
        key = decode(&encode(&key)).unwrap();
        assert_eq!((key.public_key(), key.period()), (public, period));
        let signature = key.sign(&MESSAGE);
        let good = (0..=u8::MAX).filter(|&claimed| public.verifies(claimed, &MESSAGE, &signature));
        assert_eq!(Vec::from_iter(good), [period]);
        assert!(!public.verifies(period, &Hash::ZERO, &signature));
        leaves.insert(signature.leaf);
    }
    assert_eq!(leaves.len() as u64, KES_PERIODS);
}

#[test]
fn a_kes_key_that_leaps_equals_one_that_steps() {
    let mut keys = vec![KesSecretKey::from_seed(&SEED)];
    for period in 1..=u8::MAX {
        let mut key = keys.last().unwrap().clone();
        key.evolve(period).unwrap();
        keys.push(key);
    }
    for from in [0, 1, 2, 63, 85, 127, 128, 170, 254] {
        for to in (from..=u8::MAX).step_by(17) {
            let mut key = keys[usize::from(from)].clone();
            key.evolve(to).unwrap();
            assert_eq!(encode(&key), encode(&keys[usize::from(to)]), "{from} to {to}");
        }
    }
}

/// The seeds on the way from the root to a period's leaf. Any of them can sign for that period.
fn seeds_above(period: u8) -> Vec<[u8; 32]> {
    let mut seeds = vec![SEED];
    for level in (0..8).rev() {
        let tag = if (period >> level) & 1 == 1 { "kes-right" } else { "kes-left" };
        seeds.push(tagged_hash(tag, seeds.last().unwrap()).0);
    }
    seeds
}

#[test]
fn a_stolen_kes_key_holds_nothing_that_signs_for_the_past() {
    let mut key = KesSecretKey::from_seed(&SEED);
    let mut past = HashSet::new();
    for period in 1..=u8::MAX {
        past.extend(seeds_above(period - 1));
        key.evolve(period).unwrap();
        let erased = PeriodErased { current: period, wanted: period - 1 };
        assert_eq!(key.evolve(period - 1), Err(erased));

        let stolen = encode(&key);
        let holds = |seeds: &HashSet<[u8; 32]>| stolen.windows(32).any(|w| seeds.contains(w));
        assert!(!holds(&past), "period {period}");
        assert!(holds(&HashSet::from_iter(seeds_above(period))), "the search finds a live seed");
    }
}

#[test]
fn a_vrf_proof_is_bound_to_its_key_network_seed_and_slot() {
    let key = vrf_key(0);
    let input = VrfInput { genesis: BlockId([1; 32]), seed: Hash([2; 32]), slot: 3 };
    let proof = key.prove(&input);
    assert!(key.public_key().verifies(&input, &proof));
    assert_eq!(proof.output(), key.output(&input));
    assert!(!vrf_key(1).public_key().verifies(&input, &proof));
    for other in [
        VrfInput { genesis: BlockId::ZERO, ..input },
        VrfInput { seed: Hash::ZERO, ..input },
        VrfInput { slot: 4, ..input },
    ] {
        assert_ne!(key.output(&other), proof.output());
        assert!(!key.public_key().verifies(&other, &proof));
    }
    for bit in 0..128 * 8 {
        let mut bytes = encode(&proof);
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(!key.public_key().verifies(&input, &decode(&bytes).unwrap()), "bit {bit}");
    }
}

fn items(count: u8) -> Vec<Hash> {
    (0..count).map(|n| Hash([n; 32])).collect()
}

#[test]
fn a_merkle_path_proves_its_own_item_only() {
    for items in (0..=33).map(items) {
        let root = merkle_root(&items);
        for index in 0..items.len() {
            let path = MerklePath::new(&items, index).unwrap();
            let proved = items.iter().filter(|item| path.root(item) == root);
            assert_eq!(Vec::from_iter(proved), [&items[index]]);
        }
        assert_eq!(MerklePath::new(&items, items.len()), None);
    }
}

#[test]
fn no_two_lists_share_a_merkle_root() {
    let [a, b, c, d] = items(4).try_into().unwrap();
    let inner_nodes = [merkle_root(&[a, b]), merkle_root(&[c, d])];
    let lists: [&[Hash]; 9] = [
        &[],
        &[merkle_root(&[])],
        &[a],
        &[a, b],
        &[b, a],
        &[a, b, c],
        &[a, b, c, c],
        &[a, b, c, d],
        &inner_nodes,
    ];
    assert_eq!(HashSet::from(lists.map(merkle_root)).len(), lists.len());
}
