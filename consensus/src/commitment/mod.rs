//! What an epoch's first block commits to in edition 2: its leaders and the state (section 10).

pub(crate) mod bucket;
pub(crate) mod leaders;
pub(crate) mod manifest;
pub(crate) mod transaction;
