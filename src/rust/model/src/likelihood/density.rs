//! A [`Likelihood`] from a log density that is written once, for any [`Real`].

use rand_chacha::ChaCha8Rng;

use super::{Form, Likelihood, Parameters};
use crate::dual::Dual;
use crate::jet::{Jet, Real};

/// How many numbers a family may derive from its hyperparameters, of which it has at most three.
pub(super) const DERIVED: usize = 6;

/// What a family derives from its hyperparameters, once for all rows.
pub(super) type Derived<T = f64> = [T; DERIVED];

/// `values` followed by zeros.
#[inline]
pub(super) fn padded<T: Real, const N: usize, const M: usize>(values: [T; N]) -> [T; M] {
    const { assert!(N <= M) };
    std::array::from_fn(|k| if k < N { values[k] } else { 0.0.into() })
}

/// A family whose derivatives are taken automatically; [`boxed`] makes it a [`Likelihood`], which see for the methods.
pub(super) trait Density: Send + Sync + 'static {
    const FORM: Form = Form::CONCAVE;

    fn derive<T: Real>(&self, _theta: &[T]) -> Derived<T> {
        padded([])
    }

    fn constant<T: Real>(&self, row: usize, derived: &Derived<T>) -> T;

    fn kernel<T: Real>(&self, row: usize, derived: &Derived<T>, eta: T) -> T;

    fn cdf(&self, row: usize, derived: &Derived, eta: f64) -> f64;

    fn draw(&self, row: usize, derived: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64;

    fn moments(&self, row: usize, derived: &Derived, eta: f64) -> (f64, f64);

    fn saturating(&self, row: usize) -> f64;

    fn peak(&self, row: usize, _derived: &Derived) -> f64 {
        self.saturating(row)
    }

    fn start(&self, row: usize) -> f64 {
        self.saturating(row)
    }

    fn start_given(&self, row: usize, _derived: &Derived) -> f64 {
        self.start(row)
    }

    fn informs(&self, _row: usize) -> bool {
        true
    }

    fn is_atom(&self, _row: usize) -> bool {
        false
    }
}

/// The peak of a kernel, by Newton's method from [`Likelihood::saturating`] unless that is infinite.
pub(super) fn climb(likelihood: &impl Likelihood, row: usize, parameters: &Parameters) -> f64 {
    let mut eta = likelihood.saturating(row);
    if !eta.is_finite() {
        return eta;
    }
    let (mut here, mut length) = (likelihood.slopes(row, parameters, eta), 1.0);
    for _ in 0..100 {
        let step = length * here[1] / here[2].abs();
        if !step.is_finite() || step * here[1] < 1e-14 {
            break;
        }
        let there = likelihood.slopes(row, parameters, eta + step);
        if there[0] > here[0] - 1e-11 {
            (eta, here, length) = (eta + step, there, 1.0);
        } else {
            length *= 0.25;
        }
    }
    eta
}

pub(super) fn boxed(density: impl Density) -> Box<dyn Likelihood> {
    Box::new(Automatic(density))
}

/// Its [`Parameters`] are the derived values, and then their slopes along each hyperparameter in turn.
pub(super) struct Automatic<D>(pub D);

#[inline(always)]
fn values<T: Real>(parameters: &Parameters) -> Derived<T> {
    std::array::from_fn(|k| parameters[k].into())
}

impl<D: Density> Likelihood for Automatic<D> {
    fn parameters(&self, theta: &[f64]) -> Parameters {
        let mut parameters: Parameters = padded(self.0.derive(theta));
        for (j, slopes) in parameters.chunks_mut(DERIVED).skip(1).take(theta.len()).enumerate() {
            slopes.copy_from_slice(&self.0.derive(&Dual::seed(theta, Some(j))).map(|derived| derived.slope));
        }
        parameters
    }

    fn constant(&self, row: usize, parameters: &Parameters) -> f64 {
        self.0.constant(row, &values(parameters))
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.0.kernel(row, &values(parameters), eta)
    }

    fn slopes(&self, row: usize, parameters: &Parameters, eta: f64) -> [f64; 5] {
        self.0.kernel(row, &values(parameters), Jet::<f64, 5>::variable(eta)).derivatives()
    }

    fn hyper_slopes(&self, row: usize, parameters: &Parameters, j: usize, eta: f64) -> [f64; 3] {
        let derived = std::array::from_fn(|k| Dual { value: parameters[k], slope: parameters[(j + 1) * DERIVED + k] });
        let [kernel, first, second] = self.0.kernel(row, &derived.map(Jet::constant), Jet::variable(eta)).derivatives();
        [kernel.slope + self.0.constant(row, &derived).slope, first.slope, second.slope]
    }

    fn cdf(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.0.cdf(row, &values(parameters), eta)
    }

    fn draw(&self, row: usize, parameters: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        self.0.draw(row, &values(parameters), eta, rng)
    }

    fn moments(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        self.0.moments(row, &values(parameters), eta)
    }

    fn saturating(&self, row: usize) -> f64 {
        self.0.saturating(row)
    }

    fn start(&self, row: usize) -> f64 {
        self.0.start(row)
    }

    fn start_given(&self, row: usize, parameters: &Parameters) -> f64 {
        self.0.start_given(row, &values(parameters))
    }

    fn informs(&self, row: usize) -> bool {
        self.0.informs(row)
    }

    fn peak(&self, row: usize, parameters: &Parameters) -> f64 {
        if D::FORM.concave {
            self.0.peak(row, &values(parameters))
        } else {
            climb(self, row, parameters)
        }
    }

    fn is_atom(&self, row: usize) -> bool {
        self.0.is_atom(row)
    }

    fn form(&self) -> Form {
        D::FORM
    }
}
