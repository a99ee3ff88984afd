//! Why the anchor stops, and why it cannot post for now.

use pulsar_host::{FileError, LockError};
use pulsar_mainchain::{BlockRef, SendError, UriError, WalletError};
use pulsar_proto::ServeError;
use pulsar_proto::v1::AnchorStatus;

use crate::config::ConfigError;

/// Why an anchor does not run. Each of these needs the operator. The anchor waits out temporary
/// failures without returning an error.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("this network stands alone, without Bitcoin, so it needs no anchor")]
    StandAlone,
    #[error(transparent)]
    WrongNetwork(pulsar_mainchain::Error),
    #[error(
        "Bitcoin Core's chain does not hold this network's start block, {} at height {}; set \
         rpc_url in the [bitcoin] section of pulsar.toml to a node on the right chain",
        .0.hash, .0.height
    )]
    OtherChain(BlockRef),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    BitcoinConfig(#[from] pulsar_mainchain::ConfigError),
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Wallet(#[from] WalletError),
    #[error(transparent)]
    Serve(#[from] ServeError),
}

/// Why a checkpoint or a sweep was not sent. None of these stops the anchor.
#[derive(Debug, thiserror::Error)]
pub enum PostError {
    #[error("the anchor has no coin that can pay for a checkpoint; send bitcoin to {0}")]
    NoFunds(bitcoin::Address),
    #[error(
        "the daily budget has {0} sats left, too few for this checkpoint; wait, or raise \
         daily_budget_sats in the [anchor] section of pulsar.toml"
    )]
    OverBudget(u64),
    #[error(
        "the checkpoint needs more than {0} sat/vB; wait for fees to fall, or raise max_fee_rate in \
         the [anchor] section of pulsar.toml"
    )]
    OverCap(u32),
    #[error(
        "the anchor's wallet is still reading Bitcoin's blocks, or searching for its coins; try \
         again shortly"
    )]
    Behind,
    #[error("the node is joining from a snapshot, and has no tip to checkpoint until it is done")]
    Joining,
    #[error("a new Bitcoin block has spent the checkpoint's coin; try again")]
    CoinSpent,
    #[error("Bitcoin Core refuses the checkpoint ({0}); it is saved and will be sent again")]
    Refused(String),
    #[error("{0}; the checkpoint is saved, may have been sent, and will be sent again")]
    PossiblySent(pulsar_mainchain::Error),
    #[error("{}: {}", AnchorStatus::NODE_SILENT, .0.message())]
    Node(#[from] tonic::Status),
    #[error(transparent)]
    Clock(#[from] FileError),
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
    #[error(transparent)]
    Wallet(#[from] WalletError),
    #[error(transparent)]
    Payee(#[from] UriError),
    #[error("a sweep pays everything, and this URI names an amount; give the address alone")]
    AmountInSweep,
    #[error(
        "the fee rate is above {0} sat/vB, the max_fee_rate in the [anchor] section of pulsar.toml"
    )]
    SweepOverCap(u32),
    #[error(transparent)]
    Sweep(#[from] SendError),
}

impl PostError {
    /// Whether the wallet only needs more time. Nothing was signed.
    pub fn is_catching_up(&self) -> bool {
        match self {
            Self::Wallet(WalletError::Core(error)) => error.is_scan_in_progress(),
            other => matches!(other, Self::Behind),
        }
    }

    /// Whether it is a fault that needs the operator, as opposed to a wait or a configured limit.
    pub fn needs_operator(&self) -> bool {
        match self {
            _ if self.is_catching_up() => false,
            Self::Refused(_) | Self::PossiblySent(_) => true,
            other => matches!(other, Self::Clock(_) | Self::Core(_) | Self::Wallet(_)),
        }
    }
}
