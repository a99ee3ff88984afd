//! The commands of the tutorials, read from the manual and run in order.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{FREE_PORTS, Running, items, output_of, shell_blocks};
use crate::harness::{Network, Pulsar, Sandbox, number, text, wait_until};

/// Someone at a shell. Everyone in a test shares one working directory, and so hands over files.
struct Reader {
    pulsar: Pulsar,
    desk: PathBuf,
    environment: Vec<(&'static str, String)>,
    services: Vec<Running>,
}

impl Reader {
    fn new(desk: &Path, name: &str) -> Self {
        let environment = FREE_PORTS.map(|(name, value)| (name, value.into())).into();
        let pulsar = Pulsar::at(desk.join(name));
        Self { pulsar, desk: desk.into(), environment, services: Vec::new() }
    }

    /// Types one line. What it starts goes on in the background.
    #[track_caller]
    fn enter(&mut self, line: &str) -> Value {
        let line = line.split(['#', '&']).next().unwrap().trim();
        let arguments = line.strip_prefix("pulsar ").unwrap_or_else(|| panic!("cannot run {line}"));
        let mut command = self.pulsar.command(arguments);
        command.arg("--json").current_dir(&self.desk).envs(self.environment.iter().cloned());
        if line.ends_with(" run") {
            let name = self.pulsar.dir().file_name().unwrap().display();
            let log = format!("{name}-{}", self.services.len());
            self.services.push(Running::start(&mut command, &self.desk, &log));
            return Value::Null;
        }
        // Where a person would answer yes.
        command.args(line.contains("wallet sign").then_some("--yes"));
        serde_json::from_str(&output_of(&mut command)).unwrap()
    }

    #[track_caller]
    fn follow(&mut self, block: &str) {
        for line in block.replace("\\\n", " ").lines() {
            self.enter(line);
        }
    }

    fn can_sign_for(&self, pools: usize) -> bool {
        self.pulsar.try_json("pool status").is_ok_and(|status| {
            items(&status["pools"]).iter().filter(|pool| pool["problem"].is_null()).count() == pools
        })
    }
}

/// Fails when a page gains a block that no test runs.
fn blocks<const N: usize>(page: &str) -> [String; N] {
    shell_blocks(page).try_into().unwrap()
}

#[test]
fn starting_a_network_alone() {
    let [alone, _, _, _] = blocks("docs/starting-a-network.md");
    let sandbox = Sandbox::new();
    let mut founder = Reader::new(sandbox.dir(), "founder");
    founder.follow(&alone);
    wait_until("the pool to be ready", || founder.can_sign_for(1));
    assert!(number(&founder.pulsar.json("wallet balance")["atoms"]) > 0);
}

#[test]
fn starting_a_network_with_other_operators() {
    let [_, contribute, found, join] = blocks("docs/starting-a-network.md");
    // This network lends its Bitcoin, and a port for the boot node.
    let net = Network::with("--manual --nodes 1");
    net.regtest("stop node0");
    let lent: toml::Table =
        fs::read_to_string(net.node(0).dir().join("pulsar.toml")).unwrap().parse().unwrap();
    let boot_node = lent["node"]["listen"][0].as_str().unwrap();
    let desk = net.dir().join("desk");
    fs::create_dir(&desk).unwrap();

    let mut operators = ["ann", "ben", "cy"].map(|name| {
        let mut operator = Reader::new(&desk, name);
        operator.environment.extend(
            [("PULSAR_BITCOIN_RPC_URL", "rpc_url"), ("PULSAR_BITCOIN_COOKIE_FILE", "cookie_file")]
                .map(|(variable, key)| (variable, lent["bitcoin"][key].as_str().unwrap().into())),
        );
        operator.follow(&contribute);
        let contribution = operator.pulsar.dir().join("contribution.toml");
        fs::copy(contribution, desk.join(format!("{name}.toml"))).unwrap();
        operator
    });
    let (before, after) = found.split_once("--boot-node ").unwrap();
    let (before, after) = (before.replace("signet", "regtest"), after.split_once(' ').unwrap().1);
    operators[0].follow(&format!("{before}--boot-node {boot_node} {after}"));
    operators[0].environment.push(("PULSAR_NODE_LISTEN", boot_node.into()));
    for operator in &mut operators {
        operator.follow(&join);
        wait_until("both pools to be ready", || operator.can_sign_for(2));
    }
    wait_until("one chain", || {
        let first = operators.each_ref().map(|operator| operator.pulsar.try_json("node block 2"));
        first.iter().all(|block| block.is_ok() && *block == first[0])
    });
}

#[test]
fn running_a_pool_and_keeping_its_owner_offline() {
    let [create, offline] = blocks("docs/pools.md");
    let net = Network::with("--manual --nodes 1");
    let [mut hot, mut cold] = ["node0", "cold"].map(|name| Reader::new(net.dir(), name));
    hot.follow(&create);
    net.generate(1);
    assert_eq!(items(&hot.pulsar.json("pool list --mine")).len(), 2);

    fs::write(net.dir().join("password"), "secret").unwrap();
    cold.environment.push(("PULSAR_PASSWORD_FILE", "password".into()));
    let (mut is_offline, mut names) = (false, Vec::<(&str, String)>::new());
    for line in offline.lines().filter(|line| !line.is_empty()) {
        if line.starts_with('#') {
            is_offline = line == "# offline";
            continue;
        }
        let filled = names.iter().fold(line.to_owned(), |line, (name, to)| line.replace(name, to));
        let answer = if is_offline { cold.enter(&filled) } else { hot.enter(&filled) };
        let field = |key| text(&answer[key]).to_owned();
        if line.contains("wallet key") {
            hot.pulsar.json(&format!("wallet send {} 50001", field("address")));
            names.extend([("OWNER", field("key")), ("COLD", field("address"))]);
        } else if line.contains("pool create") {
            names.push(("POOL", field("pool")));
        }
        net.generate(1);
    }
    let status = hot.pulsar.json("pool status");
    let pool = items(&status["pools"]).iter().find(|pool| pool["pool"] == names[2].1.as_str());
    assert!(text(&pool.unwrap()["problem"]).contains("snapshot"), "{status}");
}

#[test]
fn the_first_steps_of_an_operator() {
    let [steps] = blocks("docs/operations.md");
    let sandbox = Sandbox::new();
    let mut founder = Reader::new(sandbox.dir(), "founder");
    founder.follow("pulsar init\npulsar network new --name mine --bitcoin none");
    let mut newcomer = Reader::new(sandbox.dir(), "newcomer");
    let (start, rest) = steps.split_once("&\n").unwrap();
    newcomer.follow(start);
    wait_until("the node", || newcomer.pulsar.try_json("node status").is_ok());
    newcomer.follow(rest);
    assert!(sandbox.dir().join("backup-1/node/chain/CURRENT").exists());
}

#[test]
fn paying_signing_together_staking_and_proving() {
    let [first_steps, waiting, btc, multisig, staking] = blocks("docs/wallet.md");
    let [anchoring, proving] = blocks("docs/anchoring.md");
    let net = Network::with("--manual --nodes 3");
    let [mut reader, mut cosigner] = ["node0", "node1"].map(|name| Reader::new(net.dir(), name));
    let ask = |node, command, key| text(&net.node(node).json(command)[key]).to_owned();
    let mut names = vec![
        (" [--fee-rate SATS_PER_VBYTE]", String::new()),
        // A part can leave only after two epochs.
        ("DELEGATION 200", "DELEGATION all".into()),
        ("BITCOIN_ADDRESS", ask(2, "wallet address --btc", "address")),
        ("ADDRESS", ask(2, "wallet address", "address")),
        ("KEY_A", ask(0, "wallet key", "key")),
        ("KEY_B", ask(1, "wallet key", "key")),
        ("KEY_C", ask(2, "wallet key", "key")),
        ("POOL", text(&reader.pulsar.json("pool list")[0]["pool"]).to_owned()),
        ("--chain signet --set bitcoin.rpc_url=http://127.0.0.1:38332", String::new()),
    ];
    let pages = [first_steps, waiting, btc, multisig, staking, anchoring, proving].concat();
    // This participant is made and running already.
    for line in pages.lines().filter(|line| !line.contains(" init ") && !line.contains(" run ")) {
        let filled = names.iter().fold(line.to_owned(), |line, (name, to)| line.replace(name, to));
        if line.contains("anchor prove") {
            reader.pulsar.json("anchor post");
            net.mine(1);
        }
        let typist = if line.contains("wallet sign") { &mut cosigner } else { &mut reader };
        let answer = typist.enter(&filled);
        let field = |key| text(&answer[key]).to_owned();
        if line.contains("wallet multisig") {
            let paid = reader.pulsar.json(&format!("wallet send {} 5", field("address")));
            names.extend([("SHARED", field("address")), ("TXID", text(&paid["txid"]).into())]);
        } else if line.contains("stake delegate") {
            names.push(("DELEGATION", field("delegation")));
        }
        net.generate(1);
    }
    assert_eq!(net.node(2).json("wallet balance")["atoms"], "150000550000000");
}
