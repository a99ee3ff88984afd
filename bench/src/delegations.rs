//! The cost of a block, and of an epoch's end, as delegations multiply.

use anyhow::Result;
use pulsar_consensus::synthetic::{Forge, network_file, sign, user_key};
use pulsar_consensus::{
    Amount, Operation, OutPoint, Output, Parameters, PoolId, Transaction, TransactionBody,
};
use rayon::prelude::*;

use crate::chains::{Coin, FEE, spread_supply};
use crate::context::Bench;
use crate::figure::{Figure, median};
use crate::latency::time_arrival;

const POOLS: usize = 1_000;
/// The users, each of whom makes one delegation in every block.
const USERS: u64 = 2_500;
const EPOCH: u64 = 30;
const TIMED_EPOCHS: u64 = 5;

impl Bench<'_> {
    pub(crate) fn delegations(&self) -> Result<Vec<Figure>> {
        let many = self.sizes.delegations;
        let (baseline, times) = (self.block_times(1_000)?, self.block_times(many)?);
        let figure = |((work, time), baseline)| {
            Figure::new(format!("{work}, {POOLS} pools and {many} delegations"), time, "ms")
                .against("the same with 1,000 delegations", baseline)
        };
        Ok(["a block", "an epoch's end"].into_iter().zip(times).zip(baseline).map(figure).collect())
    }

    /// The median milliseconds of an empty block inside an epoch, and of one that ends an epoch.
    fn block_times(&self, delegations: u64) -> Result<[f64; 2]> {
        let short = Parameters {
            max_reorg: 10,
            epoch: EPOCH,
            cool_down: 70,
            block_spacing: 1,
            ..Parameters::default()
        };
        let mut file = network_file(short.clone(), &[Amount::coins(50_000); POOLS], None);
        spread_supply(&mut file, USERS)?;
        let mut forge = Forge::new(file)?;
        let mut node = self.new_node(&forge.network)?;
        let pools: Vec<PoolId> = forge.network.genesis_pools().map(|(id, _)| id).collect();
        let mut coins: Vec<Coin> = (0..).zip(forge.network.genesis_outputs()).collect();

        for made in (0..delegations).step_by(USERS as usize) {
            let users = coins.par_iter_mut().take((delegations - made) as usize);
            let transactions =
                users.zip(pools.repeat(3)).map(|(coin, pool)| delegate(&forge, coin, pool));
            let transactions = transactions.collect();
            time_arrival(&mut node, &[forge.extend(transactions)?.block])?;
        }
        let (mut inside, mut ends) = (Vec::new(), Vec::new());
        for _ in 0..TIMED_EPOCHS * EPOCH {
            let seconds = time_arrival(&mut node, &forge.extend_by(1)?)?;
            if short.ends_epoch(forge.tip.height) { &mut ends } else { &mut inside }
                .push(seconds * 1e3);
        }
        Ok([median(inside), median(ends)])
    }
}

/// Opens a delegation of one coin, and leaves the change in `coin`.
fn delegate(forge: &Forge, (user, coin): &mut Coin, pool: PoolId) -> Transaction {
    let (key, amount) = (user_key(*user), Amount::coins(1));
    let owner = key.public_key();
    let change = Output::to_key(Amount(coin.1.value.0.saturating_sub(amount.0 + FEE.0)), owner);
    let operation = Operation::Delegate { pool, owner, amount };
    let body = TransactionBody::new(vec![coin.0], vec![change.clone()], Some(operation));
    let (_, spent) = std::mem::replace(coin, (OutPoint { txid: body.id(), index: 0 }, change));
    sign(&forge.network, body, &[spent], &key, Some(&key))
}
