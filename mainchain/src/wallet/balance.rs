//! What the wallet can spend, once pending payments have reserved their coins.

use bitcoin::Amount;

use super::coins::{Coin, value_of};
use super::{PaymentState, Wallet};

/// What a wallet holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// Confirmed, mature and not reserved for a payment.
    pub spendable: Amount,
    /// The change of pending payments, and coins that are not yet deep enough.
    pub pending: Amount,
}

/// The values of the coins that no payment has reserved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FreeCoins {
    /// Those that a payment may take now.
    pub spendable: Vec<Amount>,
    /// Those that it may take within a few blocks: coins that are short of the wallet's depth, and
    /// what pending payments return to us. A young coinbase is in neither list.
    pub maturing: Vec<Amount>,
}

impl Wallet {
    /// What the wallet holds as of [`Self::tip`]. Incoming payments show once they confirm.
    pub fn balance(&self) -> Balance {
        let reserved = self.reserved_coins();
        let unreserved = self.unspent_coins().filter(|coin| !reserved.contains(&coin.outpoint));
        let (mature, immature): (Vec<_>, Vec<_>) =
            unreserved.partition(|coin| self.is_mature(coin));
        let change: Amount = self
            .payments()
            .filter(|payment| payment.state == PaymentState::Pending)
            .map(|payment| self.bdk.sent_and_received(&payment.transaction).1)
            .sum();
        Balance { spendable: value_of(&mature), pending: value_of(&immature) + change }
    }

    /// The coins behind [`Self::balance`], for a caller that plans several payments.
    pub fn free_coins(&self) -> FreeCoins {
        let (mut free, reserved) = (FreeCoins::default(), self.reserved_coins());
        for coin in self.unspent_coins().filter(|coin| !reserved.contains(&coin.outpoint)) {
            if self.is_mature(&coin) {
                free.spendable.push(coin.output.value);
            } else if !coin.coinbase {
                free.maturing.push(coin.output.value);
            }
        }
        let pending = self.payments().filter(|payment| payment.state == PaymentState::Pending);
        let outputs = pending.flat_map(|payment| payment.transaction.output);
        let ours = outputs.filter(|output| self.owns(&output.script_pubkey));
        free.maturing.extend(ours.map(|output| output.value));
        free
    }

    /// The value of the largest coin that is free to spend.
    pub fn largest_coin(&self) -> Amount {
        self.spendable_coins().first().map_or(Amount::ZERO, |coin| coin.output.value)
    }

    /// The coins that a new payment may take, largest first.
    pub(super) fn spendable_coins(&self) -> Vec<Coin> {
        let (mut coins, reserved) = (self.mature_coins(), self.reserved_coins());
        coins.retain(|coin| !reserved.contains(&coin.outpoint));
        coins
    }
}
