//! Exponential responses with rate `exp(eta)`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{boxed, Density, Derived};
use super::{Input, Likelihood};
use crate::jet::Real;
use crate::Result;

struct Exponential {
    y: Vec<f64>,
    /// Where a response of zero starts.
    usual: f64,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    input.check("the response", input.y, "not be negative", |_, y| y >= 0.0)?;
    Ok(boxed(Exponential { y: input.y.to_vec(), usual: input.mean_positive() }))
}

impl Density for Exponential {
    fn constant<T: Real>(&self, _: usize, _: &Derived<T>) -> T {
        0.0.into()
    }

    fn kernel<T: Real>(&self, row: usize, _: &Derived<T>, eta: T) -> T {
        eta - eta.exp() * self.y[row]
    }

    fn cdf(&self, row: usize, _: &Derived, eta: f64) -> f64 {
        -(-self.y[row] * eta.exp()).exp_m1()
    }

    fn draw(&self, _: usize, _: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        rng.sample::<f64, _>(rand_distr::Exp1) * (-eta).exp()
    }

    fn moments(&self, _: usize, _: &Derived, eta: f64) -> (f64, f64) {
        ((-eta).exp(), (-2.0 * eta).exp())
    }

    fn saturating(&self, row: usize) -> f64 {
        -self.y[row].ln()
    }

    fn start(&self, row: usize) -> f64 {
        -(if self.y[row] > 0.0 { self.y[row] } else { self.usual }).ln()
    }
}
