//! A funded network and payments on it, for tests.

use pulsar_consensus::synthetic::{Forge, network_file, sign, user_key, with_edition_2};
use pulsar_consensus::{
    Allocation, Amount, BitcoinHash, BitcoinNetwork, BitcoinRef, Mainchain, Network, OutPoint,
    Output, Parameters, SealedBlock, Transaction, TransactionBody,
};

pub(crate) const START: BitcoinRef = BitcoinRef { height: 100, hash: BitcoinHash([1; 32]) };
/// User 0 has this many genesis outputs of one coin, and a last one with the rest.
pub(crate) const COINS: usize = 200;

pub(crate) fn parameters(max_reorg: u64) -> Parameters {
    Parameters {
        max_reorg,
        epoch: 3 * max_reorg,
        cool_down: 7 * max_reorg,
        ..Parameters::regtest()
    }
}

/// Equal pools on a network that follows Bitcoin.
pub(crate) fn forge(parameters: Parameters, pools: usize) -> Forge {
    let bitcoin = Mainchain { network: BitcoinNetwork::Regtest, start: START };
    let mut file = network_file(parameters, &vec![Amount::coins(100_000); pools], Some(bitcoin));
    let mut rest = file.outputs.remove(0);
    rest.amount = rest.amount.minus(Amount::coins(COINS as u64)).unwrap();
    file.outputs = vec![Allocation { amount: Amount::coins(1), ..rest.clone() }; COINS];
    file.outputs.push(rest);
    Forge::new(file).unwrap()
}

/// Three pools, with `max_reorg` 5, epochs of 15 blocks, and edition 2 from `height` on.
pub(crate) fn upgraded(height: u64) -> Forge {
    let file = forge(parameters(5), 3).network.file().clone();
    Forge::new(with_edition_2(file, height)).unwrap()
}

/// Blocks of which each splits a genesis coin: block 1 the first, and so on.
pub(crate) fn busy(forge: &mut Forge, count: u64) -> Vec<SealedBlock> {
    spaced(forge, count, 1)
}

/// Like [`busy`], with at least `gap` seconds between blocks. Each gap makes other payments.
pub(crate) fn spaced(forge: &mut Forge, count: u64, gap: u64) -> Vec<SealedBlock> {
    let network = forge.network.clone();
    let next = |_| {
        let coin = coin(&network, forge.tip.height as usize);
        forge.earliest_slot = forge.earliest_slot.max(forge.tip.slot + gap);
        forge.extend(vec![split(&network, &coin, 10, 1_000 * gap).0]).unwrap().block
    };
    (0..count).map(next).collect()
}

pub(crate) type Coin = (OutPoint, Output);

pub(crate) fn coin(network: &Network, index: usize) -> Coin {
    network.genesis_outputs().nth(index).unwrap()
}

/// Splits a coin of user 0, and returns the first part.
pub(crate) fn split(
    network: &Network,
    (outpoint, output): &Coin,
    parts: u64,
    fee: u64,
) -> (Transaction, Coin) {
    let part = Output { value: Amount((output.value.0 - fee) / parts), ..output.clone() };
    let body = TransactionBody::new(vec![*outpoint], vec![part.clone(); parts as usize], None);
    let first = (OutPoint { txid: body.id(), index: 0 }, part);
    (sign(network, body, std::slice::from_ref(output), &user_key(0), None), first)
}

pub(crate) fn pay(network: &Network, coin: &Coin, fee: u64) -> (Transaction, Coin) {
    split(network, coin, 1, fee)
}
