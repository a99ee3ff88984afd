//! Random plans for a ledger's history.
//!
//! A plan names pools and delegations by a number, taken modulo how many there are at that point. So
//! any part of a plan is a plan too, and proptest can shrink one that fails.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::{bool, option};
use pulsar_consensus::{Amount, Ratio};

use crate::chain::{COOL_DOWN, EPOCH};

/// Every pool has one of this many VRF keys.
pub const VRF_KEYS: u64 = 8;

/// Reorgs undo about two fifths of the blocks, which leaves an average history of 18 epochs.
const MAX_BLOCKS: usize = 60 * EPOCH as usize;

#[derive(Clone, Debug)]
pub struct Plan {
    pub slashed_share: Ratio,
    pub blocks: Vec<BlockPlan>,
}

#[derive(Clone, Debug)]
pub struct BlockPlan {
    pub requests: Vec<Request>,
    /// Which pool makes the block if several lead its slot.
    pub first_leader: usize,
    /// Whether the block is signed under a new certificate.
    pub renewed: bool,
    /// A pool that has signed the slot twice, and whether it did so under a new certificate.
    pub accused: Option<(usize, bool)>,
    /// How many blocks are disconnected afterwards.
    pub then_disconnect: u64,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub action: Action,
    /// The pool or the delegation.
    pub target: usize,
    pub amount: Amount,
    pub fee: Amount,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Delegate,
    AddToDelegation,
    Unstake(Part),
    RaisePledge,
    RevokeCertificates,
    ReplaceVrfKey(u64),
    Decommission,
    CreatePool { key: u64, fixed_cost: Amount, margin: Ratio },
}

#[derive(Clone, Copy, Debug)]
pub enum Part {
    All,
    AllSharesBut(u128),
    /// One more than this, modulo the shares that are held.
    Shares(u128),
}

impl BlockPlan {
    /// A block of these requests, in which nothing else happens.
    pub fn of(requests: Vec<Request>) -> Self {
        Self { requests, first_leader: 0, renewed: false, accused: None, then_disconnect: 0 }
    }
}

impl Request {
    /// The action on the first pool or delegation, with no fee.
    pub fn of(action: Action) -> Self {
        Self { action, target: 0, amount: Amount(1), fee: Amount::ZERO }
    }
}

/// Plans whose amounts range from one atom to 2 to the power `bits`.
pub fn plans(bits: u32) -> impl Strategy<Value = Plan> {
    let shares = select(vec![Ratio::ONE, Ratio::ONE, Ratio(333_333_333), Ratio(1)]);
    (shares, vec(blocks(bits), 0..=MAX_BLOCKS))
        .prop_map(|(slashed_share, blocks)| Plan { slashed_share, blocks })
}

fn blocks(bits: u32) -> impl Strategy<Value = BlockPlan> {
    let accused = option::weighted(0.05, (numbers(), bool::weighted(0.05)));
    let reorg = prop_oneof![19 => Just(0), 1 => 1..=COOL_DOWN + 1];
    (vec(requests(bits), 0..5), numbers(), bool::weighted(0.05), accused, reorg).prop_map(
        |(requests, first_leader, renewed, accused, then_disconnect)| BlockPlan {
            requests,
            first_leader,
            renewed,
            accused,
            then_disconnect,
        },
    )
}

fn requests(bits: u32) -> impl Strategy<Value = Request> {
    (actions(bits), numbers(), amounts(bits), amounts(bits)).prop_map(
        |(action, target, amount, fee)| Request {
            action,
            target,
            amount,
            fee: Amount(fee.0 / 1_000),
        },
    )
}

fn actions(bits: u32) -> impl Strategy<Value = Action> {
    let part = prop_oneof![
        4 => Just(Part::All),
        2 => (0..=1u128).prop_map(Part::AllSharesBut),
        1 => Just(Part::Shares(0)),
        1 => any::<u128>().prop_map(Part::Shares),
    ];
    let pool = (0..VRF_KEYS, amounts(bits), 0..=3u64).prop_map(|(key, fixed_cost, thirds)| {
        Action::CreatePool { key, fixed_cost, margin: Ratio(thirds * Ratio::ONE.0 / 3) }
    });
    prop_oneof![
        10 => Just(Action::Delegate),
        8 => Just(Action::AddToDelegation),
        14 => part.prop_map(Action::Unstake),
        3 => Just(Action::RaisePledge),
        1 => Just(Action::RevokeCertificates),
        1 => (0..VRF_KEYS).prop_map(Action::ReplaceVrfKey),
        1 => Just(Action::Decommission),
        2 => pool,
    ]
}

/// Every order of magnitude is equally likely.
fn amounts(bits: u32) -> impl Strategy<Value = Amount> {
    (0..=bits, any::<u64>()).prop_map(|(bits, random)| Amount(1 + random % (1 << bits)))
}

fn numbers() -> impl Strategy<Value = usize> {
    0..1_000usize
}
