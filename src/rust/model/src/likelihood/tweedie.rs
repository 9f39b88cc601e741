//! Tweedie responses, a Poisson number of gamma amounts, with mean `mu = exp(eta)` and variance `phi mu^p / scale`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{boxed, padded, Density, Derived};
use super::poisson::draw_count;
use super::{Input, Likelihood};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::{gamma_cdf, ln_gamma};
use crate::{Result, Transform};

pub(super) const HYPERS: &[Declaration] = &[
    Declaration {
        keys: &["p"],
        labels: ("p parameter for Tweedie{}", "p_intern parameter for Tweedie{}"),
        transform: Transform::Interval { lower: 1.0, upper: 2.0 },
        prior: ("normal", &[0.0, 100.0]),
        ..Declaration::SHAPE
    },
    Declaration {
        keys: &["phi", "dispersion"],
        labels: ("Dispersion parameter for Tweedie{}", "Log dispersion parameter for Tweedie{}"),
        transform: Transform::Exp,
        prior: ("loggamma", &[100.0, 100.0]),
        initial: -4.0,
        ..Declaration::SHAPE
    },
];

struct Tweedie {
    y: Vec<f64>,
    scale: Vec<f64>,
    /// Where a response of zero starts.
    small: f64,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    input.check("the response", input.y, "not be negative", |_, y| y >= 0.0)?;
    Ok(boxed(Tweedie { y: input.y.to_vec(), scale: input.scale()?, small: 0.1 * input.mean_positive() }))
}

/// The log of the sum over positive counts of `exp(term)`, which peaks near `centre`. A wide peak is smooth, and a few
/// counts in each standard deviation give the same sum (Dunn and Smyth 2005 give the peak and its width).
fn log_series<T: Real>(centre: f64, shape: f64, term: impl Fn(f64) -> T) -> T {
    let (centre, stride) = (centre.round().max(1.0), (0.6 * (centre / (1.0 + shape)).sqrt()).floor().max(1.0));
    let (top, mut sum) = (term(centre), T::from(1.0));
    for step in [stride, -stride] {
        let counts = (1..2000).map(|k| centre + step * f64::from(k)).take_while(|&count| count >= 1.0);
        let gaps = counts.map(|count| term(count) - top).take_while(|gap| gap.value() > -33.0);
        sum = gaps.fold(sum, |sum, gap| sum + gap.exp());
    }
    top + (sum * stride).ln()
}

impl Tweedie {
    /// The mean number of amounts, and the scale of each.
    fn parts(&self, row: usize, &[above, below, precision, ..]: &Derived, eta: f64) -> (f64, f64) {
        let precision = precision * self.scale[row];
        (precision * (below * eta).exp() / below, above * (above * eta).exp() / precision)
    }
}

impl Density for Tweedie {
    /// `p - 1`, `2 - p`, `1 / phi`, the shape of an amount, and the part of the series' log ratio that all rows share.
    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        let (above, below, shape) = (theta[0].logistic(), (-theta[0]).logistic(), (-theta[0]).exp());
        padded([above, below, (-theta[1]).exp(), shape, -(shape * above.ln() + below.ln() + (shape + 1.0) * theta[1])])
    }

    fn constant<T: Real>(&self, row: usize, &[_, below, precision, shape, shared, _]: &Derived<T>) -> T {
        let (y, scale) = (self.y[row], self.scale[row]);
        if y <= 0.0 {
            return 0.0.into();
        }
        let log_ratio = shared + shape * (y * scale).ln() + scale.ln();
        let centre = y.powf(below.value()) * precision.value() * scale / below.value();
        log_series(centre, shape.value(), |k| log_ratio * k - (shape * k).ln_gamma() - ln_gamma(k + 1.0)) - y.ln()
    }

    fn kernel<T: Real>(&self, row: usize, &[above, below, precision, ..]: &Derived<T>, eta: T) -> T {
        -((-(above * eta)).exp() * self.y[row] / above + (below * eta).exp() / below) * precision * self.scale[row]
    }

    fn cdf(&self, row: usize, derived: &Derived, eta: f64) -> f64 {
        let ((count, unit), shape, y) = (self.parts(row, derived, eta), derived[3], self.y[row]);
        if y <= 0.0 || !count.is_finite() {
            return (-count).exp();
        }
        let (reach, stride) = (7.0 * count.sqrt() + 5.0, (0.6 * (count / (1.0 + shape)).sqrt()).floor().max(1.0));
        let counts = (0..100_000).map(|k| (count - reach).floor().max(0.0) + stride * f64::from(k));
        let (mut below, mut total) = (0.0, 0.0);
        for k in counts.take_while(|&k| k <= count + reach) {
            let weight = (k * count.ln() - count - ln_gamma(k + 1.0)).exp();
            total += weight;
            below += weight * if k > 0.0 { gamma_cdf(y / unit, k * shape) } else { 1.0 };
        }
        below / total
    }

    fn draw(&self, row: usize, derived: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let (count, unit) = self.parts(row, derived, eta);
        let shape = draw_count(count, rng) * derived[3];
        rand_distr::Gamma::new(shape, 1.0).map_or(shape, |gamma| rng.sample(gamma)) * unit
    }

    fn moments(&self, row: usize, &[above, _, precision, ..]: &Derived, eta: f64) -> (f64, f64) {
        (eta.exp(), ((1.0 + above) * eta).exp() / (precision * self.scale[row]))
    }

    fn saturating(&self, row: usize) -> f64 {
        self.y[row].ln()
    }

    fn start(&self, row: usize) -> f64 {
        (self.y[row] + self.small).ln()
    }

    fn is_atom(&self, row: usize) -> bool {
        self.y[row] == 0.0
    }
}
