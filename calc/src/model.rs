//! The rules under which modelled chains grow.

use std::convert::Infallible;

use pulsar_consensus::synthetic::{network_file, with_edition_2};
use pulsar_consensus::{
    Ceiling, LeaderRate, Network, NetworkDefinition, NetworkError, Parameters, Ratio, Retarget,
    Threshold,
};

use crate::trust::TrustTable;

/// Beyond these, a race would take too long.
const MAX_REORG: u64 = 20_000;
const MAX_WINDOW: u64 = 2_000;

/// An edition of the rules, as far as τ is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Edition {
    /// τ may rise without limit.
    One,
    /// τ has this ceiling.
    Two(Ceiling),
}

/// A question that the models cannot answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ModelError {
    /// The parameters are not those of any network.
    #[error(transparent)]
    Parameters(#[from] NetworkError),
    /// The chains would be too long to model.
    #[error(
        "the model takes a `max_reorg` of at most {MAX_REORG}, and a `threshold_window` of at most \
         {MAX_WINDOW} blocks and 2^32 - 1 seconds"
    )]
    TooLong,
    /// τ moves so far within a race that the attacker's slots cannot all be drawn.
    #[error("the threshold swings too widely to model, with these parameters and stakes")]
    Unstable,
    /// No network has such a ceiling.
    #[error("the ceiling must be at least 1, or \"off\"")]
    Ceiling,
    /// A fraction of the stake is out of the model's range.
    #[error("the {0} stake must be a fraction from 0.01 to 0.99")]
    Stake(&'static str),
    /// No fork undoes that many blocks.
    #[error("the depth must be from 1 to `max_reorg`, {0} blocks: deeper blocks are final")]
    Depth(u64),
}

/// A network's parameters under one edition, long after that edition began. It has no network
/// delay, and no slashing.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) parameters: Parameters,
    pub(crate) edition: Edition,
    pub(crate) trust: TrustTable,
    /// The network with its whole `threshold_window` as one long gap. Consensus reads a window only
    /// for its span and its highest rate, so τ comes out the same to the last bit. But a block at
    /// the ceiling then costs one wide division instead of a hundred.
    condensed: Network,
}

impl Model {
    /// Checks that the parameters can be modelled.
    pub fn new(parameters: &Parameters, edition: Edition) -> Result<Self, ModelError> {
        let &Parameters { block_spacing, max_reorg, threshold_window, threshold_swing, .. } =
            parameters;
        let span = block_spacing.saturating_mul(threshold_window);
        if max_reorg > MAX_REORG || threshold_window > MAX_WINDOW || span > u32::MAX.into() {
            return Err(ModelError::TooLong);
        }
        if matches!(edition, Edition::Two(Ceiling::Factor(factor)) if factor < Ratio::ONE) {
            return Err(ModelError::Ceiling);
        }
        let condensed = Parameters {
            block_spacing: span,
            threshold_window: 1,
            threshold_swing,
            max_reorg,
            epoch: 3 * max_reorg,
            cool_down: 7 * max_reorg,
            ..Parameters::default()
        };
        Ok(Self {
            parameters: parameters.clone(),
            edition,
            trust: TrustTable::new(parameters.alpha),
            condensed: network(condensed, edition)?,
        })
    }

    /// τ after a block, by the function of consensus. `window_start` is the slot `threshold_window`
    /// blocks back, and `peak` the highest rate in the window that ends `max_reorg` back.
    pub(crate) fn next_threshold(
        &self,
        block: Retarget,
        window_start: u64,
        peak: LeaderRate,
    ) -> Threshold {
        let slot_at = |_| Ok::<_, Infallible>(window_start);
        let Ok(threshold) = block.next_threshold(&self.condensed, slot_at, |_| Ok(peak));
        threshold
    }

    /// `max_reorg`, as a count of modelled blocks.
    pub(crate) fn max_reorg(&self) -> usize {
        self.parameters.max_reorg as usize
    }

    /// `threshold_window`, likewise.
    pub(crate) fn window(&self) -> usize {
        self.parameters.threshold_window as usize
    }

    /// How many blocks have a say in the next τ.
    pub(crate) fn memory(&self) -> usize {
        self.max_reorg() + self.window()
    }
}

/// A network that has this edition from its first block.
pub(crate) fn network(parameters: Parameters, edition: Edition) -> Result<Network, NetworkError> {
    let pledge = parameters.minimum_pledge;
    let file = network_file(parameters, &[pledge], None);
    let Edition::Two(ceiling) = edition else { return Network::new(file) };
    let mut definition = NetworkDefinition::from(with_edition_2(file, 1));
    definition.ceilings.insert(1, ceiling);
    Network::define(definition)
}

pub(crate) fn as_float(ratio: Ratio) -> f64 {
    ratio.0 as f64 / Ratio::ONE.0 as f64
}

/// A fraction of the stake that leaves enough on either side to make blocks.
pub(crate) fn fraction(ratio: Ratio, name: &'static str) -> Result<f64, ModelError> {
    Some(as_float(ratio)).filter(|part| (0.01..=0.99).contains(part)).ok_or(ModelError::Stake(name))
}
