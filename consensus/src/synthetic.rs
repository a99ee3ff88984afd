//! Real chains from known keys, for benchmarks, simulations and tests.
//!
//! Every block here wins its slot and passes every rule. The keys are public knowledge, so these
//! networks protect nothing.

use crate::{
    Allocation, Amount, BitcoinRef, Block, BlockBuilder, BlockIndexEntry, Body, Certificate,
    Changes, ConnectedBlock, Destination, KesSecretKey, LeaderElection, LedgerError, Mainchain,
    Network, NetworkError, NetworkFile, OutPoint, Output, Parameters, PoolId, PoolTerms, Ratio,
    SealError, SealedBlock, SecretKey, SignatureCache, StateView, StorageError, Transaction,
    TransactionBody, Upgrade, Violation, VrfSecretKey, Witness, WonSlot, connect_block,
    genesis_state, tagged_hash,
};

/// The slot of block 0 in [`network_file`].
pub const GENESIS_TIME: u64 = 1_700_000_000;

/// The nth user's key. User 0 holds the coins that are not pledged.
pub fn user_key(n: u64) -> SecretKey {
    SecretKey::from_seed(&seed("user", n))
}

/// The cold key of the nth pool.
pub fn owner_key(n: u64) -> SecretKey {
    SecretKey::from_seed(&seed("owner", n))
}

/// The VRF key of the nth pool.
pub fn vrf_key(n: u64) -> VrfSecretKey {
    VrfSecretKey::from_seed(&seed("vrf", n))
}

/// The secret seed behind the nth key of a role: `user`, `owner`, `vrf` or `kes`.
pub fn seed(role: &str, n: u64) -> [u8; 32] {
    tagged_hash("synthetic", &(role, n)).0
}

/// The terms of the nth pool, with no cost and no margin.
pub fn pool_terms(n: u64, pledge: Amount) -> PoolTerms {
    let (owner, vrf_key) = (owner_key(n).public_key(), vrf_key(n).public_key());
    PoolTerms { owner, vrf_key, pledge, fixed_cost: Amount::ZERO, margin: Ratio::ZERO }
}

/// A network with one pool for each pledge, and the rest of the supply in one output of user 0.
pub fn network_file(
    parameters: Parameters,
    pledges: &[Amount],
    bitcoin: Option<Mainchain>,
) -> NetworkFile {
    let pledged = Amount::sum(pledges.iter().copied());
    let amount = pledged.and_then(|sum| parameters.genesis_supply.minus(sum)).unwrap_or_default();
    NetworkFile {
        name: "synthetic".into(),
        genesis_time: GENESIS_TIME,
        boot_nodes: Vec::new(),
        bitcoin,
        parameters,
        pools: (0..).zip(pledges).map(|(n, &pledge)| pool_terms(n, pledge)).collect(),
        outputs: vec![Allocation { amount, to: Destination::Key(user_key(0).public_key()) }],
        checkpoints: Vec::new(),
        upgrades: Vec::new(),
    }
}

/// Schedules edition 2 from `height` on, with the block size unchanged.
pub fn with_edition_2(mut file: NetworkFile, height: u64) -> NetworkFile {
    file.upgrades.push(Upgrade { height, rules: 2, block_size: file.parameters.block_size });
    file
}

/// Spends outputs that all pay to `key`. `owner` signs the operation, if there is one.
pub fn sign(
    network: &Network,
    body: TransactionBody,
    spent: &[Output],
    key: &SecretKey,
    owner: Option<&SecretKey>,
) -> Transaction {
    let message = body.signing_hash(network, spent);
    let witnesses = vec![Witness::Key(key.sign(&message)); body.inputs.len()];
    Transaction { body, witnesses, authorization: owner.map(|owner| owner.sign(&message)) }
}

/// Why a synthetic chain could not be made or extended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ForgeError {
    /// The network file is refused.
    #[error(transparent)]
    Network(#[from] NetworkError),
    /// A block is not signed as it should be.
    #[error(transparent)]
    Seal(#[from] SealError),
    /// A block or one of its items is refused.
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    /// No producer is in the snapshot with a KES key that is good for the slot.
    #[error("none of the producers can lead")]
    NoLeader,
}

impl From<StorageError> for ForgeError {
    fn from(error: StorageError) -> Self {
        Self::Ledger(error.into())
    }
}

impl From<Violation> for ForgeError {
    fn from(violation: Violation) -> Self {
        Self::Ledger(violation.into())
    }
}

/// The keys that make one pool's blocks.
#[derive(Clone, Debug)]
pub struct Producer {
    /// The pool.
    pub pool: PoolId,
    /// Its key for leader election.
    pub vrf: VrfSecretKey,
    /// The key that signs its blocks.
    pub kes: KesSecretKey,
    /// The owner's certificate for `kes`.
    pub certificate: Certificate,
}

impl Producer {
    /// The keys of the nth pool, certified from period 0 with this counter.
    pub fn new(network: &Network, pool: PoolId, n: u64, counter: u32) -> Self {
        let kes = KesSecretKey::from_seed(&tagged_hash("synthetic", &(seed("kes", n), counter)).0);
        let certificate =
            Certificate::issue(network, pool, &owner_key(n), kes.public_key(), 0, counter);
        Self { pool, vrf: vrf_key(n), kes, certificate }
    }
}

/// A chain in memory, and the producers that extend it. Clone it to fork.
#[derive(Clone, Debug)]
pub struct Forge {
    /// The network.
    pub network: Network,
    /// The whole state.
    pub state: Changes,
    /// The last block.
    pub tip: BlockIndexEntry,
    /// The pools that are online. Of several leaders of a slot, the first makes the block.
    pub producers: Vec<Producer>,
    /// The reference for the next blocks.
    pub bitcoin: Option<BitcoinRef>,
    /// No block is made before this slot. Raise it to leave a gap.
    pub earliest_slot: u64,
}

impl Forge {
    /// Starts from a file made by [`network_file`], with every genesis pool online.
    pub fn new(file: NetworkFile) -> Result<Self, ForgeError> {
        Self::on(Network::new(file)?)
    }

    /// Like [`Self::new`], for a network that is checked already.
    pub fn on(network: Network) -> Result<Self, ForgeError> {
        let pools = (0..).zip(network.genesis_pools());
        let producers = pools.map(|(n, (pool, _))| Producer::new(&network, pool, n, 0)).collect();
        let (state, tip) = (genesis_state(&network)?, BlockIndexEntry::genesis(&network));
        Ok(Self { network, state, tip, producers, bitcoin: tip.bitcoin, earliest_slot: 0 })
    }

    /// The state, for its typed look-ups.
    pub fn view(&self) -> &dyn StateView {
        &self.state
    }

    /// User 0's genesis output.
    pub fn genesis_coin(&self) -> Option<(OutPoint, Output)> {
        self.network.genesis_outputs().next()
    }

    /// The index of the producer that leads soonest, and its slot.
    pub fn next_leader(&self) -> Result<(usize, WonSlot), ForgeError> {
        let mut elections = Vec::new();
        for (index, producer) in self.producers.iter().enumerate() {
            let election = LeaderElection::new(&self.network, &self.state, producer.pool)?;
            elections.extend(election.map(|election| (index, producer, election)));
        }
        let lives = elections.iter().map(|(_, p, _)| p.certificate.grant.slots(&self.network).end);
        let first = self.tip.slot.saturating_add(1).max(self.earliest_slot);
        let won = (first..lives.max().unwrap_or(0)).find_map(|slot| {
            let (index, producer, election) =
                elections.iter().find(|(_, p, d)| d.wins(&p.vrf, slot))?;
            let Producer { pool, certificate, .. } = **producer;
            let vrf = election.prove(&producer.vrf, slot);
            Some((*index, WonSlot { pool, slot, vrf, certificate, bitcoin: self.bitcoin }))
        });
        won.ok_or(ForgeError::NoLeader)
    }

    /// Makes the next block, without checking its body or connecting it. A commitment that is due
    /// goes before the body's transactions.
    pub fn propose(&mut self, body: Body) -> Result<Block, ForgeError> {
        let (index, won) = self.next_leader()?;
        let producer = self.producers.get_mut(index).ok_or(ForgeError::NoLeader)?;
        let period = won.certificate.grant.period_at(&self.network, won.slot);
        period.and_then(|period| producer.kes.evolve(period).ok()).ok_or(ForgeError::NoLeader)?;
        let mut block = BlockBuilder::new(&self.network, &self.state, won)?.sign(&producer.kes);
        if body != Body::default() {
            block.body.transactions.extend(body.transactions);
            block.body.evidence = body.evidence;
            block.seal(&self.network, &producer.kes);
        }
        Ok(block)
    }

    /// Validates a block in full and makes it the tip.
    pub fn connect(&mut self, block: Block) -> Result<ConnectedBlock, ForgeError> {
        let cache = SignatureCache::default();
        let block = SealedBlock::new(block, &self.network, &cache)?;
        let connected = connect_block(&self.network, &self.state, &block)?.verify(&cache)?;
        self.apply(connected.delta.changes.clone())?;
        Ok(connected)
    }

    /// Disconnects the tip.
    pub fn disconnect(&mut self, tip: &ConnectedBlock) -> Result<(), ForgeError> {
        self.apply(tip.delta.undo.clone())
    }

    /// Makes and connects a block of these transactions.
    pub fn extend(&mut self, transactions: Vec<Transaction>) -> Result<ConnectedBlock, ForgeError> {
        let block = self.propose(Body { transactions, evidence: Vec::new() })?;
        self.connect(block)
    }

    /// Makes and connects empty blocks.
    pub fn extend_by(&mut self, count: u64) -> Result<Vec<SealedBlock>, ForgeError> {
        (0..count).map(|_| Ok(self.extend(Vec::new())?.block)).collect()
    }

    fn apply(&mut self, changes: Changes) -> Result<(), ForgeError> {
        for (key, value) in changes.0 {
            match value {
                Some(_) => self.state.0.insert(key, value),
                None => self.state.0.remove(&key),
            };
        }
        self.tip = self.view().tip()?.link;
        Ok(())
    }
}
