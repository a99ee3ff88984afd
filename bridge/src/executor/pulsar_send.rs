//! Signing and sending a swap's Pulsar transactions, at the fees that the machine names.

use pulsar_consensus::{
    Amount, Destination, Lock, OutPoint, Output, Signature, Transaction, TransactionBody, Witness,
};
use pulsar_wallet::PartlySignedTransaction;
use secp256k1::{Message, SECP256K1};

use super::leg::{ChainLeg, Round, Spend, unknown_lock_or_secret};
use super::pulsar_read::{PulsarReader, agreed_lock, fee_of, spent_by};
use super::reading::Reading;
use crate::chains::Error;
use crate::chains::coin_wallet::pulsar_lock;
use crate::chains::node::{path_in, with_timeout};
use crate::keys::Secret;
use crate::machine::fees::{PulsarSpend, pulsar_lock_rate};
use crate::machine::{Action, Path, Purpose};
use crate::terms::Chain;

#[derive(Default)]
pub struct PulsarLeg {
    reader: PulsarReader,
}

impl PulsarLeg {
    /// Prices a transaction of `size` bytes that spends `input` to save a lock of `atoms`. `judge`
    /// gives the fee of one that the mempool has for that input, and whether it is our own. `None`
    /// if there is nothing to send.
    async fn fee(
        &self,
        Round { chains, record, .. }: Round<'_>,
        purpose: Purpose,
        (input, atoms): (OutPoint, u64),
        size: usize,
        judge: impl FnOnce(&Transaction) -> (u64, bool),
    ) -> Result<Option<u64>, Error> {
        let since = record.waiting_since.get(&purpose);
        let waited = since.map_or(0, |&first| self.reader.height.saturating_sub(first));
        let rates = chains.node.fees().await?;
        let rival = match chains.node.output(input).await?.spend {
            Some(by) if by.height.is_some() => return Ok(None),
            Some(by) => Some(judge(&chains.node.transaction(&by.txid).await?)),
            None => None,
        };
        let estimate = rates.atoms_per_byte.saturating_mul(size as u64);
        let increment = rates.minimum_atoms_per_byte.saturating_mul(size as u64);
        Ok(PulsarSpend { atoms, waited, estimate, increment, rival }.fee(&record.swap.terms.offer))
    }

    async fn revoke(
        &self,
        round: Round<'_>,
        payment: PartlySignedTransaction,
    ) -> Result<(), Error> {
        let (wallet, atoms) = (&round.chains.coin_wallet, round.record.swap.terms.offer.atoms);
        let &input = payment.body.inputs.first().ok_or_else(unknown_lock_or_secret)?;
        let size = wallet.revocation(payment.clone(), 0).await?.size();
        let judge =
            |rival: &Transaction| (fee_of(rival, spent_by(&payment)), rival.body != payment.body);
        match with_timeout(self.fee(round, Purpose::Revoke, (input, atoms), size, judge)).await? {
            Some(fee) => {
                let revocation = wallet.revocation(payment, fee).await?;
                with_timeout(async { Ok(wallet.direct.submit(&revocation).await?) }).await
            }
            None => Ok(()),
        }
    }
}

impl ChainLeg for PulsarLeg {
    const CHAIN: Chain = Chain::Pulsar;

    async fn read(&mut self, round: Round<'_>) -> Result<Reading, Error> {
        self.reader.read(round).await
    }

    async fn spend(&mut self, round: Round<'_>, spend: Spend) -> Result<(), Error> {
        let Round { chains, record, asked, .. } = round;
        let (node, wallet, terms) = (&chains.node, &chains.coin_wallet, &record.swap.terms);
        let &(lock, atoms) =
            self.reader.locks.get(spend.index).ok_or_else(unknown_lock_or_secret)?;
        let to = match spend.payout(record) {
            Some(to) => node.network.parse_address(to).map_err(|e| Error::Other(e.to_string()))?,
            // A busy wallet, a full disk or a damaged journal must not hold the money up.
            None => Destination::Key(match wallet.receive_key.since_or_latest(asked).await {
                Some(key) => key,
                None => wallet.direct.account().first_key()?,
            }),
        };
        let paying = |fee: u64| {
            let payout = Output { value: Amount(atoms - fee), lock: Lock::Pay(to.clone()) };
            let body = TransactionBody::new(vec![lock], vec![payout], None);
            let hash = body.signing_hash(&node.network, &[pulsar_lock(terms, atoms)]);
            let signature = SECP256K1.sign_schnorr(&Message::from_digest(hash.0), &spend.signer);
            let signature = Signature(signature.serialize());
            let witness = match spend.path {
                Path::Claim(Secret(secret)) => Witness::Claim { secret, signature },
                Path::Refund => spend.release.map_or(Witness::Refund(signature), |release| {
                    Witness::release(Signature(release.serialize()), signature)
                }),
            };
            Transaction { body, witnesses: vec![witness], authorization: None }
        };
        let judge =
            |rival: &Transaction| (fee_of(rival, atoms), path_in(rival, lock) == spend.path);
        with_timeout(async {
            match self.fee(round, spend.purpose, (lock, atoms), paying(0).size(), judge).await? {
                Some(fee) => Ok(wallet.direct.submit(&paying(fee)).await?),
                None => Ok(()),
            }
        })
        .await
    }

    async fn manage_funding(&mut self, round: Round<'_>, action: Action) -> Result<(), Error> {
        let (wallet, lock) = (&round.chains.coin_wallet, agreed_lock(round.record));
        // The next reading asks the journal again, unless the payment turns out to be unchanged.
        let known = self.reader.payment.take();
        if action == Action::SignFunding {
            let rate =
                pulsar_lock_rate(with_timeout(round.chains.node.fees()).await?.atoms_per_byte);
            let swap = &round.record.swap;
            if swap.is_initiator() {
                return wallet.sign_first_lock(&swap.terms, rate).await;
            }
            let tip = round.chains.node.view.latest()?.tip;
            return wallet.sign_second_lock(&swap.terms, rate, round.waiting_locks(), tip).await;
        }
        let signed = wallet.call(async move |wallet| wallet.draft_paying(&lock).await).await;
        self.reader.payment = known.filter(|_| !matches!(signed, Ok(None)));
        // With nothing left to send, the swap goes on as a recovered one does.
        let signed =
            signed?.ok_or_else(|| Error::Other("the wallet has lost our payment".into()))?;
        match action {
            Action::SendFunding => {
                with_timeout(async { Ok(wallet.direct.submit(&signed.finish()?).await?) }).await
            }
            Action::DropFunding => {
                self.reader.payment = None;
                wallet.call(async move |wallet| wallet.release(signed.id()).await).await
            }
            _ => self.revoke(round, signed).await,
        }
    }

    fn offered(&mut self, _: Purpose) -> Option<u64> {
        Some(self.reader.height)
    }

    fn look_again(&mut self) {
        self.reader.payment = None;
    }
}
