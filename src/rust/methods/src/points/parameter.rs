//! A positive parameter, held fixed or updated by a random walk on its log.

use lagom_inference::chains::{Stream, Sweep};
use lagom_model::{fail, Reader, Result};

use crate::metropolis::Step;
use crate::random::{gamma, normal, uniform};

#[derive(Clone, Copy, PartialEq)]
pub enum Prior {
    Fixed,
    Gamma { shape: f64, rate: f64 },
    LogUniform { low: f64, high: f64 },
}

#[derive(Clone, Copy)]
pub struct Parameter {
    pub value: f64,
    pub prior: Prior,
    step: Step,
}

impl Parameter {
    pub fn new(value: f64, prior: Prior) -> Self {
        Self { value, prior, step: Step::new(0.3, 0.4) }
    }

    /// From a list of the starting `value` and, unless that is fixed, `gamma` or `bounds`.
    pub fn optional(spec: &Reader, name: &str) -> Result<Option<Self>> {
        let own = spec.list(name)?;
        let prior = match (own.sized("gamma", 2)?, own.sized("bounds", 2)?) {
            (Some(&[shape, rate]), _) if shape > 0.0 && rate > 0.0 => Prior::Gamma { shape, rate },
            (None, Some(&[low, high])) if 0.0 < low && low < high => Prior::LogUniform { low, high },
            (None, None) => Prior::Fixed,
            _ => fail!(Argument, "the prior of `{name}` is not proper."),
        };
        Ok(own.number("value")?.map(|value| Self::new(value, prior)))
    }

    pub fn read(spec: &Reader, name: &str) -> Result<Self> {
        match Self::optional(spec, name)? {
            Some(parameter) => Ok(parameter),
            None => fail!(Argument, "`{name}` is missing."),
        }
    }

    pub fn disperse(&mut self, rng: &mut Stream) {
        let value = self.value * (0.3 * normal(rng)).exp();
        match self.prior {
            Prior::Fixed => {}
            Prior::Gamma { .. } => self.value = value,
            Prior::LogUniform { low, high } => self.value = value.clamp(low, high),
        }
    }

    pub fn draw_from_prior(&mut self, rng: &mut Stream) {
        match self.prior {
            Prior::Fixed => {}
            Prior::Gamma { shape, rate } => self.value = gamma(rng, shape, rate),
            Prior::LogUniform { low, high } => self.value = low * (high / low).powf(uniform(rng)),
        }
    }

    /// Of the density of the log, if the value were multiplied by `factor`.
    pub fn log_prior_ratio(&self, factor: f64) -> f64 {
        let value = self.value * factor;
        match self.prior {
            _ if factor == 1.0 => 0.0,
            Prior::Gamma { shape, rate } if value.is_normal() => shape * factor.ln() - rate * (value - self.value),
            Prior::LogUniform { low, high } if (low..=high).contains(&value) => 0.0,
            _ => f64::NEG_INFINITY,
        }
    }

    /// One Metropolis update, which says whether it moved. `gain` is the change in the log likelihood at a new value.
    pub fn update(&mut self, sweep: &mut Sweep, name: &'static str, gain: impl FnOnce(f64) -> f64) -> bool {
        if self.prior == Prior::Fixed {
            return false;
        }
        // The posterior's width changes with the number of centres, so no one length of step would do.
        let factor = (self.step.propose(sweep.rng) * (0.7 * normal(sweep.rng)).exp()).exp();
        let (value, prior) = (self.value * factor, self.log_prior_ratio(factor));
        let log_ratio = if prior.is_finite() { prior + gain(value) } else { prior };
        let accepted = self.step.decide(sweep, name, log_ratio);
        if accepted {
            self.value = value;
        }
        accepted
    }
}
