//! Counting every coin in the state (section 4).

use crate::hash::Hasher;
use crate::{
    Amount, Changes, Hash, Key, Network, OutOfRange, Output, Pool, PoolStatus, StorageError, Tip,
    decode, encode,
};

/// Where the coins are, and a digest of the whole state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Audit {
    /// The height of the state.
    pub height: u64,
    /// A hash of every record. Nodes with the same tip have the same digest.
    pub digest: Hash,
    /// In unspent outputs.
    pub outputs: Amount,
    /// In pools, as shares or about to be.
    pub stake: Amount,
    /// Waiting out the cool-down.
    pub cooling: Amount,
    /// This epoch's rewards.
    pub undistributed: Amount,
    /// Destroyed by slashing.
    pub burned: Amount,
    /// The genesis supply and the subsidy so far.
    pub issued: Amount,
}

impl Audit {
    /// Goes through every record, as encoded keys and values in ascending order of key.
    pub fn of<B: AsRef<[u8]>>(
        network: &Network,
        records: impl IntoIterator<Item = Result<(B, B), StorageError>>,
    ) -> Result<Self, StorageError> {
        let none = Amount::ZERO;
        let mut audit = Self {
            height: 0,
            digest: Hash::ZERO,
            outputs: none,
            stake: none,
            cooling: none,
            undistributed: none,
            burned: none,
            issued: none,
        };
        let mut hasher = Hasher::new("state");
        for record in records {
            let (key, value) = record?;
            let (key, value) = (key.as_ref(), value.as_ref());
            hasher.add(&(key, value));
            let counted = match decode(key)? {
                Key::Output(_) => audit.outputs.credit(decode::<Output>(value)?.value),
                Key::Pool(_) => audit.count_pool(&decode(value)?),
                Key::Tip => audit.count_tip(network, &decode(value)?),
                _ => Ok(()),
            };
            counted.map_err(|_| StorageError("its coins add up to more than 2^64 atoms".into()))?;
        }
        Ok(Self { digest: hasher.finish(), ..audit })
    }

    /// Audits a whole state that is held in memory.
    pub fn of_memory(network: &Network, state: &Changes) -> Result<Self, StorageError> {
        let present = state.0.iter().filter_map(|(key, value)| Some((encode(key), value.clone()?)));
        let mut records: Vec<_> = present.collect();
        records.sort_unstable();
        Self::of(network, records.into_iter().map(Ok))
    }

    /// Section 4: the coins add up to what was issued, to the atom.
    pub fn supply_ok(&self) -> bool {
        Amount::sum([self.outputs, self.stake, self.cooling, self.undistributed, self.burned])
            == Ok(self.issued)
    }

    fn count_pool(&mut self, pool: &Pool) -> Result<(), OutOfRange> {
        let cooling_pledge =
            if pool.status == PoolStatus::Open { Amount::ZERO } else { pool.pledge()? };
        self.stake.credit(pool.staked()?.minus(cooling_pledge)?)?;
        self.cooling.credit(pool.cooling.plus(cooling_pledge)?)?;
        self.undistributed.credit(pool.undistributed)
    }

    fn count_tip(&mut self, network: &Network, tip: &Tip) -> Result<(), OutOfRange> {
        (self.height, self.burned) = (tip.link.height, tip.burned);
        self.issued = network.parameters().supply_at(self.height)?;
        Ok(())
    }
}
