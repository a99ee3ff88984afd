//! The verifiable random function that elects leaders, implemented by schnorrkel.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use merlin::Transcript;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::SeedableRng;
use schnorrkel::context::attach_rng;
use schnorrkel::vrf::{KUSAMA_VRF, VRFPreOut, VRFProofBatchable, dleq_verify_batch};
use schnorrkel::{ExpansionMode, Keypair, MiniSecretKey};

use crate::bytes::byte_string;
use crate::{BlockId, Hash, tagged_hash};

byte_string!(
    /// A compressed Ristretto point.
    VrfPublicKey, 32, "a VRF public key"
);
byte_string!(
    /// A pool's VRF output for a slot. It compares as a big-endian number.
    VrfOutput, 32, "a VRF output"
);

/// The input of the VRF. A producer can choose none of it, so it cannot grind for a winning output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VrfInput {
    /// The network.
    pub genesis: BlockId,
    /// The seed of the block's epoch.
    pub seed: Hash,
    /// The slot.
    pub slot: u64,
}

impl VrfInput {
    fn transcript(&self) -> Transcript {
        let mut transcript = Transcript::new(b"pulsar/leader");
        transcript.append_message(b"genesis", &self.genesis.0);
        transcript.append_message(b"seed", &self.seed.0);
        transcript.append_u64(b"slot", self.slot);
        transcript
    }
}

/// A VRF output, and the proof that it is the only one for its key and input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct VrfProof {
    /// schnorrkel's pre-output.
    pub point: [u8; 32],
    /// schnorrkel's batchable proof.
    pub proof: [u8; 96],
}

impl VrfProof {
    /// The output. It means something only once the proof is verified.
    pub fn output(&self) -> VrfOutput {
        output_of(&self.point)
    }
}

fn output_of(point: &[u8; 32]) -> VrfOutput {
    VrfOutput(tagged_hash("vrf-output", point).0)
}

impl VrfPublicKey {
    /// Whether this is a curve point other than the identity, which would have the same output in
    /// every slot.
    pub fn is_valid(&self) -> bool {
        *self != Self::ZERO && schnorrkel::PublicKey::from_bytes(&self.0).is_ok()
    }

    /// Whether `proof` was made by this key for `input`.
    pub fn verifies(&self, input: &VrfInput, proof: &VrfProof) -> bool {
        let verify = || {
            let key = schnorrkel::PublicKey::from_bytes(&self.0)?;
            let points = VRFPreOut(proof.point).attach_input_hash(&key, input.transcript())?;
            let short = VRFProofBatchable::from_bytes(&proof.proof)?.shorten_dleq(
                proof_transcript(),
                &key,
                &points,
                KUSAMA_VRF,
            );
            key.dleq_verify(proof_transcript(), &points, &short, KUSAMA_VRF)
        };
        verify().is_ok()
    }
}

/// A VRF proof that is still to be verified, with its key and input.
#[derive(Clone, Copy, Debug)]
pub(crate) struct VrfCheck {
    pub key: VrfPublicKey,
    pub input: VrfInput,
    pub proof: VrfProof,
}

impl VrfCheck {
    pub(crate) fn holds(&self) -> bool {
        self.key.verifies(&self.input, &self.proof)
    }

    /// schnorrkel's batch verification. It takes its coefficients from the system's randomness,
    /// which has no bearing on the answer.
    pub(crate) fn all_hold(checks: &[Self]) -> bool {
        let verify = || {
            let (mut points, mut proofs, mut keys) = (Vec::new(), Vec::new(), Vec::new());
            for Self { key, input, proof } in checks {
                let key = schnorrkel::PublicKey::from_bytes(&key.0)?;
                points.push(VRFPreOut(proof.point).attach_input_hash(&key, input.transcript())?);
                proofs.push(VRFProofBatchable::from_bytes(&proof.proof)?);
                keys.push(key);
            }
            dleq_verify_batch(&points, &proofs, &keys, KUSAMA_VRF)
        };
        verify().is_ok()
    }
}

/// The transcript that schnorrkel's own batch verification assumes.
fn proof_transcript() -> Transcript {
    Transcript::new(b"VRF")
}

/// A pool's secret key for leader election.
#[derive(Clone)]
pub struct VrfSecretKey(Keypair);

impl VrfSecretKey {
    /// Expands a secret seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let mut rng = ChaCha20Rng::from_seed(tagged_hash("vrf-key", seed).0);
        Self(MiniSecretKey::generate_with(&mut rng).expand_to_keypair(ExpansionMode::Uniform))
    }

    /// The public half.
    pub fn public_key(&self) -> VrfPublicKey {
        VrfPublicKey(self.0.public.to_bytes())
    }

    /// The output alone, at a fraction of the cost of [`Self::prove`].
    pub fn output(&self, input: &VrfInput) -> VrfOutput {
        output_of(self.0.vrf_create_hash(input.transcript()).as_output_bytes())
    }

    /// The output with its proof.
    pub fn prove(&self, input: &VrfInput) -> VrfProof {
        // The nonce hashes the input and the secret key, so it is safe without fresh randomness.
        let extra = attach_rng(proof_transcript(), ChaCha20Rng::from_seed([0; 32]));
        let (points, _, proof) = self.0.vrf_sign_extra(input.transcript(), extra);
        VrfProof { point: *points.as_output_bytes(), proof: proof.to_bytes() }
    }
}

impl fmt::Debug for VrfSecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VrfSecretKey(for {})", self.public_key())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn good(slot: u64) -> VrfCheck {
        let key = crate::synthetic::vrf_key(slot % 3);
        let input = VrfInput { genesis: BlockId::ZERO, seed: Hash::ZERO, slot };
        VrfCheck { key: key.public_key(), input, proof: key.prove(&input) }
    }

    #[test]
    fn a_batch_of_outputs_agrees_with_single_checks_whichever_byte_is_damaged() {
        let others: Vec<_> = (1..5).map(good).collect();
        assert!(VrfCheck::all_hold(&others));
        for byte in 0..192 {
            let mut check = good(0);
            let VrfCheck { key, input, proof } = &mut check;
            let bytes = key.0.iter_mut().chain(&mut input.seed.0).chain(&mut proof.point);
            *bytes.chain(&mut proof.proof).nth(byte).unwrap() ^= 2;
            assert!(!check.holds());
            assert!(!VrfCheck::all_hold(&[&others[..], &[check]].concat()), "byte {byte}");
        }
    }
}
