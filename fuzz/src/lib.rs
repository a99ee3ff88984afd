//! A chain for the fuzz targets to apply their inputs to, and valid inputs to start from.

use std::sync::LazyLock;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::synthetic::{Forge, network_file, sign, user_key, with_edition_2};
use pulsar_consensus::{
    Amount, BitcoinHash, BitcoinNetwork, BitcoinRef, Block, Body, ConnectedBlock, Mainchain,
    Operation, Parameters, Transaction, TransactionBody, decode, encode, encoded_len,
};

/// Two pools at genesis.
pub static FORGE: LazyLock<Forge> = LazyLock::new(|| {
    let start = BitcoinRef { height: 1, hash: BitcoinHash::ZERO };
    let bitcoin = Mainchain { network: BitcoinNetwork::Regtest, start };
    let file = network_file(Parameters::regtest(), &[Amount::coins(50_000); 2], Some(bitcoin));
    Forge::new(file).unwrap()
});

/// Valid on [`FORGE`]: it delegates a coin and keeps the change.
pub static TRANSACTION: LazyLock<Transaction> = LazyLock::new(|| {
    let ((input, spent), key) = (FORGE.genesis_coin().unwrap(), user_key(0));
    let (pool, owner) = (FORGE.producers[0].pool, key.public_key());
    let operation = Operation::Delegate { pool, owner, amount: Amount::coins(1) };
    let mut change = spent.clone();
    change.value = Amount::coins(100);
    let body = TransactionBody::new(vec![input], vec![change], Some(operation));
    sign(&FORGE.network, body, &[spent], &key, Some(&key))
});

/// Valid on [`FORGE`].
pub static BLOCK: LazyLock<Block> = LazyLock::new(|| {
    let body = Body { transactions: vec![TRANSACTION.clone()], evidence: Vec::new() };
    FORGE.clone().propose(body).unwrap()
});

/// [`FORGE`] with edition 2 from block 1.
pub static FORGE_2: LazyLock<Forge> =
    LazyLock::new(|| Forge::new(with_edition_2(FORGE.network.file().clone(), 1)).unwrap());

/// Block 1 of [`FORGE_2`], which holds only its commitment.
pub static COMMITTING: LazyLock<ConnectedBlock> =
    LazyLock::new(|| FORGE_2.clone().extend(Vec::new()).unwrap());

/// The input as it is, and laid over a valid encoding by XOR. A fuzzer cannot guess ids and
/// signatures, so only the second gets far into the rules.
pub fn variants(input: &[u8], valid: &impl BorshSerialize) -> [Vec<u8>; 2] {
    [input.to_vec(), overlaid(input, encode(valid))]
}

/// The XOR of the two, as long as the longer.
pub fn overlaid(input: &[u8], mut valid: Vec<u8>) -> Vec<u8> {
    valid.resize(valid.len().max(input.len()), 0);
    valid.iter_mut().zip(input).for_each(|(byte, mask)| *byte ^= mask);
    valid
}

/// Decodes, and checks that these are the only bytes for the value.
pub fn canonical<T: BorshSerialize + BorshDeserialize>(bytes: &[u8]) -> Option<T> {
    let value = decode(bytes).ok()?;
    assert_eq!((encode(&value).as_slice(), encoded_len(&value)), (bytes, bytes.len()));
    Some(value)
}
