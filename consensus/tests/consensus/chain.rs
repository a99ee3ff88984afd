//! A real chain with short epochs, on which user 0 pays for everything.

use std::ops::{Deref, DerefMut};

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

pub const EPOCH: u64 = 6;
pub const COOL_DOWN: u64 = 14;
pub const PLEDGE: Amount = Amount::coins(1_000_000);
pub const SUBSIDY: Amount = Amount::coins(202);
pub const START: BitcoinRef = BitcoinRef { height: 100, hash: BitcoinHash([0xb1; 32]) };
pub const REGTEST: Mainchain = Mainchain { network: BitcoinNetwork::Regtest, start: START };

pub fn parameters() -> Parameters {
    Parameters {
        max_reorg: 2,
        epoch: EPOCH,
        cool_down: COOL_DOWN,
        saturation_pools: 10,
        ..Parameters::regtest()
    }
}

/// Three equal pools that follow Bitcoin regtest.
pub fn file() -> NetworkFile {
    network_file(parameters(), &[PLEDGE; 3], Some(REGTEST))
}

pub fn user(n: u64) -> Destination {
    Destination::Key(user_key(n).public_key())
}

/// The whole of `coin`, paid to user 9.
pub fn sweep(coin: &(OutPoint, Output)) -> TransactionBody {
    let output = Output { value: coin.1.value, lock: Lock::Pay(user(9)) };
    TransactionBody::new(vec![coin.0], vec![output], None)
}

pub fn body_of(transactions: &[Transaction], evidence: &[Evidence]) -> Body {
    Body { transactions: transactions.to_vec(), evidence: evidence.to_vec() }
}

#[derive(Clone)]
pub struct Chain(pub Forge);

impl Deref for Chain {
    type Target = Forge;

    fn deref(&self) -> &Forge {
        &self.0
    }
}

impl DerefMut for Chain {
    fn deref_mut(&mut self) -> &mut Forge {
        &mut self.0
    }
}

impl Chain {
    pub fn start() -> Self {
        Self::of(file())
    }

    pub fn of(definition: impl Into<NetworkDefinition>) -> Self {
        Self(Forge::on(Network::define(definition.into()).unwrap()).unwrap())
    }

    /// The nth genesis pool's id.
    pub fn pool_id(&self, n: usize) -> PoolId {
        self.network.genesis_pools().nth(n).unwrap().0
    }

    pub fn pool(&self, id: PoolId) -> Pool {
        self.view().pool(id).unwrap().unwrap()
    }

    pub fn leader(&self, epoch: u64, id: PoolId) -> Option<Leader> {
        self.view().leader(epoch, id).unwrap()
    }

    pub fn delegation(&self, id: DelegationId) -> Delegation {
        self.view().delegation(id).unwrap().unwrap().settled(self.view()).unwrap()
    }

    pub fn threshold(&self) -> Threshold {
        self.view().tip().unwrap().threshold
    }

    /// The epoch of the next block.
    pub fn epoch(&self) -> u64 {
        self.network.parameters().epoch_of(self.tip.next_height())
    }

    pub fn audit(&self) -> Audit {
        let audit = Audit::of_memory(&self.network, &self.state).unwrap();
        assert!(audit.supply_ok(), "{audit:?}");
        audit
    }

    /// User 0's largest output.
    pub fn purse(&self) -> (OutPoint, Output) {
        let lock = Lock::Pay(user(0));
        let outputs = self.state.0.iter().filter_map(|record| match record {
            (Key::Output(at), Some(bytes)) => Some((*at, decode::<Output>(bytes).unwrap())),
            _ => None,
        });
        outputs.filter(|(_, o)| o.lock == lock).max_by_key(|(at, o)| (o.value, *at)).unwrap()
    }

    /// Pays for the outputs and the operation from the purse, with the change last and no fee.
    pub fn fund(&self, mut outputs: Vec<Output>, operation: Option<Operation>) -> TransactionBody {
        let (input, purse) = self.purse();
        let deposit = operation.as_ref().map(Operation::deposit);
        let paid = Amount::sum(outputs.iter().map(|output| output.value).chain(deposit)).unwrap();
        outputs.push(Output { value: purse.value.minus(paid).unwrap(), lock: purse.lock });
        TransactionBody::new(vec![input], outputs, operation)
    }

    /// Signs the inputs as user 0.
    pub fn sign(&self, body: TransactionBody, owner: Option<&SecretKey>) -> Transaction {
        let spent = body.inputs.iter().filter_map(|&input| self.view().output(input).unwrap());
        let spent: Vec<_> = spent.collect();
        sign(&self.network, body, &spent, &user_key(0), owner)
    }

    pub fn payment(&self, value: Amount, lock: Lock) -> Transaction {
        self.sign(self.fund(vec![Output { value, lock }], None), None)
    }

    pub fn operation(&self, operation: Operation, owner: &SecretKey) -> Transaction {
        self.sign(self.fund(Vec::new(), Some(operation)), Some(owner))
    }

    /// Confirms five coins under `lock`.
    pub fn lock_up(&mut self, lock: Lock) -> (OutPoint, Output) {
        let tx = self.payment(Amount::coins(5), lock);
        let coin = (OutPoint { txid: tx.id(), index: 0 }, tx.body.outputs[0].clone());
        self.extend(vec![tx]).unwrap();
        coin
    }

    /// Confirms an operation in a block of its own.
    pub fn operate(&mut self, operation: Operation, owner: &SecretKey) -> TxId {
        let tx = self.operation(operation, owner);
        self.extend(vec![tx.clone()]).unwrap();
        tx.id()
    }

    /// Confirms a delegation that user 1 owns.
    pub fn delegate(&mut self, pool: PoolId, amount: Amount) -> DelegationId {
        let operation = Operation::Delegate { pool, owner: user_key(1).public_key(), amount };
        DelegationId::created_by(self.operate(operation, &user_key(1)))
    }

    pub fn unstake(&mut self, delegation: DelegationId, portion: Portion) {
        self.operate(Operation::Unstake { delegation, portion, to: user(1) }, &user_key(1));
    }

    /// Closes the nth genesis pool, paying its pledge to user 2.
    pub fn decommission(&mut self, n: usize) {
        let operation = Operation::Decommission { pool: self.pool_id(n), to: user(2) };
        self.operate(operation, &owner_key(n as u64));
    }

    /// Adds empty blocks, and returns the height and output of each payout in them.
    pub fn run_to(&mut self, height: u64) -> Vec<(u64, Output)> {
        let mut paid = Vec::new();
        while self.tip.height < height {
            let block = self.extend(Vec::new()).unwrap();
            paid.extend(block.payouts.into_iter().map(|(_, output)| (block.link.height, output)));
        }
        paid
    }

    /// Confirms evidence against the nth producer, which goes offline.
    pub fn slash(&mut self, n: usize) -> ConnectedBlock {
        let accused = self.producers.remove(n);
        let evidence = self.equivocation(&accused, self.tip.slot + 1);
        let block = self.propose(body_of(&[], &[evidence])).unwrap();
        self.connect(block).unwrap()
    }

    /// The first slot that the producer wins, or loses, on the tip.
    pub fn slot_where(&self, producer: &Producer, wins: bool) -> u64 {
        let stake = self.leader(self.epoch(), producer.pool).map_or(PLEDGE, |pool| pool.effective);
        let leads = |slot| self.threshold().admits(&producer.vrf.output(&self.input(slot)), stake);
        (self.tip.slot + 1..).find(|&slot| leads(slot) == wins).unwrap()
    }

    pub fn input(&self, slot: u64) -> VrfInput {
        let seed = self.view().seed(self.epoch()).unwrap().unwrap();
        VrfInput { genesis: self.network.genesis_id(), seed, slot }
    }

    /// A signed block on the tip, whether or not the rules allow it.
    pub fn block_at(&self, producer: &Producer, slot: u64, body: Body) -> Block {
        let header = Header {
            version: self.network.rules_at(self.tip.next_height()).header_version,
            parent: self.tip.id,
            height: self.tip.next_height(),
            slot,
            pool: producer.pool,
            threshold: self.threshold(),
            vrf: producer.vrf.prove(&self.input(slot)),
            transaction_root: Hash::ZERO,
            witness_root: Hash::ZERO,
            bitcoin: self.bitcoin,
            certificate: producer.certificate,
            signature: KesSignature::BLANK,
        };
        let mut block = Block { header, body };
        block.seal(&self.network, &producer.kes);
        block
    }

    pub fn block_by(&self, producer: &Producer, body: Body) -> Block {
        self.block_at(producer, self.slot_where(producer, true), body)
    }

    pub fn equivocation(&self, producer: &Producer, slot: u64) -> Evidence {
        let first = self.block_at(producer, slot, Body::default());
        let mut second = first.clone();
        second.header.parent = BlockId([2; 32]);
        second.seal(&self.network, &producer.kes);
        Evidence::new(first.header, second.header)
    }

    /// Validates a block in full, and leaves the chain as it is.
    pub fn judge_block(&self, block: Block) -> Result<(), Violation> {
        let cache = SignatureCache::default();
        let block = SealedBlock::new(block, &self.network, &cache).unwrap();
        let unverified = connect_block(&self.network, &self.state, &block).map_err(violation)?;
        unverified.verify(&cache).map(drop)
    }

    /// The verdict on a transaction, which must be the same loose and in a block.
    pub fn judge(&self, tx: &Transaction) -> Result<(), Violation> {
        let loose = apply_transaction(&self.network, &self.state, tx)
            .map_err(violation)
            .and_then(|unverified| unverified.verify(&SignatureCache::default()).map(drop));
        assert_eq!(self.judge_body(body_of(std::slice::from_ref(tx), &[])), loose);
        loose
    }

    pub fn judge_operation(&self, operation: Operation, key: &SecretKey) -> Result<(), Violation> {
        self.judge(&self.operation(operation, key))
    }

    /// The verdict on evidence, which must be the same loose and in a block.
    pub fn judge_evidence(&self, evidence: &Evidence) -> Result<(), Violation> {
        let loose = apply_evidence(&self.network, &self.state, evidence);
        let loose = loose.map(drop).map_err(violation);
        assert_eq!(self.judge_body(body_of(&[], std::slice::from_ref(evidence))), loose);
        loose
    }

    /// Puts the commitment first, if the next block needs one.
    pub fn with_commitment(&self, mut body: Body) -> Body {
        if let Some(due) = Commitment::due(&self.network, &self.state).unwrap() {
            body.transactions.insert(0, due.transaction());
        }
        body
    }

    /// The verdict on a block of the first producer.
    pub fn judge_body(&self, body: Body) -> Result<(), Violation> {
        self.judge_block(self.block_by(&self.producers[0], self.with_commitment(body)))
    }
}

pub fn violation(error: LedgerError) -> Violation {
    match error {
        LedgerError::Invalid(violation) => violation,
        other => panic!("not a broken rule: {other}"),
    }
}
