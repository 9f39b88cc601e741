//! Moves between partitions: of one area at a time, and of whole clusters.

use lagom_inference::chains::Sweep;
use lagom_model::special::logistic_pair;
use rand::Rng;

use super::{Connected, Group, State, BACKGROUND};
use crate::metropolis::accept;
use crate::random::{categorical_from_logs, uniform};

/// The log odds with which a growing cluster takes in an area that the data leave open. Each move picks one.
const GREEDS: [f64; 3] = [-2.0, -0.7, 0.5];

/// A set of areas that empties in constant time.
pub(super) struct Marks {
    stamps: Vec<u64>,
    now: u64,
}

impl Marks {
    pub fn new(areas: usize) -> Self {
        Self { stamps: vec![0; areas], now: 0 }
    }

    fn reset(&mut self, areas: &[usize]) {
        self.now += 1;
        areas.iter().for_each(|&area| self.stamps[area] = self.now);
    }

    fn holds(&self, area: usize) -> bool {
        self.stamps[area] == self.now
    }

    /// Whether the area is new.
    fn insert(&mut self, area: usize) -> bool {
        std::mem::replace(&mut self.stamps[area], self.now) != self.now
    }
}

impl State {
    fn free_label(&mut self) -> usize {
        (1..self.groups.len()).find(|&label| self.groups[label].size == 0).unwrap_or_else(|| {
            self.groups.push(Group::default());
            self.groups.len() - 1
        })
    }
}

impl Connected {
    /// Spreads from `seed` through the neighbours that `admit` takes, asking about each area once and in a fixed order.
    fn spread(&self, seed: usize, seen: &mut Marks, mut admit: impl FnMut(usize) -> bool) -> Vec<usize> {
        let (mut members, mut next) = (vec![seed], 0);
        seen.insert(seed);
        while let Some(&area) = members.get(next) {
            members.extend(self.neighbours[area].iter().copied().filter(|&other| seen.insert(other) && admit(other)));
            next += 1;
        }
        members
    }

    /// Whether the cluster `label` stays in one piece as `rest`, once `removed` have left it.
    fn stays_connected(&self, state: &mut State, label: usize, rest: &[usize], removed: &[usize]) -> bool {
        let Some(&seed) = rest.first() else { return true };
        state.seen.reset(removed);
        self.spread(seed, &mut state.seen, |area| state.labels[area] == label).len() == rest.len()
    }

    /// What `members` could join: the background, and each cluster that they touch. Leaves them marked.
    fn targets(&self, state: &mut State, members: &[usize]) -> Vec<usize> {
        state.seen.reset(members);
        let mut targets = vec![BACKGROUND];
        for &other in members.iter().flat_map(|&area| &self.neighbours[area]) {
            if !state.seen.holds(other) && !targets.contains(&state.labels[other]) {
                targets.push(state.labels[other]);
            }
        }
        targets
    }

    /// The number of links from `members` to the areas that pass `test`.
    fn links(&self, members: &[usize], test: impl Fn(usize) -> bool) -> f64 {
        members.iter().flat_map(|&area| &self.neighbours[area]).filter(|&&other| test(other)).count() as f64
    }

    /// A Gibbs step between the background, a cluster of its own and the clusters that the area touches.
    pub(super) fn reassign(&self, state: &mut State, area: usize, sweep: &mut Sweep) {
        let (own, y, expected) = (state.labels[area], self.y[area], state.expected[area]);
        if own == BACKGROUND && state.groups[own].size == 1 {
            return;
        }
        let lengthening = |labels: &[usize], label: usize| {
            self.neighbours[area].len() as f64 - 2.0 * self.links(&[area], |other| labels[other] == label)
        };
        let group = &mut state.groups[own];
        group.outline -= lengthening(&state.labels, own);
        group.members.retain(|&member| member != area);
        (group.size, group.y, group.expected) = (group.size - 1, group.y - y, group.expected - expected);
        if own != BACKGROUND && self.steps.reach(area, &group.members) == group.diameter {
            group.diameter = self.steps.diameter(&group.members);
        }
        let mut targets = self.targets(state, &[area]);
        targets.push(state.free_label());
        let joined = |state: &State, label: usize| {
            let group = &state.groups[label];
            Group {
                members: Vec::new(),
                size: group.size + 1,
                y: group.y + y,
                expected: group.expected + expected,
                diameter: group.diameter.max(self.steps.reach(area, &group.members)),
                outline: group.outline + lengthening(&state.labels, label),
            }
        };
        let gain = |&label: &usize| self.score(label, &joined(state, label)) - self.score(label, &state.groups[label]);
        let mut label = targets[categorical_from_logs(sweep.rng, &mut targets.iter().map(gain).collect::<Vec<_>>())];
        if label != own
            && !(self.admits(&state.groups, &[(label, state.groups[label].size + 1)])
                && self.stays_connected(state, own, &state.groups[own].members.clone(), &[area]))
        {
            label = own;
        }
        sweep.moves.count("area", label != own);
        let (grown, group) = (joined(state, label), &mut state.groups[label]);
        *group = Group { members: std::mem::take(&mut group.members), ..grown };
        group.members.extend((label != BACKGROUND).then_some(area));
        state.labels[area] = label;
    }

    /// Grows a cluster from `seed` within the groups `parents`, whose totals are `whole`, favouring areas that resemble
    /// it. Each connected set arises in one way only. Returns the members and the log probability of that way.
    fn grow(
        &self,
        state: &mut State,
        (seed, greed): (usize, f64),
        (parents, whole): ([usize; 2], &Group),
        mut decide: impl FnMut(usize, f64) -> bool,
    ) -> (Vec<usize>, f64) {
        let rate = (whole.y + 1.0) / (whole.expected + 1.0);
        let (mut y, mut expected, mut log_chance) = (self.y[seed], state.expected[seed], 0.0);
        state.seen.reset(&[]);
        let members = self.spread(seed, &mut state.seen, |area| {
            if !parents.contains(&state.labels[area]) {
                return false;
            }
            let (count, size) = (self.y[area], state.expected[area]);
            let inside = self.cluster.log_marginal(y + count, expected + size) - self.cluster.log_marginal(y, expected);
            let chance = logistic_pair(greed + inside - count * rate.ln() + size * rate).0.clamp(0.01, 0.99);
            let taken = decide(state.labels[area], chance);
            log_chance += if taken { chance } else { 1.0 - chance }.ln();
            if taken {
                (y, expected) = (y + count, expected + size);
            }
            taken
        });
        (members, log_chance)
    }

    pub(super) fn carve_or_merge(&self, state: &mut State, sweep: &mut Sweep) {
        let origin = (sweep.rng.random_range(0..self.rows.areas), GREEDS[sweep.rng.random_range(0..GREEDS.len())]);
        if sweep.rng.random_bool(0.5) {
            let name = if state.labels[origin.0] == BACKGROUND { "birth" } else { "split" };
            let accepted = self.carve(state, origin, sweep);
            sweep.moves.count(name, accepted);
        } else if state.labels[origin.0] != BACKGROUND {
            self.merge(state, origin, sweep);
        }
    }

    /// Cuts a new cluster out of the background, or out of a cluster.
    fn carve(&self, state: &mut State, origin: (usize, f64), sweep: &mut Sweep) -> bool {
        let parent = state.labels[origin.0];
        let whole = state.groups[parent].clone();
        let (members, log_chance) =
            self.grow(state, origin, ([parent; 2], &whole), |_, chance| uniform(sweep.rng) < chance);
        if members.len() == whole.size {
            return false;
        }
        let targets = self.targets(state, &members).len() as f64;
        let outline = self.links(&members, |area| !state.seen.holds(area));
        let shared = self.links(&members, |area| !state.seen.holds(area) && state.labels[area] == parent);
        let others: Vec<usize> = whole.members.iter().copied().filter(|&area| !state.seen.holds(area)).collect();
        if !self.stays_connected(state, parent, &others, &members) {
            return false;
        }
        let [y, expected] = [&self.y, &state.expected].map(|values| members.iter().map(|&area| values[area]).sum());
        let new = Group { size: members.len(), y, expected, diameter: self.steps.diameter(&members), outline, members };
        let outline = whole.outline - outline + 2.0 * shared;
        let (size, diameter) = (whole.size - new.size, self.steps.diameter(&others));
        let rest =
            Group { members: others, size, y: whole.y - y, expected: whole.expected - expected, diameter, outline };
        let label = state.free_label();
        let gain = self.score(label, &new) + self.score(parent, &rest) - self.score(parent, &whole);
        let accepted = accept(sweep.rng, gain - targets.ln() - log_chance)
            && self.admits(&state.groups, &[(label, new.size), (parent, rest.size)]);
        if accepted {
            new.members.iter().for_each(|&area| state.labels[area] = label);
            (state.groups[label], state.groups[parent]) = (new, rest);
        }
        accepted
    }

    /// The reverse of [`Connected::carve`].
    fn merge(&self, state: &mut State, origin: (usize, f64), sweep: &mut Sweep) {
        let label = state.labels[origin.0];
        let own = state.groups[label].clone();
        let targets = self.targets(state, &own.members);
        let parent = targets[sweep.rng.random_range(0..targets.len())];
        let other = &state.groups[parent];
        let members = if parent == BACKGROUND { Vec::new() } else { [&own.members[..], &other.members].concat() };
        let (size, y, expected) = (own.size + other.size, own.y + other.y, own.expected + other.expected);
        let outline = own.outline + other.outline - 2.0 * self.links(&own.members, |area| state.labels[area] == parent);
        let whole = Group { size, y, expected, diameter: self.steps.diameter(&members), outline, members };
        let gain = self.score(parent, &whole) - self.score(parent, other) - self.score(label, &own);
        let (_, log_chance) = self.grow(state, origin, ([label, parent], &whole), |from, _| from == label);
        let accepted = accept(sweep.rng, gain + (targets.len() as f64).ln() + log_chance)
            && self.admits(&state.groups, &[(label, 0), (parent, whole.size)]);
        if sweep.moves.count(if parent == BACKGROUND { "death" } else { "merge" }, accepted) {
            own.members.iter().for_each(|&area| state.labels[area] = parent);
            (state.groups[label], state.groups[parent]) = (Group::default(), whole);
        }
    }
}
