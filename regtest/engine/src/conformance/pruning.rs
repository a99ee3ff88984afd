//! `pruneblockchain`, and what a pruned node still answers.

use pulsar_mainchain::Error;
use serde_json::{Value, json};

use super::{Session, address, anyone, pay};
use crate::rpc::blockchain::MIN_BLOCKS_TO_KEEP;

impl Session {
    /// Returns the height of the last block pruned.
    pub(super) fn pruning(&mut self) -> u32 {
        let info = self.ok("getblockchaininfo", json!([]));
        assert_eq!((&info["pruned"], &info["pruneheight"]), (&json!(true), &json!(0)));
        self.fails("pruneblockchain", json!([-1]), -8);
        self.fails("pruneblockchain", json!([self.height() + 1]), -8);
        assert_eq!(self.ok("pruneblockchain", json!([self.height()])), -1);

        let mut payment = self.spend_reward(14, 10_000);
        payment.output.push(pay(1_234, address(&unused_script()).script_pubkey()));
        self.accepts(&payment);
        self.mine(1);
        let last = self.height();
        // Core prunes whole files. A block this large starts a new one, which ends the one before.
        self.ok("generateblock", json!([format!("raw(6a{})", "00".repeat(64 << 10)), []]));
        self.mine(MIN_BLOCKS_TO_KEEP - 1);
        assert_eq!(self.ok("pruneblockchain", json!([self.height()])), last);
        assert_eq!(self.ok("pruneblockchain", json!([1])), last);
        last
    }

    pub(super) fn is_pruned_up_to(&mut self, last: u32) {
        assert_eq!(self.ok("getblockchaininfo", json!([]))["pruneheight"], last + 1);
        assert!(self.client.block_at(last + 1).unwrap().is_some());
        for height in [0, last] {
            assert!(matches!(self.client.block_at(height), Err(Error::Pruned(_))));
        }
        let hash = self.ok("getblockhash", json!([last]));
        assert_eq!(self.ok("getblockheader", json!([hash]))["nTx"], 3);
        self.fails("getblock", json!([hash, 1]), -1);
        self.fails("getrawtransaction", json!([super::UNKNOWN, false, hash]), -1);
        assert_eq!(self.scan(json!([format!("addr({})", address(&unused_script()))])), [1_234]);

        // One batch has results and errors side by side.
        let calls = [last, u16::MAX.into(), last].map(|height| vec![json!(height)]);
        let answers = self.client.call_batch::<Value>("getblockhash", &calls).unwrap();
        assert!(
            matches!(&answers[..], [Ok(first), Err(Error::Rpc { code: -8, .. }), Ok(third)]
                if [first, third] == [&hash; 2]),
            "{answers:?}"
        );
        let pruned = self.client.pruned_blocks(1..last + 10).unwrap();
        let newest = pruned.last().unwrap();
        assert_eq!((pruned.len(), newest.height, newest.transactions), (last as usize, last, 3));
        assert_eq!(json!(newest.header.block_hash()), hash);
    }
}

/// A script that no other step pays.
fn unused_script() -> bitcoin::ScriptBuf {
    anyone().to_p2wsh()
}
