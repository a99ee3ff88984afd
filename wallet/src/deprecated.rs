//! Released names that have been replaced.

/// The released name of [`PartlySignedTransaction`](crate::PartlySignedTransaction).
#[deprecated = "use `PartlySignedTransaction`"]
pub type Draft = crate::PartlySignedTransaction;
