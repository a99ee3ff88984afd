//! Choosing the inputs, the change and the fee. Nothing here does I/O.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pulsar_consensus::{
    Amount, Destination, Lock, Operation, Output, PublicKey, Signature, TransactionBody,
    encoded_len,
};

use crate::chain::Coin;
use crate::error::Result;
use crate::partly_signed::witness;
use crate::{PartlySignedTransaction, WalletError};

/// What a transaction is to do.
#[derive(Clone, Debug)]
pub struct Payment {
    /// The outputs to pay. They keep their order in the transaction, and any change follows them.
    pub outputs: Vec<Output>,
    /// A staking operation, and the key that must sign it.
    pub operation: Option<(Operation, PublicKey)>,
    /// Spends every free coin, and pays what is left to this lock.
    pub sweep_to: Option<Lock>,
    /// Spends the coins of this address instead of the wallet's, and returns the change to it.
    pub from: Option<Destination>,
    /// In atoms a byte. Without it, the node's estimate for the next block.
    pub fee_rate: Option<u64>,
    /// The wallet refuses to build a transaction with a higher fee than this.
    pub max_fee: Amount,
}

impl Payment {
    /// Pays these outputs from the wallet, for a fee of at most one coin.
    pub fn new(outputs: Vec<Output>) -> Self {
        let max_fee = Amount::coins(1);
        Self { outputs, operation: None, sweep_to: None, from: None, fee_rate: None, max_fee }
    }

    /// Carries a staking operation that `owner` must sign. The owner's key need not be in the
    /// wallet that pays.
    pub fn staking(operation: Operation, owner: PublicKey) -> Self {
        Self { operation: Some((operation, owner)), ..Self::new(Vec::new()) }
    }
}

/// The fee rate to pay, and the limits that the node's relay policy sets. Rates are in atoms a
/// byte.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FeePolicy {
    pub rate: u64,
    pub minimum_rate: u64,
    pub dust: Amount,
    /// In bytes.
    pub max_size: u64,
    /// The fee of the transaction that this one replaces.
    pub replaced_fee: Amount,
}

impl FeePolicy {
    fn fee(&self, size: u64) -> Amount {
        let outbidding = self.replaced_fee.0.saturating_add(size.saturating_mul(self.minimum_rate));
        Amount(size.saturating_mul(self.rate).max(outbidding))
    }
}

/// Spends all of `required`, and as few of `free` as will do. Change, if any, is the last output.
pub(crate) fn build(
    payment: &Payment,
    required: &[Coin],
    mut free: Vec<Coin>,
    change: &Lock,
    policy: FeePolicy,
) -> Result<PartlySignedTransaction> {
    if policy.rate < policy.minimum_rate {
        return Err(WalletError::FeeRateTooLow(policy.minimum_rate));
    }
    if payment.outputs.iter().any(|output| output.value < policy.dust) {
        return Err(WalletError::Dust(policy.dust));
    }
    let attempt = |coins: &[Coin]| fund(payment, required.iter().chain(coins), change, policy);
    let suffices = |coins: &[Coin]| attempt(coins).is_ok();

    free.retain(|coin| coin.output.value.0 > input_size(coin).saturating_mul(policy.rate));
    // Confirmed coins are tried first, because replacing a pending parent also evicts its child.
    free.sort_by_key(|coin| Reverse(coin.output.value));
    let confirmed: Vec<_> = free.iter().filter(|coin| coin.height.is_some()).cloned().collect();
    let fits = |coins: &&[Coin]| attempt(coins).is_ok_and(|tx| tx.signed_size() <= policy.max_size);
    let chosen = match payment.sweep_to {
        Some(_) => &free,
        None if suffices(&[]) => &[][..],
        None => choose(&confirmed, suffices)
            .filter(fits)
            .or_else(|| choose(&free, suffices))
            .unwrap_or(&free),
    };

    let tx = attempt(chosen)?;
    if tx.signed_size() > policy.max_size {
        return Err(too_large(&tx, chosen, &free, change, policy));
    }
    let (fee, limit) = (tx.fee()?, payment.max_fee);
    if fee > limit { Err(WalletError::FeeTooHigh { fee, limit }) } else { Ok(tx) }
}

/// The error for a transaction over the size limit, which says how much one transaction can pay.
/// `free` is in descending order of value.
fn too_large(
    tx: &PartlySignedTransaction,
    chosen: &[Coin],
    free: &[Coin],
    change: &Lock,
    policy: FeePolicy,
) -> WalletError {
    let (size, limit) = (tx.signed_size(), policy.max_size);
    let change = encoded_len(&Output { value: Amount::ZERO, lock: change.clone() }) as u64;
    let mut taken = size.saturating_sub(chosen.iter().map(input_size).sum()) + change;
    let fitting = free.iter().take_while(|coin| {
        taken += input_size(coin);
        taken <= limit
    });
    let most = Amount::sum(fitting.map(|coin| coin.output.value));
    let remedy = match most.and_then(|most| most.minus(policy.fee(limit))) {
        Ok(most) if most >= policy.dust && policy.replaced_fee == Amount::ZERO => format!(
            "pay at most {most} coins at a time, or first merge inputs by paying that much to \
             your own address"
        ),
        _ => "lower the fee rate, so that fewer inputs are needed".into(),
    };
    WalletError::unrelayable(format!(
        "its {} inputs make it {size} bytes, and the limit is {limit}; {remedy}",
        tx.spent.len()
    ))
}

/// The bytes that spending a coin adds. A coin that is worth less than their fee is never selected.
fn input_size(coin: &Coin) -> u64 {
    let witness =
        coin.output.lock.destination().and_then(|to| witness(to, |_| Some(Signature::ZERO)));
    witness.map_or(0, |witness| encoded_len(&(coin.outpoint, witness)) as u64)
}

/// The smallest single coin that suffices, or else the fewest. `coins` are in descending order.
fn choose(coins: &[Coin], suffices: impl Fn(&[Coin]) -> bool) -> Option<&[Coin]> {
    let counts: Vec<_> = (0..=coins.len()).collect();
    let fewest = || coins.get(..counts.partition_point(|&count| !suffices(&coins[..count])));
    coins.chunks(1).rev().find(|coin| suffices(coin)).or_else(fewest)
}

/// Builds the payment from exactly these coins. Change below the dust limit is added to the fee.
fn fund<'a>(
    payment: &Payment,
    coins: impl Iterator<Item = &'a Coin>,
    change: &Lock,
    policy: FeePolicy,
) -> Result<PartlySignedTransaction> {
    let (inputs, spent): (_, Vec<_>) =
        coins.map(|coin| (coin.outpoint, coin.output.clone())).unzip();
    let (operation, owner) = payment.operation.clone().unzip();
    let deposit = operation.as_ref().map(Operation::deposit);
    let paid = Amount::sum(payment.outputs.iter().map(|output| output.value).chain(deposit))?;
    let available = Amount::sum(spent.iter().map(|output| output.value))?;
    let body = TransactionBody::new(inputs, payment.outputs.clone(), operation);
    let without_change =
        PartlySignedTransaction { body, spent, owner, signatures: BTreeMap::new() };

    let mut with_change = without_change.clone();
    let lock = payment.sweep_to.as_ref().unwrap_or(change).clone();
    with_change.body.outputs.push(Output { value: Amount::ZERO, lock });
    let cost = paid.plus(policy.fee(with_change.signed_size()))?;
    if let (Ok(rest), Some(output)) = (available.minus(cost), with_change.body.outputs.last_mut())
        && rest >= policy.dust.max(Amount(1))
    {
        output.value = rest;
        return Ok(with_change);
    }
    let needed = match payment.sweep_to {
        Some(_) => cost.plus(policy.dust.max(Amount(1)))?,
        None => paid.plus(policy.fee(without_change.signed_size()))?,
    };
    if available < needed || without_change.spent.is_empty() {
        return Err(WalletError::InsufficientFunds { needed, available });
    }
    Ok(without_change)
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::{OutPoint, PoolId, TxId};

    use super::*;

    const POLICY: FeePolicy = FeePolicy {
        rate: 2,
        minimum_rate: 1,
        dust: Amount(500),
        max_size: 5_000,
        replaced_fee: Amount::ZERO,
    };
    const CHANGE: Lock = Lock::Pay(Destination::Key(PublicKey([2; 32])));

    fn coin(atoms: u64, height: Option<u64>) -> Coin {
        let outpoint = OutPoint { txid: TxId::ZERO, index: atoms as u32 };
        Coin {
            outpoint,
            output: Output::to_key(Amount(atoms), PublicKey([1; 32])),
            height,
            spend: None,
        }
    }

    fn pay(atoms: u64) -> Payment {
        Payment::new(vec![Output::to_key(Amount(atoms), PublicKey([3; 32]))])
    }

    fn from_wallet(payment: &Payment, policy: FeePolicy) -> Result<PartlySignedTransaction> {
        let coins = vec![
            coin(10_000, Some(1)),
            coin(90_000, None),
            coin(40_000, Some(1)),
            coin(20_000, Some(1)),
        ];
        build(payment, &[], coins, &CHANGE, policy)
    }

    fn values(outputs: &[Output]) -> Vec<u64> {
        outputs.iter().map(|output| output.value.0).collect()
    }

    #[test]
    fn the_smallest_coin_that_suffices_is_spent_and_pending_ones_last() {
        for (atoms, inputs) in [
            (15_000, &[20_000][..]),
            (20_000, &[40_000]),
            (50_000, &[40_000, 20_000]),
            (80_000, &[90_000]),
            (140_000, &[90_000, 40_000, 20_000]),
        ] {
            let tx = from_wallet(&pay(atoms), POLICY).unwrap();
            assert_eq!(values(&tx.spent), inputs);
            assert_eq!(tx.body.outputs[0], pay(atoms).outputs[0]);
            assert_eq!(tx.body.outputs[1].lock, CHANGE);
            assert_eq!(tx.fee().unwrap().0, 2 * tx.signed_size());
        }
    }

    #[test]
    fn every_amount_pays_its_rate_makes_no_dust_and_wastes_little() {
        let mut refused = 0;
        for atoms in (500..12_000).chain(158_000..160_001).step_by(7) {
            match from_wallet(&pay(atoms), POLICY) {
                Ok(tx) => {
                    let least = 2 * tx.signed_size();
                    assert!((least..least + 600).contains(&tx.fee().unwrap().0), "{atoms}");
                    assert!(tx.body.outputs.iter().all(|output| output.value >= POLICY.dust));
                }
                Err(WalletError::InsufficientFunds { needed, available }) => {
                    assert!(needed > available && available == Amount(160_000));
                    refused += 1;
                }
                Err(error) => panic!("{error}"),
            }
        }
        assert!((1..200).contains(&refused));
    }

    #[test]
    fn a_sweep_leaves_nothing_and_an_operation_pays_its_deposit() {
        let sweep =
            Payment { sweep_to: Some(pay(0).outputs[0].lock.clone()), ..Payment::new(vec![]) };
        let tx = from_wallet(&sweep, POLICY).unwrap();
        assert_eq!(values(&tx.body.outputs), [160_000 - 2 * tx.signed_size()]);

        let raise = Operation::RaisePledge { pool: PoolId::ZERO, amount: Amount(30_000) };
        let tx = from_wallet(&Payment::staking(raise, PublicKey([4; 32])), POLICY).unwrap();
        assert_eq!(tx.owner, Some(PublicKey([4; 32])));
        assert_eq!(values(&tx.body.outputs), [10_000 - 2 * tx.signed_size()]);
    }

    #[test]
    fn coins_that_cost_more_than_they_hold_are_left_alone() {
        let coins = (100..200).chain([9_000, 8_000]).map(|atoms| coin(atoms, Some(1))).collect();
        let tx = build(&pay(15_000), &[], coins, &CHANGE, POLICY).unwrap();
        assert_eq!(values(&tx.spent), [9_000, 8_000]);
    }

    #[test]
    fn a_replacement_keeps_the_inputs_and_outbids_the_old_fee() {
        let policy = FeePolicy { replaced_fee: Amount(3_000), ..POLICY };
        for (atoms, inputs) in [(5_000, &[10_000][..]), (7_000, &[10_000, 20_000])] {
            let (old, free) = ([coin(10_000, None)], vec![coin(20_000, Some(1))]);
            let tx = build(&pay(atoms), &old, free, &CHANGE, policy).unwrap();
            assert_eq!(values(&tx.spent), inputs);
            assert_eq!(tx.fee().unwrap().0, 3_000 + tx.signed_size());
        }
    }

    #[test]
    fn what_is_too_large_is_refused_with_an_amount_that_fits() {
        let small: Vec<_> = (1_000..1_200).map(|atoms| coin(atoms, Some(1))).collect();
        let from = |coins: &[Coin], payment| build(payment, &[], coins.to_vec(), &CHANGE, POLICY);
        let (large, sweep) =
            (pay(100_000), Payment { sweep_to: Some(CHANGE), ..Payment::new(vec![]) });
        for payment in [&large, &sweep] {
            let error = from(&small, payment).unwrap_err().to_string();
            let most = error.split_once("pay at most ").unwrap().1.split(' ').next().unwrap();
            let most = pay(most.parse::<Amount>().unwrap().0);
            let tx = build(&most, &[], small.clone(), &CHANGE, POLICY).unwrap();
            assert!((4_700..=5_000).contains(&tx.signed_size()), "{error}");
        }
        let with_change = [small, vec![coin(200_000, None)]].concat();
        assert_eq!(values(&from(&with_change, &large).unwrap().spent), [200_000]);
    }

    #[test]
    fn dust_and_absurd_fees_are_refused() {
        let refusal = |atoms, rate| {
            let payment = Payment { max_fee: Amount(1_000), ..pay(atoms) };
            from_wallet(&payment, FeePolicy { rate, ..POLICY }).unwrap_err()
        };
        assert!(matches!(refusal(499, 1), WalletError::Dust(Amount(500))));
        assert!(matches!(refusal(500, 0), WalletError::FeeRateTooLow(1)));
        assert!(matches!(refusal(500, 50), WalletError::FeeTooHigh { .. }));
    }
}
