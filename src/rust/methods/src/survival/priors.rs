//! What the two samplers share: their priors, and the moves that trade a coefficient against the frailties.

use lagom_inference::chains::Stream;
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::column;
use crate::metropolis::{slice, Step};

/// Keeps a precision, and the functions of it, within the range of floating point.
const LARGEST_LOG_PRECISION: f64 = 30.0;

/// The prior of a frailty's precision.
#[derive(Clone, Copy)]
pub(super) enum Precision {
    Gamma {
        shape: f64,
        rate: f64,
    },
    /// The standard deviation is exponential.
    Penalised {
        rate: f64,
    },
}

impl Precision {
    pub fn read(term: &Reader) -> Result<Self> {
        let rate = term.scalar("rate")?;
        Ok(term.number("shape")?.map_or(Self::Penalised { rate }, |shape| Self::Gamma { shape, rate }))
    }

    /// Of the log precision.
    pub fn log_density(self, theta: f64) -> f64 {
        match self {
            _ if theta.abs() > LARGEST_LOG_PRECISION => f64::NEG_INFINITY,
            Self::Gamma { shape, rate } => shape * theta - rate * theta.exp(),
            Self::Penalised { rate } => -0.5 * theta - rate * (-0.5 * theta).exp(),
        }
    }

    /// A new precision, given its log likelihood.
    pub fn update(self, rng: &mut Stream, precision: f64, log_likelihood: impl Fn(f64) -> f64) -> f64 {
        slice(rng, precision.ln(), 1.5, |theta| self.log_density(theta) + log_likelihood(theta.exp())).exp()
    }
}

/// Independent normal priors. A precision of zero is flat.
pub(super) struct Normal<'a> {
    mean: &'a [f64],
    precision: &'a [f64],
}

impl<'a> Normal<'a> {
    pub fn read(spec: &Reader<'a>, size: usize) -> Result<Self> {
        Ok(Self { mean: column(spec, "mean", size)?, precision: column(spec, "prec", size)? })
    }

    pub fn is_flat(&self, k: usize) -> bool {
        self.precision[k] == 0.0
    }

    pub fn slope(&self, k: usize, x: f64) -> f64 {
        self.precision[k] * (self.mean[k] - x)
    }

    pub fn log_density(&self, values: impl IntoIterator<Item = f64>) -> f64 {
        values.into_iter().enumerate().map(|(k, x)| 0.5 * self.slope(k, x) * (x - self.mean[k])).sum()
    }
}

/// Directions, one in each column, along which the parameters and the log frailties nearly cancel. One-at-a-time
/// updates crawl along these when the groups hold much data.
pub(super) struct Ridges {
    pub parameters: Matrix,
    pub frailties: Matrix,
}

impl Ridges {
    pub fn read(spec: &Reader, parameters: usize, levels: usize) -> Result<Self> {
        let ridges = spec.list("ridges")?;
        Ok(Self {
            parameters: ridges.matrix("parameters", parameters)?,
            frailties: ridges.matrix("frailties", levels)?,
        })
    }

    pub fn steps(&self) -> Vec<Step> {
        vec![Step::new(0.2, 0.4); self.parameters.columns()]
    }
}
