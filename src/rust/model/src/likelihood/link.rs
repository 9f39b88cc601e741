//! Link functions.

use crate::jet::Real;
use crate::special::{logistic_pair, normal_cdf, normal_density, normal_quantile};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Identity,
    Log,
    Logit,
    Probit,
    Cloglog,
}

impl Link {
    pub const ALL: [Self; 5] = [Self::Identity, Self::Log, Self::Logit, Self::Probit, Self::Cloglog];

    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::Identity => &["identity"],
            Self::Log => &["log"],
            Self::Logit => &["logit"],
            Self::Probit => &["probit"],
            Self::Cloglog => &["cloglog"],
        }
    }

    pub fn apply(self, mean: f64) -> f64 {
        match self {
            Self::Identity => mean,
            Self::Log => mean.ln(),
            Self::Logit => (mean / (1.0 - mean)).ln(),
            Self::Probit => normal_quantile(mean),
            Self::Cloglog => (-(-mean).ln_1p()).ln(),
        }
    }

    #[inline]
    pub fn inverse(self, eta: f64) -> f64 {
        match self {
            Self::Identity => eta,
            Self::Log => eta.exp(),
            Self::Logit => logistic_pair(eta).0,
            Self::Probit => normal_cdf(eta),
            Self::Cloglog => -(-eta.exp()).exp_m1(),
        }
    }

    /// For a link of probabilities: the inverse and its complement, each accurate in its own tail.
    #[inline]
    pub(super) fn probabilities<T: Real>(self, eta: T) -> (T, T) {
        match self {
            Self::Probit => (eta.ln_normal_cdf().exp(), (-eta).ln_normal_cdf().exp()),
            Self::Cloglog => (-(-eta.exp()).exp_m1(), (-eta.exp()).exp()),
            _ => (eta.logistic(), (-eta).logistic()),
        }
    }

    /// The derivative of the inverse, and the first two derivatives of its log.
    pub fn jacobian(self, eta: f64) -> [f64; 3] {
        match self {
            Self::Identity => [1.0, 0.0, 0.0],
            Self::Log => [eta.exp(), 1.0, 0.0],
            Self::Logit => {
                let (p, q) = logistic_pair(eta);
                [p * q, q - p, -2.0 * p * q]
            }
            Self::Probit => [normal_density(eta), -eta, -1.0],
            Self::Cloglog => [(eta - eta.exp()).exp(), -eta.exp_m1(), -eta.exp()],
        }
    }
}
