//! A network in use passes the height of its upgrade.

use serde_json::json;

use super::{SHORT_EPOCHS, assert_no_ban, status};
use crate::harness::{Network, number, text, wait_until};

#[test]
fn a_swap_and_an_unstake_that_begin_in_edition_1_end_in_edition_2() {
    let net = Network::with(&format!("{SHORT_EPOCHS} --rules 1"));
    let (maker, taker) = (net.node(0), net.node(1));
    let pool = taker.json("pool list --mine")[0]["pool"].take();
    let delegation =
        taker.json(&format!("stake delegate {} 1000", text(&pool)))["delegation"].take();
    net.generate(1);

    // The swap waits with both legs locked for as long as Bitcoin has no block.
    let show = format!("swap show {}", text(&taker.json("swap buy --btc 0.01 --yes")["id"]));
    wait_until("both locks", || {
        net.generate(1);
        taker.json(&show)["bitcoin"]["lock_txid"].is_string()
            && net.bitcoin("getrawmempool", json!([])) != json!([])
    });
    taker.json(&format!("stake unstake {} all", text(&delegation)));
    let height = net.generate(1) + 2;
    let cooling = taker.json("stake list")["cooling"][0].take();
    let coins = number(&taker.json("wallet balance")["atoms"]);

    let first_commitment =
        net.regtest(&format!("upgrade --height {height}"))["first_commitment"].take();
    assert_eq!((status(&maker, "edition"), status(&taker, "edition")), (1, 1));
    assert_eq!(net.generate(2), height);
    assert_eq!((status(&maker, "edition"), status(&taker, "edition")), (2, 2));
    assert_eq!(taker.json("stake list")["cooling"][0]["payout_height"], cooling["payout_height"]);
    assert_ne!(taker.json(&show)["state"], "completed");

    wait_until("the swap and the payout", || {
        if net.bitcoin("getrawmempool", json!([])) != json!([]) {
            net.mine(1);
        }
        net.generate(3) >= number(&cooling["payout_height"])
            && [&maker, &taker].iter().all(|party| party.json(&show)["state"] == "completed")
    });
    let paid_out = taker.json(&format!("node block {}", cooling["payout_height"]));
    let paid_out = number(&paid_out["payouts"][0]["atoms"]);
    assert!(paid_out >= number(&cooling["atoms"]));
    // The taker paid the fee of its claim from the 9.9 coins that it bought.
    let gained = number(&taker.json("wallet balance")["atoms"]) - coins;
    assert_eq!((gained - paid_out) / 100_000_000, 9);

    let committing = maker.json(&format!("node block {first_commitment}"));
    let commitment = maker.json(&format!("node transaction {}", text(&committing["commitment"])));
    assert_eq!(commitment["inputs"], json!([]));
    assert!(text(&committing["threshold"]).bytes().all(|digit| digit.is_ascii_digit()));

    let newcomer = net.join();
    let audit = maker.json("node audit");
    wait_until("the newcomer", || newcomer.json("node audit") == audit);
    assert_eq!((&taker.json("node audit"), &audit["supply_ok"]), (&audit, &json!(true)));
    assert_eq!(maker.json("node peers")["peers"][0]["edition"], 2);
    assert_no_ban(&net);
}
