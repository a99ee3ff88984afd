//! Look-ups for wallets and explorers. Consensus never reads them.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    Block, Changes, Delegation, Destination, Key, Lock, OutPoint, Output, Payout, Pool, StateView,
    StorageError, Transaction, TxId, decode, encode, encoded_len, tagged_hash,
};

use super::batch::Batch;
use super::history::History;
use super::snapshot::{Snapshot, decode_start};
use super::table::Table;

/// The key under which the index lists an address: its public key, or the hash of its multisig
/// or of an HTLC. The flag is set for a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub(crate) struct Owner(bool, [u8; 32]);

impl Owner {
    pub(crate) fn of(destination: &Destination) -> Self {
        match destination {
            Destination::Key(key) => Self(false, key.0),
            Destination::Multisig { .. } => Self(true, tagged_hash("index", destination).0),
        }
    }

    /// The key under which exactly this HTLC, amount included, is listed.
    pub(crate) fn of_htlc(output: &Output) -> Self {
        Self(true, tagged_hash("index-htlc", output).0)
    }

    /// Every key under which an output is listed.
    pub(crate) fn all_of(output: &Output) -> impl Iterator<Item = Self> + use<> {
        let (first, second) = match &output.lock {
            Lock::Pay(to) | Lock::PayFrom { to, .. } => (Self::of(to), None),
            Lock::Htlc(htlc) => {
                (Self(false, htlc.claim_key.0), Some(Self(false, htlc.refund_key.0)))
            }
        };
        let exact = second.map(|_| Self::of_htlc(output));
        [first].into_iter().chain(second.filter(|&second| second != first)).chain(exact)
    }
}

/// Where a transaction is on the active chain.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct TxLocation {
    pub height: u64,
    /// The position of its first byte in the block's encoding.
    offset: u64,
}

/// An output that an address has received.
#[derive(Clone, Debug)]
pub(crate) struct Received {
    /// Resumes a scan at this entry.
    pub cursor: Vec<u8>,
    pub height: u64,
    pub outpoint: OutPoint,
    pub output: Output,
}

impl Snapshot {
    pub(crate) fn transaction(
        &self,
        txid: TxId,
    ) -> Result<Option<(Transaction, TxLocation)>, StorageError> {
        let Some(location) = self.get::<TxLocation>(Table::Transactions, &txid)? else {
            return Ok(None);
        };
        let block = self.raw_block(&self.active(location.height)?.entry)?;
        let tx = decode_start(block.get(location.offset as usize..).unwrap_or_default())?;
        Ok(Some((tx, location)))
    }

    /// An output of the active chain and the height that made it, unless its spend is pruned.
    pub(crate) fn output(&self, outpoint: OutPoint) -> Result<Option<(Output, u64)>, StorageError> {
        if let Some((tx, location)) = self.transaction(outpoint.txid)? {
            let outputs = if tx.is_commitment() { Vec::new() } else { tx.body.outputs };
            let output = outputs.into_iter().nth(outpoint.index as usize);
            return Ok(output.map(|output| (output, location.height)));
        }
        let history = self.history()?;
        let paid_at = self.get(Table::Payouts, &outpoint.txid)?;
        let Some(height) = paid_at.filter(|&height| height > 0 || history.is_whole()) else {
            return self.output_of_pruned_block(outpoint, history);
        };
        let paid = self.payouts(height)?.into_iter().find(|(paid, _)| *paid == outpoint);
        Ok(paid.map(|(_, output)| (output, height)))
    }

    /// Such an output is in the state, or in the undo record of the block that spent it.
    fn output_of_pruned_block(
        &self,
        outpoint: OutPoint,
        history: History,
    ) -> Result<Option<(Output, u64)>, StorageError> {
        let key = Key::Output(outpoint);
        let record = match self.spend(outpoint)? {
            Some((_, height)) => self.undo(height)?.state.0.remove(&key).flatten(),
            None => self.read(&key)?,
        };
        record.map(|record| Ok((decode(&record)?, self.origin(outpoint, history)?))).transpose()
    }

    /// The txid and height of the transaction that spends an output.
    pub(crate) fn spend(&self, outpoint: OutPoint) -> Result<Option<(TxId, u64)>, StorageError> {
        self.get(Table::Spends, &outpoint)
    }

    /// Oldest first, from `cursor` on.
    pub(crate) fn received<'a>(
        &'a self,
        owner: Owner,
        cursor: &[u8],
    ) -> Result<impl Iterator<Item = Result<Received, StorageError>> + use<'a>, StorageError> {
        Ok(self.scan(Table::Received, &encode(&owner), cursor)?.map(|row| {
            let (cursor, value) = row?;
            let (_, height, outpoint): (Owner, _, _) = decode(&cursor)?;
            Ok(Received {
                cursor,
                height: u64::from_be_bytes(height),
                outpoint,
                output: decode(&value)?,
            })
        }))
    }

    /// The keys of an owner's pools, delegations and payouts, each with its cursor.
    pub(crate) fn stake_of<'a>(
        &'a self,
        owner: Owner,
        cursor: &[u8],
    ) -> Result<impl Iterator<Item = Result<(Vec<u8>, Key), StorageError>> + use<'a>, StorageError>
    {
        Ok(self.scan(Table::Stake, &encode(&owner), cursor)?.map(|row| {
            let (cursor, _) = row?;
            let (_, key): (Owner, Key) = decode(&cursor)?;
            Ok((cursor, key))
        }))
    }
}

impl Batch {
    /// Writes changes to the state that `store` holds now.
    pub(crate) fn change_state(
        &mut self,
        store: &Snapshot,
        changes: Changes,
    ) -> Result<(), StorageError> {
        self.reserve(changes.0.len(), 80 * changes.0.len());
        for (key, value) in changes.0 {
            if matches!(key, Key::Pool(_) | Key::Delegation(_) | Key::Payout(..)) {
                let before = store.read(&key)?.map(|old| stake_owner(key, &old)).transpose()?;
                let after = value.as_ref().map(|new| stake_owner(key, new)).transpose()?;
                if before != after {
                    before.inspect(|owner| self.delete(Table::Stake, &(owner, key)));
                    after.inspect(|owner| self.put(Table::Stake, &(owner, key), &()));
                }
            }
            self.set_raw(Table::State, &key, value.as_deref());
        }
        Ok(())
    }

    /// Adds a record of a snapshot's state at `height`, with its rows of the index, or with
    /// `present` false removes them. It fails if the record is not of its key's kind.
    pub(crate) fn load_record(
        &mut self,
        height: u64,
        key: Key,
        record: &[u8],
        present: bool,
    ) -> Result<(), StorageError> {
        match key {
            Key::Output(outpoint) => self.index_output(height, outpoint, &decode(record)?, present),
            Key::Pool(_) | Key::Delegation(_) | Key::Payout(..) => {
                self.set(Table::Stake, &(stake_owner(key, record)?, key), present.then_some(()));
            }
            _ => {}
        }
        self.set_raw(Table::State, &key, present.then_some(record));
        Ok(())
    }

    /// Adds a block's transactions to the index, or with `present` false removes them.
    pub(super) fn index_transactions(
        &mut self,
        height: u64,
        txids: impl Iterator<Item = TxId>,
        block: &Block,
        present: bool,
    ) {
        let mut offset = encoded_len(&(&block.header, 0_u32)) as u64;
        for (txid, tx) in txids.zip(&block.body.transactions) {
            self.set(Table::Transactions, &txid, present.then_some(TxLocation { height, offset }));
            offset += tx.size() as u64;
            for input in &tx.body.inputs {
                self.set(Table::Spends, input, present.then_some((txid, height)));
            }
            for (index, output) in (0..).zip(&tx.body.outputs).filter(|_| !tx.is_commitment()) {
                self.index_output(height, OutPoint { txid, index }, output, present);
            }
        }
    }

    pub(super) fn index_payouts(
        &mut self,
        height: u64,
        payouts: &[(OutPoint, Output)],
        present: bool,
    ) {
        for (outpoint, output) in payouts {
            self.set(Table::Payouts, &outpoint.txid, present.then_some(height));
            self.index_output(height, *outpoint, output, present);
        }
    }

    pub(super) fn index_output(
        &mut self,
        height: u64,
        outpoint: OutPoint,
        output: &Output,
        present: bool,
    ) {
        for owner in Owner::all_of(output) {
            let key = (owner, height.to_be_bytes(), outpoint);
            self.set(Table::Received, &key, present.then_some(output));
        }
    }
}

fn stake_owner(key: Key, record: &[u8]) -> Result<Owner, StorageError> {
    Ok(Owner::of(&match key {
        Key::Pool(_) => Destination::Key(decode::<Pool>(record)?.owner),
        Key::Delegation(_) => Destination::Key(decode::<Delegation>(record)?.owner),
        _ => decode::<Payout>(record)?.to,
    }))
}
