//! The constraints on a network file, and what its genesis id commits to.

use std::collections::HashSet;

use pulsar_consensus::*;
use serde_json::{Value, json};

use crate::chain::*;

/// The key that is blamed after one change to a valid file.
fn blamed(change: impl FnOnce(&mut NetworkFile)) -> String {
    let mut file = file();
    change(&mut file);
    Network::new(file).map_or_else(|error| error.key, |_| "nothing".into())
}

fn with_parameter(key: &str, value: Value) -> NetworkFile {
    let mut file = serde_json::to_value(file()).unwrap();
    file["parameters"][key] = value;
    serde_json::from_value(file).unwrap()
}

fn checkpoint(height: u64, byte: u8) -> Checkpoint {
    Checkpoint { height, block: BlockId([byte; 32]) }
}

fn upgrade(height: u64) -> Upgrade {
    Upgrade { height, rules: 1, block_size: 20_000 }
}

#[test]
fn the_built_in_parameters_make_networks() {
    for parameters in [Parameters::default(), Parameters::regtest()] {
        let pledges = [parameters.minimum_pledge, parameters.saturation()];
        let chain = Chain::of(synthetic::network_file(parameters, &pledges, None));
        assert_eq!(chain.audit().issued, Amount::coins(400_000_000));
    }
}

#[test]
fn each_count_is_positive_and_fits_32_bits() {
    let wide = [
        "block_spacing",
        "max_reorg",
        "epoch",
        "cool_down",
        "threshold_window",
        "threshold_swing",
        "saturation_pools",
        "subsidy_period",
        "kes_period",
    ];
    let zero = wide.iter().chain(&["reference_confirmations", "checkpoint_confirmations"]);
    for (key, value) in zero.map(|key| (key, 0)).chain(wide.iter().map(|key| (key, 1_u64 << 32))) {
        let error = Network::new(with_parameter(key, json!(value))).unwrap_err();
        assert_eq!(error.to_string(), format!("`parameters.{key}` must be from 1 to 2^32 - 1"));
    }
}

#[test]
fn each_other_parameter_is_refused_just_past_its_bound() {
    let (most, too_much) = (json!(["700408.83"]), json!(["700408.84"]));
    for (key, good, bad) in [
        ("clock_lead", json!(3_600), json!(3_601)),
        ("block_size", json!(10_000), json!(9_999)),
        ("block_size", json!(4_000_000), json!(4_000_001)),
        ("epoch", json!(6), json!(5)),
        ("cool_down", json!(14), json!(13)),
        ("slashed_share", json!("1"), json!("1.000000001")),
        ("minimum_pledge", json!("0.00000001"), json!("0")),
        ("minimum_pledge", json!("1000000"), json!("59999080.00000001")),
        ("subsidies", most, too_much),
        ("genesis_supply", json!("400000000"), json!("400000000.00000001")),
        ("genesis_supply", json!("400000000"), json!("399999999.99999999")),
    ] {
        assert_eq!(Network::new(with_parameter(key, good)).map(drop), Ok(()));
        let error = Network::new(with_parameter(key, bad)).unwrap_err();
        assert_eq!(error.key, format!("parameters.{key}"));
    }
}

#[test]
fn genesis_pools_and_outputs_are_sound() {
    let pledging = |pledge: Amount| {
        blamed(|f| {
            f.outputs[0].amount.0 = f.outputs[0].amount.0 + PLEDGE.0 - pledge.0;
            f.pools[1].pledge = pledge;
        })
    };
    let (least, most) = (parameters().minimum_pledge, parameters().saturation());
    assert_eq!([pledging(least), pledging(most)], ["nothing"; 2]);
    assert_eq!(pledging(Amount(least.0 - 1)), "pools[1].pledge");
    assert_eq!(pledging(Amount(most.0 + 1)), "pools[1].pledge");
    assert_eq!(blamed(|f| *f = synthetic::network_file(parameters(), &[], None)), "pools");
    assert_eq!(blamed(|f| f.pools[1].owner = PublicKey([0xff; 32])), "pools[1].owner");
    assert_eq!(blamed(|f| f.pools[1].vrf_key = VrfPublicKey::ZERO), "pools[1].vrf_key");
    assert_eq!(blamed(|f| f.pools[2].vrf_key = f.pools[0].vrf_key), "pools[2].vrf_key");
    assert_eq!(blamed(|f| f.pools[0].margin = Ratio(Ratio::ONE.0 + 1)), "pools[0].margin");

    let nobody = Destination::Key(PublicKey([0xff; 32]));
    assert_eq!(blamed(|f| f.outputs[0].to = nobody), "outputs[0].to");
    let impossible = Destination::Multisig { required: 2, keys: user(1).keys().into() };
    assert_eq!(blamed(|f| f.outputs[0].to = impossible), "outputs[0].to");
    let extra = |atoms| Allocation { amount: Amount(atoms), to: user(1) };
    assert_eq!(blamed(|f| f.outputs.push(extra(0))), "outputs[1].amount");
    let wrapping = [extra(1 << 63), extra(1 << 63)];
    assert_eq!(blamed(|f| f.outputs.extend(wrapping)), "parameters.genesis_supply");
}

#[test]
fn the_name_the_time_and_the_schedules_are_sound() {
    assert_eq!(blamed(|f| f.name = " ".into()), "name");
    assert_eq!(blamed(|f| f.genesis_time *= 1_000), "genesis_time");
    for heights in [[0, 5], [5, 5], [6, 5]] {
        let checkpoints = heights.map(|height| checkpoint(height, 1)).into();
        assert_eq!(blamed(|f| f.checkpoints = checkpoints), "checkpoints");
        assert_eq!(blamed(|f| f.upgrades = heights.map(upgrade).into()), "upgrades");
    }
    let second = |second| blamed(|f| f.upgrades = vec![upgrade(1), second]);
    assert_eq!(second(upgrade(2)), "nothing");
    assert_eq!(second(Upgrade { rules: 0, ..upgrade(2) }), "upgrades[1].rules");
    assert_eq!(second(Upgrade { block_size: 9_999, ..upgrade(2) }), "upgrades[1].block_size");
}

#[test]
fn an_operators_checkpoints_join_the_files_unless_they_contradict_them() {
    let network = Network::new(NetworkFile { checkpoints: vec![checkpoint(9, 1)], ..file() });
    let network = network.unwrap();
    let joined = network.with_checkpoints(&[checkpoint(9, 1), checkpoint(4, 2)]).unwrap();
    assert_eq!(joined.file().checkpoints, [checkpoint(4, 2), checkpoint(9, 1)]);
    assert_eq!([4, 5].map(|h| joined.hard_checkpoint(h)), [Some(BlockId([2; 32])), None]);
    assert_eq!(network.with_checkpoints(&[checkpoint(9, 2)]).unwrap_err().key, "checkpoints");
}

#[test]
fn the_genesis_id_commits_to_everything_but_boot_nodes_checkpoints_and_upgrades() {
    let id = |file| Network::new(file).unwrap().genesis_id();
    let later = NetworkFile {
        boot_nodes: vec!["/ip4/127.0.0.1/tcp/1".into()],
        checkpoints: vec![checkpoint(9, 1)],
        upgrades: vec![upgrade(9)],
        ..file()
    };
    assert_eq!(id(later), id(file()));

    // Any bit of the rest either makes the file invalid or changes the id.
    let mut ids = HashSet::from([id(file())]);
    let bytes = encode(&file());
    for index in 0..bytes.len() {
        let mut altered = bytes.clone();
        altered[index] ^= 1;
        if let Ok(Ok(network)) = decode(&altered).map(Network::new) {
            assert!(ids.insert(network.genesis_id()), "byte {index}");
        }
    }
    assert!(ids.len() > 200);
}
