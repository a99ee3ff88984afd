//! Values that others published: BIP340's vectors, and those of the paper's own implementation.
//!
//! The files are not ours to distribute. Without them these tests say so and check nothing.

use std::io::Write;
use std::path::Path;

use pulsar_consensus::*;
use serde_json::Value;

fn read(name: &str) -> Option<String> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/vectors").join(name);
    if !path.exists() {
        // Not `eprintln!`, which the test runner hides when a test passes.
        let notice = format!("SKIPPED: there is no {}\n", path.display());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
        return None;
    }
    Some(std::fs::read_to_string(path).unwrap())
}

fn mintlayer(table: &str) -> Option<Vec<Value>> {
    let file: Value = serde_json::from_str(&read("mintlayer.json")?).unwrap();
    let rows = file[table].as_array().unwrap().clone();
    assert!(!rows.is_empty());
    Some(rows)
}

fn number(value: &Value) -> u128 {
    value.as_str().unwrap().parse().unwrap()
}

#[test]
fn effective_stake_equals_mintlayers() {
    let p = Parameters::default();
    for row in mintlayer("effective_stake").unwrap_or_default() {
        let saturation = number(&row["final_supply"]) / u128::from(p.saturation_pools);
        let (pledge, stake) = (number(&row["pledge"]), number(&row["stake"]));
        let effective = effective_stake(pledge, stake, saturation, p.pledge_influence);
        assert_eq!(effective, number(&row["effective"]), "{row}");
    }
}

#[test]
fn trust_is_within_the_tolerance_of_mintlayers() {
    for row in mintlayer("trust").unwrap_or_default() {
        let ours = block_trust(Parameters::default().alpha, row["gap"].as_u64().unwrap());
        let theirs = number(&row["trust"]);
        assert!(theirs.abs_diff(ours.into()) <= (theirs / 1_000_000_000).max(1_000), "{row}");
    }
}

#[test]
fn signatures_agree_with_bip340() {
    let Some(table) = read("bip340.csv") else { return };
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
