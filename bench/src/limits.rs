//! The yardsticks: what the cryptography alone allows on this machine.

use std::hint::black_box;

use anyhow::{Context, Result, ensure};
use pulsar_consensus::synthetic::{Forge, network_file, user_key, vrf_key};
use pulsar_consensus::{Amount, BlockId, Hash, LeaderElection, Parameters, VrfInput, tagged_hash};
use rayon::prelude::*;
use secp256k1::{Message, SECP256K1, XOnlyPublicKey, schnorr};

use crate::figure::{Figure, median, timed};

const ROUNDS: usize = 5;

/// A key, a message and a signature.
type Signed = ([u8; 32], [u8; 32], [u8; 64]);

/// L: plain libsecp256k1 BIP340 verifications a second on all cores, key parsing included.
pub fn signature_limit() -> Result<f64> {
    let signed: Vec<Signed> = (0..per_round(5_000)).into_par_iter().map(signed).collect();
    rate(signed.len(), || signed.par_iter().try_for_each(verify))
}

/// Empty blocks a second on all cores, if each cost only one VRF proof and one signature.
pub(crate) fn empty_block_limit() -> Result<f64> {
    let key = vrf_key(0);
    let make = |slot| (signed(slot), input(slot), key.prove(&input(slot)));
    let blocks: Vec<_> = (0..per_round(1_000)).into_par_iter().map(make).collect();
    let public = key.public_key();
    rate(blocks.len(), || {
        blocks.par_iter().try_for_each(|(signed, input, proof)| {
            ensure!(public.verifies(input, proof), "a good VRF proof failed");
            verify(signed)
        })
    })
}

pub(crate) fn slot_search() -> Result<Vec<Figure>> {
    const SLOTS: u64 = 5_000;
    let forge = Forge::new(network_file(Parameters::default(), &[Amount::coins(100_000)], None))?;
    let producer = forge.producers.first().context("no pool")?;
    let election =
        LeaderElection::new(&forge.network, &forge.state, producer.pool)?.context("no leader")?;
    let bare = rate(SLOTS as usize, || {
        (0..SLOTS).for_each(|slot| _ = black_box(producer.vrf.output(&input(slot))));
        Ok(())
    })?;
    let search = rate(SLOTS as usize, || {
        black_box(election.winning_slots(&producer.vrf, 0..SLOTS).count());
        Ok(())
    })?;
    Ok(vec![
        Figure::new("slot search, one core", search, "slots/s").against("bare VRF outputs", bare),
    ])
}

fn per_round(per_core: u64) -> u64 {
    per_core * rayon::current_num_threads() as u64
}

fn rate(items: usize, round: impl Fn() -> Result<()>) -> Result<f64> {
    let seconds = (0..ROUNDS).map(|_| timed(&round)).collect::<Result<_>>()?;
    Ok(items as f64 / median(seconds))
}

fn input(slot: u64) -> VrfInput {
    VrfInput { genesis: BlockId::ZERO, seed: Hash::ZERO, slot }
}

fn signed(n: u64) -> Signed {
    let (key, message) = (user_key(n), tagged_hash("bench", &n));
    (key.public_key().0, message.0, key.sign(&message).0)
}

fn verify((key, message, signature): &Signed) -> Result<()> {
    let (key, signature) =
        (XOnlyPublicKey::from_slice(key)?, schnorr::Signature::from_slice(signature)?);
    Ok(SECP256K1.verify_schnorr(&signature, &Message::from_digest(*message), &key)?)
}
