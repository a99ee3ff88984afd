//! Coin selection and signing, for transactions that Bitcoin Core will relay.
//!
//! BDK's builder is not used, because it can only spend coins whose whole transactions it has. A
//! search of the UTXO set finds coins without their transactions.

use bitcoin::absolute::LockTime;
use bitcoin::bip32::{ChildNumber, Xpriv};
use bitcoin::key::TapTweak;
use bitcoin::secp256k1::constants::SCHNORR_SIGNATURE_SIZE;
use bitcoin::secp256k1::{All, Secp256k1};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, FeeRate, Script, Sequence, TapSighashType, Transaction, TxIn, TxOut, VarInt, Weight,
    Witness,
};

use super::coins::{Coin, value_of};
use super::error::{Result, WalletError, invalid};
use super::payment::MAX_WEIGHT;
use crate::fees::fee_at;

/// Core relays nothing smaller, witnesses aside.
const MIN_BASE_SIZE: usize = 65;
/// A taproot input that is spent by its key: 41 bytes, and a witness of 66.
const INPUT_WEIGHT: u64 = 230;

/// What a transaction must pay, and the limits on its fee.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub outputs: &'a [TxOut],
    /// The script that gets what is left after the outputs and the fee. If there are outputs and
    /// only dust is left, that goes to the fee instead.
    pub drain: &'a Script,
    pub rate: FeeRate,
    pub max_fee: Amount,
    /// The most that outbidding the mempool may raise `rate` to.
    pub max_rate: FeeRate,
}

/// A transaction whose coins are chosen, and which is not yet signed.
pub(super) struct FundedTransaction {
    pub coins: Vec<Coin>,
    outputs: Vec<TxOut>,
    pub fee: Amount,
}

impl Terms<'_> {
    /// The sum of the outputs, if Core would relay them.
    pub fn total(&self) -> Result<Amount> {
        let mut total = Amount::ZERO;
        for TxOut { value, script_pubkey } in self.outputs {
            let dust_limit = script_pubkey.minimal_non_dust();
            if *value < dust_limit {
                return Err(invalid(format!(
                    "the amount is below the dust limit; pay at least {} sats",
                    dust_limit.to_sat()
                )));
            } else if !is_standard(script_pubkey) {
                return Err(invalid("Bitcoin does not relay such an output; pay to an address"));
            }
            let sum = total.checked_add(*value).filter(|&sum| sum <= Amount::MAX_MONEY);
            total = sum.ok_or_else(|| invalid("it pays more bitcoin than there is"))?;
        }
        Ok(total)
    }

    /// Removes and returns the smallest coin of `spare` that can pay the outputs and even
    /// `max_fee`. `spare` must be sorted largest first. A single coin keeps the transaction small
    /// through every replacement, and taking the smallest leaves the others for payments made
    /// meanwhile.
    pub fn take_single_coin(&self, spare: &mut Vec<Coin>) -> Result<Option<Coin>> {
        let enough = self.total()? + self.max_fee.min(Amount::MAX_MONEY);
        // Change that is dust goes to the fee, and would take that past its limit.
        let leaves_no_dust = |left| left == Amount::ZERO || left >= self.drain.minimal_non_dust();
        let suits = |coin: &Coin| coin.output.value.checked_sub(enough).is_some_and(leaves_no_dust);
        let position = spare.iter().rposition(suits);
        Ok(position.map(|position| spare.remove(position)))
    }

    /// Spends all of `coins`, and as many of `spare`, in order, as it takes to pay the rate and at
    /// least `least_fee`.
    pub fn fund(
        &self,
        mut coins: Vec<Coin>,
        spare: &[Coin],
        least_fee: Amount,
    ) -> Result<FundedTransaction> {
        let (total, dust_limit) = (self.total()?, self.drain.minimal_non_dust());
        let (mut held, mut spare) = (value_of(&coins), spare.iter());
        let drained = loop {
            let fee = |drained| self.fee(coins.len(), drained).max(least_fee);
            let rest = |drained| held.checked_sub(total)?.checked_sub(fee(drained));
            if let Some(rest) = rest(true).filter(|&rest| rest >= dust_limit) {
                break Some(TxOut { value: rest, script_pubkey: self.drain.into() });
            }
            // Without a change output the rest goes to the fee. If that wastes much, add another
            // coin.
            let is_little = |left| left < dust_limit || rest(true).is_some() || spare.len() == 0;
            if !self.outputs.is_empty() && rest(false).is_some_and(is_little) {
                break None;
            }
            let Some(coin) = spare.next() else {
                let fee = fee(self.outputs.is_empty());
                if held > total {
                    self.check_fee(fee)?;
                }
                let paid = if self.outputs.is_empty() { dust_limit } else { total };
                let needed = paid.checked_add(fee).unwrap_or(Amount::MAX);
                return Err(WalletError::InsufficientFunds { needed, available: held });
            };
            held += coin.output.value;
            coins.push(coin.clone());
        };
        if self.weight(coins.len(), drained.is_some()) > MAX_WEIGHT {
            return Err(self.too_large(coins));
        }
        let outputs = Vec::from_iter(self.outputs.iter().cloned().chain(drained));
        let fee = held - outputs.iter().map(|output| output.value).sum();
        self.check_fee(fee)?;
        let funded = FundedTransaction { coins, outputs, fee };
        if funded.transaction().base_size() < MIN_BASE_SIZE {
            return Err(invalid("it is too small for Bitcoin to relay; pay to another address"));
        }
        Ok(funded)
    }

    pub fn check_fee(&self, fee: Amount) -> Result<()> {
        if fee > self.max_fee.min(Amount::MAX_MONEY) {
            return Err(WalletError::FeeAboveLimit { fee, limit: self.max_fee });
        }
        Ok(())
    }

    fn too_large(&self, mut coins: Vec<Coin>) -> WalletError {
        let needed = coins.len();
        // Leaves room for both a payee and change, of the longest kind.
        let fit = (MAX_WEIGHT.to_wu() - 1_000) / INPUT_WEIGHT;
        coins.sort_by_key(|coin| std::cmp::Reverse(coin.output.value));
        coins.truncate(fit as usize);
        let most = value_of(&coins).checked_sub(fee_at(self.rate, MAX_WEIGHT)).unwrap_or_default();
        invalid(format!(
            "it needs {needed} coins, and is too large for Bitcoin to relay; pay in parts of at most \
             {} BTC, or first merge coins by paying that much to your own address",
            most.display_in(bitcoin::Denomination::Bitcoin)
        ))
    }

    fn fee(&self, inputs: usize, drained: bool) -> Amount {
        // With no fee and no value to cover, no coin would be chosen at all.
        fee_at(self.rate, self.weight(inputs, drained)).max(Amount::ONE_SAT)
    }

    fn weight(&self, inputs: usize, drained: bool) -> Weight {
        let drain =
            drained.then(|| TxOut { value: Amount::ZERO, script_pubkey: self.drain.into() });
        let outputs: usize = self.outputs.iter().chain(&drain).map(TxOut::size).sum();
        let counts = [inputs, self.outputs.len() + usize::from(drained)];
        let counts: usize = counts.iter().map(|&count| VarInt::from(count).size()).sum();
        // The version and the lock time take 8 bytes, and the SegWit marker 2 weight units.
        Weight::from_wu(4 * (8 + counts + outputs) as u64 + 2 + INPUT_WEIGHT * inputs as u64)
    }
}

impl FundedTransaction {
    /// The transaction with blank signatures, which has the size and the id of the signed one.
    pub fn transaction(&self) -> Transaction {
        spending(&self.coins, self.outputs.clone())
    }

    pub fn sign(&self, account: &Xpriv, secp: &Secp256k1<All>) -> Result<Transaction> {
        let unsigned = self.transaction();
        let spent = Vec::from_iter(self.coins.iter().map(|coin| &coin.output));
        let spent = Prevouts::All(&spent);
        let (mut hashes, mut signed) = (SighashCache::new(&unsigned), unsigned.clone());
        for (position, (input, coin)) in signed.input.iter_mut().zip(&self.coins).enumerate() {
            let (keychain, index) = coin.path;
            let path = [keychain as u32, index].map(ChildNumber::from);
            let key = account.derive_priv(secp, &path).map_err(invalid)?.to_keypair(secp);
            let hash = hashes
                .taproot_key_spend_signature_hash(position, &spent, TapSighashType::Default)
                .map_err(invalid)?;
            let signature =
                secp.sign_schnorr(&hash.into(), &key.tap_tweak(secp, None).to_keypair());
            input.witness = Witness::from_slice(&[signature.serialize()]);
        }
        Ok(signed)
    }
}

/// A replaceable transaction with blank signatures.
pub(super) fn spending(coins: &[Coin], output: Vec<TxOut>) -> Transaction {
    let input = |coin: &Coin| TxIn {
        previous_output: coin.outpoint,
        sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
        witness: Witness::from_slice(&[[0; SCHNORR_SIGNATURE_SIZE]]),
        ..TxIn::default()
    };
    Transaction {
        version: Version::TWO,
        // A lock time at the tip's height would block the transaction if a reorg lowered the tip.
        lock_time: LockTime::ZERO,
        input: coins.iter().map(input).collect(),
        output,
    }
}

fn is_standard(script: &Script) -> bool {
    script.is_op_return()
        || script.is_p2pk()
        || script.is_multisig()
        || bitcoin::Address::from_script(script, bitcoin::Network::Bitcoin).is_ok()
}
