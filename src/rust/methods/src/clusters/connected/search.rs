//! Gangnon and Clayton's stochastic search. Random paths of merges look for every partition within a window of the
//! best, and the draws are then independent picks among those, by posterior weight.

use std::collections::BTreeMap;

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_model::Result;
use rand::Rng;

use super::{Connected, Group, State, BACKGROUND};
use crate::random::{categorical, categorical_from_logs};

/// A base is renewed after this many paths in a row find nothing new, and the search ends after this many such bases.
const PATIENCE: (usize, usize) = (10, 40);
/// The search gives up after this many paths.
const MOST_PATHS: usize = 20_000;

/// A partition on a path of merges, with each area's label and its log posterior.
#[derive(Clone)]
struct Stage {
    labels: Vec<usize>,
    groups: Vec<Group>,
    count: usize,
    score: f64,
}

pub(super) struct Search<'a> {
    model: &'a Connected,
    expected: Vec<f64>,
    /// The log of the greatest factor by which a kept partition falls short of the best.
    window: f64,
    /// The log posterior and the number of clusters of the best.
    best: (f64, usize),
    /// Clusters are numbered in the order of their first areas, so that a partition has one key.
    found: BTreeMap<Vec<usize>, f64>,
}

impl<'a> Search<'a> {
    pub fn new(model: &'a Connected, window: f64) -> Self {
        let expected = model.rows.by_area(model.rows.size.iter().copied());
        Self { model, expected, window: window.ln(), best: (f64::NEG_INFINITY, 0), found: BTreeMap::new() }
    }

    /// The partitions in the window, and whether the search had stopped finding more.
    pub fn run(mut self, rng: &mut Stream, monitor: &Monitor) -> Result<(Window<'a>, bool)> {
        let (mut barren_bases, mut paths) = (0, 0);
        while barren_bases < PATIENCE.1 && paths < MOST_PATHS {
            let mut base = self.singles(rng);
            let mut fruitful = self.note(&base);
            let size = rng.random_range(20..=50) + 2 * self.best.1;
            fruitful |= self.descend(&mut base, size, rng, monitor)?;
            let mut barren_paths = 0;
            while barren_paths < PATIENCE.0 && paths < MOST_PATHS {
                let new = self.descend(&mut base.clone(), 0, rng, monitor)?;
                barren_paths = if new { 0 } else { barren_paths + 1 };
                fruitful |= new;
                paths += 1;
            }
            barren_bases = if fruitful { 0 } else { barren_bases + 1 };
        }
        let Self { model, window, best: (best, _), found, .. } = self;
        let kept = found.into_iter().filter(|&(_, score)| score >= best - window);
        let (partitions, weights) = kept.map(|(labels, score)| (labels, (score - best).exp())).unzip();
        Ok((Window { model, partitions, weights }, paths < MOST_PATHS))
    }

    /// One area is the background, and every other a cluster.
    fn singles(&self, rng: &mut Stream) -> Stage {
        let (model, areas) = (self.model, self.expected.len());
        let mut order: Vec<usize> = (0..areas).collect();
        order.swap(BACKGROUND, rng.random_range(0..areas));
        let single = |&area: &usize| Group {
            members: vec![area],
            size: 1,
            y: model.y[area],
            expected: self.expected[area],
            diameter: 0,
            outline: model.neighbours[area].len() as f64,
        };
        let groups: Vec<Group> = order.iter().map(single).collect();
        let score = groups.iter().enumerate().map(|(label, group)| model.score(label, group)).sum();
        // A swap is its own inverse, so the order of the areas is also their labels.
        Stage { labels: order, groups, count: areas - 1, score }
    }

    /// Merges until `count` clusters are left. Returns whether it met a new partition in the window.
    fn descend(&mut self, stage: &mut Stage, count: usize, rng: &mut Stream, monitor: &Monitor) -> Result<bool> {
        let mut new = false;
        while stage.count > count {
            monitor.check()?;
            let mut merges = self.merges(stage);
            let best = merges.iter().map(|merge| merge.3).fold(f64::NEG_INFINITY, f64::max);
            merges.retain(|merge| merge.3 >= best - self.window);
            let mut gains: Vec<f64> = merges.iter().map(|merge| merge.3).collect();
            let (label, parent, mut whole, gain) = merges.swap_remove(categorical_from_logs(rng, &mut gains));
            let members = std::mem::take(&mut stage.groups[label]).members;
            members.iter().for_each(|&area| stage.labels[area] = parent);
            whole.members = [&stage.groups[parent].members[..], &members].concat();
            stage.groups[parent] = whole;
            (stage.count, stage.score) = (stage.count - 1, stage.score + gain);
            new |= self.note(stage);
        }
        Ok(new)
    }

    /// Each cluster with the background, and with each earlier cluster that it touches: their labels, their union
    /// without its members, and the gain in log posterior.
    fn merges(&self, Stage { labels, groups, .. }: &Stage) -> Vec<(usize, usize, Group, f64)> {
        let (model, mut merges, mut links) = (self.model, Vec::new(), Vec::new());
        let scores: Vec<f64> = groups.iter().enumerate().map(|(label, group)| model.score(label, group)).collect();
        for (label, own) in groups.iter().enumerate().skip(1).filter(|(_, own)| own.size > 0) {
            links.clear();
            links.push(BACKGROUND);
            let beside = own.members.iter().flat_map(|&area| &model.neighbours[area]).map(|&area| labels[area]);
            links.extend(beside.filter(|&parent| parent < label));
            links.sort_unstable();
            for shared in links.chunk_by(|a, b| a == b) {
                let (parent, other) = (shared[0], &groups[shared[0]]);
                let (size, y, expected) = (own.size + other.size, own.y + other.y, own.expected + other.expected);
                let mut whole = Group { size, y, expected, ..Group::default() };
                if parent != BACKGROUND {
                    let across = own.members.iter().map(|&area| model.steps.reach(area, &other.members));
                    whole.diameter = across.fold(own.diameter.max(other.diameter), usize::max);
                    whole.outline = own.outline + other.outline - 2.0 * shared.len() as f64;
                }
                let gain = model.score(parent, &whole) - scores[parent] - scores[label];
                merges.push((label, parent, whole, gain));
            }
        }
        merges
    }

    /// Keeps a partition that is in the window, and returns whether it is new.
    fn note(&mut self, stage: &Stage) -> bool {
        if stage.score < self.best.0 - self.window || !self.model.admits(&stage.groups, &[]) {
            return false;
        }
        if stage.score > self.best.0 {
            self.best = (stage.score, stage.count);
            self.found.retain(|_, score| *score >= stage.score - self.window);
        }
        let (mut numbers, mut count) = (vec![BACKGROUND; stage.groups.len()], 0);
        let number = |&label: &usize| {
            if label != BACKGROUND && numbers[label] == BACKGROUND {
                count += 1;
                numbers[label] = count;
            }
            numbers[label]
        };
        self.found.insert(stage.labels.iter().map(number).collect(), stage.score).is_none()
    }
}

pub(super) struct Window<'a> {
    model: &'a Connected,
    partitions: Vec<Vec<usize>>,
    pub weights: Vec<f64>,
}

impl Sampler for Window<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        self.model.start(rng)
    }

    /// Sets only what a record reads: the labels and the groups' totals.
    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        state.labels.clone_from(&self.partitions[categorical(sweep.rng, &self.weights)]);
        state.groups = vec![Group::default(); 1 + state.labels.iter().max().unwrap_or(&BACKGROUND)];
        self.model.refresh(state);
        Ok(())
    }

    fn record(&self, state: &mut State, rng: &mut Stream, draw: &mut Draw) {
        self.model.record(state, rng, draw);
    }
}
