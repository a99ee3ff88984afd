//! Amounts and addresses as people type them.

use bech32::{Bech32, Bech32m, Hrp};
use pulsar_consensus::synthetic::user_key;
use pulsar_consensus::*;

use crate::chain::*;

#[test]
fn amounts_are_read_and_written_exactly() {
    for (text, atoms) in [
        ("0", 0),
        ("0.00000001", 1),
        ("0.1", 10_000_000),
        ("1.5", 150_000_000),
        ("100", 10_000_000_000),
        ("184467440737.09551615", u64::MAX),
    ] {
        assert_eq!(text.parse(), Ok(Amount(atoms)));
        assert_eq!(Amount(atoms).to_string(), text);
    }
    for text in [" 0.5\n", ".5", "00.50000000"] {
        assert_eq!(text.parse(), Ok(Amount(50_000_000)));
    }
    assert_eq!("0.075375728".parse(), Ok(Ratio(75_375_728)));
}

#[test]
fn a_doubtful_amount_is_refused_with_its_cause() {
    let error = |text: &str| text.parse::<Amount>().unwrap_err();
    assert_eq!(error("1,000"), DecimalError::Comma("1,000".into()));
    assert_eq!(error("0.000000001"), DecimalError::TooPrecise("0.000000001".into(), 8));
    let huge = "184467440737.09551616";
    assert_eq!(error(huge), DecimalError::TooLarge(huge.into()));
    for text in ["", ".", "-1", "+1", "1e3", "1.2.3", "1 000", "1_000", "0x10", "١"] {
        assert_eq!(error(text), DecimalError::Malformed(text.into()));
    }
}

#[test]
fn arithmetic_on_amounts_never_wraps() {
    let most = Amount(u64::MAX);
    assert_eq!(most.plus(Amount(1)), Err(OutOfRange));
    assert_eq!(Amount(1).minus(Amount(2)), Err(OutOfRange));
    assert_eq!(most.times(Ratio::ONE), Ok(most));
    assert_eq!(most.times(Ratio(Ratio::ONE.0 + 1)), Err(OutOfRange));
    assert_eq!(Amount(3).times(Ratio(500_000_000)), Ok(Amount(1)));
}

fn on(bitcoin: Option<BitcoinNetwork>) -> Network {
    let bitcoin = bitcoin.map(|network| Mainchain { network, start: START });
    Network::new(NetworkFile { bitcoin, ..file() }).unwrap()
}

#[test]
fn an_address_is_good_on_its_own_network_only() {
    let mut keys: Vec<_> = (0..15).map(|n| user_key(n).public_key()).collect();
    keys.sort();
    let networks = [
        ("psr1", on(Some(BitcoinNetwork::Mainnet))),
        ("tpsr1", on(Some(BitcoinNetwork::Testnet4))),
        ("tpsr1", on(Some(BitcoinNetwork::Signet))),
        ("rpsr1", on(Some(BitcoinNetwork::Regtest))),
        ("spsr1", on(None)),
    ];
    for to in [user(1), Destination::Multisig { required: 8, keys }] {
        for (prefix, network) in &networks {
            let address = network.address(&to);
            assert!(address.starts_with(prefix), "{address}");
            let pasted = format!(" {}\r\n", address.to_uppercase());
            for (_, reader) in &networks {
                let foreign = AddressError::OtherNetwork("synthetic".into());
                let expected = if reader == network { Ok(to.clone()) } else { Err(foreign) };
                assert_eq!(reader.parse_address(&pasted), expected);
            }
        }
    }
}

#[test]
fn a_mistyped_address_is_refused() {
    let network = on(None);
    let address = network.address(&user(1));
    for index in 0..address.len() {
        let (before, after) = address.split_at(index);
        let typo = if after.starts_with('q') { 'p' } else { 'q' };
        for text in [format!("{before}{typo}{}", &after[1..]), format!("{before}é"), before.into()]
        {
            assert_eq!(network.parse_address(&text), Err(AddressError::Checksum), "{text}");
        }
    }
}

#[test]
fn a_bitcoin_address_is_named_as_another_networks() {
    let foreign = Err(AddressError::OtherNetwork("synthetic".into()));
    let segwit = bech32::segwit::encode_v0(bech32::hrp::BC, &[1; 20]).unwrap();
    let taproot = bech32::segwit::encode_v1(bech32::hrp::BC, &[1; 32]).unwrap();
    assert_eq!(on(None).parse_address(&segwit), foreign);
    assert_eq!(on(None).parse_address(&taproot), foreign);
}

#[test]
fn an_address_that_nobody_could_spend_from_is_refused() {
    let network = on(None);
    let prefix = Hrp::parse("spsr").unwrap();
    let payload = |body: &[u8]| [&network.genesis_id().0[..4], body].concat();
    let parse = |body: &[u8]| {
        network.parse_address(&bech32::encode::<Bech32m>(prefix, &payload(body)).unwrap())
    };
    let good = encode(&user(1));
    assert_eq!(parse(&good), Ok(user(1)));
    for body in [
        encode(&Destination::Key(PublicKey([0xff; 32]))),
        encode(&Destination::Multisig { required: 2, keys: user(1).keys().into() }),
        [&good[..], &[0]].concat(),
        [&[2], &good[1..]].concat(),
    ] {
        assert_eq!(parse(&body), Err(AddressError::Unspendable));
    }
    let old_checksum = bech32::encode::<Bech32>(prefix, &payload(&good)).unwrap();
    assert_eq!(network.parse_address(&old_checksum), Err(AddressError::Checksum));
}
