//! Both halves of Pulsar's regtest under one name, for programs and tests that use it as a library.
//!
//! - [`pulsar_regtest_network`], re-exported here, starts and drives a local network.
//! - `engine`, with the feature `embedded-bitcoin`, is a stand-in for `bitcoind -regtest`.
//!
//! The `pulsar` program depends on the first half only. The second links Bitcoin's kernel, whose
//! static initialisers add 0.1 s to the start of any program that contains it. A feature could not
//! keep it out of `pulsar`, because Cargo unifies features across a workspace.
//!
//! ```
//! use pulsar_regtest::{Backend, Options};
//!
//! // What `pulsar regtest up --manual --bitcoin embedded` passes to `Network::up`.
//! let backend = Some("embedded".parse()?);
//! let options = Options { manual: true, backend, ..Options::default() };
//! assert_eq!(options.backend, Some(Backend::Embedded));
//! # Ok::<(), &str>(())
//! ```

#[cfg(feature = "embedded-bitcoin")]
mod deprecated;

#[cfg(feature = "embedded-bitcoin")]
#[allow(deprecated)]
pub use deprecated::*;
#[cfg(feature = "embedded-bitcoin")]
pub use pulsar_regtest_engine as engine;
pub use pulsar_regtest_network::*;
