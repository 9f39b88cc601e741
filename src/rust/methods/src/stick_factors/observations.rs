//! The likelihoods, and the Gaussian working response that stands in for each.

use std::f64::consts::PI;

use lagom_inference::chains::Stream;
use lagom_linalg::dense::{dot, vectorised};
use lagom_linalg::Matrix;
use lagom_model::special::{ln_gamma, ln_normal_cdf, logistic_pair, normal_cdf, normal_density, softplus, LN_2PI};
use lagom_model::{fail, Reader, Result};

use crate::random::{gamma, normal_above};

#[derive(Clone, Copy, PartialEq)]
enum Family {
    Gaussian,
    Tobit,
    Probit,
    Binomial,
}

pub(super) struct Panel {
    pub sites: usize,
    families: Vec<Family>,
    /// What each outcome was divided by.
    units: Vec<f64>,
    /// NaN where there is no response.
    pub y: Matrix,
    trials: Matrix,
    offset: Matrix,
    /// A row for each entry of `y`.
    pub x: Matrix,
}

/// The response less its offset, and its precision in units of its cell's.
pub(super) struct Working {
    pub response: Matrix,
    pub weight: Matrix,
}

/// One cell's weighted regression on the factors and then the covariates.
pub(super) struct Regression {
    pub gram: Matrix,
    pub linear: Vec<f64>,
    pub squares: f64,
    pub count: f64,
}

/// A Polya-Gamma variate: the leading terms of its gamma series, and one gamma with the rest's mean and variance.
fn polya_gamma(rng: &mut Stream, trials: f64, z: f64) -> f64 {
    let (z, t) = (z.abs(), (0.5 * z.abs()).tanh());
    let (mut mean, mut variance) = if z < 0.01 {
        (0.25 - z * z / 48.0, 1.0 / 24.0 - z * z / 120.0)
    } else {
        (0.5 * t / z, (2.0 * t - z * (1.0 - t * t)) / (4.0 * z.powi(3)))
    };
    let mut sum = 0.0;
    for k in 0..6 + z.min(40.0) as usize / 2 {
        let rate = 2.0 * (PI * (k as f64 + 0.5)).powi(2) + 0.5 * z * z;
        sum += gamma(rng, trials, rate);
        mean -= 1.0 / rate;
        variance -= 1.0 / (rate * rate);
    }
    sum + gamma(rng, trials * mean * mean / variance, mean / variance)
}

impl Panel {
    pub fn read(spec: &Reader) -> Result<Self> {
        let family = |name: &String| match name.as_str() {
            "gaussian" => Ok(Family::Gaussian),
            "tobit" => Ok(Family::Tobit),
            "probit" => Ok(Family::Probit),
            "binomial" => Ok(Family::Binomial),
            _ => fail!(Unsupported, "There is no family \"{name}\" here."),
        };
        let families: Vec<Family> = spec.texts("families")?.iter().map(family).collect::<Result<_>>()?;
        let times = spec.required("gaps")?.len() + 1;
        let y = spec.matrix("y", times)?;
        Ok(Self {
            sites: y.columns() / families.len().max(1),
            families,
            units: spec.required("units")?.to_vec(),
            trials: spec.matrix("trials", times)?,
            offset: spec.matrix("offset", times)?,
            x: spec.matrix("x", y.values().len())?,
            y,
        })
    }

    pub fn times(&self) -> usize {
        self.y.rows()
    }

    pub fn cells(&self) -> usize {
        self.y.columns()
    }

    pub fn outcomes(&self) -> usize {
        self.families.len()
    }

    /// Whether the cell has a variance to learn.
    pub fn is_noisy(&self, cell: usize) -> bool {
        matches!(self.families[cell / self.sites], Family::Gaussian | Family::Tobit)
    }

    pub fn is_gaussian(&self) -> bool {
        self.families.iter().all(|&family| family == Family::Gaussian)
    }

    pub fn covariate(&self, j: usize, cell: usize) -> &[f64] {
        &self.x.column(j)[cell * self.times()..][..self.times()]
    }

    pub fn predictor(&self, factors: &Matrix, loadings: &Matrix, beta: &[f64]) -> Matrix {
        let mut out = Matrix::new(self.times(), self.cells(), self.x.apply(beta));
        out.add_scaled(1.0, &self.offset);
        out.add_scaled(1.0, &factors.times(loadings));
        out
    }

    pub fn augment(&self, rng: &mut Stream, predictor: &Matrix, noise: &[f64]) -> Working {
        let mut weight = Matrix::zeros(self.times(), self.cells());
        let response = Matrix::from_fn(self.times(), self.cells(), |t, cell| {
            let (y, mean, sd) = (self.y[(t, cell)], predictor[(t, cell)], noise[cell].sqrt());
            if y.is_nan() {
                return 0.0;
            }
            weight[(t, cell)] = 1.0;
            let latent = match self.families[cell / self.sites] {
                Family::Binomial => {
                    weight[(t, cell)] = polya_gamma(rng, self.trials[(t, cell)], mean);
                    (y - 0.5 * self.trials[(t, cell)]) / weight[(t, cell)]
                }
                Family::Tobit | Family::Probit if y <= 0.0 => mean - sd * normal_above(rng, mean / sd),
                Family::Probit => mean + normal_above(rng, -mean),
                _ => y,
            };
            latent - self.offset[(t, cell)]
        });
        Working { response, weight }
    }

    pub fn regression(&self, working: &Working, factors: &Matrix, cell: usize) -> Regression {
        let (k, weight, y) = (factors.columns(), working.weight.column(cell), working.response.column(cell));
        let size = k + self.x.columns();
        let regressor = |j: usize| if j < k { factors.column(j) } else { self.covariate(j - k, cell) };
        let weighted = Matrix::from_fn(self.times(), size, |t, j| weight[t] * regressor(j)[t]);
        Regression {
            gram: vectorised(|| Matrix::symmetric(size, |i, j| dot(weighted.column(i), regressor(j)))),
            linear: weighted.apply_transposed(y),
            squares: y.iter().zip(weight).map(|(y, weight)| weight * y * y).sum(),
            count: weight.iter().sum(),
        }
    }

    /// The log likelihood, and the mean and variance of one trial or measurement, all in the response's own units.
    pub fn describe(&self, t: usize, cell: usize, eta: f64, noise: f64) -> [f64; 3] {
        let (y, n, sd, unit) = (self.y[(t, cell)], self.trials[(t, cell)], noise.sqrt(), self.units[cell / self.sites]);
        let density = || -0.5 * (LN_2PI + (y - eta).powi(2) / noise) - (sd * unit).ln();
        let [log, mean, variance] = match self.families[cell / self.sites] {
            Family::Gaussian => [density(), eta, noise],
            Family::Tobit => {
                let (above, edge) = (normal_cdf(eta / sd), sd * normal_density(eta / sd));
                let mean = eta * above + edge;
                let log = if y > 0.0 { density() } else { ln_normal_cdf(-eta / sd) };
                [log, mean, (eta - mean) * mean + noise * above]
            }
            Family::Probit => {
                let p = normal_cdf(eta);
                [ln_normal_cdf(if y > 0.0 { eta } else { -eta }), p, p * (1.0 - p)]
            }
            Family::Binomial => {
                let ((p, q), ways) =
                    (logistic_pair(eta), ln_gamma(n + 1.0) - ln_gamma(y + 1.0) - ln_gamma(n - y + 1.0));
                [ways + y * eta - n * softplus(eta), p, p * q]
            }
        };
        [if y.is_nan() { y } else { log }, mean * unit, variance * unit * unit]
    }
}

impl Regression {
    /// The residuals' products with each regressor, and their sum of squares.
    pub fn residuals(&self, coefficients: &[f64]) -> (Vec<f64>, f64) {
        let mut products = self.gram.apply(coefficients);
        products.iter_mut().zip(&self.linear).for_each(|(value, linear)| *value = linear - *value);
        let squares = self.squares - dot(coefficients, &self.linear) - dot(coefficients, &products);
        (products, squares.max(0.0))
    }
}
