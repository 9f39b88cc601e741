//! A background and connected clusters, after Gangnon and Clayton. Each has one gamma risk, which is integrated out,
//! and each cluster pays a penalty for its diameter. The chain targets the whole posterior, with no truncation.

mod ladder;
mod moves;
mod search;

use std::sync::Arc;

use lagom_inference::chains::{sample, stream, Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::special::ln_gamma;
use lagom_model::{fail, list, Reader, Result, Value};

use super::neighbours::{self, Steps};
use super::rows::{Conjugate, Family, Rows};
use super::{pair, ranks};
use crate::metropolis::slice;

const BACKGROUND: usize = 0;
/// Maps have a few cliques for each area.
const MOST_CLIQUES: usize = 5_000_000;

#[derive(Clone)]
struct Connected {
    rows: Rows,
    neighbours: Vec<Vec<usize>>,
    steps: Arc<Steps>,
    /// By diameter; the last holds for all that are longer.
    penalties: Vec<f64>,
    /// The cost of each link of an outline.
    slope: f64,
    /// Whether no cluster may have more areas than the background.
    dominant: bool,
    background: Conjugate,
    cluster: Conjugate,
    /// Each area's count.
    y: Vec<f64>,
    /// The coefficients move along these columns, which are about one posterior deviation long and uncorrelated.
    directions: Matrix,
    /// The prior precision of each coefficient.
    precision: f64,
}

/// The background, whose members and diameter are not tracked, or a cluster. An empty cluster is a free slot.
#[derive(Clone, Default)]
struct Group {
    members: Vec<usize>,
    size: usize,
    y: f64,
    expected: f64,
    diameter: usize,
    /// The number of links that leave it.
    outline: f64,
}

struct State {
    labels: Vec<usize>,
    groups: Vec<Group>,
    beta: Vec<f64>,
    /// Each area's expected count, given the covariates.
    expected: Vec<f64>,
    seen: moves::Marks,
}

pub(super) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (rows, neighbours) = (Rows::read(spec)?, neighbours::read(&spec.list("graph")?)?);
    let steps = Arc::new(Steps::new(&neighbours, monitor)?);
    let penalties = match spec.numbers("penalty")? {
        Some(given) if !given.is_empty() => given.to_vec(),
        _ => default_penalties(&neighbours, &steps)?,
    };
    let degree = neighbours.iter().map(Vec::len).sum::<usize>() as f64 / neighbours.len() as f64;
    let model = Connected {
        slope: spec.scalar("perimeter")? / degree.max(4.0),
        dominant: spec.scalar("dominant")? != 0.0,
        background: Conjugate::new(Family::Poisson, pair(spec, "background")?),
        cluster: Conjugate::new(Family::Poisson, pair(spec, "cluster")?),
        y: rows.by_area(rows.y.iter().copied()),
        directions: spec.matrix("directions", rows.x.columns())?,
        precision: spec.scalar("precision")?,
        rows,
        neighbours,
        steps,
        penalties,
    };
    let Some(&[window]) = spec.numbers("window")? else {
        return sample(&ladder::Ladder::new(model, spec.count("temperatures")?.unwrap_or(1)), spec, monitor);
    };
    let mut rng = stream(spec.required("search.seed")?, 0);
    let (found, complete) = search::Search::new(&model, window).run(&mut rng, monitor)?;
    let (draws, kept) = (sample(&found, spec, monitor)?, found.weights.len() as f64);
    Ok(list!("draws" => draws, "kept" => kept, "complete" => f64::from(complete)))
}

/// Every diameter is equally likely, and so is every cluster of one diameter. Those of diameter one are the cliques,
/// and the longer ones are counted by extrapolation.
fn default_penalties(neighbours: &[Vec<usize>], steps: &Steps) -> Result<Vec<f64>> {
    let later = |area: usize, among: &[usize]| -> Vec<usize> {
        among.iter().copied().filter(|&other| other > area && steps.from(area)[other] == 1).collect()
    };
    let mut open: Vec<Vec<usize>> = neighbours.iter().enumerate().map(|(area, own)| later(area, own)).collect();
    let mut cliques = 0;
    while let Some(additions) = open.pop() {
        cliques += additions.len();
        if cliques > MOST_CLIQUES {
            fail!(Limit, "The graph is too dense to count its clusters. Give `penalty` in `control.clusters`.");
        }
        open.extend(additions.iter().map(|&area| later(area, &additions)));
    }
    let (areas, longest) = (neighbours.len() as f64, steps.longest());
    let growth = |s: f64| if s > 0.0 { ln_gamma(s) + s * (cliques as f64 / areas).ln() } else { 0.0 };
    Ok((0..=longest).map(|s| (longest as f64 + 1.0).ln() + areas.ln() + growth(s as f64)).collect())
}

impl Connected {
    fn prior(&self, label: usize) -> &Conjugate {
        if label == BACKGROUND {
            &self.background
        } else {
            &self.cluster
        }
    }

    /// The count by diameter grows far more slowly than the true one. Alone, it would let the sheer number of large,
    /// ragged clusters with the background's own risk swamp the posterior. So a cluster pays at least for the number of
    /// outlines of its length `L`, which on planar lattices is about `exp(slope L) L^-2.5` for each area.
    fn penalty(&self, group: &Group) -> f64 {
        let by_diameter = self.penalties[group.diameter.min(self.penalties.len() - 1)];
        if self.slope == 0.0 || group.diameter < 2 {
            return by_diameter;
        }
        by_diameter.max(self.penalties[0] + self.slope * group.outline - 2.5 * group.outline.max(1.0).ln() - 1.0)
    }

    /// Whether the prior allows these groups, once the `changed` labels have their new sizes. Unless the background is
    /// the largest, one cluster can take its place and leave it the scattered extremes, which is a mode of its own.
    fn admits(&self, groups: &[Group], changed: &[(usize, usize)]) -> bool {
        let size = |label: usize| changed.iter().find(|new| new.0 == label).map_or(groups[label].size, |new| new.1);
        !self.dominant || (1..groups.len()).all(|label| size(label) <= size(BACKGROUND))
    }

    /// A group's share of the log posterior.
    fn score(&self, label: usize, group: &Group) -> f64 {
        if group.size == 0 {
            return 0.0;
        }
        self.prior(label).log_marginal(group.y, group.expected)
            - if label == BACKGROUND { 0.0 } else { self.penalty(group) }
    }

    fn expected(&self, linear: &[f64]) -> impl Iterator<Item = f64> {
        self.rows.by_area(self.rows.size.iter().zip(linear).map(|(size, x)| size * x.min(300.0).exp())).into_iter()
    }

    /// Sets the expected counts and the groups' totals afresh, for new coefficients or a state from another rung.
    fn refresh(&self, state: &mut State) {
        state.expected = self.expected(&self.rows.x.apply(&state.beta)).collect();
        state.groups.iter_mut().for_each(|group| (group.y, group.expected) = (0.0, 0.0));
        for (area, &label) in state.labels.iter().enumerate() {
            state.groups[label].y += self.y[area];
            state.groups[label].expected += state.expected[area];
        }
    }

    fn update_coefficients(&self, state: &mut State, rng: &mut Stream) {
        self.refresh(state);
        let mut linear = self.rows.x.apply(&state.beta);
        for direction in (0..self.directions.columns()).map(|k| self.directions.column(k)) {
            let change = self.rows.x.apply(direction);
            let slope = dot(&self.rows.y, &change) - self.precision * dot(&state.beta, direction);
            let step = slice(rng, 0.0, 3.0, |step| {
                let (mut moved, mut totals) = (linear.clone(), vec![0.0; state.groups.len()]);
                axpy(&mut moved, step, &change);
                self.expected(&moved).zip(&state.labels).for_each(|(own, &label)| totals[label] += own);
                let groups = state.groups.iter().zip(totals).enumerate();
                let marginal: f64 =
                    groups.map(|(label, (group, total))| self.prior(label).log_marginal(group.y, total)).sum();
                marginal + step * (slope - 0.5 * step * self.precision * dot(direction, direction))
            });
            axpy(&mut state.beta, step, direction);
            axpy(&mut linear, step, &change);
        }
        self.refresh(state);
    }
}

impl Sampler for Connected {
    type State = State;

    fn start(&self, _: &mut Stream) -> Result<State> {
        let areas = self.rows.areas;
        Ok(State {
            labels: vec![BACKGROUND; areas],
            groups: vec![Group { size: areas, y: self.y.iter().sum(), ..Group::default() }],
            beta: vec![0.0; self.rows.x.columns()],
            expected: Vec::new(),
            seen: moves::Marks::new(areas),
        })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        self.update_coefficients(state, sweep.rng);
        (0..self.rows.areas.clamp(10, 500)).for_each(|_| self.carve_or_merge(state, sweep));
        (0..self.rows.areas).for_each(|area| self.reassign(state, area, sweep));
        Ok(())
    }

    fn record(&self, state: &mut State, rng: &mut Stream, draw: &mut Draw) {
        let groups = || state.groups.iter().enumerate();
        let levels: Vec<f64> =
            groups().map(|(label, group)| self.prior(label).draw(rng, group.y, group.expected)).collect();
        let (ranks, count) = ranks(state.labels.iter().copied().filter(|&label| label != BACKGROUND), &levels);
        let (labels, mut eta) = (self.rows.area.iter().map(|&area| state.labels[area]), self.rows.x.apply(&state.beta));
        eta.iter_mut().zip(labels.clone()).for_each(|(eta, label)| *eta += levels[label]);
        self.rows.record(&eta, draw);
        draw.store("label", labels.map(|label| ranks[label]));
        draw.trace("count", [count as f64]);
        draw.trace("hyper", [levels[BACKGROUND].exp()]);
        draw.trace("effects", state.beta.iter().copied());
    }
}
