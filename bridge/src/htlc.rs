//! The Bitcoin lock: a taproot output with a claim leaf, a refund leaf and no usable key path.

use bitcoin::absolute::LockTime;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::LeafVersion;
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, Network, OutPoint, ScriptBuf, Sequence, TapLeafHash, TapSighashType,
    Transaction, TxIn, TxOut, Witness, XOnlyPublicKey,
};
use miniscript::descriptor::Tr;
use secp256k1::{Keypair, SECP256K1};

use crate::keys::Secret;
use crate::machine::Path;
use crate::terms::Terms;

/// BIP341's point with no known private key.
const UNSPENDABLE: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";

/// Terms or an amount that make no valid Bitcoin script or transaction.
#[derive(Debug, thiserror::Error)]
#[error("cannot build the Bitcoin side of the swap: {0}")]
pub struct HtlcError(String);

fn invalid(cause: impl ToString) -> HtlcError {
    HtlcError(cause.to_string())
}

/// The Bitcoin lock of one swap.
#[derive(Clone, Debug)]
pub struct Htlc {
    descriptor: Tr<XOnlyPublicKey>,
    refund_height: u32,
}

impl Htlc {
    pub fn new(terms: &Terms) -> Result<Self, HtlcError> {
        let Terms { offer, buyer } = terms;
        let refund_height = offer.bitcoin_refund_height;
        let claim = format!("and_v(v:sha256({}),pk({}))", offer.hash, offer.seller);
        let refund = format!("and_v(v:after({refund_height}),pk({buyer}))");
        let descriptor = format!("tr({UNSPENDABLE},{{{claim},{refund}}})").parse();
        Ok(Self { descriptor: descriptor.map_err(invalid)?, refund_height })
    }

    /// With its checksum, as Bitcoin Core imports it.
    pub fn descriptor(&self) -> String {
        self.descriptor.to_string()
    }

    pub fn script(&self) -> ScriptBuf {
        self.descriptor.script_pubkey()
    }

    pub fn address(&self, network: Network) -> Address {
        self.descriptor.address(network)
    }

    /// Signs a transaction that spends a lock of `sats` into `payout`. The difference is its fee.
    pub fn spend(
        &self,
        path: Path,
        (lock, sats): (OutPoint, u64),
        payout: TxOut,
        signer: &Keypair,
    ) -> Result<Transaction, HtlcError> {
        let (leaf, lock_time) = match path {
            Path::Claim(_) => (0, LockTime::ZERO),
            Path::Refund => (1, LockTime::from_height(self.refund_height).map_err(invalid)?),
        };
        let missing = || invalid("a leaf is missing");
        let (_, script) = self.descriptor.iter_scripts().nth(leaf).ok_or_else(missing)?;
        let leaf = (script.encode(), LeafVersion::TapScript);
        let control = self.descriptor.spend_info().control_block(&leaf).ok_or_else(missing)?;

        let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let mut input = TxIn { previous_output: lock, sequence, ..TxIn::default() };
        let with_input = |input| Transaction {
            version: Version::TWO,
            lock_time,
            input: vec![input],
            output: vec![payout.clone()],
        };
        let spent = [TxOut { value: Amount::from_sat(sats), script_pubkey: self.script() }];
        let sighash = SighashCache::new(&with_input(input.clone()))
            .taproot_script_spend_signature_hash(
                0,
                &Prevouts::All(&spent),
                TapLeafHash::from_script(&leaf.0, leaf.1),
                TapSighashType::Default,
            )
            .map_err(invalid)?;

        input.witness.push(SECP256K1.sign_schnorr(&sighash.into(), signer).serialize());
        if let Path::Claim(secret) = path {
            input.witness.push(secret.0);
        }
        input.witness.push(leaf.0);
        input.witness.push(control.serialize());
        Ok(with_input(input))
    }
}

/// The path by which a witness spends a lock. Every item is tried as the secret, so that an annex,
/// which shifts the items' positions, cannot hide it.
pub fn path_of(witness: &Witness, hash: &sha256::Hash) -> Path {
    let preimage = witness.iter().find(|item| sha256::Hash::hash(item) == *hash);
    preimage.and_then(|item| item.try_into().ok()).map(Secret).map_or(Path::Refund, Path::Claim)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use miniscript::Interpreter;

    use super::*;
    use crate::keys::Nonce;
    use crate::machine::fees::SPEND_VBYTES;
    use crate::terms::tests::{NONCE, buyer, seller, terms};
    use crate::terms::{Offer, Role};

    fn spend(terms: &Terms, path: Path, role: Role) -> Transaction {
        let keys = if role == Role::Seller { seller() } else { buyer() };
        let htlc = Htlc::new(terms).unwrap();
        let payout = TxOut { value: Amount::from_sat(9_000), script_pubkey: htlc.script() };
        let lock = (OutPoint::null(), terms.offer.sats);
        htlc.spend(path, lock, payout, &keys.signer(role, &terms.offer)).unwrap()
    }

    fn is_valid(terms: &Terms, tx: &Transaction) -> bool {
        let script = Htlc::new(terms).unwrap().script();
        let spent = [TxOut { value: Amount::from_sat(terms.offer.sats), script_pubkey: script }];
        let TxIn { script_sig, witness, sequence, .. } = &tx.input[0];
        let script = &spent[0].script_pubkey;
        Interpreter::from_txdata(script, script_sig, witness, *sequence, tx.lock_time)
            .unwrap()
            .iter(SECP256K1, tx, 0, &Prevouts::All(&spent))
            .all(|step| step.is_ok())
    }

    #[test]
    fn only_the_seller_claims_and_only_with_the_secret() {
        let (terms, claim) = (terms(), Path::Claim(seller().secret(&NONCE)));
        let tx = spend(&terms, claim, Role::Seller);
        assert!(is_valid(&terms, &tx));
        assert_eq!(tx.vsize() as u64, SPEND_VBYTES);
        assert!(!is_valid(&terms, &spend(&terms, claim, Role::Buyer)));
        assert!(!is_valid(&terms, &spend(&terms, Path::Claim(Secret([9; 32])), Role::Seller)));
    }

    #[test]
    fn only_the_buyer_refunds_and_only_from_the_refund_height() {
        let terms = terms();
        let tx = spend(&terms, Path::Refund, Role::Buyer);
        assert!(is_valid(&terms, &tx));
        assert!(!is_valid(&terms, &spend(&terms, Path::Refund, Role::Seller)));

        let early = Htlc { refund_height: 1_071, ..Htlc::new(&terms).unwrap() };
        let signer = buyer().signer(Role::Buyer, &terms.offer);
        let lock = (OutPoint::null(), terms.offer.sats);
        let tx = early.spend(Path::Refund, lock, tx.output[0].clone(), &signer).unwrap();
        assert!(!is_valid(&terms, &tx));
    }

    #[test]
    fn a_secret_of_another_length_is_refused() {
        let long = [5; 33];
        let mut terms = terms();
        terms.offer.hash = sha256::Hash::hash(&long);
        terms.offer.seller = seller().public(Role::Seller, &terms.offer);
        let mut tx = spend(&terms, Path::Claim(Secret([0; 32])), Role::Seller);
        let mut witness = tx.input[0].witness.to_vec();
        witness[1] = long.to_vec();
        assert!(
            ScriptBuf::from(witness[2].clone())
                .to_asm_string()
                .starts_with("OP_SIZE OP_PUSHBYTES_1 20 OP_EQUALVERIFY OP_SHA256")
        );
        tx.input[0].witness = witness.into();
        assert!(!is_valid(&terms, &tx));
    }

    #[test]
    fn a_witness_tells_its_path_even_with_an_annex() {
        let (terms, claim) = (terms(), Path::Claim(seller().secret(&NONCE)));
        for (path, role) in [(claim, Role::Seller), (Path::Refund, Role::Buyer)] {
            let mut witness = spend(&terms, path, role).input[0].witness.clone();
            assert_eq!(path_of(&witness, &terms.offer.hash), path);
            witness.push([0x50; 32]);
            assert_eq!(path_of(&witness, &terms.offer.hash), path);
        }
    }

    #[test]
    fn the_script_commits_to_every_condition() {
        let Terms { offer, buyer } = terms();
        let (hash, other) = seller().commitment(&Nonce([8; 32]));
        let variants = [
            Terms { offer, buyer },
            Terms { offer, buyer: other },
            Terms { offer: Offer { seller: other, ..offer }, buyer },
            Terms { offer: Offer { hash, ..offer }, buyer },
            Terms { offer: Offer { bitcoin_refund_height: 1_073, ..offer }, buyer },
        ];
        let scripts = variants.map(|terms| Htlc::new(&terms).unwrap().script());
        assert_eq!(HashSet::from(scripts).len(), variants.len());
    }
}
