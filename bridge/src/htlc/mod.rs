//! The Bitcoin lock: a taproot output with a claim leaf, a refund leaf and no usable key path. One
//! that is paid first has a third leaf, by which the seller can release it.

use bitcoin::absolute::LockTime;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_CLTV, OP_EQUAL, OP_EQUALVERIFY, OP_SHA256, OP_SIZE};
use bitcoin::script::{Builder, Instruction};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{self, LeafVersion};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, Network, OutPoint, Script, ScriptBuf, Sequence, TapLeafHash, TapNodeHash,
    TapSighashType, Transaction, TxIn, TxOut, Witness, XOnlyPublicKey,
};
use miniscript::descriptor::Tr;
use secp256k1::schnorr::Signature;
use secp256k1::{Keypair, Message, SECP256K1};

use crate::keys::Secret;
use crate::machine::Path;
use crate::terms::{Flow, Role, Terms};

/// BIP341's point with no known private key.
const UNSPENDABLE: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
/// The order of the leaves in the descriptor.
const CLAIM_LEAF: usize = 0;
const REFUND_LEAF: usize = 1;
const RELEASE_LEAF: usize = 2;
const RELEASE_SIGHASH: TapSighashType = TapSighashType::NonePlusAnyoneCanPay;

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

/// The leaf by which we spend a lock, and what it needs besides our own signature.
#[derive(Clone, Copy)]
pub enum Leaf {
    Claim(Secret),
    Refund,
    /// A refund before the time-out, with the seller's signature.
    Release(Signature),
}

impl From<Path> for Leaf {
    fn from(path: Path) -> Self {
        match path {
            Path::Claim(secret) => Self::Claim(secret),
            Path::Refund => Self::Refund,
        }
    }
}

impl Htlc {
    pub fn new(terms: &Terms) -> Result<Self, HtlcError> {
        let (seller, buyer) = (terms.key(Role::Seller), terms.key(Role::Buyer));
        let refund_height = terms.offer.bitcoin_refund_height;
        let claim = format!("and_v(v:sha256({}),pk({seller}))", terms.offer.hash);
        let mut refund = format!("and_v(v:after({refund_height}),pk({buyer}))");
        if terms.offer.flow == Flow::PayFirst {
            refund = format!("{{{refund},and_v(v:pk({seller}),pk({buyer}))}}");
        }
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

    /// What the seller signs to release a lock of `sats`. It covers that input and no output, so
    /// the buyer chooses the fee.
    pub fn release_message(&self, (lock, sats): (OutPoint, u64)) -> Result<Message, HtlcError> {
        let refund = spending(lock, LockTime::ZERO, Vec::new());
        self.sighash(&refund, sats, &self.leaf_script(RELEASE_LEAF)?, RELEASE_SIGHASH)
    }

    /// Signs a transaction that spends a lock of `sats` into `payout`. The difference is its fee.
    pub fn spend(
        &self,
        leaf: Leaf,
        (lock, sats): (OutPoint, u64),
        payout: TxOut,
        signer: &Keypair,
    ) -> Result<Transaction, HtlcError> {
        let (index, lock_time, unlocking) = match leaf {
            Leaf::Claim(secret) => (CLAIM_LEAF, LockTime::ZERO, Some(secret.0.to_vec())),
            Leaf::Refund => {
                (REFUND_LEAF, LockTime::from_height(self.refund_height).map_err(invalid)?, None)
            }
            Leaf::Release(signature) => {
                let release = taproot::Signature { signature, sighash_type: RELEASE_SIGHASH };
                (RELEASE_LEAF, LockTime::ZERO, Some(release.to_vec()))
            }
        };
        let (script, mut tx) = (self.leaf_script(index)?, spending(lock, lock_time, vec![payout]));
        let sighash = self.sighash(&tx, sats, &script, TapSighashType::Default)?;
        let control =
            self.descriptor.spend_info().control_block(&(script.clone(), LeafVersion::TapScript));
        let control = control.ok_or_else(missing_leaf)?.serialize();
        let signature = SECP256K1.sign_schnorr(&sighash, signer).serialize().to_vec();
        let items = [Some(signature), unlocking, Some(script.into_bytes()), Some(control)];
        if let Some(input) = tx.input.first_mut() {
            input.witness = Vec::from_iter(items.into_iter().flatten()).into();
        }
        Ok(tx)
    }

    fn leaf_script(&self, index: usize) -> Result<ScriptBuf, HtlcError> {
        Ok(self.descriptor.iter_scripts().nth(index).ok_or_else(missing_leaf)?.1.encode())
    }

    fn sighash(
        &self,
        tx: &Transaction,
        sats: u64,
        leaf: &Script,
        kind: TapSighashType,
    ) -> Result<Message, HtlcError> {
        let spent = [TxOut { value: Amount::from_sat(sats), script_pubkey: self.script() }];
        let leaf = TapLeafHash::from_script(leaf, LeafVersion::TapScript);
        SighashCache::new(tx)
            .taproot_script_spend_signature_hash(0, &Prevouts::All(&spent), leaf, kind)
            .map(Message::from)
            .map_err(invalid)
    }
}

/// The script of a lock that is paid first, as [`Htlc::script`] gives it. It parses no descriptor,
/// since a rescue needs tens of thousands.
pub fn pay_first_script(terms: &Terms) -> Result<ScriptBuf, HtlcError> {
    let (seller, buyer) = (terms.key(Role::Seller), terms.key(Role::Buyer));
    let timeout = LockTime::from_height(terms.offer.bitcoin_refund_height).map_err(invalid)?;
    let leaf = |condition: Builder, key| {
        let script = condition.push_verify().push_x_only_key(key).push_opcode(OP_CHECKSIG);
        TapNodeHash::from_script(script.as_script(), LeafVersion::TapScript)
    };
    let has_size = Builder::new().push_opcode(OP_SIZE).push_int(32).push_opcode(OP_EQUALVERIFY);
    let hash = terms.offer.hash.to_byte_array();
    let claim =
        leaf(has_size.push_opcode(OP_SHA256).push_slice(hash).push_opcode(OP_EQUAL), &seller);
    let refund = leaf(Builder::new().push_lock_time(timeout).push_opcode(OP_CLTV), &buyer);
    let release = leaf(Builder::new().push_x_only_key(&seller).push_opcode(OP_CHECKSIG), &buyer);
    let root = TapNodeHash::from_node_hashes(claim, TapNodeHash::from_node_hashes(refund, release));
    Ok(ScriptBuf::new_p2tr(SECP256K1, UNSPENDABLE.parse().map_err(invalid)?, Some(root)))
}

/// An unsigned transaction with the lock as its only input.
fn spending(lock: OutPoint, lock_time: LockTime, output: Vec<TxOut>) -> Transaction {
    let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
    let input = vec![TxIn { previous_output: lock, sequence, ..TxIn::default() }];
    Transaction { version: Version::TWO, lock_time, input, output }
}

fn missing_leaf() -> HtlcError {
    invalid("a leaf is missing")
}

/// The path by which a witness spends a lock. The leaf decides, since a buyer who knows the secret
/// can put it in the annex of a refund. Every item is tried as the secret, so that an annex, which
/// shifts the items' positions, cannot hide it.
pub fn path_of(witness: &Witness, hash: &sha256::Hash) -> Path {
    let hashes =
        |script: &Script| script.instructions().any(|op| op == Ok(Instruction::Op(OP_SHA256)));
    let is_claim = witness.taproot_leaf_script().is_some_and(|leaf| hashes(leaf.script));
    let preimage = witness.iter().find(|item| is_claim && sha256::Hash::hash(item) == *hash);
    preimage.and_then(|item| item.try_into().ok()).map(Secret).map_or(Path::Refund, Path::Claim)
}

#[cfg(test)]
mod tests;
