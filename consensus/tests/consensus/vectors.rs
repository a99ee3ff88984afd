//! `docs/vectors.json`, which a second implementation checks itself against.

use std::path::Path;

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;
use serde_json::{Value, json};

use crate::chain::*;

fn sample_network() -> NetworkFile {
    let parameters = Parameters {
        max_reorg: 1,
        epoch: 3,
        cool_down: 7,
        threshold_window: 4,
        threshold_swing: 4,
        slashed_share: Ratio(700_000_000),
        ..parameters()
    };
    let mut file = network_file(parameters, &[PLEDGE; 3], Some(REGTEST));
    file.pools[0].fixed_cost = Amount::coins(50);
    file.pools[0].margin = Ratio(30_000_000);
    file
}

/// Pays to every kind of output, and spends them with every kind of witness.
fn sample_spends(chain: &Chain) -> Vec<Transaction> {
    let mut signers = [user_key(3), user_key(4)];
    signers.sort_by_key(SecretKey::public_key);
    let [a, b] = signers.each_ref().map(SecretKey::public_key);
    let hash = SecretHash::of(&[9; 32]);
    let htlc = Htlc { hash, claim_key: a, refund_key: b, refund_height: START.height, grace: 1 };
    let to = Destination::Multisig { required: 1, keys: vec![a, b] };
    let outputs = [Lock::PayFrom { to, height: 1 }, Lock::Htlc(htlc), Lock::Htlc(htlc)]
        .map(|lock| Output { value: Amount::coins(1), lock });
    let lock = chain.sign(chain.fund(outputs.to_vec(), None), None);

    let inputs = (0..3).map(|index| OutPoint { txid: lock.id(), index }).collect();
    let body = TransactionBody::new(inputs, vec![Output::to_key(Amount(299_999_000), a)], None);
    let [by_a, by_b] = signers.map(|key| key.sign(&body.signing_hash(&chain.network, &outputs)));
    let witnesses = vec![
        Witness::Multisig(vec![(1, by_b)]),
        Witness::Claim { secret: [9; 32], signature: by_a },
        Witness::Refund(by_b),
    ];
    vec![lock, Transaction { body, witnesses, authorization: None }]
}

/// A chain that holds every kind of output, witness, operation and payout, and evidence.
pub fn sample_chain() -> (Chain, Vec<ConnectedBlock>) {
    use Operation::*;
    let mut chain = Chain::of(sample_network());
    let (pool, owner) = (chain.pool_id(0), user_key(1).public_key());
    let (amount, mut delegation) = (Amount(123_456_789_012_345), DelegationId::ZERO);
    let mut blocks = Vec::new();
    for height in 1..=18 {
        let unstake = |portion| (Unstake { delegation, portion, to: user(1) }, user_key(1));
        let operation = match height {
            1 => Some((Delegate { pool, owner, amount }, user_key(1))),
            3 => Some((RaisePledge { pool, amount }, owner_key(0))),
            4 => Some((CreatePool(pool_terms(3, PLEDGE)), owner_key(3))),
            5 => Some((Decommission { pool: chain.pool_id(1), to: user(2) }, owner_key(1))),
            6 => Some((RevokeCertificates { pool: chain.pool_id(2), counter: 1 }, owner_key(2))),
            7 => Some(unstake(Portion::Shares(chain.delegation(delegation).shares / 3))),
            9 | 10 => Some((AddToDelegation { delegation, amount }, user_key(1))),
            11 => Some(unstake(Portion::All)),
            15 => Some((ReplaceVrfKey { pool, vrf_key: vrf_key(4).public_key() }, owner_key(0))),
            _ => None,
        };
        let transactions = match operation {
            Some((operation, key)) => vec![chain.operation(operation, &key)],
            None if height == 2 => sample_spends(&chain),
            None => Vec::new(),
        };
        match height {
            1 => delegation = DelegationId::created_by(transactions[0].id()),
            4 => chain.bitcoin = Some(BitcoinRef { height: 101, hash: BitcoinHash([0xb2; 32]) }),
            7 => chain.producers[2] = Producer::new(&chain.network, chain.pool_id(2), 2, 1),
            16 => chain.earliest_slot = chain.network.kes_period_start(5),
            _ => {}
        }
        blocks.push(if height == 8 { chain.slash(2) } else { chain.extend(transactions).unwrap() });
    }
    (chain, blocks)
}

pub fn hex_of(value: &impl borsh::BorshSerialize) -> String {
    hex::encode(encode(value))
}

pub fn block_vector(ConnectedBlock { block, link: entry, payouts, .. }: &ConnectedBlock) -> Value {
    let payout = |(at, output): &(OutPoint, Output)| json!({ "txid": at.txid, "index": at.index, "output": hex_of(output) });
    json!({
        "bytes": hex_of(&**block),
        "id": entry.id,
        "item_ids": block.body.item_ids(),
        "vrf_output": entry.vrf_output,
        "chain_trust": entry.trust.to_string(),
        "payouts": Vec::from_iter(payouts.iter().map(payout)),
    })
}

fn epoch_vector(chain: &Chain, epoch: u64) -> Value {
    let leaders = chain.state.0.keys().filter_map(|key| match *key {
        Key::Leader(of, pool) if of == epoch => Some((pool, chain.leader(epoch, pool)?)),
        _ => None,
    });
    let mut leaders: Vec<_> = leaders.collect();
    leaders.sort_by_key(|(pool, _)| *pool);
    let entries = leaders.into_iter().map(|(pool, Leader { pledge, stake, effective, .. })| {
        let [pledge, stake, effective] = [pledge, stake, effective].map(|a| a.0.to_string());
        json!({ "pool": pool, "pledge": pledge, "stake": stake, "effective": effective })
    });
    json!({ "seed": chain.view().seed(epoch).unwrap(), "snapshot": Vec::from_iter(entries) })
}

fn kes_vectors() -> Value {
    let (seed, message) = ([0x42; 32], Hash([0x11; 32]));
    let mut key = KesSecretKey::from_seed(&seed);
    let signatures = [0, 1, 170, 255].map(|period| {
        key.evolve(period).unwrap();
        json!({ "period": period, "signature": hex_of(&key.sign(&message)) })
    });
    let (seed, public_key) = (hex::encode(seed), key.public_key());
    json!({ "seed": seed, "public_key": public_key, "message": message, "signatures": signatures })
}

fn vectors() -> Value {
    let (chain, blocks) = sample_chain();
    let network = &chain.network;
    let trust =
        [("0", 7), ("0.01", 1), ("0.01", 120), ("0.01", 4_000), ("0.01", 4_199), ("0.4", 3)].map(
            |(alpha, gap)| {
                let trust = block_trust(alpha.parse().unwrap(), gap).to_string();
                json!({ "alpha": alpha, "gap": gap, "trust": trust })
            },
        );
    let merkle = [0, 1, 2, 3, 7].map(|count| {
        let items: Vec<_> = (0..count).map(|n| Hash([n; 32])).collect();
        json!({ "root": merkle_root(&items), "items": items })
    });
    let checkpoint = Checkpoint { height: chain.tip.height, block: chain.tip.id };
    json!({
        "version": 1,
        "trust": trust,
        "merkle": merkle,
        "kes": kes_vectors(),
        "network": network.file(),
        "genesis_id": network.genesis_id(),
        "address": { "destination": hex_of(&user(0)), "text": network.address(&user(0)) },
        "blocks": Vec::from_iter(blocks.iter().map(block_vector)),
        "epochs": Vec::from_iter((0..=chain.epoch()).map(|epoch| epoch_vector(&chain, epoch))),
        "burned": chain.audit().burned.0.to_string(),
        "tip_checkpoint": hex::encode(checkpoint.payload(network.genesis_id())),
    })
}

/// Compares with a file in `docs`.
pub fn assert_committed(name: &str, computed: &Value) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name);
    let committed: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    if *computed != committed {
        let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        std::fs::write(&copy, format!("{computed:#}\n")).unwrap();
        panic!("consensus has changed: compare docs/{name} with {}", copy.display());
    }
}

#[test]
fn the_committed_vectors_are_what_the_rules_give() {
    assert_committed("vectors.json", &vectors());
}
