//! The pages. Each asks the services, then fills a template.

pub mod address;
pub mod alarms;
pub mod anchoring;
pub mod blocks;
mod history;
mod market;
pub mod mempool;
pub mod offers;
pub mod overview;
pub mod peers;
pub mod pools;
pub mod search;
pub mod swap;
pub mod swaps;
mod timeline;
pub mod transaction;
