//! Normal responses with precision `scale * tau`.

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::density::padded;
use super::{Input, Likelihood, Parameters};
use crate::hyper::Declaration;
use crate::special::{normal_cdf, LN_2PI};
use crate::Result;

pub(super) const HYPERS: &[Declaration] = &[Declaration {
    labels: ("Precision for the Gaussian observations{}", "Log precision for the Gaussian observations{}"),
    ..Declaration::PRECISION
}];

struct Gaussian {
    y: Vec<f64>,
    scale: Vec<f64>,
    log_scale: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    let scale = input.scale()?;
    Ok(Box::new(Gaussian { y: input.y.to_vec(), log_scale: scale.iter().map(|scale| scale.ln()).collect(), scale }))
}

impl Likelihood for Gaussian {
    fn parameters(&self, theta: &[f64]) -> Parameters {
        padded([theta[0].exp(), theta[0]])
    }

    fn constant(&self, row: usize, &[_, log_tau, ..]: &Parameters) -> f64 {
        0.5 * (log_tau + self.log_scale[row] - LN_2PI)
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.slopes(row, parameters, eta)[0]
    }

    fn slopes(&self, row: usize, &[tau, ..]: &Parameters, eta: f64) -> [f64; 5] {
        let (precision, residual) = (tau * self.scale[row], self.y[row] - eta);
        [-0.5 * precision * residual * residual, precision * residual, -precision, 0.0, 0.0]
    }

    fn hyper_slopes(&self, row: usize, parameters: &Parameters, _: usize, eta: f64) -> [f64; 3] {
        let [kernel, first, second, ..] = self.slopes(row, parameters, eta);
        [0.5 + kernel, first, second]
    }

    fn cdf(&self, row: usize, &[tau, ..]: &Parameters, eta: f64) -> f64 {
        normal_cdf((self.y[row] - eta) * (tau * self.scale[row]).sqrt())
    }

    fn draw(&self, row: usize, &[tau, ..]: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        eta + rng.sample::<f64, _>(StandardNormal) / (tau * self.scale[row]).sqrt()
    }

    fn moments(&self, row: usize, &[tau, ..]: &Parameters, eta: f64) -> (f64, f64) {
        (eta, (tau * self.scale[row]).recip())
    }

    fn saturating(&self, row: usize) -> f64 {
        self.y[row]
    }

    fn is_gaussian(&self) -> bool {
        true
    }
}
