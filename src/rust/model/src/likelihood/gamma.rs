//! Gamma responses with mean `exp(eta)` and shape `scale * phi`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{boxed, padded, Density, Derived};
use super::{Input, Likelihood};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::gamma_cdf;
use crate::Result;

pub(super) const HYPERS: &[Declaration] = &[Declaration {
    keys: &["prec", "precision parameter"],
    labels: (
        "Precision-parameter for the Gamma observations{}",
        "Intern precision-parameter for the Gamma observations{}",
    ),
    prior: ("loggamma", &[1.0, 0.01]),
    initial: 2.0 * std::f64::consts::LN_10,
    scales: false,
    ..Declaration::PRECISION
}];

struct Gamma {
    log_y: Vec<f64>,
    scale: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    Ok(boxed(Gamma { log_y: input.logarithms()?, scale: input.scale()? }))
}

fn normaliser<T: Real>(shape: T) -> T {
    shape * (shape.ln() - 1.0) - shape.ln_gamma()
}

impl Density for Gamma {
    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        padded([theta[0].exp(), normaliser(theta[0].exp())])
    }

    fn constant<T: Real>(&self, row: usize, &[phi, unscaled, ..]: &Derived<T>) -> T {
        (if self.scale[row] == 1.0 { unscaled } else { normaliser(phi * self.scale[row]) }) - self.log_y[row]
    }

    fn kernel<T: Real>(&self, row: usize, &[phi, ..]: &Derived<T>, eta: T) -> T {
        let log_ratio = -eta + self.log_y[row];
        (log_ratio - log_ratio.exp() + 1.0) * phi * self.scale[row]
    }

    fn cdf(&self, row: usize, &[phi, ..]: &Derived, eta: f64) -> f64 {
        let shape = phi * self.scale[row];
        gamma_cdf(shape * (self.log_y[row] - eta).exp(), shape)
    }

    fn draw(&self, row: usize, &[phi, ..]: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let shape = phi * self.scale[row];
        rand_distr::Gamma::new(shape, 1.0 / shape).map_or(f64::NAN, |gamma| rng.sample(gamma)) * eta.exp()
    }

    fn moments(&self, row: usize, &[phi, ..]: &Derived, eta: f64) -> (f64, f64) {
        (eta.exp(), (2.0 * eta).exp() / (phi * self.scale[row]))
    }

    fn saturating(&self, row: usize) -> f64 {
        self.log_y[row]
    }
}
