//! Running a participant: its directory and settings, and what spans its services.
//!
//! A [`Participant`] is a directory with a `pulsar.toml`, a `network.toml`, a wallet and one
//! subdirectory for each service. Everything else here starts from one:
//!
//! | item | does |
//! |---|---|
//! | [`config`] | loads `pulsar.toml`, with the environment and the flags on top |
//! | [`supervisor`] | runs each service as a child process, and restarts any that ends |
//! | [`Summary`] | adds the wallets' balances to a survey of the services' health |
//! | [`doctor`] | checks Bitcoin Core, the clock, the keys, the ports, the disk, the funds and the makers |
//! | [`backup`] | copies a participant, and restores one |
//! | [`upgrade`] | writes a change of rules into a network file |
//!
//! Nothing here prints or asks the user anything: that is the command line's work.
//!
//! ```
//! use pulsar_operations::{Error, Participant};
//!
//! let dir = tempfile::tempdir()?;
//! std::fs::write(dir.path().join("pulsar.toml"), "[anchor]\nmin_fee_rate = 2\nmax_fee_rate = 9")?;
//!
//! // A setting from the command line overrides the file.
//! let participant = Participant::new(dir.path().into(), vec!["anchor.max_fee_rate=20".parse()?]);
//! let anchor = participant.config()?.anchor;
//! assert_eq!((anchor.min_fee_rate, anchor.max_fee_rate), (2, 20));
//!
//! // This directory has not joined a network yet.
//! assert!(matches!(participant.network(), Err(Error::NoNetwork(_))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod addresses;
pub mod backup;
pub mod config;
pub mod doctor;
mod error;
pub mod input;
mod participant;
mod summary;
pub mod supervisor;
mod text;
pub mod upgrade;

pub use config::CONFIG_FILE;
pub use error::Error;
pub use participant::{CONTRIBUTION_FILE, NETWORK_FILE, Participant, read_network};
pub use summary::Summary;
pub use text::{date, explain};
