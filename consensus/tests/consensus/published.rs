//! Values that others published: BIP340's vectors, and those of the paper's own implementation.
//!
//! The files are not ours to distribute, so these tests are ignored unless they are asked for.

use pulsar_consensus::*;
use serde_json::Value;

fn read(name: &str) -> String {
    let dir = std::env::var("PULSAR_VECTORS").expect("PULSAR_VECTORS is not set");
    std::fs::read_to_string(format!("{dir}/{name}")).unwrap()
}

fn mintlayer(table: &str) -> Vec<Value> {
    let file: Value = serde_json::from_str(&read("mintlayer.json")).unwrap();
    let rows = file[table].as_array().unwrap().clone();
    assert!(!rows.is_empty());
    rows
}

fn number(value: &Value) -> u128 {
    value.as_str().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs the published vectors, in the directory PULSAR_VECTORS"]
fn effective_stake_equals_mintlayers() {
    let p = Parameters::default();
    for row in mintlayer("effective_stake") {
        let saturation = number(&row["final_supply"]) / u128::from(p.saturation_pools);
        let (pledge, stake) = (number(&row["pledge"]), number(&row["stake"]));
        let effective = effective_stake(pledge, stake, saturation, p.pledge_influence);
        assert_eq!(effective, number(&row["effective"]), "{row}");
    }
}

#[test]
#[ignore = "needs the published vectors, in the directory PULSAR_VECTORS"]
fn trust_is_within_the_tolerance_of_mintlayers() {
    for row in mintlayer("trust") {
        let ours = block_trust(Parameters::default().alpha, row["gap"].as_u64().unwrap());
        let theirs = number(&row["trust"]);
        assert!(theirs.abs_diff(ours.into()) <= (theirs / 1_000_000_000).max(1_000), "{row}");
    }
}

#[test]
#[ignore = "needs the published vectors, in the directory PULSAR_VECTORS"]
fn signatures_agree_with_bip340() {
    let table = read("bip340.csv");
    let (mut verified, mut signed) = (0, 0);
    for line in table.lines().skip(1) {
        let row: Vec<_> = line.split(',').collect();
        // The protocol signs nothing but 32-byte hashes.
        let Ok(message) = row[4].parse::<Hash>() else { continue };
        let (key, signature) = (row[2].parse::<PublicKey>().unwrap(), row[5].parse().unwrap());
        assert_eq!(key.verifies(&message, &signature), row[6] == "TRUE", "{line}");
        verified += 1;

        let Ok(Hash(scalar)) = row[1].parse() else { continue };
        let secret = SecretKey::from_bytes(&scalar).unwrap();
        assert_eq!(secret.public_key(), key);
        if row[3].parse() == Ok(Hash::ZERO) {
            assert_eq!(secret.sign(&message), signature);
            signed += 1;
        }
    }
    assert_eq!((verified, signed), (15, 1));
}
