//! The frailties of the areas: an intrinsic CAR that sums to zero on each part of its map.
//!
//! An area without neighbours is independent of the rest, so a map of islands gives independent frailties.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::dense::axpy;
use lagom_model::{Reader, Result};
use rand::seq::SliceRandom;

use super::law::Form;
use super::{Model, State};
use crate::metropolis::{accept, Step};
use crate::random::normal;
use crate::survival::priors::{Precision, Ridges};
use crate::survival::{column, indices, members, totals};

pub(super) struct Areas {
    pub of_piece: Vec<usize>,
    pieces: Vec<Vec<usize>>,
    events: Vec<f64>,
    neighbours: Vec<Vec<usize>>,
    /// The areas of each connected part.
    parts: Vec<Vec<usize>>,
    prior: Precision,
    ridges: Ridges,
}

pub(super) struct Frailties {
    pub values: Vec<f64>,
    pub precision: f64,
    local: Step,
    scale: Step,
    ridges: Vec<Step>,
}

impl Frailties {
    pub fn none() -> Self {
        let (local, scale) = (Step::new(2.4, 0.44), Step::new(0.3, 0.44));
        Self { values: Vec::new(), precision: 1.0, local, scale, ridges: Vec::new() }
    }
}

impl Areas {
    pub fn read(spec: &Reader, status: &[f64], parameters: usize) -> Result<Option<Self>> {
        let term = spec.list("inner")?;
        let Some(size) = term.count("size")? else { return Ok(None) };
        let (of_piece, mut listed) = (indices(&term, "index", size)?, indices(&term, "nbs", size)?.into_iter());
        let mut parts = members(&indices(&term, "piece", size)?, size);
        parts.retain(|part| !part.is_empty());
        Ok(Some(Self {
            pieces: members(&of_piece, size),
            events: totals(&of_piece, size, status.iter().map(|status| status.max(0.0))),
            of_piece,
            neighbours: column(&term, "nnbs", size)?
                .iter()
                .map(|&count| listed.by_ref().take(count as usize).collect())
                .collect(),
            parts,
            prior: Precision::read(&term)?,
            ridges: Ridges::read(spec, parameters, size)?,
        }))
    }

    pub fn start(&self, rng: &mut Stream) -> Frailties {
        let (values, precision) = (vec![0.0; self.events.len()], (1.5 + 0.7 * normal(rng)).exp());
        Frailties { values, precision, ridges: self.ridges.steps(), ..Frailties::none() }
    }

    /// The prior's quadratic form.
    fn form(&self, values: &[f64]) -> f64 {
        (0..values.len()).map(|area| values[area] * self.prior_along(values, &[area]).0).sum()
    }

    pub fn sweep(&self, model: &Model, state: &mut State, sweep: &mut Sweep) {
        for part in &self.parts {
            if part.len() == 1 {
                self.move_areas(model, state, sweep, part);
                continue;
            }
            let mut order = part.clone();
            order.shuffle(sweep.rng);
            order.chunks_exact(2).for_each(|pair| self.move_areas(model, state, sweep, pair));
        }
        let rank: usize = self.parts.iter().map(|part| (part.len() - 1).max(1)).sum();
        let form = self.form(&state.frailties.values);
        // Frailties that are all still at their start of zero say nothing of their precision.
        if form > 0.0 {
            let log_likelihood = |precision: f64| 0.5 * (rank as f64 * precision.ln() - precision * form);
            state.frailties.precision = self.prior.update(sweep.rng, state.frailties.precision, log_likelihood);
        }
        self.rescale(model, state, sweep);
        (0..state.frailties.ridges.len()).for_each(|k| self.move_along_ridge(model, state, sweep, k));
    }

    /// Minus the slope and the curvature of the log prior along that move, for a precision of one.
    fn prior_along(&self, values: &[f64], areas: &[usize]) -> (f64, f64) {
        let (mut slope, mut curvature) = (0.0, 0.0);
        for (&area, sign) in areas.iter().zip([1.0, -1.0]) {
            let others = &self.neighbours[area];
            let degree = others.len().max(1) as f64;
            slope += sign * (degree * values[area] - others.iter().map(|&other| values[other]).sum::<f64>());
            curvature += degree + f64::from(others.iter().any(|other| areas.contains(other)));
        }
        (slope, curvature)
    }

    /// Moves one island, or gives to one area what it takes from another, which keeps their sum.
    fn move_areas(&self, model: &Model, state: &mut State, sweep: &mut Sweep, areas: &[usize]) {
        let (eta, alpha, own) = (state.parameters[0], state.parameters[1], &mut state.frailties);
        let each_event = if model.law.form == Form::Times { 0.5 * alpha * alpha } else { 0.7 };
        let data: f64 = areas.iter().map(|&area| each_event * self.events[area]).sum();
        let (slope, curvature) = self.prior_along(&own.values, areas);
        let (slope, curvature) = (own.precision * slope, own.precision * curvature);
        // Where the prior dominates, an over-relaxed draw from it moves much further than a random walk.
        let relaxed = data < curvature;
        let (shift, mut ratio) = if relaxed {
            let held = data / curvature - 0.7;
            ((held - 1.0) * slope / curvature + ((1.0 - held * held) / curvature).sqrt() * normal(sweep.rng), 0.0)
        } else {
            let shift = own.local.propose(sweep.rng) / (data + curvature).sqrt();
            (shift, -shift * (slope + 0.5 * curvature * shift))
        };
        for (&area, shift) in areas.iter().zip([shift, -shift]) {
            for &k in &self.pieces[area] {
                let point = model.law.point(eta, alpha, model.log_time[k], state.pieces[k].point.predictor + shift);
                state.trial[k] = model.piece(&state.tree, k, point);
                ratio += state.trial[k].value - state.pieces[k].value;
            }
        }
        let accepted = if relaxed {
            sweep.moves.count("frailties", accept(sweep.rng, ratio))
        } else {
            own.local.decide(sweep, "frailties", ratio)
        };
        for (&area, shift) in areas.iter().zip([shift, -shift]).filter(|_| accepted) {
            own.values[area] += shift;
            self.pieces[area].iter().for_each(|&k| state.pieces[k] = state.trial[k]);
        }
    }

    /// Stretches the frailties with their standard deviation, which frees it where the data say little about them.
    fn rescale(&self, model: &Model, state: &mut State, sweep: &mut Sweep) {
        let (mut step, mut theta) = (state.frailties.scale, state.frailties.precision.ln());
        let log_factor = step.propose(sweep.rng);
        let mut values: Vec<f64> = state.frailties.values.iter().map(|value| value * log_factor.exp()).collect();
        // Stretching would also magnify the rounding error of each part's sum.
        for part in self.parts.iter().filter(|part| part.len() > 1) {
            values[part[0]] -= part.iter().map(|&area| values[area]).sum::<f64>();
        }
        let prior = self.prior.log_density(theta - 2.0 * log_factor) - self.prior.log_density(theta);
        model.try_move(state, state.parameters.clone(), Some(values), |ratio| {
            let accepted = step.decide(sweep, "scale", ratio + prior);
            theta -= if accepted { 2.0 * log_factor } else { 0.0 };
            accepted
        });
        (state.frailties.scale, state.frailties.precision) = (step, theta.exp());
    }

    fn move_along_ridge(&self, model: &Model, state: &mut State, sweep: &mut Sweep, k: usize) {
        let mut step = state.frailties.ridges[k];
        let (length, mut to, mut values) =
            (step.propose(sweep.rng), state.parameters.clone(), state.frailties.values.clone());
        axpy(&mut to, length, self.ridges.parameters.column(k));
        axpy(&mut values, length, self.ridges.frailties.column(k));
        let prior = 0.5 * state.frailties.precision * (self.form(&state.frailties.values) - self.form(&values));
        model.try_move(state, to, Some(values), |ratio| step.decide(sweep, "ridges", ratio + prior));
        state.frailties.ridges[k] = step;
    }
}
