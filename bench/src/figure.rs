//! A result, and the ways to measure one.

use std::time::Instant;

use anyhow::Result;
use serde::Serialize;

/// One result.
#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    /// What was measured.
    pub work: String,
    /// The result.
    pub value: f64,
    /// Its unit.
    pub unit: &'static str,
    /// The result divided by its yardstick, which was measured in the same run.
    pub ratio: Option<f64>,
    /// What that yardstick is.
    pub yardstick: Option<&'static str>,
}

impl Figure {
    pub(crate) fn new(work: impl Into<String>, value: f64, unit: &'static str) -> Self {
        Self { work: work.into(), value, unit, ratio: None, yardstick: None }
    }

    pub(crate) fn against(self, yardstick: &'static str, value: f64) -> Self {
        Self { ratio: Some(self.value / value), yardstick: Some(yardstick), ..self }
    }
}

/// The seconds that some work takes.
pub(crate) fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
}

pub(crate) fn median(samples: Vec<f64>) -> f64 {
    percentile(samples, 50)
}

/// The sample that is higher than this many percent of the samples. For 100 it is the highest.
pub(crate) fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() * percent / 100).or(samples.last()).copied().unwrap_or(f64::NAN)
}
