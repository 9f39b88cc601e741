//! The generalised extreme value distribution, `F = exp(-(1 + xi z)^(-1 / xi))` with `z = sqrt(scale * tau) (y - eta)`.
//!
//! Its support moves with the predictor. Where the density has become negligible, just inside the bound, the log
//! density is continued as a polynomial, which leads Newton's method back from a start outside.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{boxed, padded, Density, Derived};
use super::{Form, Input, Likelihood};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::ln_gamma;
use crate::{fail, Result, Transform};

pub(super) const HYPERS: &[Declaration] = &[
    Declaration {
        labels: ("precision for GEV observations{}", "log precision for GEV observations{}"),
        scales: false,
        ..Declaration::PRECISION
    },
    Declaration {
        keys: &["tail", "tail parameter", "gev"],
        labels: ("tail parameter for GEV observations{}", "tail parameter for GEV observations{}"),
        transform: Transform::Identity,
        prior: ("gaussian", &[0.0, 25.0]),
        ..Declaration::SHAPE
    },
];

/// The Gumbel variate below which the polynomial takes over. The probability beyond it is `exp(-148)`.
const LOWEST: f64 = -5.0;
/// The value of `1 + xi z` at which it takes over near an upper bound.
const NEAREST: f64 = 1e-3;

struct ExtremeValue {
    y: Vec<f64>,
    root_scale: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    // R-INLA's optimiser works on the tail divided by this. It is no part of the model.
    if input.options.number("gev.scale.xi")?.is_some_and(|unit| unit <= 0.0) {
        fail!(Argument, "`gev.scale.xi` must be positive.");
    }
    Ok(boxed(ExtremeValue { y: input.y.to_vec(), root_scale: input.scale()?.into_iter().map(f64::sqrt).collect() }))
}

/// The standard Gumbel variate that corresponds to `z`: `ln(1 + xi z) / xi`.
fn to_gumbel<T: Real>(z: T, xi: T) -> T {
    let u = xi * z;
    if u.value().abs() < 1e-3 {
        z * ((((u * 0.2 - 0.25) * u + 1.0 / 3.0) * u - 0.5) * u + 1.0)
    } else {
        u.ln_1p() / xi
    }
}

fn from_gumbel<T: Real>(w: f64, xi: T) -> T {
    let u = xi * w;
    if u.value().abs() < 1e-4 {
        ((u / 6.0 + 0.5) * u + 1.0) * w
    } else {
        u.exp_m1() / xi
    }
}

impl Density for ExtremeValue {
    const FORM: Form = Form { concave: false, located: true, bounded: true };

    /// `sqrt(tau)`, its log, `xi`, and the values of `z` between which the density is exact.
    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        // From -1 down the density has no peak: it is largest at the bound.
        let xi = if theta[1].value() > -1.0 { theta[1] } else { f64::NAN.into() };
        let high = if xi.value() < -1e-12 { xi.recip() * (NEAREST - 1.0) } else { f64::MAX.into() };
        padded([(theta[0] * 0.5).exp(), theta[0] * 0.5, xi, from_gumbel(LOWEST, xi), high])
    }

    fn constant<T: Real>(&self, row: usize, derived: &Derived<T>) -> T {
        derived[1] + self.root_scale[row].ln()
    }

    fn kernel<T: Real>(&self, row: usize, &[root, _, xi, low, high, _]: &Derived<T>, eta: T) -> T {
        let z = (-eta + self.y[row]) * root * self.root_scale[row];
        let edge = [(low, z.value() < low.value()), (high, z.value() > high.value())].into_iter().find(|edge| edge.1);
        let w = to_gumbel(edge.map_or(z, |edge| edge.0), xi);
        let (tail, power) = ((-w).exp(), xi + 1.0);
        let exact = -(power * w) - tail;
        let Some((edge, _)) = edge else { return exact };
        let beyond = (z - edge) / (xi * edge + 1.0);
        // The parabola flattens as `xi` nears -1, so a cubic term does the confining.
        let cube = beyond * beyond * beyond * beyond.value().signum();
        exact + beyond * (tail - power + beyond * power * (xi - tail) * 0.5) - cube
    }

    fn cdf(&self, row: usize, &[root, _, xi, ..]: &Derived, eta: f64) -> f64 {
        let z = (self.y[row] - eta) * root * self.root_scale[row];
        if xi * z <= -1.0 {
            return f64::from(z > 0.0);
        }
        (-(-to_gumbel(z, xi)).exp()).exp()
    }

    fn draw(&self, row: usize, &[root, _, xi, ..]: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        eta + from_gumbel(-rng.sample::<f64, _>(rand_distr::Exp1).ln(), xi) / (root * self.root_scale[row])
    }

    fn moments(&self, row: usize, &[root, _, xi, ..]: &Derived, eta: f64) -> (f64, f64) {
        let moment = |k: f64| if k * xi < 1.0 { ln_gamma(1.0 - k * xi).exp() } else { f64::INFINITY };
        let (mean, variance) = if xi.abs() < 1e-5 {
            (0.577_215_664_901_532_9, std::f64::consts::PI.powi(2) / 6.0)
        } else {
            ((moment(1.0) - 1.0) / xi, (moment(2.0) - moment(1.0).min(1e100).powi(2)) / (xi * xi))
        };
        let unit = 1.0 / (root * self.root_scale[row]);
        (eta + unit * mean, unit * unit * variance)
    }

    fn saturating(&self, row: usize) -> f64 {
        self.y[row]
    }
}
