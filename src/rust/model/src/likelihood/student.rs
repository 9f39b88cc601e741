//! Student's t, rescaled so that its variance is `1 / (scale * tau)`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{boxed, padded, Density, Derived};
use super::negative_binomial::log_rising_ratio;
use super::{Form, Input, Likelihood};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::{beta_cdf, normal_cdf, LN_2PI};
use crate::{Result, Transform};

pub(super) const HYPERS: &[Declaration] = &[
    Declaration {
        labels: ("precision for the student-t observations{}", "log precision for the student-t observations{}"),
        initial: 0.0,
        scales: false,
        ..Declaration::PRECISION
    },
    Declaration {
        keys: &["dof", "log degrees of freedom"],
        labels: ("degrees of freedom for student-t{}", "dof_intern for student-t{}"),
        transform: Transform::Interval { lower: 2.0, upper: f64::INFINITY },
        prior: ("pc.dof", &[15.0, 0.5]),
        initial: 5.0,
        ..Declaration::SHAPE
    },
];

struct Student {
    y: Vec<f64>,
    scale: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    Ok(boxed(Student { y: input.y.to_vec(), scale: input.scale()? }))
}

impl Density for Student {
    const FORM: Form = Form { concave: false, located: true, bounded: false };

    /// `tau / (dof - 2)`, the degrees of freedom, the log normaliser and `tau`.
    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        let dof = theta[1].exp() + 2.0;
        let normaliser = log_rising_ratio(0.5, dof * 0.5) + (dof.ln() - theta[1] + theta[0] - LN_2PI) * 0.5;
        padded([(theta[0] - theta[1]).exp(), dof, normaliser, theta[0].exp()])
    }

    fn constant<T: Real>(&self, row: usize, derived: &Derived<T>) -> T {
        derived[2] + 0.5 * self.scale[row].ln()
    }

    fn kernel<T: Real>(&self, row: usize, &[rate, dof, ..]: &Derived<T>, eta: T) -> T {
        let residual = eta - self.y[row];
        (residual * residual * rate * self.scale[row]).ln_1p() * (dof + 1.0) * -0.5
    }

    fn cdf(&self, row: usize, &[rate, dof, _, tau, ..]: &Derived, eta: f64) -> f64 {
        let residual = (self.y[row] - eta) * self.scale[row].sqrt();
        if dof > 1e6 {
            return normal_cdf(residual * tau.sqrt());
        }
        let tail = 0.5 * beta_cdf(1.0 / (1.0 + rate * residual * residual), 0.5 * dof, 0.5);
        if residual < 0.0 {
            tail
        } else {
            1.0 - tail
        }
    }

    fn draw(&self, row: usize, &[rate, dof, ..]: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        eta + rand_distr::StudentT::new(dof).map_or(f64::NAN, |t| rng.sample(t)) / (dof * rate * self.scale[row]).sqrt()
    }

    fn moments(&self, row: usize, derived: &Derived, eta: f64) -> (f64, f64) {
        (eta, 1.0 / (derived[3] * self.scale[row]))
    }

    fn saturating(&self, row: usize) -> f64 {
        self.y[row]
    }
}
