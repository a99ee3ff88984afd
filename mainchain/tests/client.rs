//! The client against scripted answers. The scenarios run it, and the wallet, against real nodes.

#![allow(clippy::unwrap_used)]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::{fs, thread};

use bitcoin::bip32::Xpriv;
use bitcoin::constants::genesis_block;
use bitcoin::{FeeRate, Network};
use pulsar_mainchain::{Broadcast, Client, Config, Error, Wallet};
use serde_json::{Value, json};

/// `user:secret`
const AUTHORIZATION: &str = "Basic dXNlcjpzZWNyZXQ=";

enum Answer {
    Result(Value),
    Error(i32, &'static str),
    Http(u16),
    Silence,
}

/// Answers calls in order, and then is gone.
fn serve(answers: Vec<Answer>) -> Config {
    serve_on(TcpListener::bind("127.0.0.1:0").unwrap(), answers)
}

fn serve_on(listener: TcpListener, answers: Vec<Answer>) -> Config {
    let rpc_url = Some(format!("http://{}", listener.local_addr().unwrap()));
    thread::spawn(move || {
        for answer in answers {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let lines = stream.by_ref().lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let call =
                serde_json::Deserializer::from_reader(&mut stream).into_iter::<Value>().next();
            let id = &call.unwrap().unwrap()["id"];
            let (status, body) = match answer {
                _ if !head.iter().any(|line| line.ends_with(AUTHORIZATION)) => (401, String::new()),
                Answer::Result(result) => (200, json!({"id": id, "result": result}).to_string()),
                Answer::Error(code, message) => (
                    500,
                    json!({"id": id, "error": {"code": code, "message": message}}).to_string(),
                ),
                Answer::Http(status) => (status, "Work queue depth exceeded".to_owned()),
                Answer::Silence => {
                    stream.read_to_end(&mut Vec::new()).ok();
                    continue;
                }
            };
            let reply =
                format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            stream.get_mut().write_all(reply.as_bytes()).unwrap();
        }
    });
    let (rpc_user, rpc_password) = (Some("user".into()), Some("secret".into()));
    Config { rpc_url, rpc_user, rpc_password, timeout_seconds: 240, ..Config::default() }
}

fn client(answers: Vec<Answer>) -> Client {
    Client::new(&serve(answers), Network::Signet).unwrap()
}

fn chain_info(chain: &str, initial_download: bool) -> Answer {
    Answer::Result(json!({
        "chain": chain, "blocks": 7, "headers": 7, "bestblockhash": "ab".repeat(32),
        "initialblockdownload": initial_download, "a_future_field": {"of": ["any", "shape"]},
    }))
}

#[test]
fn a_core_that_is_starting_busy_or_silent_is_merely_unavailable() {
    let core = client(vec![Answer::Error(-28, "Loading block index"), Answer::Http(503)]);
    for cause in ["Loading block index", "Work queue"] {
        let error = core.chain_info().unwrap_err();
        assert!(matches!(error, Error::Unavailable { .. }) && error.to_string().contains(cause));
    }
    let impatient = Config { timeout_seconds: 1, ..serve(vec![Answer::Silence]) };
    let timed_out = Client::new(&impatient, Network::Signet).unwrap().chain_info();
    assert!(matches!(timed_out, Err(Error::Unavailable { .. })));
}

#[test]
fn the_cookie_is_read_anew_for_each_call() {
    let dir = tempfile::tempdir().unwrap();
    let cookie = dir.path().join(".cookie");
    let rpc_url = serve(vec![chain_info("signet", false), chain_info("signet", false)]).rpc_url;
    let config = Config { rpc_url, cookie_file: Some(cookie.clone()), ..Config::default() };
    let core = Client::new(&config, Network::Signet).unwrap();
    assert!(matches!(core.chain_info(), Err(Error::Unavailable { .. })));
    fs::write(&cookie, "user:stale").unwrap();
    assert!(matches!(core.chain_info(), Err(Error::Unauthorized(_))));
    fs::write(&cookie, "user:secret\n").unwrap();
    assert_eq!(core.chain_info().unwrap().tip.height, 7);
}

#[test]
fn each_network_accepts_only_its_own_core() {
    let names = [
        (Network::Bitcoin, "main"),
        (Network::Testnet4, "testnet4"),
        (Network::Signet, "signet"),
        (Network::Regtest, "regtest"),
    ];
    for (network, own) in names {
        let config = serve(names.map(|(_, name)| chain_info(name, true)).into());
        let core = Client::new(&config, network).unwrap();
        for (_, name) in names {
            match core.chain_info() {
                // Only regtest may idle in what Core calls initial download.
                Ok(info) => assert_eq!((name, info.syncing), (own, own != "regtest")),
                Err(error) => assert!(name != own && matches!(error, Error::WrongNetwork { .. })),
            }
        }
    }
}

#[test]
fn a_pruned_or_wrong_block_and_a_missing_field_are_named() {
    let (asked, other) = (genesis_block(Network::Signet), genesis_block(Network::Bitcoin));
    let core = client(vec![
        Answer::Error(-1, "Block not available (pruned data)"),
        Answer::Result(json!(bitcoin::consensus::encode::serialize_hex(&other))),
        Answer::Result(json!({"chain": "signet"})),
    ]);
    let hash = asked.block_hash();
    assert!(matches!(core.block(hash), Err(Error::Pruned(pruned)) if pruned == hash));
    assert!(matches!(core.block(hash), Err(Error::Malformed { .. })));
    assert!(core.chain_info().unwrap_err().to_string().contains("missing field `blocks`"));
}

#[test]
fn a_pruned_block_is_described_even_through_a_proxy_that_refuses_batches() {
    let header = genesis_block(Network::Signet).header;
    let describe = |transactions: u32| {
        let answers = [
            Answer::Result(json!(header.block_hash())),
            Answer::Error(-1, "Block not available (pruned data)"),
        ];
        let mut answers = Vec::from_iter(answers.into_iter().flat_map(|a| [Answer::Http(400), a]));
        answers.extend([
            Answer::Http(400),
            Answer::Http(400),
            Answer::Result(json!(bitcoin::consensus::encode::serialize_hex(&header))),
            Answer::Result(json!({"nTx": transactions})),
        ]);
        client(answers).pruned_blocks(0..1)
    };
    let [block] = describe(5).unwrap().try_into().unwrap();
    assert_eq!((block.height, block.header, block.transactions), (0, header, 5));
    assert!(describe(0).unwrap_err().to_string().contains("UTXO snapshot"));
}

#[test]
fn the_fee_rate_stays_between_floor_and_cap() {
    let rate = FeeRate::from_sat_per_vb_u32;
    let estimate = |btc: f64| Answer::Result(json!({"feerate": btc}));
    for (estimate, mempool_minimum, expected) in [
        (Answer::Result(json!({"errors": ["Insufficient data"]})), 0.000_001, 2),
        (Answer::Error(-32603, "Fee estimation disabled"), 0.000_01, 2),
        (estimate(0.000_01), 0.000_01, 2),
        (estimate(0.000_17), 0.000_01, 17),
        (estimate(0.000_17), 0.000_3, 30),
        (estimate(0.9), 0.000_01, 50),
    ] {
        let core =
            client(vec![estimate, Answer::Result(json!({"mempoolminfee": mempool_minimum}))]);
        assert_eq!(core.fee_rate(6, rate(2), rate(50)).unwrap(), rate(expected));
    }
}

fn tells_a_forbidden_call_from_wrong_credentials(address: &str) {
    let answers = vec![Answer::Http(403), Answer::Http(401), chain_info("signet", false)];
    let config = serve_on(TcpListener::bind(address).unwrap(), answers);
    let core = Client::new(&config, Network::Signet).unwrap();
    let error = core.broadcast(&genesis_block(Network::Signet).txdata[0]).unwrap_err();
    assert_eq!(error.forbidden_call(), Some("sendrawtransaction"));
    assert!(error.to_string().contains("rpcwhitelist"));
    assert!(matches!(core.chain_info(), Err(Error::Unauthorized(_))));
    assert_eq!(core.chain_info().unwrap().tip.height, 7);
}

#[test]
fn a_forbidden_call_is_named_and_not_blamed_on_the_credentials() {
    tells_a_forbidden_call_from_wrong_credentials("127.0.0.1:0");
}

#[test]
#[ignore = "needs an IPv6 loopback"]
fn core_is_reached_over_ipv6() {
    tells_a_forbidden_call_from_wrong_credentials("[::1]:0");
}

#[test]
fn the_whitelist_is_checked_once_and_again_after_core_was_away() {
    let mut answers = Vec::from_iter((0..6).map(|_| Answer::Error(-1, "usage")));
    answers.extend([Answer::Error(-28, "Loading block index"), Answer::Http(403)]);
    let core = client(answers);
    core.check_calls().unwrap();
    core.check_calls().unwrap();
    assert!(matches!(core.chain_info(), Err(Error::Unavailable { .. })));
    assert_eq!(core.check_calls().unwrap_err().forbidden_call(), Some("sendrawtransaction"));
}

#[test]
fn an_optional_call_that_fails_or_hangs_is_named_and_stops_nothing() {
    let rate = FeeRate::from_sat_per_vb_u32;
    let minimum = || Answer::Result(json!({"mempoolminfee": 0.000_05}));
    // The estimate is not asked for a second time, or it would get the last answer.
    let answers = vec![Answer::Silence, Answer::Http(403), minimum()];
    let config = Config { timeout_seconds: 3, ..serve(answers) };
    let core = Client::new(&config, Network::Signet).unwrap();
    assert_eq!(core.fee_rate(6, rate(2), rate(50)).unwrap(), rate(2));
    assert_eq!(core.warnings().len(), 2);
    assert_eq!(core.fee_rate(6, rate(2), rate(50)).unwrap(), rate(5));
    assert!(matches!(&core.warnings()[..], [warning] if warning.contains("estimatesmartfee")));
}

#[test]
fn a_spender_is_found_while_core_builds_its_index_of_them() {
    let spender = &genesis_block(Network::Signet).txdata[0];
    let core = client(vec![
        Answer::Error(-1, "txospenderindex is unavailable"),
        Answer::Result(json!([{"spendingtxid": spender.compute_txid()}])),
        Answer::Result(json!(bitcoin::consensus::encode::serialize_hex(spender))),
    ]);
    assert_eq!(core.mempool_spender(bitcoin::OutPoint::null()).unwrap().as_ref(), Some(spender));
    assert_eq!(core.warnings(), [""; 0]);
}

#[test]
fn a_refusal_says_what_to_do_next() {
    let transaction = &genesis_block(Network::Signet).txdata[0];
    for (code, reason, expected) in [
        (-27, "Transaction outputs already in utxo set", Broadcast::Accepted),
        (-26, "insufficient fee, rejecting replacement", Broadcast::FeeTooLow),
        (-26, "mempool min fee not met, 171 < 900", Broadcast::FeeTooLow),
        (-25, "bad-txns-inputs-missingorspent", Broadcast::InputsMissing),
        (-26, "non-final", Broadcast::NotFinal),
        (-26, "dust", Broadcast::Refused("dust".into())),
    ] {
        assert_eq!(
            client(vec![Answer::Error(code, reason)]).broadcast(transaction).unwrap(),
            expected
        );
    }
}

#[test]
fn a_section_that_cannot_work_is_refused_without_showing_its_password() {
    let valid = serve(Vec::new());
    assert!(!format!("{valid:?}").contains("secret"));
    for (config, key) in [
        (Config { rpc_url: Some("127.0.0.1:1".into()), ..valid.clone() }, "rpc_url"),
        (
            Config { rpc_url: Some("http://u:secret@127.0.0.1:1".into()), ..valid.clone() },
            "rpc_url",
        ),
        (Config { cookie_file: Some(".cookie".into()), ..valid.clone() }, "cookie_file"),
        (Config { rpc_user: None, ..valid.clone() }, "rpc_user"),
        (Config { timeout_seconds: 0, ..valid.clone() }, "timeout_seconds"),
    ] {
        let error = Client::new(&config, Network::Signet).err().unwrap().to_string();
        assert!(error.contains(key) && !error.contains("secret"), "{error}");
    }
}

#[test]
fn addresses_follow_bip86() {
    let root: Xpriv = "xprv9s21ZrQH143K3GJpoapnV8SFfukcVBSfeCficPSGfubmSFDxo1kuHnLisriDvSnRRuL2Qrg5ggqHKNVpxR86QEC8w35uxmGoggxtQTPvfUu".parse().unwrap();
    let path: bitcoin::bip32::DerivationPath = "86'/0'/0'".parse().unwrap();
    let account = root.derive_priv(&bitcoin::secp256k1::Secp256k1::new(), &path).unwrap();
    assert_eq!(
        Wallet::first_address(&account, Network::Bitcoin).unwrap().to_string(),
        "bc1p5cyxnuxmeuwuvkwfem96lqzszd02n6xdcjrs20cac6yqjjwudpxqkedrcr"
    );
}

#[test]
fn a_wallet_file_that_is_newer_damaged_or_anothers_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("wallet.json");
    let open = |seed| {
        let account = Xpriv::new_master(Network::Signet, &[seed; 32]).unwrap();
        Wallet::open(&file, account, Network::Signet, 0)
    };
    open(1).unwrap().forget("anything").unwrap();
    let saved = fs::read_to_string(&file).unwrap();
    assert!(!saved.contains("prv"));
    for (contents, seed, cause) in [
        (saved.as_str(), 2, "another seed"),
        (&saved.replace(r#""format":1"#, r#""format":2"#), 1, "upgrade"),
        (&saved[..saved.len() / 2], 1, "damaged"),
    ] {
        fs::write(&file, contents).unwrap();
        assert!(open(seed).err().unwrap().to_string().contains(cause));
        assert_eq!(fs::read_to_string(&file).unwrap(), contents);
    }
}
