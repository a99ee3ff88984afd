//! Signatures, the VRF and key-evolving signatures (protocol section 2).

pub(crate) mod batch;
pub(crate) mod certificate;
pub(crate) mod kes;
pub(crate) mod schnorr;
pub(crate) mod vrf;
