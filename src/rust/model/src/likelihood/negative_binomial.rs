//! Negative binomial counts with mean `mu = E exp(eta)` and variance `mu + mu^2 / size`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::density::padded;
use super::poisson::{draw_count, Poisson};
use super::zero_inflated::Count;
use super::{Input, Likelihood, Parameters};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::jet::Real;
use crate::special::{beta_cdf, poisson_cdf};
use crate::{fail, Result};

pub(super) const HYPERS: &[Declaration] = &[Declaration {
    keys: &["size"],
    labels: (
        "size for the nbinomial observations (1/overdispersion){}",
        "log size for the nbinomial observations (1/overdispersion){}",
    ),
    prior: ("pc.mgamma", &[7.0]),
    initial: std::f64::consts::LN_10,
    scales: false,
    ..Declaration::PRECISION
}];

pub(super) struct NegativeBinomial {
    counts: Poisson,
    /// Multiplies the size.
    scale: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    Ok(Box::new(NegativeBinomial::read(input)?))
}

impl Count for NegativeBinomial {
    const HYPERS: usize = 1;

    fn read(input: &Input) -> Result<Self> {
        let scale = match input.options.count("variant")?.unwrap_or(0) {
            0 => vec![1.0; input.y.len()],
            1 => input.exposure()?,
            2 => input.column("scale")?,
            other => fail!(Unsupported, "`variant` must be 0, 1 or 2, not {other}."),
        };
        input.check("`scale`", &scale, "be positive", |row, scale| {
            scale.is_finite() && (scale > 0.0 || input.y[row] == 0.0)
        })?;
        Ok(Self { counts: Poisson::read(input)?, scale })
    }

    fn zeros(&self) -> Self {
        Self { counts: self.counts.zeros(), scale: self.scale.clone() }
    }

    fn ratios(&self, row: usize, parameters: &Parameters, eta: f64) -> impl Fn(f64) -> f64 {
        let (_, mean, size) = self.at(row, parameters, eta);
        let p = mean / (mean + size);
        move |k| p * (size + k) / (k + 1.0)
    }
}

/// `ln(Gamma(y + n) / (Gamma(n) n^y))`, which tends to zero as `n` grows.
pub(super) fn log_rising_ratio<T: Real>(y: f64, n: T) -> T {
    if y == 0.0 || y == 1.0 {
        return 0.0.into();
    }
    if y < 8.0 && y == f64::from(y as u32) && n.value() > 1e-4 {
        let step = n.recip();
        return (1..y as u32).fold(T::from(1.0), |product, k| product * (step * f64::from(k) + 1.0)).ln();
    }
    if n.value() < 20.0 {
        return (n + y).ln_gamma() - (n + 1.0).ln_gamma() - n.ln() * (y - 1.0);
    }
    (n + (y - 0.5)) * (n.recip() * y).ln_1p() - y + stirling_error(n + y) - stirling_error(n)
}

/// `ln Gamma(x)` less Stirling's formula, for `x` of 20 or more.
fn stirling_error<T: Real>(x: T) -> T {
    let r = x.recip();
    ((r * r / 1260.0 - 1.0 / 360.0) * r * r + 1.0 / 12.0) * r
}

impl NegativeBinomial {
    /// The count, its mean and its size.
    fn at(&self, row: usize, &[size, ..]: &Parameters, eta: f64) -> (f64, f64, f64) {
        (self.counts.y[row], self.counts.exposure[row] * eta.exp(), size * self.scale[row])
    }
}

impl Likelihood for NegativeBinomial {
    fn parameters(&self, theta: &[f64]) -> Parameters {
        padded([theta[0].exp()])
    }

    fn constant(&self, row: usize, parameters: &Parameters) -> f64 {
        let size = parameters[0] * self.scale[row];
        self.counts.constant(row, parameters) + log_rising_ratio(self.counts.y[row], size)
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        let (y, mean, size) = self.at(row, parameters, eta);
        y * eta - (y + size) * (mean / size).ln_1p()
    }

    fn slopes(&self, row: usize, parameters: &Parameters, eta: f64) -> [f64; 5] {
        let (y, mean, size) = self.at(row, parameters, eta);
        let (p, q) = (mean / (mean + size), size / (mean + size));
        let second = -(y + size) * p * q;
        [
            y * eta - (y + size) * (mean / size).ln_1p(),
            (y - mean) * q,
            second,
            second * (q - p),
            second * (1.0 - 6.0 * p * q),
        ]
    }

    fn hyper_slopes(&self, row: usize, parameters: &Parameters, _: usize, eta: f64) -> [f64; 3] {
        let (y, mean, size) = self.at(row, parameters, eta);
        let size = Dual { value: size, slope: size };
        let (p, q) = (mean / (mean + size), size / (mean + size));
        let log_density = log_rising_ratio(y, size) - (y + size) * (mean / size).ln_1p();
        [log_density.slope, (y - mean) * q.slope, (-(y + size) * p * q).slope]
    }

    fn cdf(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        let (y, mean, size) = self.at(row, parameters, eta);
        if size > 1e6 * mean {
            return poisson_cdf(y, mean);
        }
        beta_cdf(size / (mean + size), size, y + 1.0)
    }

    fn draw(&self, row: usize, parameters: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        let (_, mean, size) = self.at(row, parameters, eta);
        draw_count(rand_distr::Gamma::new(size, mean / size).map_or(mean, |gamma| rng.sample(gamma)), rng)
    }

    fn moments(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        let (_, mean, size) = self.at(row, parameters, eta);
        (mean, if mean == 0.0 { 0.0 } else { mean + mean * mean / size })
    }

    fn saturating(&self, row: usize) -> f64 {
        self.counts.saturating(row)
    }

    fn start(&self, row: usize) -> f64 {
        self.counts.start(row)
    }

    fn is_atom(&self, _: usize) -> bool {
        true
    }

    fn informs(&self, row: usize) -> bool {
        self.counts.informs(row) && self.scale[row] > 0.0
    }
}
