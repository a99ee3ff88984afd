//! What the pages say of a network's history.

use std::collections::BTreeSet;

use pulsar_consensus::{Hash, SecretHash};

use super::Story;
use crate::harness::{number, text};

#[test]
fn the_pages_tell_what_happened() {
    let story = Story::play(2);
    front_page(&story);
    details(&story);
    search(&story);
    every_link_leads_somewhere_and_no_page_has_the_secret(&story);
}

fn front_page(Story { net, site, rolled_back, checkpoint, .. }: &Story) {
    let status = net.node(0).json("node status");
    let last_final = net.node(0).json(&format!("node block {}", status["final_height"]));
    assert!(number(&last_final["height"]) > 0);
    let front =
        site.expect("/", 200, &["Stake by pool", "50.0%", "BTC at this maker", "completed"]);
    let drawing = front.split_once("<svg class=\"chains\"").unwrap().1;
    let drawing = drawing.split_once("class=\"legend\"").unwrap().0;
    let ids = [&status["tip"], &status["bitcoin"]["hash"], &last_final["id"], &checkpoint["block"]];
    for id in ids.map(text).into_iter().chain([rolled_back.as_str()]) {
        assert!(drawing.contains(id), "{id} is not in {drawing}");
    }
    assert_eq!(drawing.matches(">rolled back<").count(), 3);
    assert_eq!(drawing.matches("<path class=\"checkpoint\"").count(), 1);
    assert_eq!(drawing.matches("<path class=\"fork\"").count(), 1);
}

fn details(story: &Story) {
    let Story { net, site, payee, payment, pool, delegation, swap, checkpoint, waiting, .. } =
        story;
    site.expect("/block/0", 200, &["Genesis outputs", "50,000", "?at=50"]);
    site.expect("/block/1", 200, &[payment, ">final<", ">delegate<"]);
    site.expect(&format!("/block/{}", story.rolled_back), 200, &["rolled back"]);
    site.expect("/blocks", 200, &[&story.rolled_back]);
    assert_eq!(site.expect("/blocks?to=2", 200, &["genesis", "Newer"]).matches(" ago<").count(), 3);
    site.expect(&format!("/tx/{payment}"), 200, &[payee, "1,234.5", "Fee", ">final<"]);
    site.expect(&format!("/tx/{waiting}"), 200, &["in the mempool"]);
    site.expect("/mempool", 200, &[waiting]);
    site.expect(&format!("/address/{payee}"), 200, &[payment, waiting, "<strong>2</strong>"]);
    site.expect("/pools", 200, &[pool, "160,000"]);
    site.expect(&format!("/pool/{pool}"), 200, &["60,000 coins", "Its keys are on this node"]);
    site.expect("/anchoring", 200, &[text(&checkpoint["txid"]), ">counts<", "bcrt1p"]);
    site.expect("/peers", 200, &[text(&net.node(1).json("node peers")["id"])]);
    site.await_parts("/alarms", &["No alarms and no warnings"]);

    let owner = site.get(&format!("/search?q={delegation}"));
    site.expect(owner.header("location").unwrap(), 200, &[delegation, "60,000"]);

    let (coins, btc) = (&swap["pulsar"], &swap["bitcoin"]);
    let (lock, claim) = (text(&coins["lock_txid"]), text(&coins["spend_txid"]));
    let parts = ["completed", "sell coins, as maker", "0.01 BTC", lock, text(&btc["spend_txid"])];
    site.expect(&format!("/swap/{}", text(&swap["id"])), 200, &parts);
    site.expect(&format!("/tx/{lock}"), 200, &["swap lock", text(&swap["hash"]), claim]);
    site.expect(&format!("/tx/{claim}"), 200, &["swap claim", lock]);
}

fn search(Story { site, payee, payment, pool, swap, rolled_back, .. }: &Story) {
    for (kind, name) in [
        ("block", "7"),
        ("block", rolled_back),
        ("tx", payment),
        ("address", payee),
        ("pool", pool),
        ("swap", text(&swap["id"])),
    ] {
        let answer = site.get(&format!("/search?q=+{}%0A", name.to_uppercase()));
        let path = format!("/{kind}/{name}");
        assert_eq!((answer.status, answer.header("location")), (303, Some(&*path)));
    }
    let unknown = "1".repeat(64);
    for (path, status, reason) in [
        (&*format!("/search?q={unknown}"), 404, "try a height"),
        ("/search?q=%22%3E%3Cmarquee%3E", 404, "&quot;&gt;&lt;marquee&gt;"),
        ("/search?q=bcrt1qw508d6qejxtdg4y5r3zarvary0c5xw7kygt080", 400, "another network"),
        ("/block/999999", 404, "its tip is block"),
        ("/block/tip", 400, "hex digits"),
        (&format!("/tx/{unknown}"), 404, "does not know transaction"),
        (&format!("/pool/{unknown}"), 404, "does not know pool"),
        ("/swap/1111111111111111", 404, "swap"),
        ("/address/rpsr1", 400, "mistyped"),
        ("/blocks?to=-1", 400, "whole number"),
        ("/mempool?page=zz", 400, "damaged"),
        ("/../pulsar.toml", 404, "no such page"),
    ] {
        site.expect(path, status, &[reason]);
    }
    for path in
        ["/blocks?to=18446744073709551615", "/block/0?at=4294967295", "/swaps?at=4294967295"]
    {
        site.expect(path, 200, &[]);
    }
}

fn every_link_leads_somewhere_and_no_page_has_the_secret(Story { site, swap, .. }: &Story) {
    let (mut seen, mut queue) = (BTreeSet::new(), vec!["/".to_owned()]);
    while let Some(path) = queue.pop() {
        let path = site.get(&path).header("location").map_or(path, String::from);
        let body = site.expect(&path, 200, &[]);
        for word in body.split(|letter: char| !letter.is_ascii_hexdigit()) {
            for start in 0..word.len().saturating_sub(63) {
                let Hash(bytes) = word[start..start + 64].parse().unwrap();
                assert_ne!(SecretHash::of(&bytes).to_string(), text(&swap["hash"]), "{path}");
            }
        }
        for rest in body.split(" href=\"").skip(1).chain(body.split(" src=\"").skip(1)) {
            let link = rest.split('"').next().unwrap();
            let base = if link.starts_with('?') { path.split('?').next().unwrap() } else { "" };
            let link = format!("{base}{link}");
            assert!(link.starts_with('/') && !link.starts_with("//"), "{path} leads to {link}");
            queue.extend(seen.insert(link.clone()).then_some(link));
        }
    }
    assert!(seen.contains(&format!("/tx/{}", text(&swap["pulsar"]["spend_txid"]))));
}
