//! Swaps between real bridges. Participant 0 is the maker and participant 1 the taker.

mod cheating;
mod crashes;
mod edges;
mod faults;
mod fees;
mod rescue;
mod trading;

use serde_json::{Value, json};

use crate::harness::{Network, Pulsar, number, text, wait_for, wait_until};

const MAKER: usize = 0;
const TAKER: usize = 1;

/// More than the fees of any one swap, and far less than its amounts.
const FEE_SATS: u64 = 5_000;
const FEE_ATOMS: u64 = 1_000_000;

fn start(taker: &Pulsar, order: &str) -> String {
    text(&taker.json(&format!("swap {order} --yes"))["id"]).to_owned()
}

/// Returns once the bridge has looked at both chains, and acted on what it saw.
fn show(party: &Pulsar, id: &str) -> Value {
    party.json(&format!("swap show {id}"))
}

/// From `swap list`, which unlike `swap show` does not make the bridge look at the chains.
fn states(party: &Pulsar, ids: &[&str]) -> Vec<String> {
    let swaps = party.json("swap list");
    let state = |id: &&str| {
        let swap = swaps.as_array().unwrap().iter().find(|swap| swap["id"] == *id);
        text(&swap.unwrap()["state"]).to_owned()
    };
    ids.iter().map(state).collect()
}

#[track_caller]
fn await_state(party: &Pulsar, id: &str, state: &str) {
    wait_until(&format!("{id} to be {state}"), || states(party, &[id]) == [state]);
}

/// Makes Pulsar blocks, and no Bitcoin block, until a swap is in `state`.
#[track_caller]
fn generate_until(net: &Network, party: &Pulsar, id: &str, state: &str) {
    wait_until(&format!("{id} to be {state}"), || {
        show(party, id)["state"] == state || net.generate(1) == 0
    });
}

/// Moves both chains on until every swap is in `state` for each party. Bitcoin moves only when it
/// has something to confirm, so that a slow machine runs into no time-out.
#[track_caller]
fn settle(net: &Network, parties: &[usize], ids: &[&str], state: &str) {
    wait_until(&format!("{ids:?} to be {state}"), || {
        let reached = |&party| states(&net.node(party), ids).iter().all(|found| found == state);
        let done = parties.iter().all(reached);
        if !done {
            if !mempool(net).is_empty() {
                net.mine(1);
            }
            net.generate(3);
        }
        done
    });
}

fn mempool(net: &Network) -> Vec<String> {
    serde_json::from_value(net.bitcoin("getrawmempool", json!([]))).unwrap()
}

/// Waits until the Bitcoin mempool holds one transaction, other than `old`.
#[track_caller]
fn next_transaction(net: &Network, old: &str) -> String {
    wait_for("a Bitcoin transaction", || match &mempool(net)[..] {
        [txid] if txid != old => Some(txid.clone()),
        _ => None,
    })
}

fn fee_of(net: &Network, txid: &str) -> f64 {
    net.bitcoin("getmempoolentry", json!([txid]))["fees"]["base"].as_f64().unwrap()
}

/// Confirmed sats and atoms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Funds {
    sats: u64,
    atoms: u64,
}

impl Funds {
    fn of(party: &Pulsar) -> Self {
        let balance = party.json("wallet balance");
        Self { sats: number(&balance["sats"]), atoms: number(&balance["atoms"]) }
    }

    /// What a party should hold after these of its swaps have completed, fees aside.
    fn after(mut self, party: &Pulsar, ids: &[&str]) -> Self {
        for swap in ids.iter().map(|id| show(party, id)) {
            let (sats, atoms) =
                (number(&swap["bitcoin"]["sats"]), number(&swap["pulsar"]["atoms"]));
            self = match text(&swap["side"]) {
                "buy" => Self { sats: self.sats - sats, atoms: self.atoms + atoms },
                _ => Self { sats: self.sats + sats, atoms: self.atoms - atoms },
            };
        }
        self
    }

    /// Checks that a party holds this much, less the fees of so many swaps.
    #[track_caller]
    fn assert_held_by(self, party: &Pulsar, swaps: u64) {
        let held = Self::of(party);
        let sats = self.sats - swaps * FEE_SATS..=self.sats;
        let atoms = self.atoms - swaps * FEE_ATOMS..=self.atoms;
        assert!(sats.contains(&held.sats) && atoms.contains(&held.atoms), "{held:?}, not {self:?}");
    }
}
