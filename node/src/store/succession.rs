//! Choosing between the node's two databases, and replacing one with the other.
//!
//! A database that is being built is marked `staged`. It takes over by one write, which swaps that
//! mark for `replaces`. The other database is deleted only while the survivor has this second mark,
//! so after a crash at any point exactly one of them is the chain in use.

use borsh::BorshDeserialize;
use pulsar_consensus::{Checkpoint, Network, StorageError};

use super::location::Location;
use super::{Batch, Store, Table};

const STAGED: &str = "staged";
const REPLACES: &str = "replaces";

impl Store {
    /// Opens or creates the database in use, and deletes one that it has replaced.
    pub(crate) fn open_in_use(first: Location, network: &Network) -> Result<Self, StorageError> {
        let mut store = match Self::in_use(&first, |place| Self::open_at(place, network))? {
            Some(store) => store,
            None => {
                // Whatever is here never held a chain.
                first.destroy()?;
                Self::open_at(first, network)?
            }
        };
        if store.meta::<()>(REPLACES)?.is_some() {
            store.destroy_other()?;
        }
        Ok(store)
    }

    /// Opens the database in use as it is now, whether or not a node is using it.
    pub(crate) fn read_in_use(
        first: &Location,
        network: &Network,
    ) -> Result<Option<Self>, StorageError> {
        Self::in_use(first, |place| Self::open_read_only(place, network))
    }

    fn in_use(
        first: &Location,
        open: impl Fn(Location) -> Result<Self, StorageError>,
    ) -> Result<Option<Self>, StorageError> {
        let (mut found, mut failure) = (None, None);
        for place in [first.clone(), first.other()].into_iter().filter(Location::has_database) {
            match open(place) {
                Ok(store) if store.meta::<()>(REPLACES)?.is_some() => return Ok(Some(store)),
                Ok(store) if store.staged_for()?.is_none() && store.has_chain()? => {
                    found = found.or(Some(store));
                }
                Ok(_) => {}
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(found), Err)
    }

    /// The other database, if a chain was being built in it.
    pub(crate) fn open_staged(&self, network: &Network) -> Result<Option<Self>, StorageError> {
        let place = Some(self.location.other()).filter(Location::has_database);
        place.map(|place| Self::open_at(place, network)).transpose()
    }

    /// Starts the other database afresh, for the state that a block commits to. It must be closed.
    pub(crate) fn stage(
        &mut self,
        network: &Network,
        committing: Checkpoint,
    ) -> Result<Self, StorageError> {
        self.destroy_other()?;
        let mut staged = Self::open_at(self.location.other(), network)?;
        staged.write_meta(|batch| batch.put(Table::Meta, STAGED, &committing))?;
        Ok(staged)
    }

    /// The block that was given to [`Self::stage`], until the database takes over.
    pub(crate) fn staged_for(&self) -> Result<Option<Checkpoint>, StorageError> {
        self.meta(STAGED)
    }

    /// Makes a staged database the one in use.
    pub(crate) fn take_over(&mut self) -> Result<(), StorageError> {
        self.mark_partial()?;
        self.write_meta(|batch| {
            batch.delete(Table::Meta, STAGED);
            batch.put(Table::Meta, REPLACES, &());
        })
    }

    /// Deletes the other database, which must be closed.
    pub(crate) fn destroy_other(&mut self) -> Result<(), StorageError> {
        self.write_meta(|batch| batch.put(Table::Meta, REPLACES, &()))?;
        self.location.other().destroy()?;
        self.write_meta(|batch| batch.delete(Table::Meta, REPLACES))
    }

    pub(crate) fn has_chain(&self) -> Result<bool, StorageError> {
        Ok(self.snapshot().get_raw(Table::Meta, "genesis")?.is_some())
    }

    fn meta<T: BorshDeserialize>(&self, name: &str) -> Result<Option<T>, StorageError> {
        self.snapshot().get(Table::Meta, name)
    }

    fn write_meta(&mut self, change: impl FnOnce(&mut Batch)) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        change(&mut batch);
        self.write(batch)
    }
}
