//! What the user wants to trade.

use pulsar_consensus::Ratio;
use pulsar_proto::v1::swap_amount::Unit;

use super::error::TakerError;
use crate::chains::Chains;
use crate::config::MakerAddress;
use crate::terms::{Chain, Flow, Role};

/// How a buyer pays. A seller always locks first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payment {
    /// Once the maker has locked. This is all that a caller of `QuoteSwap` expects.
    Second,
    /// The same if the maker has room for that, and else first.
    Any,
    First,
    /// First, from an outside wallet.
    External,
}

#[derive(Clone)]
pub struct Order {
    pub role: Role,
    /// `None` only to see what is on offer.
    pub size: Option<Unit>,
    pub payment: Payment,
    /// The worst price that will do, in sats a coin.
    pub limit: Option<Ratio>,
    /// In place of the known makers.
    pub maker: Option<MakerAddress>,
    /// Outside addresses for the proceeds, and for a refund.
    pub payout: Option<String>,
    pub refund_to: Option<String>,
}

impl Order {
    /// The flow that is asked for first.
    pub fn flow(&self) -> Flow {
        match self.payment {
            Payment::Second | Payment::Any => Flow::CoinsFirst,
            Payment::First | Payment::External => Flow::PayFirst,
        }
    }

    /// Checks the order, and writes its addresses canonically.
    pub fn checked(self, chains: &Chains) -> Result<Self, TakerError> {
        if self.role == Role::Seller && self.flow() == Flow::PayFirst {
            return Err(TakerError::SellerPaysFirst);
        }
        let network = &chains.node.network;
        let canonical = |chain, text: Option<&str>| {
            let parse = |text| match chain {
                Chain::Bitcoin => chains.bitcoind.parse_payout(text).map(|to| to.to_string()),
                Chain::Pulsar => network
                    .parse_address(text)
                    .map(|to| network.address(&to))
                    .map_err(|e| e.to_string()),
            };
            text.map(parse).transpose().map_err(TakerError::Payout)
        };
        let payout = canonical(self.role.pays_on().other(), self.payout.as_deref())?;
        let refund_to = canonical(self.role.pays_on(), self.refund_to.as_deref())?;
        Ok(Self { payout, refund_to, ..self })
    }
}
