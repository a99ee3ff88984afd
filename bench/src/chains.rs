//! The chains that the benchmarks read.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pulsar_consensus::synthetic::{Forge, network_file, sign, user_key};
use pulsar_consensus::{
    Allocation, Amount, Body, Destination, Network, NetworkFile, OutPoint, Output, Parameters,
    Transaction, TransactionBody, encoded_len,
};
use pulsar_node::ExportWriter;
use rayon::prelude::*;

/// Well above what the mempool asks for a payment.
pub(crate) const FEE: Amount = Amount(10_000);

/// Just more than the payments that fit in a block.
pub(crate) const GENESIS_COINS: u64 = 5_100;

/// An exported chain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ChainFile {
    /// Where it is.
    pub path: PathBuf,
    /// Its network.
    pub network: Network,
    /// Its last block.
    pub height: u64,
    /// Its payments.
    pub transactions: u64,
    /// The signatures on their inputs.
    pub signatures: u64,
}

/// Writes a stand-alone chain of full blocks of one-input, two-output payments, each input under
/// its own key.
pub fn make_chain(path: &Path, blocks: u64) -> Result<ChainFile> {
    Payer::new(GENESIS_COINS)?.write_full_blocks(path, blocks)
}

pub(crate) fn make_empty_chain(path: &Path, blocks: u64) -> Result<ChainFile> {
    let mut forge = every_slot_forge()?;
    write_chain(path, forge.network.clone(), blocks, || Ok(forge.extend(Vec::new())?.block))
}

/// One pool that leads every slot, so that making a block costs no search.
pub(crate) fn every_slot_forge() -> Result<Forge> {
    let parameters = Parameters { block_spacing: 1, ..Parameters::default() };
    Ok(Forge::new(network_file(parameters, &[Amount::coins(100_000)], None))?)
}

pub(crate) fn write_chain(
    path: &Path,
    network: Network,
    height: u64,
    mut next_block: impl FnMut() -> Result<pulsar_consensus::SealedBlock>,
) -> Result<ChainFile> {
    let mut writer = ExportWriter::create(path, &network)?;
    let mut signatures = 0;
    for _ in 0..height {
        let block = next_block()?;
        signatures +=
            block.body.transactions.iter().map(|tx| tx.witnesses.len() as u64).sum::<u64>();
        writer.add(&block)?;
    }
    let transactions = writer.finish()?.transactions;
    Ok(ChainFile { path: path.to_owned(), network, height, transactions, signatures })
}

/// A stand-alone network of three pools, whose users hold one coin each.
pub(crate) fn payers_network(parameters: Parameters, users: u64) -> Result<NetworkFile> {
    let mut file = network_file(parameters, &[Amount::coins(100_000); 3], None);
    spread_supply(&mut file, users)?;
    Ok(file)
}

/// Splits the coins that are not pledged among users 0 to `users` − 1.
pub(crate) fn spread_supply(file: &mut NetworkFile, users: u64) -> Result<()> {
    let total = Amount::sum(file.outputs.iter().map(|output| output.amount))?.0;
    let allocate = |user| Allocation {
        amount: Amount(total / users + u64::from(user < total % users)),
        to: Destination::Key(user_key(user).public_key()),
    };
    file.outputs = (0..users).into_par_iter().map(allocate).collect();
    Ok(())
}

/// An unspent output and the user whose key it pays.
pub(crate) type Coin = (u64, (OutPoint, Output));

/// Makes payments. It spends the oldest coin first, which is the least likely to be in a cache.
pub(crate) struct Payer {
    pub forge: Forge,
    coins: VecDeque<Coin>,
    next_user: u64,
    /// The bytes that every block has for payments. In edition 2 that leaves room for a commitment.
    room: usize,
}

impl Payer {
    pub(crate) fn new(coins: u64) -> Result<Self> {
        Self::on(Parameters::default(), coins)
    }

    pub(crate) fn on(parameters: Parameters, coins: u64) -> Result<Self> {
        Self::of(payers_network(parameters, coins)?)
    }

    /// Starts from a file made by [`payers_network`].
    pub(crate) fn of(file: NetworkFile) -> Result<Self> {
        let mut forge = Forge::new(file)?;
        let empty = encoded_len(&forge.propose(Body::default())?);
        Ok(Self {
            coins: (0..).zip(forge.network.genesis_outputs()).collect(),
            next_user: forge.network.file().outputs.len() as u64,
            room: forge.network.parameters().block_size as usize - empty,
            forge,
        })
    }

    /// A payer that continues from the same tip, but pays other users, so that its blocks differ.
    pub(crate) fn rival(&self) -> Self {
        let next_user = self.next_user + u64::MAX / 2;
        Self { forge: self.forge.clone(), coins: self.coins.clone(), next_user, room: self.room }
    }

    /// Exports a chain from genesis, so this payer must not have made a block yet.
    pub(crate) fn write_full_blocks(&mut self, path: &Path, blocks: u64) -> Result<ChainFile> {
        write_chain(path, self.forge.network.clone(), blocks, || {
            let payments = self.full_block()?;
            Ok(self.forge.extend(payments)?.block)
        })
    }

    /// As many payments as the next block holds.
    pub(crate) fn full_block(&mut self) -> Result<Vec<Transaction>> {
        let mut payments = self.payments(1);
        let size = payments.first().context("no coin is left")?.size();
        payments.extend(self.payments(self.room / size - 1));
        Ok(payments)
    }

    pub(crate) fn payments(&mut self, count: usize) -> Vec<Transaction> {
        let (network, first_user) = (&self.forge.network, self.next_user);
        let spent: Vec<Coin> = self.coins.drain(..count.min(self.coins.len())).collect();
        let pay = |(index, (user, (outpoint, coin))): (usize, Coin)| {
            let half = Amount(coin.value.0.saturating_sub(FEE.0) / 2);
            let payees = [0, 1].map(|n| first_user + 2 * index as u64 + n);
            let outputs = payees.map(|payee| Output::to_key(half, user_key(payee).public_key()));
            let body = TransactionBody::new(vec![outpoint], outputs.into(), None);
            sign(network, body, &[coin], &user_key(user), None)
        };
        let payments: Vec<Transaction> = spent.into_par_iter().enumerate().map(pay).collect();
        for tx in &payments {
            let txid = tx.id();
            for (index, output) in (0..).zip(&tx.body.outputs) {
                self.coins.push_back((self.next_user, (OutPoint { txid, index }, output.clone())));
                self.next_user += 1;
            }
        }
        payments
    }
}
