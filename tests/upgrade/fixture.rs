//! The participant that the first release left in `tests/fixtures/format-1`. It has one of its
//! network's two pools, and no Bitcoin.

use std::fs;
use std::path::Path;
use std::process::Command;

use futures::{StreamExt, stream};
use pulsar_host::ClockSetting;
use pulsar_proto::v1::bitcoin_feed_client::BitcoinFeedClient;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Connection, Target, v1};
use serde_json::json;
use tokio::runtime::Runtime;

use super::{assert_refused, run_node, status};
use crate::harness::{Pulsar, Sandbox, number, text, wait_until};

const HEIGHT: u64 = 32;

struct Fixture {
    pulsar: Pulsar,
    runtime: Runtime,
    sandbox: Sandbox,
}

impl Fixture {
    fn copy() -> Self {
        let sandbox = Sandbox::new();
        let original = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/format-1/.");
        assert!(
            Command::new("cp")
                .arg("-R")
                .arg(original)
                .arg(sandbox.dir())
                .status()
                .unwrap()
                .success()
        );
        fs::write(sandbox.dir().join("password"), "fixture").unwrap();
        let pulsar = Pulsar::at(sandbox.dir().join("participant"));
        Self { pulsar, runtime: Runtime::new().unwrap(), sandbox }
    }

    fn path(&self, name: &str) -> String {
        self.sandbox.dir().join(name).display().to_string()
    }

    fn connect(&self) -> Connection {
        let _inside = self.runtime.enter();
        Target::Local(self.pulsar.dir().join("node")).connect().unwrap()
    }

    /// Moves the clock to each slot that the pool wins, as `regtest generate` does.
    fn generate(&self, blocks: u64) {
        let (mut producer, clock) = (ProducerClient::new(self.connect()), self.path("clock"));
        for _ in 0..blocks {
            let from_slot = ClockSetting::read(clock.as_ref()).unwrap().now() + 1;
            let request = v1::ListSlotsRequest { from_slot, slots: 1_000, limit: 1 };
            let won = self.runtime.block_on(producer.list_slots(request)).unwrap().into_inner();
            ClockSetting::Frozen(won.slots[0].slot).write(clock.as_ref()).unwrap();
            self.runtime.block_on(producer.produce(v1::ProduceRequest {})).unwrap();
        }
    }

    /// Tells the node of empty Bitcoin blocks, as an anchor of the first release would, and makes a
    /// block that references the last.
    fn mine(&self, count: u32) {
        let view = self.pulsar.json("node status")["bitcoin"].take();
        let (height, hash) = (number(&view["height"]) as u32, text(&view["hash"]).into());
        let time = ClockSetting::read(self.path("clock").as_ref()).unwrap().now();
        let block = |n| v1::FedBlock { hash: format!("{n:064x}"), time, checkpoints: Vec::new() };
        let update = v1::BitcoinUpdate {
            base: Some(v1::BitcoinRef { height, hash }),
            blocks: (height + 1..=height + count).map(block).collect(),
            core: v1::CoreState::Synced.into(),
        };
        let mut feed = BitcoinFeedClient::new(self.connect());
        // The node takes no new reference once the stream has ended.
        let updates = stream::iter([update]).chain(stream::pending());
        let _open = self.runtime.block_on(async {
            let mut tips = feed.feed(updates).await.unwrap().into_inner();
            assert_eq!(tips.message().await.unwrap().unwrap().height, height + count);
            tips
        });
        self.generate(1);
    }
}

#[test]
fn a_released_chain_moves_to_edition_2_while_stake_cools() {
    let fixture = Fixture::copy();
    let (pulsar, sandbox) = (&fixture.pulsar, fixture.sandbox.dir());
    assert_refused(pulsar, &format!("network upgrade --height {HEIGHT}"), "has reached block 32");
    assert_eq!(pulsar.json("network upgrade --height 35")["first_commitment"], 37);
    let _node = run_node(pulsar, sandbox);
    let delegation = pulsar.json("stake list")["delegations"][0]["delegation"].take();
    let password = format!("--password-file {}", fixture.path("password"));
    pulsar.json(&format!("stake unstake {} all {password}", text(&delegation)));
    fixture.generate(1);
    let cooling = pulsar.json("stake list")["cooling"][0].take();
    assert_eq!(status(pulsar, "edition"), 1);

    // The stake earns for as long as it leads, so its value is read just before the payout.
    fixture.generate(number(&cooling["payout_height"]) - HEIGHT - 2);
    let cooled = pulsar.json("stake list")["cooling"][0]["atoms"].take();
    assert!(number(&cooled) > number(&cooling["atoms"]));
    fixture.generate(1);
    assert_eq!(status(pulsar, "edition"), 2);
    assert_eq!(pulsar.json("node block")["payouts"][0]["atoms"], cooled);
    assert!(pulsar.json("node block 37")["commitment"].is_string());

    // A store that this build has made from genesis must arrive at the same commitments.
    let auditor = Pulsar::at(fixture.path("auditor"));
    pulsar.json(&format!("node export {}", fixture.path("upgraded.export")));
    auditor.json(&format!("node import {}", fixture.path("upgraded.export")));
    let _auditor = run_node(&auditor, sandbox);
    let audit = pulsar.json("node audit");
    assert_eq!((&auditor.json("node audit"), &audit["supply_ok"]), (&audit, &json!(true)));
}

#[test]
fn a_released_store_starts_to_prune_and_an_import_prunes_too() {
    let fixture = Fixture::copy();
    let (pulsar, sandbox) = (&fixture.pulsar, fixture.sandbox.dir());
    let format = || fs::read_to_string(pulsar.dir().join("node/format")).unwrap();
    let node = run_node(pulsar, sandbox);
    fixture.mine(600);
    fixture.mine(600);
    fixture.generate(4);
    let (audit, balance) =
        (pulsar.json("node audit"), pulsar.json("wallet balance")["atoms"].take());
    pulsar.json(&format!("node export {}", fixture.path("whole.export")));
    assert_eq!((status(pulsar, "history_from"), format().trim()), (1, "1"));
    drop(node);

    let importer = Pulsar::at(fixture.path("importer"));
    importer.json(&format!("node import {} --set node.prune=true", fixture.path("whole.export")));
    let _importer = run_node(&importer, sandbox);
    pulsar.configure("node.prune", true);
    let _node = run_node(pulsar, sandbox);
    wait_until("the old blocks to go", || status(pulsar, "history_from") > 1);
    for pruned in [pulsar, &importer] {
        assert_eq!(pruned.json("node audit"), audit);
        assert_refused(pruned, "node block 1", "pruned");
        assert_refused(pruned, &format!("node export {}", fixture.path("part.export")), "pruned");
    }
    assert_eq!((pulsar.json("wallet balance")["atoms"].take(), format().trim()), (balance, "2"));
    fixture.generate(1);
}
