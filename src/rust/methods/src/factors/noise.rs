//! The noise: a precision for each group of observations, known weights, and for Student's t a gamma weight for each.

use std::f64::consts::{PI, TAU};

use lagom_inference::chains::Stream;
use lagom_model::special::{bisect, digamma, ln_gamma};
use lagom_model::{Reader, Result};

use crate::random::gamma;

#[derive(Clone, Copy)]
pub struct Gamma {
    pub shape: f64,
    pub rate: f64,
}

impl Gamma {
    /// The posterior of a precision after `count` normal values with this sum of squares.
    pub fn given(self, count: f64, squares: f64) -> Self {
        Self { shape: self.shape + 0.5 * count, rate: self.rate + 0.5 * squares }
    }

    pub fn mean(self) -> f64 {
        self.shape / self.rate
    }

    /// A draw, or without a stream the mean.
    pub fn settle(self, rng: Option<&mut Stream>) -> f64 {
        rng.map_or(self.mean(), |rng| gamma(rng, self.shape, self.rate))
    }

    /// The mean of the log, less the log of the mean.
    fn log_gap(self) -> f64 {
        digamma(self.shape) - self.shape.ln()
    }

    /// How much lower the bound is than if the precision of `count` values were known to be this law's mean.
    pub fn cost(self, prior: Self, count: f64) -> f64 {
        let divergence = (self.shape - prior.shape) * digamma(self.shape) - ln_gamma(self.shape)
            + ln_gamma(prior.shape)
            + prior.shape * (self.rate / prior.rate).ln()
            + self.shape * (prior.rate / self.rate - 1.0);
        divergence - 0.5 * count * self.log_gap()
    }
}

#[derive(Clone)]
pub struct Noise {
    group: Vec<u32>,
    counts: Vec<f64>,
    weights: Vec<f64>,
    known: bool,
    /// Whether the groups' prior is estimated.
    pooled: bool,
    freedom: Option<f64>,
    laws: Vec<Gamma>,
    pub prior: Gamma,
    /// Each group's precision, and each observation's gamma weight.
    pub levels: Vec<f64>,
    pub tails: Vec<f64>,
    /// Each observation's.
    pub precisions: Vec<f64>,
}

impl Noise {
    pub fn read(spec: &Reader) -> Result<Self> {
        let (groups, level) = (spec.scalar("groups")? as usize, spec.scalar("precision")?);
        let (group, weights) = (spec.positions("group", groups)?, spec.required("weights")?.to_vec());
        let prior = Gamma { shape: spec.scalar("shape")?, rate: spec.scalar("rate")? };
        let mut counts = vec![0.0; groups];
        group.iter().for_each(|&g| counts[g as usize] += 1.0);
        Ok(Self {
            known: spec.flag("known")?.unwrap_or(false),
            pooled: spec.flag("pooled")?.unwrap_or(false),
            freedom: spec.number("df")?,
            laws: counts
                .iter()
                .map(|count| prior.shape + 0.5 * count)
                .map(|shape| Gamma { shape, rate: shape / level })
                .collect(),
            levels: vec![level; groups],
            tails: vec![1.0; weights.len()],
            precisions: weights.iter().map(|weight| weight * level).collect(),
            group,
            counts,
            weights,
            prior,
        })
    }

    /// `errors` are the expected squared errors.
    pub fn update(&mut self, errors: &[f64], mut rng: Option<&mut Stream>) {
        if let Some(freedom) = self.freedom {
            let prior = Gamma { shape: 0.5 * freedom, rate: 0.5 * freedom };
            for (k, error) in errors.iter().enumerate() {
                self.tails[k] = prior.given(1.0, self.level(k) * error).settle(rng.as_deref_mut());
            }
        }
        if !self.known {
            let mut squares = vec![0.0; self.counts.len()];
            for (k, error) in errors.iter().enumerate() {
                squares[self.group[k] as usize] += self.weights[k] * self.tails[k] * error;
            }
            for round in 0..if self.pooled { 10 } else { 1 } {
                if round > 0 {
                    self.pool();
                }
                self.laws =
                    self.counts.iter().zip(&squares).map(|(&count, &sum)| self.prior.given(count, sum)).collect();
            }
            self.levels = self.laws.iter().map(|law| law.settle(rng.as_deref_mut())).collect();
        }
        self.precisions = (0..errors.len()).map(|k| self.level(k) * self.tails[k]).collect();
    }

    fn level(&self, k: usize) -> f64 {
        self.levels[self.group[k] as usize] * self.weights[k]
    }

    /// The prior that maximises the bound. Groups without data follow it, and so have no say.
    fn pool(&mut self) {
        let seen: Vec<Gamma> =
            self.laws.iter().zip(&self.counts).filter(|own| *own.1 > 0.0).map(|own| *own.0).collect();
        let average = |of: fn(&Gamma) -> f64| seen.iter().map(of).sum::<f64>() / seen.len() as f64;
        let mean = average(|law| law.mean());
        let gap = average(|law| law.log_gap() + law.mean().ln()) - mean.ln();
        let shape = bisect(-10.0, 12.0, |log| digamma(log.exp()) - log - gap).exp();
        self.prior = Gamma { shape, rate: shape / mean };
    }

    /// The expected log likelihood, less the divergences of the precisions and weights.
    pub fn bound(&self, errors: &[f64]) -> f64 {
        let fit: f64 = self.precisions.iter().zip(errors).map(|(tau, error)| (tau / TAU).ln() - tau * error).sum();
        let laws = self.laws.iter().zip(&self.counts).filter(|own| !self.known && *own.1 > 0.0);
        let levels: f64 = laws.map(|(law, &count)| law.cost(self.prior, count)).sum();
        let tails = self.freedom.map_or(0.0, |freedom| {
            let (half, shape) = (0.5 * freedom, 0.5 * (freedom + 1.0));
            let at_one = Gamma { shape, rate: shape }.cost(Gamma { shape: half, rate: half }, 1.0);
            self.tails.iter().map(|tail| at_one + half * (tail - 1.0 - tail.ln())).sum()
        });
        0.5 * fit - levels - tails
    }

    /// Of each residual, with any gamma weight integrated out.
    pub fn log_densities(&self, residuals: &[f64]) -> Vec<f64> {
        let student = self.freedom.map(|v| (v, ln_gamma(0.5 * (v + 1.0)) - ln_gamma(0.5 * v) - 0.5 * (PI * v).ln()));
        let each = |(k, residual): (usize, &f64)| {
            let square = self.level(k) * residual * residual;
            let standard =
                student.map_or(-0.5 * (TAU.ln() + square), |(v, top)| top - 0.5 * (v + 1.0) * (square / v).ln_1p());
            standard + 0.5 * self.level(k).ln()
        };
        residuals.iter().enumerate().map(each).collect()
    }
}
