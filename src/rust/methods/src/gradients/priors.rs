//! The priors of variances, decay rates and the spatial dependence, as densities on their unbounded scales.

use lagom_model::special::{logistic_pair, softplus};
use lagom_model::{fail, Reader, Result};

pub(super) fn numbers<const N: usize>(priors: &Reader, name: &str) -> Result<[f64; N]> {
    match priors.required(name)?.try_into() {
        Ok(values) => Ok(values),
        Err(_) => fail!(Argument, "the prior of `{name}` must have {N} numbers."),
    }
}

/// Inverse gamma variances. If `learned`, they share a scale that is `scale` times a chi-square variate on one degree
/// of freedom, which is integrated out.
#[derive(Clone, Copy)]
pub(super) struct Variance {
    pub shape: f64,
    pub scale: f64,
    learned: bool,
}

impl Variance {
    pub fn read(priors: &Reader, name: &str) -> Result<Self> {
        let [shape, scale, learned] = numbers(priors, name)?;
        Ok(Self { shape, scale, learned: learned != 0.0 })
    }

    pub fn ln(&self, logs: &[f64]) -> f64 {
        let (sum, precisions) = logs.iter().fold((0.0, 0.0), |(a, b), log| (a + log, b + (-log).exp()));
        let pull = if self.learned {
            (0.5 + logs.len() as f64 * self.shape) * (0.5 / self.scale + precisions).ln()
        } else {
            self.scale * precisions
        };
        -self.shape * sum - pull
    }
}

/// A beta distribution stretched over an interval, on the logit scale.
#[derive(Clone, Copy)]
pub(super) struct Bounded {
    ends: [f64; 2],
    shapes: [f64; 2],
}

impl Bounded {
    pub fn uniform(priors: &Reader, name: &str) -> Result<Self> {
        Ok(Self { ends: numbers(priors, name)?, shapes: [1.0; 2] })
    }

    pub fn beta(priors: &Reader, name: &str) -> Result<Self> {
        Ok(Self { ends: [0.0, 1.0], shapes: numbers(priors, name)? })
    }

    pub fn value(&self, logit: f64) -> f64 {
        self.ends[0] + (self.ends[1] - self.ends[0]) * logistic_pair(logit).0
    }

    pub fn ln(&self, logit: f64) -> f64 {
        -self.shapes[0] * softplus(-logit) - self.shapes[1] * softplus(logit)
    }

    /// The logit of the ends' geometric mean.
    pub fn middle(&self) -> f64 {
        0.5 * (self.ends[0] / self.ends[1]).ln().max(-10.0)
    }
}
