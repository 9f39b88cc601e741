//! Counts with extra zeros. With probability `p` the response is zero; otherwise it follows a family of counts
//! (type 1), or that family given that it is positive (type 0, the hurdle).

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::{climb, DERIVED};
use super::{beta_binomial, negative_binomial, Form, Input, Likelihood, Parameters};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::jet::{Jet, Real};
use crate::special::softplus;
use crate::Result;

/// A family of counts that can be given extra zeros.
pub(super) trait Count: Likelihood + Sized + 'static {
    /// How many hyperparameters it has: none or one.
    const HYPERS: usize;

    fn read(input: &Input) -> Result<Self>;

    /// The same family, with every response zero.
    fn zeros(&self) -> Self;

    /// `P(k + 1) / P(k)` as a function of `k`.
    fn ratios(&self, row: usize, parameters: &Parameters, eta: f64) -> impl Fn(f64) -> f64;
}

macro_rules! probability {
    ($family:literal) => {
        Declaration {
            keys: &["prob", "logit probability"],
            labels: (
                concat!("zero-probability parameter for zero-inflated ", $family, "{}"),
                concat!("intern zero-probability parameter for zero-inflated ", $family, "{}"),
            ),
            prior: ("gaussian", &[-1.0, 0.2]),
            initial: -1.0,
            ..Declaration::SHAPE
        }
    };
}

macro_rules! size {
    ($family:literal) => {
        Declaration {
            labels: (
                concat!("size for ", $family, " zero-inflated observations{}"),
                concat!("log size for ", $family, " zero-inflated observations{}"),
            ),
            ..negative_binomial::HYPERS[0]
        }
    };
}

macro_rules! correlation {
    ($family:literal) => {
        Declaration {
            labels: (
                concat!("rho for zero-inflated ", $family, "{}"),
                concat!("rho_intern for zero-inflated ", $family, "{}"),
            ),
            ..beta_binomial::HYPERS[0]
        }
    };
}

// Each holds the hyperparameters of type 0 and of type 1.
pub(super) const POISSON: [&[Declaration]; 2] = [&[probability!("poisson_0")], &[probability!("poisson_1")]];
pub(super) const BINOMIAL: [&[Declaration]; 2] = [&[probability!("binomial_0")], &[probability!("binomial_1")]];
pub(super) const NBINOMIAL: [&[Declaration]; 2] =
    [&[size!("nbinomial_0"), probability!("nbinomial_0")], &[size!("nbinomial_1"), probability!("nbinomial_1")]];
pub(super) const BETABINOMIAL: [&[Declaration]; 2] = [
    &[correlation!("betabinomial_0"), probability!("betabinomial_0")],
    &[correlation!("betabinomial_1"), probability!("betabinomial_1")],
];

/// Where `ln p`, `ln(1 - p)` and `p` follow the parameters of the counts.
const OWN: usize = 2 * DERIVED;

struct Inflated<C> {
    counts: C,
    zeros: C,
    y: Vec<f64>,
    hurdle: bool,
}

pub(super) fn build<C: Count, const TYPE: u8>(input: &Input) -> Result<Box<dyn Likelihood>> {
    let (counts, y) = (C::read(input)?, input.counts("the response", input.y)?);
    Ok(Box::new(Inflated { zeros: counts.zeros(), counts, y, hurdle: TYPE == 0 }))
}

impl<C: Count> Inflated<C> {
    /// The kernel, from that of the counts and their log probability of zero. Each is computed only if it is needed.
    #[inline]
    fn combine<T: Real>(&self, row: usize, [ln_p, ln_q]: [T; 2], own: impl Fn() -> T, zero: impl Fn() -> T) -> T {
        match (self.y[row] > 0.0, self.hurdle) {
            (true, true) => match zero() {
                // Once a positive count has no probability left, the ratio would be infinite and attract the search.
                zero if zero.value() >= 0.0 => f64::NAN.into(),
                zero => own() + ln_q - zero.ln_1m_exp(),
            },
            (true, false) => own() + ln_q,
            (false, true) => ln_p,
            (false, false) => ln_p.ln_add_exp(ln_q + zero()),
        }
    }

    #[inline]
    fn ln_zero(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.zeros.constant(row, parameters) + self.zeros.kernel(row, parameters, eta)
    }

    /// The probability that the counts are positive, and the share of it that they keep.
    fn positive(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        let (positive, q) = (-self.ln_zero(row, parameters, eta).exp_m1(), 1.0 - parameters[OWN + 2]);
        (positive, if self.hurdle && positive > 0.0 { q / positive } else { q })
    }
}

impl<C: Count> Likelihood for Inflated<C> {
    fn parameters(&self, theta: &[f64]) -> Parameters {
        let (mut parameters, logit) = (self.counts.parameters(&theta[..C::HYPERS]), theta[C::HYPERS]);
        parameters[OWN..OWN + 3].copy_from_slice(&[-softplus(-logit), -softplus(logit), logit.logistic()]);
        parameters
    }

    fn constant(&self, row: usize, parameters: &Parameters) -> f64 {
        if self.y[row] > 0.0 {
            self.counts.constant(row, parameters)
        } else {
            0.0
        }
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        let (own, zero) = (|| self.counts.kernel(row, parameters, eta), || self.ln_zero(row, parameters, eta));
        self.combine(row, [parameters[OWN], parameters[OWN + 1]], own, zero)
    }

    fn slopes(&self, row: usize, parameters: &Parameters, eta: f64) -> [f64; 5] {
        let own = || Jet::from_derivatives(self.counts.slopes(row, parameters, eta));
        let zero =
            || Jet::from_derivatives(self.zeros.slopes(row, parameters, eta)) + self.zeros.constant(row, parameters);
        self.combine(row, [parameters[OWN].into(), parameters[OWN + 1].into()], own, zero).derivatives()
    }

    fn hyper_slopes(&self, row: usize, parameters: &Parameters, j: usize, eta: f64) -> [f64; 3] {
        let jet = |counts: &C| {
            let values = counts.slopes(row, parameters, eta);
            let slopes = if j < C::HYPERS { counts.hyper_slopes(row, parameters, j, eta) } else { [0.0; 3] };
            Jet::<Dual, 3>::from_derivatives([0, 1, 2].map(|k| Dual { value: values[k], slope: slopes[k] }))
        };
        let (p, moves) = (parameters[OWN + 2], f64::from(j == C::HYPERS));
        let logs = [(0, 1.0 - p), (1, -p)]
            .map(|(k, slope)| Jet::constant(Dual { value: parameters[OWN + k], slope: moves * slope }));
        let zero = || jet(&self.zeros) + self.zeros.constant(row, parameters);
        self.combine(row, logs, || jet(&self.counts), zero).derivatives().map(|derivative| derivative.slope)
    }

    fn cdf(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        let (y, p) = (self.y[row], parameters[OWN + 2]);
        if self.hurdle && y == 0.0 {
            return p;
        }
        let (positive, share) = self.positive(row, parameters, eta);
        // A short sum is quicker than the distribution function, and does not cancel when zero is nearly certain.
        let between = if (y < 40.0 && positive < 1.0 - 1e-6) || positive < 1e-6 {
            let ratio = self.counts.ratios(row, parameters, eta);
            let step = |(term, sum): (f64, f64), k: u64| {
                let next = term * ratio(k as f64);
                (next, sum + next)
            };
            (0..y as u64).fold((1.0 - positive, 0.0), step).1
        } else {
            self.counts.cdf(row, parameters, eta) - (1.0 - positive)
        };
        (1.0 - share * (positive - between)).clamp(0.0, 1.0)
    }

    fn draw(&self, row: usize, parameters: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        if rng.random::<f64>() < parameters[OWN + 2] {
            return 0.0;
        }
        let positive = if self.hurdle { self.positive(row, parameters, eta).0 } else { 0.0 };
        if positive.is_nan() || positive <= 0.0 {
            return self.counts.draw(row, parameters, eta, rng);
        }
        if positive > 0.2 {
            let mut draws = (0..1000).map(|_| self.counts.draw(row, parameters, eta, rng));
            return draws.find(|&y| y != 0.0).unwrap_or(1.0);
        }
        let ratio = self.counts.ratios(row, parameters, eta);
        let (mut left, mut term, mut y) = (positive * rng.random::<f64>(), 1.0 - positive, 0.0);
        while left >= 0.0 && term > 0.0 && y < 1e7 {
            term *= ratio(y);
            (left, y) = (left - term, y + f64::from(term > 0.0));
        }
        y
    }

    fn moments(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        let ((mean, variance), (_, share)) =
            (self.counts.moments(row, parameters, eta), self.positive(row, parameters, eta));
        (share * mean, share * (variance + (1.0 - share) * mean * mean))
    }

    fn saturating(&self, row: usize) -> f64 {
        if self.hurdle && self.y[row] == 1.0 {
            // A truncated count tends to one as the mean vanishes, and every link is near that limit here.
            -25.0
        } else {
            self.counts.saturating(row)
        }
    }

    fn peak(&self, row: usize, parameters: &Parameters) -> f64 {
        match self.hurdle {
            true if self.y[row] > 1.0 => climb(self, row, parameters),
            true => self.saturating(row),
            false => self.counts.peak(row, parameters),
        }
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

    fn form(&self) -> Form {
        Form::NOT_CONCAVE
    }
}
