//! The one model of a participant's health, which `pulsar status`, `pulsar doctor`, the dashboard
//! and the metrics all show.
//!
//! 1. [`Survey::take`] asks the node, the anchor and the bridge at once, under one [`TIMEOUT`].
//! 2. [`notices`] turns their replies into [`Notice`]s. Each has a [`Kind`], and the table of kinds
//!    alone decides its [`Severity`], its name and its remedy.
//! 3. [`problems`] merges the notices that share a cause, for a reader who wants each cause once.
//!
//! To add an alarm or a warning, add a row to the table in `kind.rs`, and raise it in `notice.rs`.
//! A notice that the node raises itself needs only the row.
//!
//! ```
//! use pulsar_consensus::{Amount, Network, Parameters, synthetic};
//! use pulsar_health::{Kind, Service, Severity, Survey, notices};
//! use pulsar_proto::{READ_ONLY_COOKIE, Target};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // A chain without Bitcoin, whose node has run once, and so has left a token, but is stopped now.
//! let file = synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
//! let dir = tempfile::tempdir()?;
//! std::fs::write(dir.path().join(READ_ONLY_COOKIE), "ab".repeat(32))?;
//! let targets = Service::ALL.map(|_| Target::Local(dir.path().into()));
//! let connections = targets.each_ref().map(Target::connect_read_only);
//!
//! let survey = Survey::take(&Network::new(file)?, &targets, connections).await;
//! let kinds = Vec::from_iter(notices(&survey).iter().map(|it| (it.service, it.kind)));
//! assert_eq!(kinds, [(Service::Node, Kind::Stopped)]);
//! assert_eq!(Kind::Stopped.severity(), Severity::Alarm);
//! # Ok(())
//! # }
//! ```

mod kind;
mod notice;
mod problem;
mod service;
mod survey;

pub use kind::{Kind, Severity};
pub use notice::{Notice, notices};
pub use problem::{Problem, problems};
pub use service::{CallError, Service, TIMEOUT, with_timeout};
pub use survey::{ServiceError, Survey, Trading};
