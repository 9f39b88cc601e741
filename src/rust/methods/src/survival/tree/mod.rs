//! A sampler for a mixture of Polya trees, or its parametric limit, with independent or CAR frailties.
//!
//! The likelihood jumps whenever a time crosses the border of a cell, so every move is a random walk. The parameters
//! are one vector: `eta`, `alpha`, the coefficients, and the logits of the tree's shares.

mod frailty;
mod law;
mod walk;

use std::ops::Range;

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::axpy;
use lagom_linalg::Matrix;
use lagom_model::special::{ln_gamma, softplus};
use lagom_model::{fail, Reader, Result};

use super::priors::Normal;
use super::{column, indices, totals};
use crate::metropolis::{slice, Step};
use crate::random::normal;
use frailty::{Areas, Frailties};
pub(super) use law::evaluate;
use law::{Form, Law, Point, Tree};
use walk::Walk;

/// Moves of the centring distribution in each sweep of a tree, whose posterior is roughest in that direction.
const CENTRE_MOVES: usize = 5;

/// The data are pieces, each of which adds one term to a row's log likelihood.
pub(super) struct Model<'a> {
    law: Law,
    log_time: &'a [f64],
    /// 1 for an event, 0 for a censored time, and -1 for a late entry, whose survival function divides.
    status: &'a [f64],
    row: Vec<usize>,
    rows: usize,
    events: f64,
    x: Matrix,
    offset: &'a [f64],
    prior: Normal<'a>,
    /// The shape and rate of the concentration's prior.
    concentration: &'a [f64],
    start: &'a [f64],
    covariance: Matrix,
    warmup: usize,
    areas: Option<Areas>,
}

#[derive(Clone, Copy, Default)]
struct Piece {
    point: Point,
    value: f64,
}

pub(super) struct State {
    parameters: Vec<f64>,
    concentration: f64,
    tree: Tree,
    pieces: Vec<Piece>,
    /// The pieces under a proposal.
    trial: Vec<Piece>,
    walk: Walk,
    block_steps: [Step; 2],
    share_steps: Vec<Step>,
    frailties: Frailties,
}

impl<'a> Model<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let (law, log_time) = (Law::read(spec)?, spec.required("log.time")?);
        let (n, rows) = (log_time.len(), spec.count("rows")?.unwrap_or(0));
        let (x, status) = (spec.matrix("x", n)?, column(spec, "status", n)?);
        let size = 2 + x.columns() + law.splits();
        Ok(Self {
            law,
            log_time,
            status,
            row: indices(spec, "row", rows)?,
            rows,
            events: status.iter().map(|status| status.max(0.0)).sum(),
            offset: column(spec, "offset", n)?,
            prior: Normal::read(spec, 2 + x.columns())?,
            concentration: column(spec, "concentration", 2)?,
            start: column(spec, "start", size)?,
            covariance: spec.matrix("covariance", size)?,
            warmup: spec.list("mcmc")?.count("warmup")?.unwrap_or(0),
            areas: Areas::read(spec, status, size)?,
            x,
        })
    }

    fn first_share(&self) -> usize {
        2 + self.x.columns()
    }

    #[inline]
    fn piece(&self, tree: &Tree, k: usize, point: Point) -> Piece {
        let value = self.law.log_likelihood(tree, &point, self.status[k] > 0.0);
        Piece { point, value: if self.status[k] < 0.0 { -value } else { value } }
    }

    /// The log likelihood less the log of the events' times, and every piece.
    fn fill(&self, parameters: &[f64], tree: &Tree, frailties: &[f64], pieces: &mut [Piece]) -> f64 {
        let mut predictor = self.offset.to_vec();
        (0..self.x.columns()).for_each(|j| axpy(&mut predictor, parameters[2 + j], self.x.column(j)));
        if let Some(areas) = &self.areas {
            predictor.iter_mut().zip(&areas.of_piece).for_each(|(sum, &area)| *sum += frailties[area]);
        }
        let mut total = self.events * parameters[1].ln();
        for (k, piece) in pieces.iter_mut().enumerate() {
            *piece = self.piece(tree, k, self.law.point(parameters[0], parameters[1], self.log_time[k], predictor[k]));
            total += piece.value;
        }
        total
    }

    /// A flat prior is flat in `alpha`, and a normal one is that of its log.
    fn log_prior(&self, parameters: &[f64], concentration: f64) -> f64 {
        let (own, logits) = parameters.split_at(self.first_share());
        let log_shape = own[1].ln();
        let shares: f64 = logits.iter().enumerate().map(|(k, &logit)| share_kernel(k, logit)).sum();
        let normal = self.prior.log_density([own[0], log_shape].into_iter().chain(own[2..].iter().copied()));
        normal + concentration * shares - if self.prior.is_flat(1) { 0.0 } else { log_shape }
    }

    /// Decides on new parameters and frailties. `decide` gets the log ratio, without the frailties' prior.
    fn try_move(&self, state: &mut State, to: Vec<f64>, frailties: Option<Vec<f64>>, decide: impl FnOnce(f64) -> bool) {
        let tree = Tree::new(self.law.depth, &to[self.first_share()..]);
        let before = state.pieces.iter().map(|piece| piece.value).sum::<f64>() + self.events * state.parameters[1].ln();
        let after = self.fill(&to, &tree, frailties.as_ref().unwrap_or(&state.frailties.values), &mut state.trial);
        let prior = self.log_prior(&to, state.concentration) - self.log_prior(&state.parameters, state.concentration);
        if decide(if after.is_finite() { after - before + prior } else { f64::NAN }) {
            (state.parameters, state.tree) = (to, tree);
            std::mem::swap(&mut state.pieces, &mut state.trial);
            if let Some(values) = frailties {
                state.frailties.values = values;
            }
        }
    }

    fn move_block(&self, state: &mut State, sweep: &mut Sweep, number: usize, block: Range<usize>) {
        let mut step = state.block_steps[number];
        let to = state.walk.propose(sweep.rng, &state.parameters, block, step.size);
        self.try_move(state, to, None, |ratio| step.decide(sweep, ["baseline", "fixed"][number], ratio));
        state.block_steps[number] = step;
    }

    /// The splits of one level bear on separate pieces, so one pass decides them all.
    fn move_level(&self, state: &mut State, sweep: &mut Sweep, level: usize) {
        let (splits, first) = ((1 << (level - 1)) - 2..(1 << level) - 2, self.first_share());
        let mut logits = state.parameters[first..].to_vec();
        splits.clone().for_each(|k| logits[k] += state.share_steps[k].propose(sweep.rng));
        let tree = Tree::new(self.law.depth, &logits);
        let split_of = |piece: &Piece| splits.end - 1 - (self.law.cell(&piece.point) >> (self.law.depth + 1 - level));
        let mut gains = vec![0.0; splits.end];
        for (k, (now, trial)) in state.pieces.iter().zip(&mut state.trial).enumerate() {
            *trial = self.piece(&tree, k, now.point);
            gains[split_of(now)] += trial.value - now.value;
        }
        let mut accepted = vec![false; splits.end];
        for k in splits.clone() {
            let prior = share_kernel(k, logits[k]) - share_kernel(k, state.parameters[first + k]);
            accepted[k] = state.share_steps[k].decide(sweep, "shares", gains[k] + state.concentration * prior);
            if accepted[k] {
                state.parameters[first + k] = logits[k];
            }
        }
        for (now, trial) in state.pieces.iter_mut().zip(&state.trial) {
            if accepted[split_of(now)] {
                now.value = trial.value;
            }
        }
        state.tree = Tree::new(self.law.depth, &state.parameters[first..]);
    }

    fn move_concentration(&self, state: &mut State, rng: &mut Stream) {
        let logits = &state.parameters[self.first_share()..];
        let kernel: f64 = logits.iter().enumerate().map(|(k, &logit)| share_kernel(k, logit)).sum();
        let log_density = |log: f64| {
            let c = log.exp();
            let constant = |level: usize| {
                let shape = c * (level * level) as f64;
                (1usize << (level - 1)) as f64 * (ln_gamma(2.0 * shape) - 2.0 * ln_gamma(shape))
            };
            let constants: f64 = (2..=self.law.depth).map(constant).sum();
            self.concentration[0] * log + c * (kernel - self.concentration[1]) + constants
        };
        state.concentration = slice(rng, state.concentration.ln(), 1.0, log_density).exp();
    }
}

/// The log density of split `k`'s logit, for each unit of concentration and without its constant.
fn share_kernel(k: usize, logit: f64) -> f64 {
    f64::from((k + 2).ilog2() + 1).powi(2) * (logit - 2.0 * softplus(logit))
}

impl Sampler for Model<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let (walk, first) = (Walk::new(&self.covariance)?, self.first_share());
        let frailties = self.areas.as_ref().map_or_else(Frailties::none, |areas| areas.start(rng));
        let mut pieces = vec![Piece::default(); self.log_time.len()];
        // Where the likelihood jumps, long steps pay despite their lower rate of acceptance.
        let (rough, block_step) = (self.law.depth > 1, |rough| Step::new(1.0, if rough { 0.12 } else { 0.28 }));
        for spread in [1.5, 0.5, 0.1, 0.0] {
            let parameters = walk.propose(rng, self.start, 0..self.start.len(), spread);
            let tree = Tree::new(self.law.depth, &parameters[first..]);
            if self.fill(&parameters, &tree, &frailties.values, &mut pieces).is_finite() {
                return Ok(State {
                    parameters,
                    concentration: self.concentration[0] / self.concentration[1] * (0.3 * normal(rng)).exp(),
                    tree,
                    trial: pieces.clone(),
                    pieces,
                    walk,
                    block_steps: [rough, rough && self.law.form == Form::Times].map(block_step),
                    share_steps: (first..self.start.len())
                        .map(|k| Step::new(2.0 * self.covariance[(k, k)].sqrt(), 0.44))
                        .collect(),
                    frailties,
                });
            }
        }
        fail!(Numerical, "the likelihood is not finite at the start. Look for extreme times or covariates.")
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        for _ in 0..if self.law.depth > 1 { CENTRE_MOVES } else { 1 } {
            self.move_block(state, sweep, 0, 0..2);
        }
        for _ in 0..self.x.columns().min(1 + self.x.columns() / 2) {
            self.move_block(state, sweep, 1, 2..self.first_share());
        }
        (2..=self.law.depth).for_each(|level| self.move_level(state, sweep, level));
        if self.law.depth > 1 {
            self.move_concentration(state, sweep.rng);
        }
        if let Some(areas) = &self.areas {
            (0..2).for_each(|_| areas.sweep(self, state, sweep));
        }
        if let Some(iteration) = sweep.warming {
            state.walk.learn(&state.parameters, iteration, self.warmup, &self.covariance);
        }
        Ok(())
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        draw.trace("parameters", state.parameters.iter().copied());
        draw.trace("concentration", [state.concentration]);
        draw.trace("precision", self.areas.iter().map(|_| state.frailties.precision));
        draw.store("parameters", state.parameters.iter().copied());
        draw.store("precision", self.areas.iter().map(|_| state.frailties.precision));
        draw.store("inner", state.frailties.values.iter().copied());
        let log_shape = state.parameters[1].ln();
        let whole =
            |(k, piece): (usize, &Piece)| piece.value + self.status[k].max(0.0) * (log_shape - self.log_time[k]);
        draw.log_likelihood(totals(&self.row, self.rows, state.pieces.iter().enumerate().map(whole)));
    }
}
