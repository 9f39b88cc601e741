//! The observations, and the marginal likelihood of those that share one level.

use lagom_inference::chains::{Draw, Stream};
use lagom_linalg::Matrix;
use lagom_model::special::{ln_gamma, logistic_pair, softplus, LN_2PI};
use lagom_model::{fail, Reader, Result};

use crate::random::{gamma, ln_beta_variate};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    Poisson,
    Binomial,
    Gaussian,
}

/// A row without a response has `y` and `size` of zero, and so a likelihood of one.
#[derive(Clone)]
pub(super) struct Rows {
    pub family: Family,
    pub y: Vec<f64>,
    /// The expected count, the number of trials, or the factor on a Gaussian precision.
    pub size: Vec<f64>,
    /// The part of the log likelihood that no parameter enters; NaN without a response.
    pub constant: Vec<f64>,
    pub area: Vec<usize>,
    pub areas: usize,
    /// The covariates, without an intercept.
    pub x: Matrix,
}

impl Rows {
    pub fn read(spec: &Reader) -> Result<Self> {
        let family = match spec.text("family")? {
            Some("binomial") => Family::Binomial,
            Some("gaussian") => Family::Gaussian,
            _ => Family::Poisson,
        };
        let (y, size, areas) = (spec.required("y")?, spec.required("size")?, spec.count("areas")?.unwrap_or(0));
        let area: Vec<usize> = spec.positions("area", areas)?.into_iter().map(|area| area as usize).collect();
        if y.is_empty() || size.len() != y.len() || area.len() != y.len() {
            fail!(Internal, "Each row needs a response, a size and an area.");
        }
        let constant = |(&y, &size): (&f64, &f64)| match family {
            _ if y.is_nan() => f64::NAN,
            Family::Poisson if y == 0.0 => 0.0,
            Family::Poisson => y * size.ln() - ln_gamma(y + 1.0),
            Family::Binomial => ln_gamma(size + 1.0) - ln_gamma(y + 1.0) - ln_gamma(size - y + 1.0),
            Family::Gaussian => 0.5 * (size.ln() - LN_2PI),
        };
        let observed = |values: &[f64]| y.iter().zip(values).map(|(y, &x)| if y.is_nan() { 0.0 } else { x }).collect();
        let (constant, x) = (y.iter().zip(size).map(constant).collect(), spec.matrix("x", y.len())?);
        Ok(Self { family, y: observed(y), size: observed(size), constant, area, areas, x })
    }

    pub fn count(&self) -> usize {
        self.y.len()
    }

    /// The log likelihood of a count, less its constant, at the linear predictor `eta`.
    #[inline]
    pub fn kernel(&self, row: usize, eta: f64) -> f64 {
        let cumulant = if self.family == Family::Binomial { softplus(eta) } else { eta.min(300.0).exp() };
        self.y[row] * eta - self.size[row] * cumulant
    }

    /// The sums of `values` over each area's rows.
    pub fn by_area(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut sums = vec![0.0; self.areas];
        self.area.iter().zip(values).for_each(|(&area, value)| sums[area] += value);
        sums
    }

    /// Reports the risks and the log likelihood of counts with these linear predictors.
    pub fn record(&self, eta: &[f64], draw: &mut Draw) {
        let risk =
            |&eta: &f64| if self.family == Family::Binomial { logistic_pair(eta).0 } else { eta.min(300.0).exp() };
        draw.store("risk", eta.iter().map(risk));
        draw.log_likelihood(eta.iter().enumerate().map(|(row, &eta)| self.constant[row] + self.kernel(row, eta)));
    }
}

/// A Gamma(a, b) prior of a risk, or a Beta(a, b) prior of a probability.
#[derive(Clone, Copy)]
pub(super) struct Conjugate {
    binomial: bool,
    a: f64,
    b: f64,
    log_normaliser: f64,
}

impl Conjugate {
    pub fn new(family: Family, (a, b): (f64, f64)) -> Self {
        let bare = Self { binomial: family == Family::Binomial, a, b, log_normaliser: 0.0 };
        Self { log_normaliser: bare.log_marginal(0.0, 0.0), ..bare }
    }

    /// Of rows with these totals, less their constants.
    pub fn log_marginal(&self, y: f64, size: f64) -> f64 {
        let (a, size) = (self.a + y, size.max(0.0));
        let rest = if self.binomial {
            ln_gamma(self.b + size - y) - ln_gamma(self.a + self.b + size)
        } else {
            -a * (self.b + size).ln()
        };
        ln_gamma(a) + rest - self.log_normaliser
    }

    /// A posterior draw of the level, on the scale of the linear predictor.
    pub fn draw(&self, rng: &mut Stream, y: f64, size: f64) -> f64 {
        if self.binomial {
            let (success, failure) = ln_beta_variate(rng, self.a + y, self.b + size - y);
            return success - failure;
        }
        gamma(rng, self.a + y, self.b + size.max(0.0)).ln()
    }
}
