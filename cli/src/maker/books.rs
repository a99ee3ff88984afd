//! A maker's inventory and earnings, as `pulsar maker status` shows them.

use pulsar_consensus::Amount;
use pulsar_proto::v1::{self, MakerBooks};
use serde::Serialize;

use crate::report::Wide;

#[derive(Serialize)]
pub struct Books {
    bitcoin: Option<Inventory>,
    pulsar: Option<Inventory>,
    completed_swaps: u64,
    failed_swaps: u64,
    net_sats: Wide<i64>,
    net_atoms: Wide<i64>,
    fee_sats: Wide,
    fee_atoms: Wide,
    earned_sats: Wide<i64>,
    swaps_without_fees: u64,
}

/// In sats or atoms.
#[derive(Serialize)]
struct Inventory {
    free: Wide,
    reserved: Wide,
    locked: Wide,
    outputs: u32,
}

/// The lines of the text.
#[derive(Serialize)]
pub struct Lines {
    inventory: [Row; 2],
    ended_swaps: String,
    net_change: String,
    fees_paid: String,
    earned: String,
}

/// A wallet that cannot be read has no figures.
#[derive(Serialize)]
struct Row {
    funds: &'static str,
    free: Option<String>,
    reserved: Option<String>,
    locked: Option<String>,
    outputs: Option<u32>,
}

impl From<MakerBooks> for Books {
    fn from(books: MakerBooks) -> Self {
        let inventory = |funds: v1::Inventory| Inventory {
            free: Wide(funds.free),
            reserved: Wide(funds.reserved),
            locked: Wide(funds.locked),
            outputs: funds.outputs,
        };
        Self {
            bitcoin: books.bitcoin.map(inventory),
            pulsar: books.pulsar.map(inventory),
            completed_swaps: books.completed_swaps,
            failed_swaps: books.failed_swaps,
            net_sats: Wide(books.net_sats),
            net_atoms: Wide(books.net_atoms),
            fee_sats: Wide(books.fee_sats),
            fee_atoms: Wide(books.fee_atoms),
            earned_sats: Wide(books.earned_sats),
            swaps_without_fees: books.swaps_without_fees,
        }
    }
}

impl Books {
    pub fn lines(&self) -> Lines {
        let row = |funds, inventory: Option<&Inventory>| Row {
            funds,
            free: inventory.map(|it| unsigned(it.free)),
            reserved: inventory.map(|it| unsigned(it.reserved)),
            locked: inventory.map(|it| unsigned(it.locked)),
            outputs: inventory.map(|it| it.outputs),
        };
        let unknown = match self.swaps_without_fees {
            0 => String::new(),
            swaps => {
                format!(", besides those of {swaps} swaps of version 0.1.0, which are unknown")
            }
        };
        let (fee_btc, fee_coins) = (unsigned(self.fee_sats), unsigned(self.fee_atoms));
        Lines {
            inventory: [row("BTC", self.bitcoin.as_ref()), row("coins", self.pulsar.as_ref())],
            ended_swaps: format!(
                "{} completed, {} failed at a cost",
                self.completed_swaps, self.failed_swaps
            ),
            net_change: format!("{} BTC, {} coins", signed(self.net_sats), signed(self.net_atoms)),
            fees_paid: format!("{fee_btc} BTC, {fee_coins} coins{unknown}"),
            earned: format!(
                "{} BTC after fees, with each swap's coins at the middle price of its time",
                signed(self.earned_sats)
            ),
        }
    }
}

/// In BTC or coins, since a bitcoin has as many sats as a coin has atoms.
fn unsigned(Wide(amount): Wide) -> String {
    Amount(amount).to_string()
}

fn signed(Wide(amount): Wide<i64>) -> String {
    let sign = match amount {
        ..0 => "-",
        0 => "",
        1.. => "+",
    };
    format!("{sign}{}", Amount(amount.unsigned_abs()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::report::layout;

    #[test]
    fn the_books_keep_their_signs_and_show_an_unread_wallet_as_unknown() {
        let books = Books::from(MakerBooks {
            bitcoin: Some(v1::Inventory { free: 150_000_000, reserved: 1, locked: 0, outputs: 4 }),
            pulsar: None,
            completed_swaps: 2,
            failed_swaps: 1,
            net_sats: 1_000_000,
            net_atoms: -990_000_000,
            fee_sats: 900,
            fee_atoms: 400,
            earned_sats: -50,
            swaps_without_fees: 0,
        });
        let expected = "inventory    FUNDS  FREE  RESERVED    LOCKED  OUTPUTS\n             \
                                     BTC    1.5   0.00000001  0       4\n             \
                                     coins  -     -           -       -\n\
                        ended swaps  2 completed, 1 failed at a cost\n\
                        net change   +0.01 BTC, -9.9 coins\n\
                        fees paid    0.000009 BTC, 0.000004 coins\n\
                        earned       -0.0000005 BTC after fees";
        let text = layout(&books.lines());
        assert!(text.starts_with(expected), "{text}");

        let json = serde_json::to_value(books).unwrap();
        let bitcoin = json!({"free": "150000000", "reserved": "1", "locked": "0", "outputs": 4});
        assert_eq!((&json["bitcoin"], &json["pulsar"]), (&bitcoin, &json!(null)));
        assert_eq!(
            (&json["net_atoms"], &json["earned_sats"]),
            (&json!("-990000000"), &json!("-50"))
        );
    }
}
