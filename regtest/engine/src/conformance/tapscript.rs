//! The spend by which a swap's lock is refunded early.

use bitcoin::key::{Keypair, Secp256k1};
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_CHECKSIGVERIFY};
use bitcoin::script::Builder;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{LeafVersion, Signature, TaprootBuilder};
use bitcoin::{ScriptBuf, TapSighashType, Transaction, Witness};
use serde_json::json;

use super::{Session, child_of};

impl Session {
    /// A leaf of two keys, of which one signs `NONE|ANYONECANPAY`. That signature leaves the other
    /// key free to raise the fee, and is good for no other output.
    pub(super) fn released_lock(&mut self) {
        let secp = Secp256k1::new();
        let [internal, refunder, releaser] =
            [1, 2, 3].map(|byte| Keypair::from_seckey_slice(&secp, &[byte; 32]).unwrap());
        let public = |key: &Keypair| key.x_only_public_key().0;
        let leaf = Builder::new()
            .push_x_only_key(&public(&refunder))
            .push_opcode(OP_CHECKSIGVERIFY)
            .push_x_only_key(&public(&releaser))
            .push_opcode(OP_CHECKSIG)
            .into_script();
        let tree = TaprootBuilder::new().add_leaf(0, leaf.clone()).unwrap();
        let tree = tree.finalize(&secp, public(&internal)).unwrap();
        let control = tree.control_block(&(leaf.clone(), LeafVersion::TapScript)).unwrap();

        let [lock, twin] = [15, 16].map(|height| {
            let mut lock = self.spend_reward(height, 1_000);
            lock.output[0].script_pubkey = ScriptBuf::new_p2tr_tweaked(tree.output_key());
            self.accepts(&lock);
            lock
        });
        self.mine(1);

        let sign = |spend: &Transaction, key, sighash_type| {
            let (spent, leaf) = (Prevouts::All(&lock.output), leaf.tapscript_leaf_hash());
            let mut cache = SighashCache::new(spend);
            let hash = cache.taproot_script_spend_signature_hash(0, &spent, leaf, sighash_type);
            let signature = secp.sign_schnorr_no_aux_rand(&hash.unwrap().into(), key);
            Signature { signature, sighash_type }.to_vec()
        };
        let release = sign(&child_of(&lock, 0), &releaser, TapSighashType::NonePlusAnyoneCanPay);
        let refund = |lock, fee| {
            let mut refund = child_of(lock, fee);
            let own = sign(&refund, &refunder, TapSighashType::Default);
            let witness = [release.clone(), own, leaf.to_bytes(), control.serialize()];
            refund.input[0].witness = Witness::from_slice(&witness);
            refund
        };

        self.refuses(&refund(&twin, 1_000), -26, "script-verify-flag-failed");
        self.accepts(&refund(&lock, 1_000));
        let raised = refund(&lock, 2_000);
        self.accepts(&raised);
        self.mempool_is(&[&raised]);
        self.mine(1);
        assert_eq!(self.ok("gettxout", json!([raised.compute_txid(), 0]))["confirmations"], 1);
    }
}
