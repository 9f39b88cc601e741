//! Proportions with mean `mu` and the beta shapes `mu * scale * phi` and `(1 - mu) * scale * phi`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{boxed, padded, Density, Derived};
use super::{Form, Input, Likelihood, Link};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::beta_cdf;
use crate::Result;

pub(super) const HYPERS: &[Declaration] = &[Declaration {
    keys: &["phi", "precision parameter"],
    labels: (
        "precision parameter for the beta observations{}",
        "intern precision-parameter for the beta observations{}",
    ),
    prior: ("loggamma", &[1.0, 0.1]),
    initial: std::f64::consts::LN_10,
    scales: false,
    ..Declaration::PRECISION
}];

struct Beta {
    y: Vec<f64>,
    /// `ln y` and `ln(1 - y)`.
    logs: Vec<(f64, f64)>,
    scale: Vec<f64>,
    link: Link,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    input.check("the response", input.y, "lie strictly between 0 and 1", |_, y| y > 0.0 && y < 1.0)?;
    let logs = input.y.iter().map(|y| (y.ln(), (-y).ln_1p())).collect();
    Ok(boxed(Beta { y: input.y.to_vec(), logs, scale: input.scale()?, link: input.link }))
}

/// A beta variate with mean `p` whose shapes sum to `size`.
pub(super) fn draw_proportion((p, q): (f64, f64), size: f64, rng: &mut ChaCha8Rng) -> f64 {
    let beta = rand_distr::Beta::new(p * size, q * size).ok().filter(|_| size.is_finite());
    beta.map_or(p, |beta| rng.sample(beta))
}

impl Density for Beta {
    const FORM: Form = Form::NOT_CONCAVE;

    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        padded([theta[0].exp(), theta[0].exp().ln_gamma()])
    }

    fn constant<T: Real>(&self, row: usize, &[phi, unscaled, ..]: &Derived<T>) -> T {
        let (scale, (log_y, log_rest)) = (self.scale[row], self.logs[row]);
        (if scale == 1.0 { unscaled } else { (phi * scale).ln_gamma() }) - (log_y + log_rest)
    }

    fn kernel<T: Real>(&self, row: usize, &[phi, ..]: &Derived<T>, eta: T) -> T {
        let ((p, q), size, (log_y, log_rest)) = (self.link.probabilities(eta), phi * self.scale[row], self.logs[row]);
        let (a, b) = (p * size, q * size);
        a * log_y + b * log_rest - a.ln_gamma() - b.ln_gamma()
    }

    fn cdf(&self, row: usize, &[phi, ..]: &Derived, eta: f64) -> f64 {
        let ((p, q), size) = (self.link.probabilities(eta), phi * self.scale[row]);
        beta_cdf(self.y[row], (p * size).max(1e-300), (q * size).max(1e-300))
    }

    fn draw(&self, row: usize, &[phi, ..]: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        draw_proportion(self.link.probabilities(eta), phi * self.scale[row], rng)
    }

    fn moments(&self, row: usize, &[phi, ..]: &Derived, eta: f64) -> (f64, f64) {
        let (p, q) = self.link.probabilities(eta);
        (p, p * q / (1.0 + phi * self.scale[row]))
    }

    fn saturating(&self, row: usize) -> f64 {
        self.link.apply(self.y[row].clamp(1e-3, 1.0 - 1e-3))
    }
}
