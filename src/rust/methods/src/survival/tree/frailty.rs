//! The frailties of the areas: an intrinsic CAR that sums to zero on each part of its map.
//!
//! An area without neighbours is independent of the rest, so a map of islands gives independent frailties.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::dense::axpy;
use lagom_model::{Reader, Result};
use rand::seq::SliceRandom;

use super::law::Form;
use super::{Model, State};
use crate::metropolis::Step;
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

    /// The terms of the prior's quadratic form that hold this area.
    fn local_form(&self, values: &[f64], area: usize) -> f64 {
        match &self.neighbours[area][..] {
            [] => values[area].powi(2),
            others => others.iter().map(|&other| (values[area] - values[other]).powi(2)).sum(),
        }
    }

    fn form(&self, values: &[f64]) -> f64 {
        let share = |area: usize| if self.neighbours[area].is_empty() { 1.0 } else { 0.5 };
        (0..values.len()).map(|area| share(area) * self.local_form(values, area)).sum()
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

    /// Moves one island, or gives to one area what it takes from another, which keeps their sum.
    fn move_areas(&self, model: &Model, state: &mut State, sweep: &mut Sweep, areas: &[usize]) {
        let (eta, alpha, own) = (state.parameters[0], state.parameters[1], &mut state.frailties);
        let each_event = if model.law.form == Form::Times { 0.5 * alpha * alpha } else { 0.7 };
        let curvature =
            |&a: &usize| own.precision * self.neighbours[a].len().max(1) as f64 + each_event * self.events[a];
        let shift = own.local.propose(sweep.rng) / areas.iter().map(curvature).sum::<f64>().sqrt();
        let (mut ratio, mut before) = (0.0, [0.0; 2]);
        for ((&area, shift), before) in areas.iter().zip([shift, -shift]).zip(&mut before) {
            *before = own.values[area];
            ratio += 0.5 * own.precision * self.local_form(&own.values, area);
            own.values[area] += shift;
            ratio -= 0.5 * own.precision * self.local_form(&own.values, area);
            for &k in &self.pieces[area] {
                let point = model.law.point(eta, alpha, model.log_time[k], state.pieces[k].point.predictor + shift);
                state.trial[k] = model.piece(&state.tree, k, point);
                ratio += state.trial[k].value - state.pieces[k].value;
            }
        }
        if own.local.decide(sweep, "frailties", ratio) {
            areas.iter().flat_map(|&area| &self.pieces[area]).for_each(|&k| state.pieces[k] = state.trial[k]);
        } else {
            areas.iter().zip(before).for_each(|(&area, before)| own.values[area] = before);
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
