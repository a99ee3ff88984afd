//! `anchor prove` and `anchor verify`.

use std::fs;

use serde_json::{Value, json};

use super::{bitcoin_tip, lone_participant, pay_self};
use crate::harness::proxy::{Answer, Proxy};
use crate::harness::{Network, Pulsar, Service, number, text, wait_until};

/// Changes one hex digit of a string.
fn flip(value: &mut Value, at: usize) {
    let mut digits = text(value).to_owned();
    digits.replace_range(at..=at, if &digits[at..=at] == "0" { "1" } else { "0" });
    *value = json!(digits);
}

#[test]
fn a_proof_holds_with_only_a_bitcoin_node_and_not_once_altered_or_reorged_out() {
    let (net, a) = lone_participant();
    let file = net.dir().join("payment.proof");
    assert!(a.fails(&format!("anchor prove {}", "00".repeat(32))).contains("transaction"));
    let txids = [pay_self(&a), pay_self(&a), pay_self(&a)];
    let prove = format!("anchor prove {} --out {}", text(&txids[1]), file.display());
    assert!(a.fails(&prove).contains("not in a block"));
    net.generate(4);
    assert!(a.fails(&prove).contains("no checkpoint"));

    let first = a.json("anchor post");
    net.mine(1);
    let carrier = bitcoin_tip(&net);
    net.generate(1);
    a.json("anchor post");
    net.mine(1);
    a.json(&prove);
    assert!(a.fails(&prove).contains("exists"));

    // From a directory that holds nothing, with every Pulsar service stopped.
    let core = net.up()["bitcoin"].clone();
    net.stop(Service::Participant(0));
    let outsider = Pulsar::at(net.dir().join("outsider"));
    let (url, cookie) = (text(&core["rpc_url"]), text(&core["cookie_file"]));
    let verify = format!(
        "anchor verify {} --chain regtest --set bitcoin.rpc_url={url} \
         --set bitcoin.cookie_file={cookie}",
        file.display()
    );
    let proven = outsider.json(&verify);
    assert_eq!(proven, a.json(&format!("anchor verify {}", file.display())));
    assert_eq!((&proven["transaction"], &proven["block"]["height"]), (&txids[1], &json!(1)));
    assert_eq!(proven["bitcoin_txid"], first["txid"]);
    assert_eq!((&proven["bitcoin_block"], &proven["confirmations"]), (&carrier["hash"], &json!(2)));
    let header = net.bitcoin("getblockheader", json!([carrier["hash"]]));
    assert_eq!(proven["bitcoin_time"], header["time"]);

    let proof: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let refused = |cause: &str, alter: &dyn Fn(&mut Value)| {
        let mut altered = proof.clone();
        alter(&mut altered);
        fs::write(&file, altered.to_string()).unwrap();
        let error = outsider.fails(&verify);
        assert!(error.contains(cause), "expected `{cause}` in: {error}");
    };
    let last_digit = text(&proof["headers"][0]).len() - 1;
    refused("not in the first block", &|p| p["transaction"] = txids[0].clone());
    refused("not in the first block", &|p| p["merkle_path"] = json!([]));
    refused("no headers", &|p| p["headers"] = json!([]));
    refused("not form a chain", &|p| drop(p["headers"].as_array_mut().unwrap().remove(1)));
    refused("not blank", &|p| flip(&mut p["headers"][0], last_digit));
    refused("not name the last header", &|p| drop(p["headers"].as_array_mut().unwrap().pop()));
    refused("not name the last header", &|p| flip(&mut p["network_tag"], 0));
    refused("not in the Bitcoin block", &|p| flip(&mut p["bitcoin_transaction"], 12));
    refused("not in the Bitcoin block", &|p| flip(&mut p["bitcoin_merkle_block"], 172));
    // The header's time.
    refused("best chain", &|p| flip(&mut p["bitcoin_merkle_block"], 136));
    refused("upgrade", &|p| p["format"] = json!(2));
    refused("not a proof file", &|p| *p = json!("hello"));

    net.bitcoin("invalidateblock", json!([carrier["hash"]]));
    refused("best chain", &|_| ());
}

#[test]
fn a_core_that_began_from_a_snapshot_cannot_tell_until_it_has_the_block() {
    let (net, a) = lone_participant();
    let txid = pay_self(&a);
    net.generate(1);
    a.json("anchor post");
    net.mine(1);
    let file = |name| net.dir().join(name).display().to_string();
    let prove = |name| format!("anchor prove {} --out {}", text(&txid), file(name));
    let verify = format!("anchor verify {}", file("first"));
    a.json(&prove("first"));

    let proxy = Proxy::install(&net);
    // Core 29 and later, then Core 28.
    for words in ["Block not available (not fully downloaded)", "Block not found on disk"] {
        proxy.set(move |call| match call.method.as_str() {
            "getblock" => Answer::Error(-1, words.into()),
            _ => call.edit("getblockheader", |header| header["nTx"] = json!(0)),
        });
        let verdict = a.fails(&verify);
        assert!(verdict.contains("cannot tell yet") && !verdict.contains("false"), "{verdict}");
        let excuse = a.fails(&prove("second"));
        assert!(excuse.contains("wait for its background sync"), "{excuse}");
    }

    proxy.heal();
    assert_eq!(a.json(&verify)["transaction"], txid);
    a.json(&prove("second"));
}

#[test]
fn a_pruning_node_proves_only_what_it_still_holds_and_an_earlier_proof_stands() {
    let parameters = "--param max_reorg=2 --param epoch=6 --param cool_down=14";
    let net = Network::with(&format!("--nodes 1 --manual --rules 2 {parameters}"));
    let a = net.node(0);
    a.configure("node.prune", true);
    net.restart(Service::Node(0));
    // Its wallet would only slow the test, by reading each block.
    net.stop(Service::Bridge(0));
    let file = |name: &str| net.dir().join(name).display().to_string();
    let prove = |txid: &Value, name| format!("anchor prove {} --out {}", text(txid), file(name));
    let pay_and_prove = |name| {
        let txid = pay_self(&a);
        let height = net.generate(1);
        a.json("anchor post");
        net.mine(1);
        a.json(&prove(&txid, name));
        (txid, height)
    };

    let (old, height) = pay_and_prove("old");
    net.mine(1_005);
    wait_until("the block to be pruned", || {
        net.generate(6);
        number(&a.json("node status")["history_from"]) > height
    });
    let error = a.fails(&prove(&old, "again"));
    assert!(error.contains("pruned"), "{error}");

    let (recent, _) = pay_and_prove("recent");
    for (name, txid) in [("old", old), ("recent", recent)] {
        assert_eq!(a.json(&format!("anchor verify {}", file(name)))["transaction"], txid);
    }
}
