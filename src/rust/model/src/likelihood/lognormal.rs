//! Responses whose logarithm is normal, with mean `eta` and precision `scale * tau`.

use rand_chacha::ChaCha8Rng;

use super::{gaussian, Input, Likelihood, Parameters};
use crate::hyper::Declaration;
use crate::Result;

pub(super) const HYPERS: &[Declaration] = &[Declaration {
    labels: ("Precision for the lognormal observations{}", "Log precision for the lognormal observations{}"),
    initial: 0.0,
    ..Declaration::PRECISION
}];

struct LogNormal {
    log_y: Vec<f64>,
    of_log: Box<dyn Likelihood>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    let log_y = input.logarithms()?;
    Ok(Box::new(LogNormal { of_log: gaussian::build(&Input { y: &log_y, ..*input })?, log_y }))
}

impl Likelihood for LogNormal {
    fn parameters(&self, theta: &[f64]) -> Parameters {
        self.of_log.parameters(theta)
    }

    fn constant(&self, row: usize, parameters: &Parameters) -> f64 {
        self.of_log.constant(row, parameters) - self.log_y[row]
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.of_log.kernel(row, parameters, eta)
    }

    fn slopes(&self, row: usize, parameters: &Parameters, eta: f64) -> [f64; 5] {
        self.of_log.slopes(row, parameters, eta)
    }

    fn hyper_slopes(&self, row: usize, parameters: &Parameters, j: usize, eta: f64) -> [f64; 3] {
        self.of_log.hyper_slopes(row, parameters, j, eta)
    }

    fn cdf(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.of_log.cdf(row, parameters, eta)
    }

    fn draw(&self, row: usize, parameters: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        self.of_log.draw(row, parameters, eta, rng).exp()
    }

    fn moments(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        let variance = self.of_log.moments(row, parameters, eta).1;
        let mean = (eta + 0.5 * variance).exp();
        (mean, mean * mean * variance.exp_m1())
    }

    fn saturating(&self, row: usize) -> f64 {
        self.log_y[row]
    }

    fn is_gaussian(&self) -> bool {
        true
    }
}
