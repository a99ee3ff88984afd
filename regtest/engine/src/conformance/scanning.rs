//! `scantxoutset`.

use std::thread;

use bitcoin::bip32::{ChildNumber, Xpriv, Xpub};
use bitcoin::key::Secp256k1;
use bitcoin::{Address, Amount, Network, ScriptBuf};
use miniscript::descriptor::checksum::desc_checksum;
use serde_json::{Value, json};

use super::{Session, pay, wait_until};

fn account(network: Network) -> Xpub {
    Xpub::from_priv(&Secp256k1::new(), &Xpriv::new_master(network, &[7; 32]).unwrap())
}

fn key(branch: u32, index: u32) -> Xpub {
    let path = [branch, index].map(ChildNumber::from);
    account(Network::Regtest).derive_pub(&Secp256k1::new(), &path).unwrap()
}

fn taproot(branch: u32, index: u32) -> ScriptBuf {
    ScriptBuf::new_p2tr(&Secp256k1::new(), key(branch, index).to_x_only_pub(), None)
}

impl Session {
    /// The sats of each coin found, from the least. Each backend has an order of its own.
    #[track_caller]
    pub(super) fn scan(&mut self, targets: Value) -> Vec<u64> {
        let sats =
            |coin: &Value| Amount::from_btc(coin["amount"].as_f64().unwrap()).unwrap().to_sat();
        let mut answer = self.ok("scantxoutset", json!(["start", targets]));
        assert_eq!((&answer["success"], &answer["height"]), (&json!(true), &json!(self.height())));
        let coins = answer["unspents"].as_array_mut().unwrap();
        coins.sort_by_key(sats);
        let found = coins.iter().map(sats).collect();
        self.transcript.last_mut().unwrap().1 = answer;
        found
    }

    pub(super) fn scanning(&mut self) {
        let xpub = account(Network::Regtest);
        let segwit = ScriptBuf::new_p2wpkh(&key(2, 1).to_pub().wpubkey_hash());
        let scripts = [taproot(0, 0), taproot(0, 1_000), taproot(0, 1_001), taproot(1, 5), segwit];
        let mut payment = self.spend_reward(10, 100_000);
        payment.output.extend((1_001..).zip(scripts).map(|(sats, script)| pay(sats, script)));
        let (receiving, change) = (format!("tr({xpub}/0/*)"), format!("tr({xpub}/1/*)"));
        let ranged = |desc: &str, range: Value| json!({"desc": desc, "range": range});
        self.accepts(&payment);
        assert!(self.scan(json!([ranged(&receiving, json!(0))])).is_empty());
        self.mine(2);

        let signed = format!("tr([0badf00d/86h/1h/0h]{xpub}/1/*)");
        let signed = format!("{signed}#{}", desc_checksum(&signed).unwrap());
        let address = Address::from_script(&taproot(0, 0), Network::Regtest).unwrap();
        let output_key = &taproot(1, 5).to_hex_string()[4..];
        for (targets, expected) in [
            (json!([]), vec![]),
            (json!([receiving]), vec![1_001, 1_002]),
            (json!([ranged(&receiving, json!([1_000, 1_001]))]), vec![1_002, 1_003]),
            (json!([ranged(&change, json!(4))]), vec![]),
            (json!([ranged(&change, json!(5)), ranged(&signed, json!(9))]), vec![1_004]),
            (json!([format!("tr({xpub}/1/5)")]), vec![1_004]),
            (json!([format!("tr({})", key(0, 0).to_x_only_pub())]), vec![1_001]),
            (json!([format!("rawtr({output_key})")]), vec![1_004]),
            (json!([ranged(&format!("wpkh({xpub}/2/*)"), json!(1))]), vec![1_005]),
            (json!([{"desc": format!("addr({address})")}]), vec![1_001]),
            (json!([format!("raw({})", taproot(0, 1_001).to_hex_string())]), vec![1_003]),
        ] {
            assert_eq!(self.scan(targets.clone()), expected, "{targets}");
        }

        assert_eq!(self.ok("scantxoutset", json!(["status"])), Value::Null);
        assert_eq!(self.ok("scantxoutset", json!(["abort"])), false);
        self.fails("scantxoutset", json!([]), -1);
        self.fails("scantxoutset", json!(["start"]), -1);
        self.fails("scantxoutset", json!(["begin"]), -8);
        for (target, code) in [
            (json!(7), -8),
            (json!({"range": 7}), -8),
            (ranged(&change, json!(-1)), -8),
            (ranged(&change, json!([2, 1])), -8),
            (ranged(&change, json!(1_000_000)), -8),
            (ranged(&change, json!([1u32 << 31, 1u32 << 31])), -8),
            (json!("nonsense"), -5),
            (json!(format!("{change}#qqqqqqqq")), -5),
            (json!(format!("tr({xpub}/0h/*)")), -5),
            (json!(format!("tr({xpub}/0/*h)")), -5),
            (json!(format!("tr({}/0/*)", account(Network::Bitcoin))), -5),
        ] {
            self.fails("scantxoutset", json!(["start", [target]]), code);
        }
    }

    /// Only for the engine: Core heeds an abort only in its pass over the coins, here too brief.
    pub(super) fn aborting_a_scan(&self) {
        let desc = format!("tr({}/0/*)", account(Network::Regtest));
        let arguments = [json!("start"), json!([{"desc": desc, "range": 999_999}])];
        let ask = |action| self.client.call::<Value>("scantxoutset", &[json!(action)]).unwrap();
        thread::scope(|scope| {
            let scan = scope.spawn(|| self.client.call::<Value>("scantxoutset", &arguments));
            wait_until(|| ask("status")["progress"].is_number());
            assert!(self.fails("scantxoutset", json!(["start", []]), -8).contains("in progress"));
            assert!(self.height() > 0);
            assert_eq!(ask("abort"), true);
            assert_eq!(scan.join().unwrap().unwrap()["success"], false);
        });
    }
}
