use serde_json::json;

use super::{
    COIN, COOL_DOWN, EPOCH, SHORT_EPOCHS, address, assert_refused, await_block_of, balance, field,
    own_pool, row,
};
use crate::harness::{Network, number, text};

#[test]
fn a_delegator_earns_and_leaves_in_part_and_in_full() {
    let net = Network::with(&format!("{SHORT_EPOCHS} --nodes 1"));
    let (owner, dana) = (net.node(0), net.join());
    let pool = own_pool(&owner);
    owner.json(&format!("wallet send {} 100001", address(&dana)));
    net.generate(1);
    let id = field(&dana, &format!("stake delegate {pool} 60000"), "delegation");
    net.generate(1);
    dana.json(&format!("stake add {id} 40000"));
    net.generate(1);
    let delegation = || row(&dana.json("stake rewards")["delegations"], "delegation", &id);
    assert_eq!(number(&delegation()["pending_atoms"]), 100_000 * COIN);
    assert_eq!(balance(&dana, "staked_atoms"), 100_000 * COIN);
    assert_refused(&dana, &format!("stake unstake {id} 1"), "not shares yet");
    assert_refused(&owner, &format!("stake unstake {id} all"), "not in this wallet");

    // In epoch 2 the coins earn their part of six subsidies, beside a pledge that has grown.
    net.generate(3 * EPOCH - 3);
    let reward = number(&delegation()["reward_atoms"]);
    assert!((590 * COIN..606 * COIN).contains(&reward), "{reward}");
    assert_eq!(number(&delegation()["value_atoms"]), 100_000 * COIN + reward);

    dana.json(&format!("stake unstake {id} 25000"));
    let height = net.generate(1);
    let cooling = &dana.json("stake list")["cooling"][0];
    assert_eq!(number(&cooling["atoms"]) / COIN, 25_000);
    assert_eq!(number(&cooling["payout_height"]), height + COOL_DOWN);
    dana.json(&format!("stake unstake {id} all"));
    net.generate(COOL_DOWN - 1);
    assert!(balance(&dana, "atoms") < COIN);
    net.generate(2);
    assert_eq!(dana.json("stake list"), json!({"pools": [], "delegations": [], "cooling": []}));
    assert!(balance(&dana, "atoms") > 100_000 * COIN + reward);
    dana.json(&format!("wallet send {} all", address(&owner)));
    assert_eq!(dana.json("node audit")["supply_ok"], true);
}

#[test]
fn a_pool_is_created_topped_up_rekeyed_and_closed() {
    let net = Network::with(&format!("{SHORT_EPOCHS} --nodes 1"));
    let owner = net.node(0);
    let first = own_pool(&owner);
    assert_refused(&owner, &format!("pool close {first} --yes"), "refused");
    assert_refused(&owner, "pool create --pledge 39999", "at least 40000");
    assert_eq!(balance(&owner, "reserved_atoms"), 0);

    let pool = field(&owner, "pool create --pledge 150000 --cost 10 --margin 0.05", "pool");
    net.generate(1);
    owner.json(&format!("pool top-up {pool} 50000"));
    net.generate(1);
    let listed = &owner.json("pool list")[0];
    assert_eq!((text(&listed["pool"]), &listed["margin"]), (pool.as_str(), &json!("0.05")));
    let amounts =
        ["pledge_atoms", "fixed_cost_atoms", "effective_atoms"].map(|key| number(&listed[key]));
    assert_eq!(amounts, [200_000 * COIN, 10 * COIN, 0]);

    let vrf_key = field(&owner, &format!("pool rekey {pool}"), "vrf_key");
    net.generate(2 * EPOCH);
    assert_eq!(field(&owner, &format!("pool show {pool}"), "vrf_key"), vrf_key);
    await_block_of(&net, &pool);

    let height = net.generate(1);
    let status = owner.json("pool status");
    let total = |key: &str| {
        status["pools"]
            .as_array()
            .unwrap()
            .iter()
            .map(|pool| pool[key].as_f64().unwrap())
            .sum::<f64>()
    };
    assert_eq!(total("blocks_won"), (height % EPOCH) as f64);
    assert!((total("blocks_expected") - total("blocks_won")).abs() < 0.2, "{status}");

    assert_refused(&owner, &format!("pool close {pool}"), "add --yes");
    owner.json(&format!("pool close {pool} --yes"));
    net.generate(1);
    assert_eq!(field(&owner, &format!("pool show {pool}"), "status"), "closing");
    assert!(balance(&owner, "cooling_atoms") >= 200_000 * COIN);
    assert_refused(&owner, &format!("stake delegate {pool} 1"), "refused");
    let before = balance(&owner, "atoms");
    net.generate(COOL_DOWN);
    assert!(balance(&owner, "atoms") > before + 200_200 * COIN);
}

#[test]
fn a_pool_makes_its_block_in_the_slot_that_it_listed() {
    let net = Network::with("--manual --nodes 1");
    let owner = net.node(0);
    let slots = owner.json("pool slots --hours 1 --limit 5");
    assert_eq!(slots.as_array().unwrap().len(), 5);
    net.generate(1);
    let block = owner.json("node block");
    assert_eq!((&block["slot"], &block["pool"]), (&slots[0]["slot"], &slots[0]["pool"]));
}
