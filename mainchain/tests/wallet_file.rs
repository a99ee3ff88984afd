//! Opening a wallet whose file cannot be used.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

use bitcoin::bip32::Xpriv;
use bitcoin::{Amount, FeeRate, Network};
use pulsar_mainchain::{Client, Config, Wallet};

fn account(seed: u8) -> Xpriv {
    Xpriv::new_master(Network::Signet, &[seed; 32]).unwrap()
}

fn open(file: &Path) -> Wallet {
    let mut wallet = Wallet::open_or_recover(file, account(1), Network::Signet, 0).unwrap();
    assert_eq!(wallet.address(), Wallet::first_address(&account(1), Network::Signet).unwrap());
    wallet
}

#[test]
fn every_damaged_file_is_kept_under_a_name_of_its_own() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("wallet.json");
    Wallet::create(&file, &account(1), Network::Signet, 1).unwrap();
    let index = format!(r#""last_revealed":{{"{}":4000000000}}"#, "ab".repeat(32));
    let garbled = fs::read_to_string(&file).unwrap().replace(r#""last_revealed":{}"#, &index);
    for (contents, name) in [("", "wallet.json.damaged"), (&garbled, "wallet.json.damaged-2")] {
        fs::write(&file, contents).unwrap();
        let mut wallet = open(&file);
        assert!(wallet.warnings()[0].ends_with(name));
        assert_eq!(fs::read_to_string(dir.path().join(name)).unwrap(), contents);
        wallet.forget("anything").unwrap();
        assert!(file.is_file());
        assert_eq!(open(&file).warnings(), [""; 0]);
    }
}

#[test]
fn a_file_that_is_newer_anothers_or_unreadable_is_left_alone_and_nothing_is_paid() {
    let dir = tempfile::tempdir().unwrap();
    let [newer, anothers, unreadable] = ["a", "b", "c"].map(|name| dir.path().join(name));
    fs::write(&newer, r#"{"format":2}"#).unwrap();
    Wallet::create(&anothers, &account(2), Network::Signet, 1).unwrap();
    fs::create_dir(&unreadable).unwrap();
    // With no cookie, no call leaves the process.
    let config = Config { cookie_file: Some(dir.path().join("cookie")), ..Config::default() };
    let core = Client::new(&config, Network::Signet).unwrap();

    for (file, cause) in [(newer, "upgrade"), (anothers, "another seed"), (unreadable, "readable")]
    {
        let (before, mut wallet) = (fs::read(&file).ok(), open(&file));
        let [warning] = wallet.warnings().try_into().unwrap();
        assert!(warning.contains(cause), "{warning}");
        let (rate, limit) = (FeeRate::BROADCAST_MIN, Amount::MAX_MONEY);
        for error in [
            wallet.sync(&core).unwrap_err(),
            wallet.quote(&core, &[], rate, limit).unwrap_err(),
            wallet.pay(&core, "label", &[], rate, limit).unwrap_err(),
            wallet.forget("label").unwrap_err(),
        ] {
            assert_eq!(error.to_string(), warning);
        }
        assert_eq!(fs::read(&file).ok(), before);
    }
}
