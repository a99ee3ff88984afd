//! BIP340 batch verification, over arkworks' multi-scalar multiplication.
//!
//! A batch can only accept signatures. When it fails, libsecp256k1 checks each signature and
//! decides. A batch with a bad signature passes with probability 2^−128.

use ark_ec::{AffineRepr, VariableBaseMSM};
use ark_ff::{AdditiveGroup, BigInt, PrimeField, Zero};
use ark_secp256k1::{Affine, Fq, Fr, Projective};
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::schnorr::SignatureCheck;

/// Below this many signatures, single checks are as fast.
const MIN_BATCH: usize = 128;

/// Whether every signature holds. With `spread` it uses all cores, which is quicker but costs more
/// in total, since larger batches are cheaper for each signature.
pub(crate) fn all_hold(checks: &[SignatureCheck], spread: bool) -> bool {
    let parts = if spread { rayon::current_num_threads() } else { 1 };
    checks
        .par_chunks(checks.len().div_ceil(parts).max(MIN_BATCH))
        .all(|batch| hold_together(batch) || batch.par_iter().all(SignatureCheck::holds))
}

/// `false` does not mean that a signature is bad: there may also be too few to batch.
pub(crate) fn hold_together(checks: &[SignatureCheck]) -> bool {
    checks.len() >= MIN_BATCH && batch_holds(checks) == Some(true)
}

/// Whether Σ aᵢ(Rᵢ + eᵢPᵢ − sᵢG) = 0 for random aᵢ. None if a key or signature does not parse.
#[expect(clippy::arithmetic_side_effects, reason = "arithmetic in a field cannot overflow")]
fn batch_holds(checks: &[SignatureCheck]) -> Option<bool> {
    let tag = Sha256::digest(b"BIP0340/challenge");
    let challenge = Sha256::new().chain_update(tag).chain_update(tag);
    let mut coefficients = coefficients(checks);
    let mut points = Vec::with_capacity(2 * checks.len() + 1);
    let mut scalars = Vec::with_capacity(points.capacity());
    let mut generator_scalar = Fr::ZERO;
    for SignatureCheck { key, message, signature } in checks {
        let (r, s) = (signature.0.first_chunk::<32>()?, signature.0.last_chunk()?);
        let e = challenge.clone().chain_update(r).chain_update(key.0).chain_update(message.0);
        let e: [u8; 32] = e.finalize().into();
        let e = field_element(&e).unwrap_or_else(|| Fr::from_be_bytes_mod_order(&e));
        let a_bits = BigInt([coefficients.next_u64(), coefficients.next_u64(), 0, 0]);
        let a = Fr::from_bigint(a_bits)?;
        generator_scalar -= a * field_element::<Fr>(s)?;
        points.extend([lift_x(r)?, lift_x(&key.0)?]);
        scalars.extend([a_bits, (a * e).into_bigint()]);
    }
    points.push(Affine::generator());
    scalars.push(generator_scalar.into_bigint());
    Some(Projective::msm_bigint(&points, &scalars).is_zero())
}

/// As BIP340 advises, the randomness is seeded by a hash of the whole batch, so that nobody can
/// choose a signature while knowing its coefficient.
fn coefficients(checks: &[SignatureCheck]) -> ChaCha20Rng {
    let mut hasher = Sha256::new_with_prefix(b"pulsar/batch");
    for SignatureCheck { key, message, signature } in checks {
        [&key.0[..], &message.0, &signature.0].iter().for_each(|part| hasher.update(part));
    }
    ChaCha20Rng::from_seed(hasher.finalize().into())
}

/// The point with this x and an even y, as libsecp256k1 finds it.
fn lift_x(x: &[u8; 32]) -> Option<Affine> {
    // Going through an x-only key would take the square root twice.
    let mut compressed = [2; 33];
    *compressed.last_chunk_mut()? = *x;
    let point = secp256k1::PublicKey::from_slice(&compressed).ok()?.serialize_uncompressed();
    Some(Affine::new_unchecked(field_element(x)?, field_element::<Fq>(point.last_chunk()?)?))
}

/// A big-endian number, if it is below the modulus.
fn field_element<F: PrimeField<BigInt = BigInt<4>>>(bytes: &[u8; 32]) -> Option<F> {
    let mut limbs = [0; 4];
    for (limb, word) in limbs.iter_mut().zip(bytes.as_chunks().0.iter().rev()) {
        *limb = u64::from_be_bytes(*word);
    }
    F::from_bigint(BigInt(limbs))
}

#[cfg(test)]
#[allow(clippy::arithmetic_side_effects, reason = "an overflow fails the test")]
mod tests {
    use super::*;
    use crate::synthetic::user_key;
    use crate::{Hash, tagged_hash};

    fn good(n: u64) -> SignatureCheck {
        let (key, message) = (user_key(n % 100), tagged_hash("test", &n));
        SignatureCheck { key: key.public_key(), message, signature: key.sign(&message) }
    }

    /// The equation itself, not only the fallback behind it, must agree with libsecp256k1.
    #[track_caller]
    fn assert_agrees(check: SignatureCheck, others: &[SignatureCheck]) {
        for batch in [vec![check], [others, &[check]].concat()] {
            assert_eq!(batch_holds(&batch) == Some(true), check.holds(), "{check:?}");
        }
    }

    #[test]
    fn every_flipped_bit_fails_a_batch() {
        let others = [good(1), good(2)];
        assert_agrees(good(0), &others);
        for bit in 0..128 * 8 {
            let mut check = good(bit as u64);
            let mut bytes =
                check.key.0.iter_mut().chain(&mut check.message.0).chain(&mut check.signature.0);
            *bytes.nth(bit / 8).unwrap() ^= 1 << (bit % 8);
            assert!(!check.holds());
            assert_agrees(check, &others);
        }
    }

    #[test]
    fn errors_that_cancel_in_a_plain_sum_fail_a_batch() {
        let shifted = |n, by: Fr| {
            let mut check = good(n);
            let s = field_element::<Fr>(check.signature.0.last_chunk().unwrap()).unwrap() + by;
            check.signature.0[32..]
                .copy_from_slice(&ark_ff::BigInteger::to_bytes_be(&s.into_bigint()));
            check
        };
        assert_eq!(batch_holds(&[shifted(1, Fr::ZERO), shifted(2, Fr::ZERO)]), Some(true));
        assert_eq!(batch_holds(&[shifted(1, Fr::from(5)), shifted(2, -Fr::from(5))]), Some(false));
    }

    #[test]
    fn one_bad_signature_is_found_wherever_it_stands_among_repeated_ones() {
        let checks: Vec<_> = (0..300).chain([7; 100]).map(good).collect();
        assert_eq!(batch_holds(&checks), Some(true));
        for (place, spread) in [(0, false), (199, true), (200, true), (399, false)] {
            assert!(all_hold(&checks, spread));
            let mut damaged = checks.clone();
            damaged[place].signature = good(1_000).signature;
            assert!(!all_hold(&damaged, spread));
        }
    }

    #[test]
    #[ignore = "needs the published vectors, in the directory PULSAR_VECTORS"]
    fn the_published_edge_cases_of_bip340_get_their_answers() {
        let dir = std::env::var("PULSAR_VECTORS").expect("PULSAR_VECTORS is not set");
        let table = std::fs::read_to_string(format!("{dir}/bip340.csv")).unwrap();
        let mut seen = 0;
        for row in table.lines().skip(1) {
            let fields: Vec<&str> = row.split(',').collect();
            // Pulsar signs only 32-byte messages.
            let Ok(message) = fields[4].parse::<Hash>() else { continue };
            let check = SignatureCheck {
                key: fields[2].parse().unwrap(),
                message,
                signature: fields[5].parse().unwrap(),
            };
            assert_eq!(check.holds(), fields[6] == "TRUE", "{row}");
            assert_agrees(check, &[good(1), good(2)]);
            seen += 1;
        }
        assert_eq!(seen, 15);
    }
}
