//! What can go wrong with a chain or a wallet.

use pulsar_wallet::WalletError;

use crate::htlc::HtlcError;
use crate::store::StoreError;

/// Why a chain could not be read, or a transaction not be made or sent. A swap tries again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
    #[error(transparent)]
    BtcWallet(#[from] pulsar_mainchain::WalletError),
    #[error(transparent)]
    Wallet(#[from] WalletError),
    #[error("the Pulsar node: {}", .0.message())]
    Node(#[from] tonic::Status),
    #[error("the Pulsar node: no answer")]
    NodeTimeout,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Htlc(#[from] HtlcError),
    #[error("Bitcoin Core refused a transaction: its fee is too low for now")]
    FeeTooLow,
    #[error("the wallet cannot pay this lock in time, besides those that it has promised")]
    Overcommitted,
    #[error("the lock waits for the wallet's change to confirm")]
    AwaitsChange,
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// Whether a transaction reached its mempool, and a higher fee might have got it in.
    pub fn is_outbid(&self) -> bool {
        match self {
            Self::Wallet(WalletError::Refused(status)) => {
                status.code() == tonic::Code::ResourceExhausted
            }
            other => matches!(other, Self::FeeTooLow),
        }
    }

    /// Whether a wallet has too little to pay with.
    pub fn is_shortage(&self) -> bool {
        matches!(
            self,
            Self::BtcWallet(pulsar_mainchain::WalletError::InsufficientFunds { .. })
                | Self::Wallet(WalletError::InsufficientFunds { .. })
                | Self::Overcommitted
        )
    }

    /// Whether Core or the node gave no usable answer, so that the same request may work later.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::Core(_) | Self::Node(_) | Self::NodeTimeout | Self::Wallet(WalletError::Node(_))
        )
    }
}

/// Something that keeps new swaps from starting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    /// In words for the operator.
    pub cause: String,
    /// Whether it needs the operator. If not, it passes by itself, or the node reports it too.
    pub lasts: bool,
}

impl Obstacle {
    pub fn lasting(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), lasts: true }
    }

    pub fn passing(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), lasts: false }
    }
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Self {
        Self::Other(obstacle.cause)
    }
}
