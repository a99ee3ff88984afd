//! The two chain drivers. Each turns its chain into a [`Leg`], and an action into a transaction.

mod btc;
mod btc_spend;
mod btc_wallet;
mod coins;
mod coins_spend;
mod coins_wallet;
mod shortlist;
mod watches;

pub use self::btc::Btc;
pub use self::coins::{Coins, path_of, transaction};
pub use self::watches::Watches;
use crate::htlc::HtlcError;
use crate::observation::{Depth, Leg};
use crate::store::{Sighting, StoreError};

/// Why a swap could not be moved on. The next pass tries again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
    #[error(transparent)]
    BtcWallet(#[from] pulsar_mainchain::WalletError),
    #[error(transparent)]
    Wallet(#[from] pulsar_wallet::WalletError),
    #[error("the Pulsar node: {}", .0.message())]
    Node(#[from] tonic::Status),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Htlc(#[from] HtlcError),
    #[error("Bitcoin Core refused a transaction: its fee is too low for now")]
    FeeTooLow,
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// Whether a transaction reached its mempool, and a higher fee might have got it in.
    pub fn is_outbid(&self) -> bool {
        match self {
            Self::Wallet(pulsar_wallet::WalletError::Refused(status)) => {
                status.code() == tonic::Code::ResourceExhausted
            }
            other => matches!(other, Self::FeeTooLow),
        }
    }
}

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Core(_)
            | Error::Node(_)
            | Error::Wallet(pulsar_wallet::WalletError::Node(_)) => {
                Self::unavailable(error.to_string())
            }
            Error::Store(_) => Self::internal(error.to_string()),
            _ => Self::failed_precondition(error.to_string()),
        }
    }
}

/// A leg, with what the state machine need not know.
pub struct Seen<Outpoint> {
    pub leg: Leg,
    /// Where each of the leg's locks is.
    outpoints: Vec<Outpoint>,
    /// The ids of each lock's transaction and of its spend.
    txids: Vec<(String, Option<String>)>,
    /// The id of our own payment, which is shown until the lock appears.
    funding_txid: Option<String>,
    /// What could not be read, and was not needed to act.
    pub problem: Option<Error>,
}

impl<Outpoint: Copy> Seen<Outpoint> {
    fn new(refundable: bool, current: bool) -> Self {
        Self {
            leg: Leg { locks: Vec::new(), funding: None, refundable, current },
            outpoints: Vec::new(),
            txids: Vec::new(),
            funding_txid: None,
            problem: None,
        }
    }

    /// The place and the amount of the lock with this index.
    pub fn lock(&self, index: usize) -> Option<(Outpoint, u64)> {
        Some((*self.outpoints.get(index)?, self.leg.locks.get(index)?.amount))
    }

    /// What to show of this leg. On `our` own, a lock of the wrong amount is worth showing too.
    pub fn sighting(&self, amount: u64, depth: u32, ours: bool) -> Sighting {
        let count = |reached| match reached {
            Depth::Mempool => 0,
            Depth::Blocks(blocks) => depth.min(blocks),
        };
        let stray = || self.leg.locks.iter().enumerate().next().filter(|_| ours);
        let shown = self.leg.principal(amount).or_else(stray);
        match shown.and_then(|(index, lock)| Some((lock, self.txids.get(index)?.clone()))) {
            Some((lock, (lock_txid, spend_txid))) => Sighting {
                lock_txid: Some(lock_txid),
                lock_confirmations: count(lock.depth),
                spend_txid,
                spend_confirmations: lock.spend.map_or(0, |(_, depth)| count(depth)),
            },
            None => Sighting { lock_txid: self.funding_txid.clone(), ..Sighting::default() },
        }
    }
}
