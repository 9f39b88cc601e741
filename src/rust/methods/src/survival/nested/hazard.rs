//! A piecewise-constant hazard, in time proportional to the subjects and not to their intervals at risk.
//!
//! The parameters are the intervals' log hazards, and then the coefficients.

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use crate::survival::{column, cumulative, indices, product, totals};

/// A time, as its interval and how far into it.
struct Times<'a> {
    bin: Vec<usize>,
    part: &'a [f64],
}

pub(super) struct Piecewise<'a> {
    pub event: &'a [f64],
    pub x: Matrix,
    offset: &'a [f64],
    widths: &'a [f64],
    entry: Times<'a>,
    exit: Times<'a>,
    /// The sum of the events' rows of the design.
    observed: Vec<f64>,
}

/// The subjects' hazards without their frailties.
#[derive(Default)]
pub(super) struct Hazards {
    rates: Vec<f64>,
    ratios: Vec<f64>,
    pub cumulative: Vec<f64>,
}

impl<'a> Piecewise<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let (event, widths) = (spec.required("event")?, spec.required("widths")?);
        let times = |name: &str| -> Result<Times<'a>> {
            let own = spec.list(name)?;
            Ok(Times { bin: indices(&own, "bin", widths.len())?, part: column(&own, "part", event.len())? })
        };
        let (x, entry, exit) = (spec.matrix("x", event.len())?, times("entry")?, times("exit")?);
        let observed = [totals(&exit.bin, widths.len(), event.iter().copied()), x.apply_transposed(event)].concat();
        Ok(Self { event, x, offset: column(spec, "offset", event.len())?, widths, entry, exit, observed })
    }

    pub fn size(&self) -> usize {
        self.observed.len()
    }

    fn linear(&self, theta: &[f64]) -> Vec<f64> {
        let mut linear = self.x.apply(&theta[self.widths.len()..]);
        axpy(&mut linear, 1.0, self.offset);
        linear
    }

    pub fn hazards(&self, theta: &[f64]) -> Hazards {
        // Covariates far from zero would overflow one factor and underflow the other.
        let level = theta[0];
        let rates: Vec<f64> = theta[..self.widths.len()].iter().map(|log| (log - level).exp()).collect();
        let before = cumulative(product(&rates, self.widths));
        let ratios: Vec<f64> = self.linear(theta).into_iter().map(|linear| (linear + level).exp()).collect();
        let until = |times: &Times, k: usize| before[times.bin[k]] + rates[times.bin[k]] * times.part[k];
        let own = |(k, ratio): (usize, &f64)| ratio * (until(&self.exit, k) - until(&self.entry, k));
        Hazards { cumulative: ratios.iter().enumerate().map(own).collect(), rates, ratios }
    }

    /// The sum of the events' log hazards, without the offset.
    pub fn event_sum(&self, theta: &[f64]) -> f64 {
        dot(&self.observed, theta)
    }

    /// Each subject's log hazard at its exit.
    pub fn log_hazards(&self, theta: &[f64]) -> Vec<f64> {
        self.linear(theta).into_iter().zip(&self.exit.bin).map(|(linear, &bin)| linear + theta[bin]).collect()
    }

    /// The gradient of the log likelihood, given each subject's expected frailty.
    pub fn gradient(&self, hazards: &Hazards, frailties: &[f64]) -> Vec<f64> {
        let bins = self.widths.len();
        let (mut ending, mut partial) = (vec![0.0; bins], vec![0.0; bins]);
        for (times, sign) in [(&self.exit, 1.0), (&self.entry, -1.0)] {
            for (k, &bin) in times.bin.iter().enumerate() {
                let weight = sign * hazards.ratios[k] * frailties[k];
                ending[bin] += weight;
                partial[bin] += weight * times.part[k];
            }
        }
        let (mut gradient, mut later) = (self.observed.clone(), 0.0);
        for bin in (0..bins).rev() {
            gradient[bin] -= hazards.rates[bin] * (partial[bin] + later * self.widths[bin]);
            later += ending[bin];
        }
        axpy(&mut gradient[bins..], -1.0, &self.x.apply_transposed(&product(&hazards.cumulative, frailties)));
        gradient
    }
}
