//! The same calls, good and bad, to the engine and to Bitcoin Core.
//!
//! Each answer is checked against what is expected of both. Then every field that the engine
//! returned is compared with Core's.

mod pruning;
mod scanning;
mod tapscript;

use std::path::Path;
use std::process::{Child, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::key::{Keypair, Secp256k1, TapTweak};
use bitcoin::opcodes::all::{OP_CLTV, OP_PUSHNUM_1};
use bitcoin::script::Builder;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, Network, OutPoint, ScriptBuf, Sequence, TapSighashType, Transaction, TxIn,
    TxOut, Witness,
};
use pulsar_mainchain::{Client, Config, Error};
use pulsar_regtest_network::{Backend, Bitcoind, claim_ports};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::Options;

const TIME: u32 = 1_700_000_000;
const LATER: u32 = TIME + 1_000_000;
const UNKNOWN: &str = "1111111111111111111111111111111111111111111111111111111111111111";
const REWARD: u64 = 50_0000_0000;

#[test]
fn the_engine_gives_the_answers_that_are_expected_of_bitcoin_core() {
    transcript(Backend::Embedded);
}

#[test]
#[ignore = "needs Bitcoin Core, in BITCOIND_EXE or on the PATH"]
fn the_engine_answers_as_bitcoin_core_does() {
    let engine = transcript(Backend::Embedded);
    let core = transcript(Backend::Core);
    assert_eq!(engine.len(), core.len());
    for ((call, ours), (_, theirs)) in engine.iter().zip(&core) {
        assert!(agrees(ours, theirs), "{call}: the engine said {ours}, Core said {theirs}");
    }
}

/// Core may add fields. Hashes differ, as the two write different coinbases.
fn agrees(ours: &Value, theirs: &Value) -> bool {
    match (ours, theirs) {
        (Value::Object(ours), Value::Object(theirs)) => ours
            .iter()
            .all(|(key, value)| theirs.get(key).is_some_and(|other| agrees(value, other))),
        (Value::Array(ours), Value::Array(theirs)) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| agrees(a, b))
        }
        (Value::String(ours), Value::String(theirs)) if ours.len() >= 64 => theirs.len() >= 64,
        _ => ours == theirs,
    }
}

fn transcript(backend: Backend) -> Vec<(String, Value)> {
    let dir = tempfile::tempdir().unwrap();
    let [port] = claim_ports(dir.path()).unwrap();
    let config = Config {
        rpc_url: Some(format!("http://127.0.0.1:{port}")),
        cookie_file: Some(dir.path().join("regtest/.cookie")),
        timeout_seconds: 240,
        ..Config::default()
    };
    let client = Client::new(&config, Network::Regtest).unwrap();
    let mut session = Session { client, transcript: Vec::new() };

    let server = Server::start(backend, dir.path(), port, TIME, false, &session.client);
    let (rpc_user, rpc_password) = (Some("__cookie__".into()), Some("wrong".into()));
    let wrong_password = Config { cookie_file: None, rpc_user, rpc_password, ..config };
    let answer = Client::new(&wrong_password, Network::Regtest).unwrap().chain_info();
    assert!(matches!(answer, Err(Error::Unauthorized(_))), "{answer:?}");

    session.blocks();
    session.bad_arguments();
    session.relay_policy();
    session.time_locks();
    session.signatures();
    session.replacement();
    session.reorgs();
    session.scanning();
    session.fee_limit();
    session.released_lock();
    if backend == Backend::Embedded {
        session.aborting_a_scan();
    }
    let refusal = session.fails("pruneblockchain", json!([1]), -1);
    assert_eq!(refusal, "Cannot prune blocks because node is not in prune mode.");

    let pending = session.spend_reward(9, 1_000);
    session.accepts(&pending);
    session.spender_options(&pending);
    let before = session.ok("getblockchaininfo", json!([]));
    drop(server);
    let server = Server::start(backend, dir.path(), port, LATER, true, &session.client);
    assert_eq!(session.ok("getbestblockhash", json!([])), before["bestblockhash"]);
    wait_until(|| session.client.call::<Vec<Value>>("getrawmempool", &[]).unwrap().len() == 1);

    let last_pruned = session.pruning();
    session.is_pruned_up_to(last_pruned);
    drop(server);
    let _server = Server::start(backend, dir.path(), port, LATER, true, &session.client);
    session.is_pruned_up_to(last_pruned);
    session.transcript
}

enum Server {
    Core(Child),
    Engine(CancellationToken, Option<JoinHandle<anyhow::Result<()>>>),
}

impl Server {
    fn start(
        backend: Backend,
        dir: &Path,
        port: u16,
        time: u32,
        prune: bool,
        client: &Client,
    ) -> Self {
        let server = if backend == Backend::Core {
            let mut core = Bitcoind::find().unwrap().command(dir, port, time.into(), prune);
            Self::Core(core.stdout(Stdio::null()).spawn().unwrap())
        } else {
            let (dir, shutdown) = (dir.join("regtest"), CancellationToken::new());
            let token = shutdown.clone();
            let run = move || {
                tokio::runtime::Runtime::new()?.block_on(crate::run(
                    &dir,
                    Options { port, time, prune },
                    token,
                ))
            };
            Self::Engine(shutdown, Some(thread::spawn(run)))
        };
        wait_until(|| client.chain_info().is_ok());
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        match self {
            Self::Core(core) => {
                kill_process(Pid::from_child(core), Signal::TERM).unwrap();
                core.wait().unwrap();
            }
            Self::Engine(shutdown, thread) => {
                shutdown.cancel();
                thread.take().unwrap().join().unwrap().unwrap();
            }
        }
    }
}

fn wait_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "timed out");
        thread::sleep(Duration::from_millis(20));
    }
}

fn anyone() -> ScriptBuf {
    Builder::new().push_opcode(OP_PUSHNUM_1).into_script()
}

fn address(script: &ScriptBuf) -> Address {
    Address::p2wsh(script, Network::Regtest)
}

fn pay(sats: u64, script_pubkey: ScriptBuf) -> TxOut {
    TxOut { value: Amount::from_sat(sats), script_pubkey }
}

/// Spends a coin locked to [`anyone`], and locks `sats` the same way. It has 96 vB.
fn spend(previous_output: OutPoint, sats: u64) -> Transaction {
    let (sequence, witness) = (Sequence::ENABLE_RBF_NO_LOCKTIME, Witness::from_slice(&[anyone()]));
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn { previous_output, sequence, witness, ..TxIn::default() }],
        output: vec![pay(sats, anyone().to_p2wsh())],
    }
}

fn child_of(parent: &Transaction, fee: u64) -> Transaction {
    spend(OutPoint::new(parent.compute_txid(), 0), parent.output[0].value.to_sat() - fee)
}

struct Session {
    client: Client,
    transcript: Vec<(String, Value)>,
}

impl Session {
    #[track_caller]
    fn ok(&mut self, method: &str, params: Value) -> Value {
        let answer: Value = self.client.call(method, params.as_array().unwrap()).unwrap();
        self.transcript.push((format!("{method} {params}"), answer.clone()));
        answer
    }

    #[track_caller]
    fn fails(&self, method: &str, params: Value, expected: i32) -> String {
        match self.client.call::<Value>(method, params.as_array().unwrap()) {
            Err(Error::Rpc { code, message }) if code == expected => message,
            other => panic!("{method} {params}: expected error {expected}, got {other:?}"),
        }
    }

    #[track_caller]
    fn accepts(&mut self, transaction: &Transaction) {
        let txid = self.ok("sendrawtransaction", json!([serialize_hex(transaction)]));
        assert_eq!(txid, json!(transaction.compute_txid()));
    }

    #[track_caller]
    fn refuses(&self, transaction: &Transaction, code: i32, reason: &str) {
        let message = self.fails("sendrawtransaction", json!([serialize_hex(transaction)]), code);
        assert!(message.contains(reason), "expected `{reason}`, got `{message}`");
    }

    #[track_caller]
    fn mempool_is(&mut self, expected: &[&Transaction]) {
        let mut found = self.ok("getrawmempool", json!([])).as_array().unwrap().clone();
        let mut expected: Vec<_> = expected.iter().map(|tx| json!(tx.compute_txid())).collect();
        found.sort_by_key(Value::to_string);
        expected.sort_by_key(Value::to_string);
        assert_eq!(found, expected);
    }

    fn mine(&mut self, count: u32) -> Value {
        self.ok("generatetoaddress", json!([count, address(&anyone())]))[0].clone()
    }

    fn height(&self) -> u32 {
        self.client.call("getblockcount", &[]).unwrap()
    }

    fn spend_reward(&self, height: u32, fee: u64) -> Transaction {
        let block = self.client.block_at(height).unwrap().unwrap();
        spend(OutPoint::new(block.txdata[0].compute_txid(), 0), REWARD - fee)
    }

    fn blocks(&mut self) {
        assert_eq!(self.ok("getblockchaininfo", json!([]))["initialblockdownload"], false);
        let first = self.mine(110);
        let header = self.ok("getblockheader", json!([first]));
        assert_eq!((&header["confirmations"], &header["time"]), (&json!(110), &json!(TIME)));
        assert_eq!(self.ok("getblockhash", json!([1])), first);
        assert_eq!(self.ok("getblockheader", json!([first, false])).as_str().unwrap().len(), 160);
        let coinbase = self.ok("getblock", json!([first]))["tx"][0].clone();
        self.ok("getrawtransaction", json!([coinbase, false, first]));
        self.fails("getrawtransaction", json!([coinbase]), -5);
        assert_eq!(self.ok("gettxout", json!([coinbase, 0]))["value"], 50.0);
        assert_eq!(self.ok("gettxout", json!([coinbase, 1])), Value::Null);

        self.ok("setmocktime", json!([LATER]));
        let later = self.mine(1);
        assert_eq!(self.ok("getblock", json!([later, true]))["time"], LATER);
        assert_eq!(self.ok("getblockchaininfo", json!([]))["bestblockhash"], later);
        assert_eq!(self.ok("getmempoolinfo", json!([]))["incrementalrelayfee"], 0.00001);
        assert_eq!(self.ok("estimatesmartfee", json!([6])).get("feerate"), None);
    }

    fn bad_arguments(&mut self) {
        let mainnet = Address::p2wsh(&anyone(), Network::Bitcoin);
        for (method, params, code) in [
            ("nosuchmethod", json!([]), -32601),
            ("getblockhash", json!([]), -1),
            ("getblockhash", json!(["one"]), -3),
            ("getblockhash", json!([-1]), -8),
            ("getblockhash", json!([112]), -8),
            ("getblock", json!(["abc", 0]), -8),
            ("getblock", json!([UNKNOWN, 0]), -5),
            ("getblockheader", json!([UNKNOWN]), -5),
            ("getmempoolentry", json!([UNKNOWN]), -5),
            ("getrawtransaction", json!([UNKNOWN]), -5),
            ("gettxspendingprevout", json!([[]]), -8),
            ("invalidateblock", json!([UNKNOWN]), -5),
            ("reconsiderblock", json!([UNKNOWN]), -5),
            ("sendrawtransaction", json!(["00ff"]), -22),
            ("setmocktime", json!([-1]), -8),
            ("generatetoaddress", json!([1, mainnet]), -5),
            ("generateblock", json!([address(&anyone()), [UNKNOWN]]), -5),
            ("generateblock", json!([address(&anyone()), ["00ff"]]), -22),
        ] {
            self.fails(method, params, code);
        }
    }

    fn relay_policy(&mut self) {
        let good = self.spend_reward(1, 96);
        let changed = |change: fn(&mut Transaction)| {
            let mut transaction = good.clone();
            transaction.output[0].value -= Amount::from_sat(1_000);
            change(&mut transaction);
            transaction
        };
        self.refuses(&self.spend_reward(1, 95), -26, "min relay fee not met");
        self.refuses(&self.spend_reward(1, 96 * 10_000 + 1), -25, "Fee exceeds maximum");
        self.refuses(&self.spend_reward(13, 96), -26, "premature-spend-of-coinbase");
        self.refuses(&child_of(&good, 96), -25, "bad-txns-inputs-missingorspent");
        self.refuses(&changed(|tx| tx.output[0].value *= 2), -26, "bad-txns-in-belowout");
        self.refuses(&changed(|tx| tx.input.push(tx.input[0].clone())), -26, "bad-txns");
        self.refuses(&changed(|tx| tx.version = Version(9)), -26, "version");
        self.refuses(&changed(|tx| tx.output[0].script_pubkey = anyone()), -26, "scriptpubkey");
        self.refuses(&changed(|tx| tx.output.push(pay(329, anyone().to_p2wsh()))), -26, "dust");
        let heavy = changed(|tx| tx.output.extend(vec![pay(330, anyone().to_p2wsh()); 2_400]));
        self.refuses(&heavy, -26, "tx-size");
        let wrong_script = changed(|tx| tx.input[0].witness = Witness::from_slice(&[[0x52]]));
        self.refuses(&wrong_script, -26, "script-verify-flag-failed");
        let body = json!([address(&anyone()), [serialize_hex(&wrong_script)]]);
        self.fails("generateblock", body, -25);

        let mut stamp = self.spend_reward(12, 1_000);
        stamp.output.push(pay(0, ScriptBuf::new_op_return([7; 49])));
        stamp.output.push(pay(330, anyone().to_p2wsh()));
        self.accepts(&stamp);
        self.accepts(&good);
        self.accepts(&good);
        let (txid, spent) = (good.compute_txid(), good.input[0].previous_output);
        assert_eq!(self.ok("getrawtransaction", json!([txid])), serialize_hex(&good));
        assert_eq!(self.ok("getmempoolentry", json!([txid]))["fees"]["base"], 0.00000096);
        assert_eq!(self.ok("gettxout", json!([txid, 0, true]))["confirmations"], 0);
        assert_eq!(self.ok("gettxout", json!([txid, 0, false])), Value::Null);
        assert_eq!(self.ok("gettxout", json!([spent.txid, 0, true])), Value::Null);
        assert_eq!(self.ok("gettxout", json!([spent.txid, 0, false]))["coinbase"], true);
        let outputs = json!([[{"txid": spent.txid, "vout": 0}, {"txid": txid, "vout": 0}]]);
        let spenders = self.ok("gettxspendingprevout", outputs);
        assert_eq!(spenders[0]["spendingtxid"], json!(txid));
        assert_eq!(spenders[1].get("spendingtxid"), None);

        self.ok("generateblock", json!([address(&anyone()), [txid]]));
        self.mempool_is(&[&stamp]);
        self.refuses(&good, -27, "already");
        self.refuses(&self.spend_reward(1, 5_000), -25, "bad-txns-inputs-missingorspent");
        self.mine(1);
        self.mempool_is(&[]);
    }

    fn fee_limit(&mut self) {
        let lavish = self.spend_reward(11, 96 * 20_000);
        let limited = |btc_per_kvb: f64| json!([serialize_hex(&lavish), btc_per_kvb]);
        self.fails("sendrawtransaction", limited(-1.0), -3);
        self.fails("sendrawtransaction", limited(1.0), -8);
        self.fails("sendrawtransaction", limited(0.199), -25);
        self.ok("sendrawtransaction", limited(0.2));
        let replacement = self.spend_reward(11, REWARD / 2);
        self.ok("sendrawtransaction", json!([serialize_hex(&replacement), 0]));
        self.ok("generateblock", json!([address(&anyone()), []]));
        self.mempool_is(&[&replacement]);
        self.mine(1);
    }

    /// The options came with Core 31, so their answers stay out of the transcript.
    fn spender_options(&self, pending: &Transaction) {
        let about = self.client.call::<Value>("getnetworkinfo", &[]);
        if about.is_ok_and(|about| about["version"].as_u64() < Some(310_000)) {
            return;
        }
        let OutPoint { txid, vout } = pending.input[0].previous_output;
        let spent = json!({"txid": txid, "vout": vout});
        let unspent = json!({"txid": pending.compute_txid(), "vout": 0});
        let ask = |output: &Value, options: Value| {
            let arguments = [json!([output]), options];
            self.client.call::<Value>("gettxspendingprevout", &arguments).unwrap()[0].take()
        };
        assert_eq!(ask(&unspent, json!({"mempool_only": true})), unspent);
        let spender = ask(&spent, json!({"mempool_only": false, "return_spending_tx": true}));
        assert_eq!(spender["spendingtxid"], json!(pending.compute_txid()));
        assert_eq!(spender["spendingtx"], serialize_hex(pending));
        self.fails("gettxspendingprevout", json!([[unspent], {"mempool_only": false}]), -1);
        self.fails("gettxspendingprevout", json!([[unspent], {"mempool_only": 1}]), -3);
        self.fails("gettxspendingprevout", json!([[unspent], {"misspelt": true}]), -3);
    }

    fn time_locks(&mut self) {
        let unlock = self.height() + 2;
        let script = Builder::new().push_int(unlock.into()).push_opcode(OP_CLTV).into_script();
        let mut lock = self.spend_reward(2, 1_000);
        lock.output[0].script_pubkey = script.to_p2wsh();
        let parent = self.spend_reward(3, 1_000);
        self.accepts(&lock);
        self.accepts(&parent);
        self.mine(1);

        let mut refund = child_of(&lock, 1_000);
        refund.input[0].witness = Witness::from_slice(&[script]);
        self.refuses(&refund, -26, "script-verify-flag-failed");
        refund.lock_time = LockTime::from_consensus(unlock);
        self.refuses(&refund, -26, "non-final");
        let mut aged = child_of(&parent, 1_000);
        aged.input[0].sequence = Sequence::from_height(2);
        self.refuses(&aged, -26, "non-BIP68-final");
        self.mine(1);
        self.accepts(&refund);
        self.accepts(&aged);

        let mut timed = self.spend_reward(4, 1_000);
        let median = self.ok("getblockchaininfo", json!([]))["mediantime"].as_u64().unwrap() as u32;
        timed.lock_time = LockTime::from_consensus(median);
        self.refuses(&timed, -26, "non-final");
        timed.lock_time = LockTime::from_consensus(median - 1);
        timed.input[0].sequence = Sequence::from_512_second_intervals(5_000);
        self.refuses(&timed, -26, "non-BIP68-final");
        timed.input[0].sequence = Sequence::ZERO;
        self.accepts(&timed);
        self.mine(1);
    }

    fn signatures(&mut self) {
        let secp = Secp256k1::new();
        let key = Keypair::from_seckey_slice(&secp, &[1; 32]).unwrap();
        let mut lock = self.spend_reward(5, 1_000);
        lock.output[0].script_pubkey = ScriptBuf::new_p2tr(&secp, key.x_only_public_key().0, None);
        self.accepts(&lock);

        let mut signed = child_of(&lock, 1_000);
        let hash = SighashCache::new(&signed)
            .taproot_key_spend_signature_hash(
                0,
                &Prevouts::All(&lock.output),
                TapSighashType::Default,
            )
            .unwrap();
        let signer = key.tap_tweak(&secp, None).to_keypair();
        let signature = secp.sign_schnorr_no_aux_rand(&hash.into(), &signer);
        signed.input[0].witness = Witness::from_slice(&[signature.serialize()]);
        let mut altered = signed.clone();
        altered.output[0].value -= Amount::ONE_SAT;
        self.refuses(&altered, -26, "script-verify-flag-failed");
        self.accepts(&signed);
        self.mine(1);
    }

    fn replacement(&mut self) {
        let first = self.spend_reward(6, 1_000);
        self.accepts(&first);
        self.accepts(&child_of(&first, 500));
        self.refuses(&self.spend_reward(6, 900), -26, "insufficient fee");
        self.refuses(&self.spend_reward(6, 1_595), -26, "insufficient fee");
        let second = self.spend_reward(6, 1_596);
        self.accepts(&second);
        self.mempool_is(&[&second]);

        // More in all, but less for each byte.
        let mut bloated = self.spend_reward(6, 22_500);
        bloated.output.extend(vec![pay(1_000, anyone().to_p2wsh()); 20]);
        bloated.output[0].value -= Amount::from_sat(100);
        self.accepts(&self.spend_reward(6, 1_692));
        self.refuses(&bloated, -26, "");
        self.mine(1);
    }

    fn reorgs(&mut self) {
        let parent = self.spend_reward(7, 1_000);
        let child = child_of(&parent, 1_000);
        self.accepts(&parent);
        let old = self.mine(2);
        let old_tip = self.ok("getbestblockhash", json!([]));
        let mut locked = self.spend_reward(8, 1_000);
        locked.lock_time = LockTime::from_consensus(self.height());
        self.accepts(&child);
        self.accepts(&locked);

        self.ok("invalidateblock", json!([old]));
        self.mempool_is(&[&parent, &child]);
        assert_eq!(self.ok("getblock", json!([old]))["confirmations"], -1);
        let rival = serialize_hex(&self.spend_reward(7, 2_000));
        let new = self.ok("generateblock", json!([address(&anyone()), [rival]]))["hash"].clone();
        self.mempool_is(&[]);
        assert_eq!(self.ok("getbestblockhash", json!([])), new);

        self.ok("reconsiderblock", json!([old]));
        assert_eq!(self.ok("getbestblockhash", json!([])), old_tip);
        self.accepts(&child);
        let tip = self.mine(1);

        let empty = json!([address(&anyone()), []]);
        let repeated = self.ok("generateblock", empty.clone())["hash"].clone();
        self.ok("invalidateblock", json!([repeated]));
        self.fails("generateblock", empty, -32603);
        let genesis = self.ok("getblockhash", json!([0]));
        self.ok("invalidateblock", json!([genesis]));
        assert_eq!(self.ok("getbestblockhash", json!([])), tip);
    }
}
