//! The rules for spending and making outputs (sections 4 and 9).

use super::Ledger;
use crate::crypto::schnorr::SignatureCheck;
use crate::sighash::{release_hash, signing_hash};
use crate::{
    Amount, Destination, Hash, Htlc, Key, LedgerError, Lock, MAX_MULTISIG_KEYS, Network, Operation,
    OutPoint, Output, PublicKey, SecretHash, Signature, TRANSACTION_VERSION, Transaction, TxId,
    Violation, Witness,
};

impl Ledger<'_> {
    /// Returns the fee.
    pub(super) fn apply_transaction(
        &mut self,
        txid: TxId,
        tx: &Transaction,
    ) -> Result<Amount, LedgerError> {
        check_shape(self.network, tx)?;
        let body = &tx.body;

        // Section 4: an input is an unspent output.
        let mut spent = Vec::with_capacity(body.inputs.len());
        for &input in &body.inputs {
            let output: Option<Output> = self.state.take(Key::Output(input))?;
            spent.push(output.ok_or(Violation::MissingInput(input))?);
        }

        // Section 4: the inputs cover the outputs and the deposit.
        let deposit = body.operation.as_ref().map(Operation::deposit);
        let paid = Amount::sum(body.outputs.iter().map(|output| output.value).chain(deposit))?;
        let held = Amount::sum(spent.iter().map(|output| output.value))?;
        let fee = held.minus(paid).map_err(|_| Violation::Overspend)?;

        let message = signing_hash(self.network, txid, &spent);
        for ((input, output), witness) in body.inputs.iter().zip(&spent).zip(&tx.witnesses) {
            self.unlock(*input, output, witness, message)?;
        }
        if let (Some(operation), Some(signature)) = (&body.operation, tx.authorization) {
            // Section 4: the owner of the pool or delegation signs the operation.
            let owner = self.apply_operation(txid, operation)?;
            self.expect_signature(owner, message, signature);
        }
        for (index, output) in (0..).zip(&body.outputs) {
            self.state.put_new(Key::Output(OutPoint { txid, index }), output);
        }
        Ok(fee)
    }

    fn unlock(
        &mut self,
        input: OutPoint,
        output: &Output,
        witness: &Witness,
        message: Hash,
    ) -> Result<(), LedgerError> {
        match &output.lock {
            Lock::Pay(to) => Ok(self.unlock_destination(to, witness, message)?),
            Lock::PayFrom { to, height } => {
                // Section 4: a time lock opens at its height.
                Violation::TimeLocked(*height).unless(self.height >= *height)?;
                Ok(self.unlock_destination(to, witness, message)?)
            }
            Lock::Htlc(htlc) => match witness.as_release() {
                Some((release, refund)) => {
                    // Section 9: from edition 2 on, the claimant can release an HTLC, and its
                    // refund is then valid at once.
                    let from = self.network.edition_2_height().ok_or(Violation::WitnessMismatch)?;
                    Violation::TimeLocked(from).unless(self.height >= from)?;
                    let released = release_hash(self.network, input, output);
                    self.expect_signature(htlc.claim_key, released, release);
                    self.expect_signature(htlc.refund_key, message, refund);
                    Ok(())
                }
                None => self.unlock_htlc(htlc, witness, message),
            },
        }
    }

    fn unlock_destination(
        &mut self,
        to: &Destination,
        witness: &Witness,
        message: Hash,
    ) -> Result<(), Violation> {
        match (to, witness) {
            (Destination::Key(key), Witness::Key(signature)) => {
                self.expect_signature(*key, message, *signature);
            }
            (Destination::Multisig { required, keys }, Witness::Multisig(signatures)) => {
                // Section 4: exactly k signatures, by distinct keys, in the order of the keys.
                let distinct = signatures.is_sorted_by(|a, b| a.0 < b.0);
                Violation::WitnessMismatch
                    .unless(distinct && signatures.len() == usize::from(*required))?;
                for &(index, signature) in signatures {
                    let key = keys.get(usize::from(index)).ok_or(Violation::WitnessMismatch)?;
                    self.expect_signature(*key, message, signature);
                }
            }
            _ => return Err(Violation::WitnessMismatch),
        }
        Ok(())
    }

    fn unlock_htlc(
        &mut self,
        htlc: &Htlc,
        witness: &Witness,
        message: Hash,
    ) -> Result<(), LedgerError> {
        match witness {
            Witness::Claim { secret, signature } => {
                // Section 9: a claim shows the secret.
                Violation::WrongSecret.unless(SecretHash::of(secret) == htlc.hash)?;
                self.expect_signature(htlc.claim_key, message, *signature);
            }
            Witness::Refund(signature) => {
                // Section 9: a refund is valid once the block `grace` back references its height.
                let back =
                    self.height.checked_sub(htlc.grace.into()).ok_or(Violation::RefundTooEarly)?;
                let referenced = self.state.view().past(back)?.past.bitcoin_height;
                Violation::RefundTooEarly.unless(referenced >= htlc.refund_height)?;
                self.expect_signature(htlc.refund_key, message, *signature);
            }
            Witness::Key(_) | Witness::Multisig(_) => return Err(Violation::WitnessMismatch.into()),
        }
        Ok(())
    }

    fn expect_signature(&mut self, key: PublicKey, message: Hash, signature: Signature) {
        self.proofs.signatures.push(SignatureCheck { key, message, signature });
    }
}

/// Section 4: the rules that need no state.
fn check_shape(network: &Network, tx: &Transaction) -> Result<(), Violation> {
    let body = &tx.body;
    Violation::TransactionVersion.unless(body.version == TRANSACTION_VERSION)?;
    Violation::NoInputs.unless(!body.inputs.is_empty())?;
    Violation::NoEffect.unless(!body.outputs.is_empty() || body.operation.is_some())?;
    Violation::WitnessCount.unless(tx.witnesses.len() == body.inputs.len())?;
    Violation::AuthorizationMismatch
        .unless(tx.authorization.is_some() == body.operation.is_some())?;

    let mut inputs = body.inputs.clone();
    inputs.sort_unstable();
    Violation::DuplicateInput.unless(inputs.is_sorted_by(|a, b| a < b))?;

    body.outputs.iter().try_for_each(|output| check_output(network, output))
}

fn check_output(network: &Network, output: &Output) -> Result<(), Violation> {
    Violation::ZeroAmount.unless(output.value > Amount::ZERO)?;
    match &output.lock {
        Lock::Pay(to) | Lock::PayFrom { to, .. } => to.check(),
        Lock::Htlc(htlc) => {
            // Section 9: an HTLC is timed in Bitcoin heights, taken from an earlier block's
            // reference. So it needs a chain that follows Bitcoin, and a grace of at least 1.
            Violation::HtlcWithoutBitcoin.unless(network.bitcoin_network().is_some())?;
            Violation::ZeroGrace.unless(htlc.grace > 0)
        }
    }
}

impl Destination {
    /// Section 4: a multisig needs from 1 to all of at most 15 keys, in strictly ascending order.
    pub fn check(&self) -> Result<(), Violation> {
        let Self::Multisig { required, keys } = self else { return Ok(()) };
        let well_formed = (1..=keys.len()).contains(&usize::from(*required))
            && keys.len() <= MAX_MULTISIG_KEYS
            && keys.is_sorted_by(|a, b| a < b);
        Violation::MalformedMultisig.unless(well_formed)
    }
}
