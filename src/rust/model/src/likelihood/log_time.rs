//! The standard distributions of log survival times, in forms that keep their digits in both tails.

use std::f64::consts::PI;

use crate::jet::Real;
use crate::special::{ln_gamma, ln_normal_cdf, normal_quantile, LN_2PI};

/// A distribution whose density peaks at zero.
pub(super) trait Law: Send + Sync + 'static {
    fn ln_density<T: Real>(z: T) -> T;

    fn ln_survival<T: Real>(z: T) -> T;

    fn ln_cdf<T: Real>(z: T) -> T {
        Self::ln_survival(-z)
    }

    /// With [`Law::ln_width`], the log probability between `z` and `z + width`.
    fn ln_between<T: Real>(z: T, width: T) -> T;

    /// The part of that log probability which does not depend on `z`.
    fn ln_width<T: Real>(_width: T) -> T {
        0.0.into()
    }

    /// Where the likeliest interval of this width starts.
    fn likeliest(width: f64) -> f64 {
        -0.5 * width
    }

    /// The inverse of [`Law::ln_survival`].
    fn quantile(ln_survival: f64) -> f64;

    /// The mean of `exp(s Z)`, for positive `s`.
    fn exponential_moment(s: f64) -> f64;
}

/// The log of a standard exponential variable.
pub(super) struct Gumbel;

impl Law for Gumbel {
    #[inline(always)]
    fn ln_density<T: Real>(z: T) -> T {
        z - z.exp()
    }

    #[inline(always)]
    fn ln_survival<T: Real>(z: T) -> T {
        -z.exp()
    }

    fn ln_cdf<T: Real>(z: T) -> T {
        match z.value() {
            ..-15.0 => z - z.exp() * 0.5,
            6.5.. => 0.0.into(),
            _ => (-z.exp()).ln_1m_exp(),
        }
    }

    fn ln_between<T: Real>(z: T, width: T) -> T {
        Self::ln_cdf(z + width + (-width).ln_1m_exp()) - z.exp()
    }

    fn likeliest(width: f64) -> f64 {
        width.ln() - width - (-width).ln_1m_exp()
    }

    fn quantile(ln_survival: f64) -> f64 {
        (-ln_survival).ln()
    }

    fn exponential_moment(s: f64) -> f64 {
        ln_gamma(1.0 + s).exp()
    }
}

pub(super) struct Logistic;

impl Law for Logistic {
    #[inline(always)]
    fn ln_density<T: Real>(z: T) -> T {
        z - z.softplus() * 2.0
    }

    #[inline(always)]
    fn ln_survival<T: Real>(z: T) -> T {
        -z.softplus()
    }

    #[inline(always)]
    fn ln_between<T: Real>(z: T, width: T) -> T {
        -z.softplus() - (-z - width).softplus()
    }

    fn ln_width<T: Real>(width: T) -> T {
        (-width).ln_1m_exp()
    }

    fn quantile(ln_survival: f64) -> f64 {
        ln_survival.ln_1m_exp() - ln_survival
    }

    fn exponential_moment(s: f64) -> f64 {
        if s < 1.0 {
            PI * s / (PI * s).sin()
        } else {
            f64::INFINITY
        }
    }
}

pub(super) struct Normal;

impl Law for Normal {
    #[inline(always)]
    fn ln_density<T: Real>(z: T) -> T {
        (z * z + LN_2PI) * -0.5
    }

    fn ln_survival<T: Real>(z: T) -> T {
        (-z).ln_normal_cdf()
    }

    fn ln_between<T: Real>(z: T, width: T) -> T {
        // By symmetry, in the lower half, where the distribution function is accurate.
        let upper = if z.value() + 0.5 * width.value() < 0.0 { z + width } else { -z };
        let (high, low) = (upper.ln_normal_cdf(), (upper - width).ln_normal_cdf());
        high + (low - high).ln_1m_exp()
    }

    fn quantile(ln_survival: f64) -> f64 {
        if ln_survival > -600.0 {
            return -normal_quantile(ln_survival.exp());
        }
        // So far out, the hazard at z is very nearly z.
        (0..4).fold((-2.0 * ln_survival).sqrt(), |z, _| z + (ln_normal_cdf(-z) - ln_survival) / z)
    }

    fn exponential_moment(s: f64) -> f64 {
        (0.5 * s * s).exp()
    }
}
