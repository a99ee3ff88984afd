//! What edition 2 adds: upgrades, the ceiling on τ, commitments, the release of an HTLC, the check
//! of headers alone, and proofs of checkpoints.

mod buckets;
mod ceiling;
mod checkpoint_proofs;
mod commitments;
mod false_leaders;
mod headers;
mod histories;
mod recorded;
mod release;
mod threshold_model;
mod upgrades;
mod vectors;
