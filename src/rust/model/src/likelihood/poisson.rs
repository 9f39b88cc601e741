//! Poisson counts with mean `E exp(eta)`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::zero_inflated::Count;
use super::{Input, Likelihood, Parameters};
use crate::special::{ln_gamma, poisson_cdf};
use crate::Result;

/// Counts with their exposure.
pub(super) struct Poisson {
    pub y: Vec<f64>,
    pub exposure: Vec<f64>,
    /// `y ln E - ln y!`.
    constants: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    Ok(Box::new(Poisson::read(input)?))
}

/// R-INLA's `xpoisson`, whose responses need not be whole.
pub(super) fn build_extended(input: &Input) -> Result<Box<dyn Likelihood>> {
    input.check("the response", input.y, "not be negative", |_, y| y >= 0.0)?;
    Ok(Box::new(Poisson::new(input.y.to_vec(), input.exposure()?)))
}

impl Poisson {
    pub fn read(input: &Input) -> Result<Self> {
        Ok(Self::new(input.counts("the response", input.y)?, input.exposure()?))
    }

    fn new(y: Vec<f64>, exposure: Vec<f64>) -> Self {
        let constant = |(&y, e): (&f64, &f64)| if y > 0.0 { y * e.ln() - ln_gamma(y.floor() + 1.0) } else { 0.0 };
        Self { constants: y.iter().zip(&exposure).map(constant).collect(), y, exposure }
    }
}

pub(super) fn draw_count(mean: f64, rng: &mut ChaCha8Rng) -> f64 {
    // The sampler refuses a mean of zero and a huge one, and either is its own draw.
    rand_distr::Poisson::new(mean).map_or(mean.round(), |poisson| rng.sample(poisson))
}

impl Likelihood for Poisson {
    fn constant(&self, row: usize, _: &Parameters) -> f64 {
        self.constants[row]
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.slopes(row, parameters, eta)[0]
    }

    fn slopes(&self, row: usize, _: &Parameters, eta: f64) -> [f64; 5] {
        let (y, mean) = (self.y[row], self.exposure[row] * eta.exp());
        [y * eta - mean, y - mean, -mean, -mean, -mean]
    }

    fn mean_slope(&self, row: usize, _: &Parameters, mean: f64, variance: f64) -> f64 {
        self.y[row] - self.exposure[row] * (mean + 0.5 * variance).exp()
    }

    fn cdf(&self, row: usize, _: &Parameters, eta: f64) -> f64 {
        poisson_cdf(self.y[row].floor(), self.exposure[row] * eta.exp())
    }

    fn draw(&self, row: usize, _: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        draw_count(self.exposure[row] * eta.exp(), rng)
    }

    fn moments(&self, row: usize, _: &Parameters, eta: f64) -> (f64, f64) {
        let mean = self.exposure[row] * eta.exp();
        (mean, mean)
    }

    fn saturating(&self, row: usize) -> f64 {
        (self.y[row] / self.exposure[row]).ln()
    }

    fn start(&self, row: usize) -> f64 {
        ((self.y[row] + 0.1) / self.exposure[row]).ln()
    }

    fn is_atom(&self, row: usize) -> bool {
        self.y[row].fract() == 0.0
    }

    fn informs(&self, row: usize) -> bool {
        self.exposure[row] > 0.0
    }
}

impl Count for Poisson {
    const HYPERS: usize = 0;

    fn read(input: &Input) -> Result<Self> {
        Self::read(input)
    }

    fn zeros(&self) -> Self {
        Self::new(vec![0.0; self.y.len()], self.exposure.clone())
    }

    fn ratios(&self, row: usize, _: &Parameters, eta: f64) -> impl Fn(f64) -> f64 {
        let mean = self.exposure[row] * eta.exp();
        move |k| mean / (k + 1.0)
    }
}
