//! The flags that describe a swap, and the order that they make.

use anyhow::{Result, ensure};
use clap::{Arg, Args, ValueEnum};
use pulsar_consensus::{Amount, Ratio};
use pulsar_operations::addresses;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{QuoteSwapRequest, SwapAmount, SwapOrder, SwapPayment, SwapRole};

use crate::arguments::Usage;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Side {
    Buy,
    Sell,
}

#[derive(Args)]
pub struct Order {
    #[command(flatten)]
    size: Size,
    /// The highest price to buy at, or the lowest to sell at, in sats a coin before fees
    #[arg(long, value_name = "SATS")]
    limit: Option<Ratio>,
    /// Have the proceeds paid to this address instead of your wallet
    #[arg(long, value_name = "ADDRESS")]
    to: Option<String>,
    /// Ask only this maker, instead of all that are known
    #[arg(long, value_name = "KEY@HOST:PORT", value_parser = addresses::maker)]
    maker: Option<String>,
    /// Pay for a buy from any wallet or exchange, before the maker locks its coins
    #[arg(long, conflicts_with = "pay_first")]
    external: bool,
    /// Pay for a buy from your own wallet, before the maker locks its coins
    #[arg(long)]
    pay_first: bool,
    /// Have the BTC of a failed buy sent to this address instead of your wallet
    #[arg(long, value_name = "ADDRESS")]
    refund_to: Option<String>,
}

#[derive(Args)]
#[group(id = "size", required = true, multiple = false)]
struct Size {
    /// The size of the swap in BTC
    #[arg(long, value_name = "AMOUNT")]
    btc: Option<Amount>,
    /// Its size in coins
    #[arg(long, value_name = "AMOUNT")]
    coins: Option<Amount>,
}

/// Keeps a flag out of the help if only a buy takes it. A sale still parses it, to say why not.
pub fn hide_if_for_a_buy(flag: Arg) -> Arg {
    let is_for_a_buy = ["external", "pay_first", "refund_to"].contains(&flag.get_id().as_str());
    if is_for_a_buy { flag.hide(true) } else { flag }
}

impl Order {
    pub fn on(self, side: Side) -> Result<SwapOrder> {
        if side == Side::Sell {
            ensure!(
                !self.external,
                Usage("--external is only for a buy; a sale pays coins from your own wallet")
            );
            ensure!(
                !self.pay_first,
                Usage("--pay-first is only for a buy; in a sale you always lock first")
            );
            ensure!(
                self.refund_to.is_none(),
                Usage("--refund-to is only for a buy; a failed sale returns coins to your wallet")
            );
        }
        let role = match side {
            Side::Buy => SwapRole::Buyer,
            Side::Sell => SwapRole::Seller,
        };
        let payment = match (self.external, self.pay_first) {
            (true, _) => SwapPayment::External,
            (false, true) => SwapPayment::First,
            (false, false) => SwapPayment::Any,
        };
        let Size { btc, coins } = self.size;
        let unit = btc.map(|btc| Unit::Sats(btc.0)).or(coins.map(|coins| Unit::Atoms(coins.0)));
        let request = QuoteSwapRequest {
            role: role.into(),
            amount: unit.map(|unit| SwapAmount { unit: Some(unit) }),
            maker: self.maker,
            limit_price: self.limit.map(|limit| limit.to_string()),
            payout_address: self.to,
        };
        Ok(SwapOrder {
            request: Some(request),
            payment: payment.into(),
            refund_address: self.refund_to,
        })
    }
}
