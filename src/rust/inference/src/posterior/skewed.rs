//! A skewed distribution with mean zero and variance one: the shifted log-normal.
//!
//! It is an increasing function of a standard normal, so quantiles, quadrature and draws all come in closed form.

use lagom_model::special::{normal_cdf, normal_density};

#[derive(Clone, Copy)]
pub(crate) struct Skewed {
    /// The log-normal's coefficient of variation, with the sign of the skewness.
    spread: f64,
    /// Its standard deviation on the log scale, with the same sign.
    sigma: f64,
}

impl Skewed {
    pub fn new(skewness: f64) -> Self {
        if skewness.abs() < 1e-4 || skewness.is_nan() {
            return Self { spread: 0.0, sigma: 0.0 };
        }
        let spread = 2.0 * ((0.5 * skewness).asinh() / 3.0).sinh();
        Self { spread, sigma: (spread * spread).ln_1p().sqrt().copysign(spread) }
    }

    pub fn skewness(self) -> f64 {
        (self.spread * self.spread + 3.0) * self.spread
    }

    pub fn excess_kurtosis(self) -> f64 {
        let w = 1.0 + self.spread * self.spread;
        w * w * (w * (w + 2.0) + 3.0) - 6.0
    }

    /// The value at the same quantile as the standard normal `z`.
    #[inline]
    #[allow(clippy::wrong_self_convention)]
    pub fn from_normal(self, z: f64) -> f64 {
        if self.spread == 0.0 {
            return z;
        }
        ((self.sigma * (z - 0.5 * self.sigma)).exp() - 1.0) / self.spread
    }

    /// The standard normal at the same quantile as `u`, and its derivative.
    #[inline]
    fn to_normal(self, u: f64) -> (f64, f64) {
        let base = 1.0 + self.spread * u;
        match self.spread {
            0.0 => (u, 1.0),
            _ if base <= 0.0 => (40f64.copysign(u), 0.0),
            _ => (base.ln() / self.sigma + 0.5 * self.sigma, self.spread / (self.sigma * base)),
        }
    }

    #[inline]
    pub fn density(self, u: f64) -> f64 {
        let (z, slope) = self.to_normal(u);
        normal_density(z) * slope
    }

    /// The distribution function and the density.
    #[inline]
    pub fn cdf(self, u: f64) -> (f64, f64) {
        let (z, slope) = self.to_normal(u);
        (normal_cdf(z), normal_density(z) * slope)
    }

    pub fn mode(self) -> f64 {
        self.from_normal(-self.sigma)
    }
}
