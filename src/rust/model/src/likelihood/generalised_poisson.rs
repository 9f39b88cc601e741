//! Generalised Poisson counts (Zamani and Ismail 2012), with mean `mu = E exp(eta)` and variance
//! `mu (1 + phi mu^(p - 1))^2`.

use rand_chacha::ChaCha8Rng;

use super::density::{boxed, padded, Density, Derived};
use super::poisson::{draw_count, Poisson};
use super::{Form, Input, Likelihood};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::ln_gamma;
use crate::{Result, Transform};

pub(super) const HYPERS: &[Declaration] = &[
    Declaration {
        keys: &["phi", "overdispersion"],
        labels: ("Overdispersion for gpoisson{}", "Log overdispersion for gpoisson{}"),
        transform: Transform::Exp,
        prior: ("loggamma", &[1.0, 1.0]),
        ..Declaration::SHAPE
    },
    Declaration {
        keys: &["p"],
        labels: ("Parameter p for gpoisson{}", "Parameter p_intern for gpoisson{}"),
        transform: Transform::Identity,
        prior: ("normal", &[1.0, 100.0]),
        initial: 1.0,
        fixed: true,
        scales: false,
        kinked: false,
    },
];

struct GeneralisedPoisson {
    counts: Poisson,
    log_exposure: Vec<f64>,
    log_factorial: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    let counts = Poisson::read(input)?;
    let log_factorial = counts.y.iter().map(|y| ln_gamma(y + 1.0)).collect();
    Ok(boxed(GeneralisedPoisson {
        log_exposure: counts.exposure.iter().map(|e| e.ln()).collect(),
        log_factorial,
        counts,
    }))
}

impl GeneralisedPoisson {
    /// The count is the total size of a branching process. These are the mean numbers of founders and of offspring.
    fn rates<T: Real>(&self, row: usize, &[log_phi, power, ..]: &Derived<T>, eta: T) -> (T, T) {
        let log_mean = eta + self.log_exposure[row];
        let log_excess = log_phi + power * log_mean;
        (log_mean.exp() * (-log_excess).logistic(), log_excess.logistic())
    }
}

/// The log probability of `y`, without its factorial.
fn log_weight<T: Real>(y: f64, (founders, offspring): (T, T)) -> T {
    let total = founders + offspring * y;
    if y > 0.0 {
        founders.ln() + total.ln() * (y - 1.0) - total
    } else {
        -founders
    }
}

impl Density for GeneralisedPoisson {
    const FORM: Form = Form::NOT_CONCAVE;

    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        padded([theta[0], theta[1] - 1.0])
    }

    fn constant<T: Real>(&self, row: usize, _: &Derived<T>) -> T {
        (-self.log_factorial[row]).into()
    }

    fn kernel<T: Real>(&self, row: usize, derived: &Derived<T>, eta: T) -> T {
        log_weight(self.counts.y[row], self.rates(row, derived, eta))
    }

    fn cdf(&self, row: usize, derived: &Derived, eta: f64) -> f64 {
        let rates = self.rates(row, derived, eta);
        let probability = |k: u64| (log_weight(k as f64, rates) - ln_gamma(k as f64 + 1.0)).exp();
        (0..=self.counts.y[row] as u64).map(probability).sum::<f64>().min(1.0)
    }

    fn draw(&self, row: usize, derived: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        if self.counts.exposure[row] == 0.0 {
            return 0.0;
        }
        let (founders, offspring) = self.rates(row, derived, eta);
        let first = draw_count(founders, rng);
        let next = |&size: &f64| (size > 0.0 && size.is_finite()).then(|| draw_count(size * offspring, rng));
        std::iter::successors(Some(first), next).take(1_000_000).sum()
    }

    fn moments(&self, row: usize, derived: &Derived, eta: f64) -> (f64, f64) {
        let mean = self.counts.exposure[row] * eta.exp();
        (mean, if mean == 0.0 { 0.0 } else { mean * (1.0 + derived[0].exp() * mean.powf(derived[1])).powi(2) })
    }

    fn saturating(&self, row: usize) -> f64 {
        self.counts.saturating(row)
    }

    fn start(&self, row: usize) -> f64 {
        self.counts.start(row)
    }

    fn informs(&self, row: usize) -> bool {
        self.counts.informs(row)
    }

    fn is_atom(&self, _: usize) -> bool {
        true
    }
}
