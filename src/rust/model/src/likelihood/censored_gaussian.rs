//! Normal responses of which some are known only to lie in an interval.

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Open01, StandardNormal};

use super::density::{boxed, padded, Density, Derived};
use super::log_time::{Law, Normal};
use super::{gaussian, Form, Input, Likelihood};
use crate::hyper::Declaration;
use crate::jet::{Jet, Real};
use crate::special::{ln_normal_cdf, normal_cdf, LN_2PI};
use crate::Result;

pub(super) const HYPERS: &[Declaration] = &[Declaration { scales: false, ..gaussian::HYPERS[0] }];

const EVERYTHING: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

struct Censored {
    /// A point of each row's interval.
    y: Vec<f64>,
    /// Equal for an exact response.
    ends: Vec<(f64, f64)>,
    root_scale: Vec<f64>,
    /// Whether draws and moments are those of the row's own response, within its interval, rather than of a new one.
    impute: bool,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    let y = input.y;
    let end = |name: &str| input.options.sized(name, y.len()).map(|end| end.unwrap_or(y));
    let (lower, upper, impute) = (end("lower")?, end("upper")?, input.options.flag("impute")?.unwrap_or(false));
    input.check("the response", y, "lie within its limits", |row, y| lower[row] <= y && y <= upper[row])?;
    let exact = |row: usize| y[row].is_nan() || lower[row] == upper[row];
    if !impute && (0..y.len()).all(exact) {
        return gaussian::build(input);
    }
    let ends = (0..y.len()).map(|row| if y[row].is_nan() { EVERYTHING } else { (lower[row], upper[row]) }).collect();
    let root_scale = input.scale()?.into_iter().map(f64::sqrt).collect();
    Ok(boxed(Censored { y: y.to_vec(), ends, root_scale, impute }))
}

/// Far into the tail the recurrences for the derivatives cancel, so there the series itself is differentiated.
#[inline(always)]
fn ln_cdf<T: Real>(z: T) -> T {
    if z.value() > -30.0 {
        return z.ln_normal_cdf();
    }
    let u = (z * z).recip();
    Normal::ln_density(z) - (-z).ln() + (u * (u * (u * -15.0 + 3.0) - 1.0)).ln_1p()
}

/// The log probability of an interval, for a normal with mean `eta` and standard deviation `1 / rate`.
#[inline(always)]
fn ln_probability<T: Real>((lower, upper): (f64, f64), rate: T, eta: T) -> T {
    match (lower.is_finite(), upper.is_finite()) {
        (false, false) => 0.0.into(),
        (false, true) => ln_cdf((-eta + upper) * rate),
        (true, false) => ln_cdf((eta - lower) * rate),
        (true, true) => {
            let (middle, half) = ((eta - 0.5 * (lower + upper)) * rate, rate * (0.5 * (upper - lower)));
            if half.value() * middle.value().abs().max(1.0) < 0.01 {
                return Normal::ln_density(middle) + (half * 2.0).ln() + half * half * (middle * middle - 1.0) / 6.0;
            }
            // By symmetry, in the lower half, where the distribution function is accurate.
            let middle = if middle.value() > 0.0 { -middle } else { middle };
            let (high, low) = (ln_cdf(middle + half), ln_cdf(middle - half));
            high + (low - high).ln_1m_exp()
        }
    }
}

/// The standard normal between `lower` and `upper` that has this share of their probability above it.
fn truncated(lower: f64, upper: f64, share: f64) -> f64 {
    if lower + upper < 0.0 {
        return -truncated(-upper, -lower, share);
    }
    let (first, last) = (ln_normal_cdf(-lower), ln_normal_cdf(-upper));
    Normal::quantile(first + (share + (1.0 - share) * (last - first).exp()).ln())
}

impl Censored {
    fn is_exact(&self, row: usize) -> bool {
        self.ends[row].0 == self.ends[row].1
    }
}

impl Density for Censored {
    const FORM: Form = Form { located: true, ..Form::CONCAVE };

    /// The reciprocal of the standard deviation, and its log.
    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        padded([(theta[0] * 0.5).exp(), theta[0] * 0.5])
    }

    fn constant<T: Real>(&self, row: usize, &[_, ln_rate, ..]: &Derived<T>) -> T {
        if self.is_exact(row) {
            ln_rate + (self.root_scale[row].ln() - 0.5 * LN_2PI)
        } else {
            0.0.into()
        }
    }

    #[inline(always)]
    fn kernel<T: Real>(&self, row: usize, &[rate, ..]: &Derived<T>, eta: T) -> T {
        let rate = rate * self.root_scale[row];
        if self.is_exact(row) {
            let z = (eta - self.y[row]) * rate;
            return z * z * -0.5;
        }
        ln_probability(self.ends[row], rate, eta)
    }

    /// A censored row is put in the middle of its interval's probability.
    fn cdf(&self, row: usize, &[rate, ..]: &Derived, eta: f64) -> f64 {
        let below = |end: f64| normal_cdf((end - eta) * rate * self.root_scale[row]);
        0.5 * (below(self.ends[row].0) + below(self.ends[row].1))
    }

    fn draw(&self, row: usize, &[rate, ..]: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let ((lower, upper), rate) = (self.ends[row], rate * self.root_scale[row]);
        if !self.impute || self.ends[row] == EVERYTHING {
            return eta + rng.sample::<f64, _>(StandardNormal) / rate;
        }
        let z = truncated((lower - eta) * rate, (upper - eta) * rate, rng.sample(Open01));
        (eta + z / rate).max(lower).min(upper)
    }

    fn moments(&self, row: usize, &[rate, ..]: &Derived, eta: f64) -> (f64, f64) {
        let ((lower, upper), rate) = (self.ends[row], rate * self.root_scale[row]);
        let variance = (rate * rate).recip();
        match (self.impute, self.is_exact(row)) {
            (false, _) => (eta, variance),
            (true, true) => (lower, 0.0),
            // The log probability of the interval generates the truncated normal's cumulants.
            (true, false) => {
                let [_, first, second] =
                    ln_probability((lower, upper), rate.into(), Jet::<f64, 3>::variable(eta)).derivatives();
                ((eta + variance * first).max(lower).min(upper), (variance * (1.0 + variance * second)).max(0.0))
            }
        }
    }

    fn saturating(&self, row: usize) -> f64 {
        0.5 * (self.ends[row].0 + self.ends[row].1)
    }

    fn peak(&self, row: usize, &[rate, ..]: &Derived) -> f64 {
        /// In standard deviations, as good as infinite.
        const FAR: f64 = 25.0;
        match self.saturating(row) {
            middle if middle.is_finite() => middle,
            side => self.y[row] + FAR.copysign(side) / (rate * self.root_scale[row]),
        }
    }

    fn start(&self, row: usize) -> f64 {
        self.y[row]
    }

    fn informs(&self, row: usize) -> bool {
        self.ends[row] != EVERYTHING
    }
}
