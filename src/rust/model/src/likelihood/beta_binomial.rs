//! Successes in `Ntrials` trials whose probability is beta, so that any two trials have correlation `rho`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::beta::draw_proportion;
use super::binomial::Binomial;
use super::density::{boxed, padded, Automatic, Density, Derived};
use super::negative_binomial::log_rising_ratio;
use super::zero_inflated::Count;
use super::{Form, Input, Likelihood, Parameters};
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::Result;

pub(super) const HYPERS: &[Declaration] = &[Declaration {
    keys: &["rho", "overdispersion"],
    labels: (
        "overdispersion for the betabinomial observations{}",
        "intern overdispersion for the betabinomial observations{}",
    ),
    prior: ("gaussian", &[0.0, 0.4]),
    ..Declaration::SHAPE
}];

pub(super) struct BetaBinomial(Binomial);

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    Ok(boxed(BetaBinomial(Binomial::read(input)?)))
}

impl BetaBinomial {
    /// The part of the log probability of `y` successes that depends on the predictor. `size` sums the beta's shapes.
    fn varying<T: Real>(&self, row: usize, y: f64, size: T, eta: T) -> T {
        let (p, q) = self.0.link.probabilities(eta);
        let side = |count: f64, p: T| match count > 0.0 {
            true => p.ln() * count + log_rising_ratio(count, p * size),
            false => 0.0.into(),
        };
        side(y, p) + side(self.0.trials[row] - y, q)
    }

    /// The log probability of no successes, accurate even when it is nearly zero, since a hurdle divides by its
    /// complement. The first trials are taken one by one, and the rest by Stirling's series.
    fn ln_zero<T: Real>(&self, row: usize, size: T, eta: T) -> T {
        const FIRST: f64 = 20.0;
        let (n, p) = (self.0.trials[row], self.0.link.probabilities(eta).0);
        if n.is_nan() || p.value() > 0.02 {
            return self.varying(row, 0.0, size, eta) - log_rising_ratio(n, size);
        }
        let (a, trials) = (p * size, 0..n.min(FIRST) as u32);
        let first = trials.fold(T::from(0.0), |some, k| some + (-some + 1.0) * a / (size + f64::from(k)));
        let fall = |x: T| {
            let r = (x * (x - a)).recip();
            let series = (r * r / 252.0 - r / 120.0 - a * a * r * r / 360.0 + 1.0 / 12.0) * a * r;
            (x - a - 0.5) * (-a / x).ln_1p() + series
        };
        let rest = || fall(size + n) - fall(size + FIRST) - a * ((size + FIRST).recip() * (n - FIRST)).ln_1p();
        (-first).ln_1p() + if n > FIRST { rest() } else { 0.0.into() }
    }

    fn ratios(&self, row: usize, size: f64, eta: f64) -> impl Fn(f64) -> f64 {
        let (n, (p, q)) = (self.0.trials[row], self.0.link.probabilities(eta));
        move |k| if k < n { (n - k) * (p * size + k) / ((k + 1.0) * (q * size + (n - k - 1.0))) } else { 0.0 }
    }
}

impl Density for BetaBinomial {
    const FORM: Form = Form::NOT_CONCAVE;

    fn derive<T: Real>(&self, theta: &[T]) -> Derived<T> {
        padded([(-theta[0]).exp()])
    }

    fn constant<T: Real>(&self, row: usize, &[size, ..]: &Derived<T>) -> T {
        if self.0.y[row] == 0.0 {
            return 0.0.into();
        }
        -log_rising_ratio(self.0.trials[row], size) + self.0.constants[row]
    }

    fn kernel<T: Real>(&self, row: usize, &[size, ..]: &Derived<T>, eta: T) -> T {
        if self.0.y[row] == 0.0 {
            return self.ln_zero(row, size, eta);
        }
        self.varying(row, self.0.y[row], size, eta)
    }

    fn cdf(&self, row: usize, &[size, ..]: &Derived, eta: f64) -> f64 {
        let (y, n, ratio) = (self.0.y[row], self.0.trials[row], self.ratios(row, size, eta));
        if y >= n {
            return 1.0;
        }
        // The first probabilities may underflow, so the sum is rescaled as it grows.
        let (mut log_unit, mut term, mut total) = (self.ln_zero(row, size, eta), 1.0, 1.0);
        if !log_unit.is_finite() {
            return 0.0;
        }
        for k in 0..y as u64 {
            term *= ratio(k as f64);
            total += term;
            if total > 1e100 {
                (log_unit, term, total) = (log_unit + total.ln(), term / total, 1.0);
            }
        }
        (log_unit + total.ln()).exp().min(1.0)
    }

    fn draw(&self, row: usize, &[size, ..]: &Derived, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let (n, p) = (self.0.trials[row], draw_proportion(self.0.link.probabilities(eta), size, rng));
        let binomial = rand_distr::Binomial::new(n as u64, p).ok().filter(|_| n >= 0.0);
        binomial.map_or(f64::NAN, |binomial| rng.sample(binomial) as f64)
    }

    fn moments(&self, row: usize, &[size, ..]: &Derived, eta: f64) -> (f64, f64) {
        let (n, (p, q)) = (self.0.trials[row], self.0.link.probabilities(eta));
        (n * p, n * p * q * (1.0 + (n - 1.0) / (1.0 + size)))
    }

    fn saturating(&self, row: usize) -> f64 {
        self.0.saturating(row)
    }

    fn start(&self, row: usize) -> f64 {
        self.0.start(row)
    }

    fn informs(&self, row: usize) -> bool {
        self.0.informs(row)
    }

    fn is_atom(&self, _: usize) -> bool {
        true
    }
}

impl Count for Automatic<BetaBinomial> {
    const HYPERS: usize = 1;

    fn read(input: &Input) -> Result<Self> {
        Ok(Self(BetaBinomial(Binomial::read(input)?)))
    }

    fn zeros(&self) -> Self {
        Self(BetaBinomial(self.0 .0.zeros()))
    }

    fn ratios(&self, row: usize, parameters: &Parameters, eta: f64) -> impl Fn(f64) -> f64 {
        self.0.ratios(row, parameters[0], eta)
    }
}
