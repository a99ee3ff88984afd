//! The entries that schedule edition 2, and what they leave as it was.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;
use serde_json::{Value, json};

use super::recorded::*;
use crate::chain::*;
use crate::vectors::sample_chain;

fn document(upgrades: Value) -> Value {
    let mut document = serde_json::to_value(file()).unwrap();
    document["upgrades"] = upgrades;
    document
}

fn parse(upgrades: Value) -> Result<NetworkDefinition, String> {
    serde_json::from_value(document(upgrades)).map_err(|error| error.to_string())
}

fn entry(height: u64, rules: u16, ceiling: Option<&str>) -> Value {
    let mut entry = json!({ "height": height, "rules": rules, "block_size": 20_000 });
    ceiling.inspect(|text| entry["threshold_ceiling"] = json!(text));
    entry
}

fn define(entries: &[Value]) -> Result<Network, String> {
    Network::define(parse(json!(entries))?).map_err(|error| error.to_string())
}

#[test]
fn a_chain_of_edition_1_has_the_same_state_whatever_is_scheduled_after_it() {
    let (mut chain, blocks) = sample_chain();
    let upgrade = chain.tip.next_height();
    let mut scheduled = Chain::of(with_edition_2(chain.network.file().clone(), upgrade));
    for connected in &blocks {
        assert_eq!(
            scheduled.connect(Block::clone(&connected.block)).unwrap().delta,
            connected.delta
        );
    }
    assert_eq!(scheduled.audit(), chain.audit());

    // The block of a producer that lacks the entry is invalid from that height on.
    chain.producers[0].vrf = vrf_key(4);
    scheduled.producers.clone_from(&chain.producers);
    scheduled.bitcoin = chain.bitcoin;
    let unaware = chain.extend(Vec::new()).unwrap().block;
    assert_eq!(scheduled.judge_block(Block::clone(&unaware)), Err(Violation::HeaderVersion));
    assert!(scheduled.extend(Vec::new()).unwrap().committed.is_some());
}

#[test]
fn only_a_past_block_of_edition_2_has_its_rate_in_its_record() {
    let mut chain = Recorded::upgraded_at(3);
    chain.grow_to(3);
    let record = |height| chain.state.read(&Key::Past(height)).unwrap().unwrap();
    let [old, new] = [2, 3].map(|height| chain.block(height).link);
    let total = chain.view().snapshot(0).unwrap().unwrap().effective;
    assert_eq!(record(2), encode(&(old.slot, START.height)));
    assert_eq!(record(3), encode(&(new.slot, START.height, new.threshold, total)));
}

#[test]
fn a_refund_and_an_unstake_that_span_the_upgrade_come_on_time() {
    let mut chain = Chain::of(with_edition_2(file(), EPOCH + 1));
    let key = user_key(2).public_key();
    let (hash, refund_height) = (SecretHash::ZERO, START.height);
    let htlc = Htlc { hash, claim_key: key, refund_key: key, refund_height, grace: 9 };
    let coin = chain.lock_up(Lock::Htlc(htlc));
    let delegation = chain.delegate(chain.pool_id(0), PLEDGE);
    chain.unstake(delegation, Portion::All);

    let mut refund = sign(&chain.network, sweep(&coin), &[coin.1], &user_key(2), None);
    let Witness::Key(signature) = refund.witnesses[0] else { panic!("not a plain witness") };
    refund.witnesses[0] = Witness::Refund(signature);
    chain.run_to(7);
    assert_eq!(chain.judge(&refund), Err(Violation::RefundTooEarly));
    chain.run_to(8);
    assert_eq!(chain.judge(&refund), Ok(()));

    let paid = Output { value: PLEDGE, lock: Lock::Pay(user(1)) };
    assert_eq!(chain.run_to(3 + COOL_DOWN), [(3 + COOL_DOWN, paid)]);
    assert_eq!(chain.judge(&refund), Ok(()));
}

#[test]
fn a_definition_is_written_as_it_was_read() {
    let entries = json!([
        entry(3, 1, None),
        entry(5, 2, Some("off")),
        entry(7, 2, None),
        entry(9, 2, Some("1.25")),
    ]);
    let definition = parse(entries.clone()).unwrap();
    assert_eq!(serde_json::to_value(&definition).unwrap(), document(entries));
    assert_eq!(decode(&encode(&definition)), Ok(definition.clone()));

    let network = Network::define(definition).unwrap();
    let ceilings = [4, 5, 6, 7, 9].map(|height| network.ceiling_at(height).to_string());
    assert_eq!(ceilings, ["off", "off", "off", "1.1", "1.25"]);
    assert_eq!(network.edition_2_height(), Some(5));
    assert_eq!(network.genesis_id(), Network::new(file()).unwrap().genesis_id());

    let hard = [Checkpoint { height: 1, block: BlockId::ZERO }];
    let pinned = network.with_checkpoints(&hard).unwrap();
    assert_eq!(pinned.definition().ceilings, network.definition().ceilings);
}

#[test]
fn without_the_optional_key_a_definition_is_a_file_of_edition_1() {
    let checkpoints = vec![Checkpoint { height: 1, block: BlockId::ZERO }];
    let boot_nodes = vec!["/ip4/127.0.0.1/tcp/1".into()];
    let full = with_edition_2(NetworkFile { checkpoints, boot_nodes, ..file() }, 5);
    for file in [full, NetworkFile { bitcoin: None, ..file() }] {
        let (text, definition) =
            (serde_json::to_string(&file).unwrap(), NetworkDefinition::from(file));
        assert_eq!(serde_json::to_string(&definition).unwrap(), text);
        assert_eq!(serde_json::from_str::<NetworkDefinition>(&text).unwrap(), definition);
    }
    let with_key = document(json!([entry(5, 2, Some("off"))]));
    assert!(serde_json::from_value::<NetworkFile>(with_key).is_err());
}

#[test]
fn a_ceiling_is_a_factor_of_at_least_one_on_an_entry_of_edition_2() {
    for text in ["1", "1.000000001", "1000", "off", " OFF "] {
        assert!(define(&[entry(5, 2, Some(text))]).is_ok(), "{text}");
    }
    for text in ["0", "0.999999999"] {
        let refusal = define(&[entry(5, 2, Some(text))]).unwrap_err();
        assert_eq!(refusal, "`upgrades[0].threshold_ceiling` must be at least 1, or \"off\"");
    }
    for text in ["", "none", "-1", "1,1", "1e1", "1.0000000001", "99999999999999999999"] {
        assert!(define(&[entry(5, 2, Some(text))]).unwrap_err().contains("is not a ceiling"));
    }
    let refusal = define(&[entry(3, 1, None), entry(5, 1, Some("off"))]).unwrap_err();
    assert_eq!(refusal, "`upgrades[1].threshold_ceiling` needs `rules` of 2 or more");

    let mut stray = definition(parameters(), 5, None);
    stray.ceilings.insert(6, Ceiling::Off);
    assert_eq!(Network::define(stray).unwrap_err().key, "upgrades");
}

#[test]
fn a_later_entry_of_edition_1_changes_only_the_size_and_the_version() {
    let mut definition = definition(parameters(), 1, Some("1.25"));
    definition.file.upgrades.push(Upgrade { height: 3, rules: 1, block_size: 20_000 });
    let mut chain = Recorded::of(definition);
    let expected = Rules { header_version: 3, edition: 2, block_size: 20_000 };
    assert_eq!(chain.network.rules_at(3), expected);
    assert_eq!(chain.network.ceiling_at(3).to_string(), "1.25");
    chain.grow_to(2 * EPOCH + 1);
    assert_eq!(chain.checked().tip(), chain.tip);
}

#[test]
fn a_schedule_ascends_and_has_no_unknown_key() {
    let refusal = define(&[entry(5, 2, Some("off")), entry(5, 2, Some("2"))]).unwrap_err();
    assert_eq!(refusal, "`upgrades` must have ascending heights above 0");

    let mut misspelt = entry(5, 2, None);
    misspelt["ceiling"] = json!("off");
    assert!(define(&[misspelt]).unwrap_err().contains("unknown field `ceiling`"));
    let mut misplaced = document(json!([]));
    misplaced["threshold_ceiling"] = json!("off");
    assert!(serde_json::from_value::<NetworkDefinition>(misplaced).is_err());
}

#[test]
fn a_later_copy_may_add_an_upgrade_but_not_change_a_ceiling() {
    let copy = |entries: &[Value]| parse(json!(entries)).unwrap();
    let first = copy(&[entry(5, 2, None)]);
    assert!(copy(&[entry(5, 2, Some("1.1")), entry(9, 2, Some("off"))]).extends(&first));
    assert!(!copy(&[entry(5, 2, Some("off"))]).extends(&first));
    assert!(!first.extends(&copy(&[entry(5, 2, Some("1.2"))])));
    assert!(!copy(&[]).extends(&first));
}
