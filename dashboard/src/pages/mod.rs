//! The pages. Each asks the services, then fills a template.

pub mod address;
pub mod alarms;
pub mod anchoring;
pub mod blocks;
mod history;
pub mod mempool;
pub mod overview;
pub mod peers;
pub mod pools;
pub mod search;
pub mod swaps;
pub mod transaction;
