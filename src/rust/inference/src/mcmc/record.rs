//! What a chain keeps of its draws: running sums of everything, and as many whole fields as the budget allows.

use lagom_model::{Conditional, Link, Reader, Result};

use super::kernel::Outcome;
use crate::engine::Engine;
use crate::posterior::Criteria;

/// Sums over transitions.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub iterations: f64,
    pub acceptance: f64,
    pub hamiltonian: f64,
    pub steps: f64,
    pub divergences: f64,
}

impl Tally {
    pub fn from_slice(sums: &[f64]) -> Self {
        let at = |k: usize| sums.get(k).copied().unwrap_or(0.0);
        Self { iterations: at(0), acceptance: at(1), hamiltonian: at(2), steps: at(3), divergences: at(4) }
    }

    pub fn to_vec(self) -> Vec<f64> {
        vec![self.iterations, self.acceptance, self.hamiltonian, self.steps, self.divergences]
    }

    pub fn count(&mut self, outcome: &Outcome) {
        let statistics = &outcome.hamiltonian;
        let one =
            [1.0, outcome.acceptance, statistics.acceptance, statistics.steps as f64, statistics.divergent.into()];
        *self = self.plus(&Self::from_slice(&one));
    }

    pub fn plus(self, other: &Self) -> Self {
        Self::from_slice(&self.to_vec().iter().zip(other.to_vec()).map(|(a, b)| a + b).collect::<Vec<_>>())
    }
}

/// What every chain records, and the values that its sums are taken about, which keeps them accurate.
pub(super) struct Ledger {
    /// The nodes in R's order.
    pub order: Vec<usize>,
    /// The nodes whose every draw is kept: the fixed effects, then a spread of each term's.
    pub watched: Vec<usize>,
    pub links: Vec<Link>,
    pub criteria: Criteria,
    /// Nodes in R's order, then predictors, then fitted values.
    pub centre: Vec<f64>,
    /// Each row's log likelihood there.
    pub log_likelihood: Vec<f64>,
    /// The most whole fields that a chain may hold.
    pub capacity: usize,
}

/// The sums kept for each row's log likelihood, `l`, less its value at the centre.
pub(super) const ROW_SUMS: usize = 7;

pub(super) struct Record {
    pub kept: usize,
    /// The first three powers of each element of [`Ledger::centre`].
    pub powers: Vec<f64>,
    /// Sums of `l`, `l^2`, `exp(l)`, the saturated log likelihood, `exp(-l)`, `exp(-2 l)`, and `exp(-l)` times the
    /// distribution function.
    pub rows: Vec<f64>,
    /// For every draw, the free hyperparameters and then the watched nodes.
    pub trace: Vec<f64>,
    /// Every `interval`th field, in R's order.
    pub fields: Vec<f64>,
    pub interval: usize,
}

impl Ledger {
    pub fn new(
        engine: &Engine,
        theta: &[f64],
        x: &[f64],
        criteria: Criteria,
        links: Vec<Link>,
        capacity: usize,
    ) -> Self {
        let (model, order) = (&engine.model, crate::posterior::reported_order(&engine.model));
        let mut eta = vec![0.0; model.offset.len()];
        model.predictor(x, &mut eta);
        let likelihood = model.observations.given(&model.expand(theta));
        let fitted = eta.iter().zip(&links).map(|(&eta, link)| link.inverse(eta));
        let spread = model.terms.iter().flat_map(|term| term.nodes.clone().step_by(term.nodes.len().div_ceil(12)));
        Self {
            watched: model.fixed.iter().map(|effect| effect.1).chain(spread).collect(),
            centre: order.iter().map(|&node| x[node]).chain(eta.iter().copied()).chain(fitted).collect(),
            log_likelihood: (0..eta.len())
                .map(|row| likelihood.constant(row) + likelihood.kernel(row, eta[row]))
                .collect(),
            order,
            links,
            criteria,
            capacity,
        }
    }
}

impl Record {
    pub fn new(ledger: &Ledger) -> Self {
        let rows = if ledger.criteria.deviance || ledger.criteria.cpo { ledger.links.len() } else { 0 };
        let (powers, rows) = (vec![0.0; 3 * ledger.centre.len()], vec![0.0; ROW_SUMS * rows]);
        Self { kept: 0, powers, rows, trace: Vec::new(), fields: Vec::new(), interval: 1 }
    }

    pub fn add(
        &mut self,
        engine: &Engine,
        ledger: &Ledger,
        likelihood: &Conditional,
        theta: &[f64],
        x: &[f64],
        eta: &[f64],
    ) {
        let nodes = || ledger.order.iter().map(|&node| x[node]);
        let values = nodes()
            .chain(eta.iter().copied())
            .chain(eta.iter().zip(&ledger.links).map(|(&eta, link)| link.inverse(eta)));
        let mut slots = self.powers.chunks_exact_mut(3).zip(&ledger.centre);
        values.for_each(|value| {
            if let Some((sums, centre)) = slots.next() {
                let gap = value - centre;
                sums.copy_from_slice(&[sums[0] + gap, sums[1] + gap * gap, sums[2] + gap * gap * gap]);
            }
        });
        for row in engine.model.observations.rows().take(self.rows.len()) {
            let (constant, sums) = (likelihood.constant(row), &mut self.rows[ROW_SUMS * row..][..ROW_SUMS]);
            let l = constant + likelihood.kernel(row, eta[row]) - ledger.log_likelihood[row];
            let (up, cdf) =
                (l.clamp(-300.0, 300.0).exp(), if ledger.criteria.cpo { likelihood.cdf(row, eta[row]) } else { 0.0 });
            let terms =
                [l, l * l, up, constant + likelihood.saturated_kernel(row), 1.0 / up, 1.0 / (up * up), cdf / up];
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        }
        self.trace.extend(theta.iter().copied().chain(ledger.watched.iter().map(|&node| x[node])));
        if self.kept % self.interval == 0 && self.fields.len() >= ledger.capacity * x.len() {
            // Dropping every other field leaves what a run with twice the interval would have held.
            let halved = (self.fields.len() / x.len()).div_ceil(2);
            (1..halved).for_each(|k| self.fields.copy_within(2 * k * x.len()..(2 * k + 1) * x.len(), k * x.len()));
            self.fields.truncate(halved * x.len());
            self.interval *= 2;
        }
        if self.kept % self.interval == 0 {
            self.fields.extend(nodes());
        }
        self.kept += 1;
    }

    pub fn load(state: &Reader, fields: &mut &[f64], size: usize) -> Result<Self> {
        let read = |name: &str| state.required(name).map(<[f64]>::to_vec);
        let (kept, interval) = (state.count("kept")?.unwrap_or(0), state.count("interval")?.unwrap_or(1).max(1));
        let (own, rest) = fields.split_at((kept.div_ceil(interval) * size).min(fields.len()));
        *fields = rest;
        Ok(Self {
            kept,
            interval,
            powers: read("powers")?,
            rows: read("rows")?,
            trace: read("trace")?,
            fields: own.to_vec(),
        })
    }
}
