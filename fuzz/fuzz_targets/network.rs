//! A network file is written as it was read, and one that is accepted gives a sound genesis and a
//! consistent schedule.

#![no_main]

use std::sync::LazyLock;

use pulsar_consensus::synthetic::with_edition_2;
use pulsar_consensus::{
    Audit, Ceiling, HeaderChain, Network, NetworkDefinition, encode, genesis_state,
};
use pulsar_fuzz::{FORGE, canonical, overlaid};

static VALID: LazyLock<(NetworkDefinition, String)> = LazyLock::new(|| {
    let file = with_edition_2(with_edition_2(FORGE.network.file().clone(), 1), 5_000);
    let mut definition = NetworkDefinition::from(file);
    definition.ceilings.extend([(1, Ceiling::default()), (5_000, Ceiling::Off)]);
    let text = toml::to_string(&definition).unwrap();
    (definition, text)
});

fn check(definition: NetworkDefinition) {
    let Ok(network) = Network::define(definition) else { return };
    let text = toml::to_string(network.definition()).unwrap();
    assert_eq!(toml::from_str::<NetworkDefinition>(&text).unwrap(), *network.definition());

    assert!(Audit::of_memory(&network, &genesis_state(&network).unwrap()).unwrap().supply_ok());
    let first = network.first_commitment();
    assert_eq!(HeaderChain::genesis(&network).unwrap().is_some(), first == Some(1));
    // The start of an epoch saturates at the last height.
    if let Some(first) = first.filter(|&first| first < u64::MAX) {
        assert!(network.commits_at(first) && network.rules_at(first).edition >= 2);
        assert_eq!(network.last_commitment(first - 1), None);
    }
}

/// The input as it is, and laid over each end of a valid file. The upgrades come last.
fn mixtures(input: &[u8], valid: Vec<u8>) -> [Vec<u8>; 3] {
    let reversed = |bytes: &[u8]| Vec::from_iter(bytes.iter().rev().copied());
    let over_the_end = reversed(&overlaid(input, reversed(&valid)));
    [input.to_vec(), overlaid(input, valid), over_the_end]
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mixtures(input, encode(&VALID.0)).iter().filter_map(|bytes| canonical(bytes)).for_each(check);
    let texts = mixtures(input, VALID.1.clone().into());
    texts.iter().filter_map(|bytes| toml::from_slice(bytes).ok()).for_each(check);
});
