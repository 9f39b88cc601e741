//! The order is a permutation on any graph, and a good one where good orders are known.

use std::collections::BTreeSet;

use super::graph::{Graph, NONE};
use super::greedy::Elimination;
use super::nested_dissection;
use super::random::Random;

struct Case {
    start: Vec<usize>,
    adjacent: Vec<u32>,
    weight: Vec<u32>,
}

impl Case {
    fn new(size: usize, edges: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut rows = vec![BTreeSet::new(); size];
        for (a, b) in edges.into_iter().filter(|(a, b)| a != b) {
            rows[a].insert(b as u32);
            rows[b].insert(a as u32);
        }
        let (mut start, mut adjacent) = (vec![0], Vec::new());
        for row in rows {
            adjacent.extend(row);
            start.push(adjacent.len());
        }
        Self { start, adjacent, weight: vec![1; size] }
    }

    fn grid(width: usize, height: usize) -> Self {
        let size = width * height;
        let across = (1..size).filter(|v| v % width != 0).map(|v| (v - 1, v));
        Self::new(size, across.chain((width..size).map(|v| (v - width, v))))
    }

    fn natural(&self) -> Vec<u32> {
        (0..self.weight.len() as u32).collect()
    }

    /// The order under test, checked to be a permutation.
    fn order(&self) -> Vec<u32> {
        let order = nested_dissection(&self.start, &self.adjacent, &self.weight);
        let mut sorted = order.clone();
        sorted.sort_unstable();
        assert_eq!(sorted, self.natural());
        order
    }

    /// The sum of squared column counts, by symbolic elimination.
    fn cost(&self, order: &[u32]) -> u64 {
        let mut position = vec![0; order.len()];
        for (k, &v) in order.iter().enumerate() {
            position[v as usize] = k;
        }
        let mut columns = vec![BTreeSet::new(); order.len()];
        let mut cost = 0;
        for (k, &v) in order.iter().enumerate() {
            let neighbours = &self.adjacent[self.start[v as usize]..self.start[v as usize + 1]];
            let mut column = std::mem::take(&mut columns[k]);
            column.extend(neighbours.iter().map(|&u| position[u as usize]).filter(|&j| j > k));
            let weight = |j: usize| u64::from(self.weight[order[j] as usize]);
            let below: u64 = column.iter().map(|&j| weight(j)).sum();
            cost += (1..=weight(k)).map(|i| (below + i).pow(2)).sum::<u64>();
            if let Some(parent) = column.pop_first() {
                columns[parent].extend(column);
            }
        }
        cost
    }
}

#[test]
fn random_graphs_give_repeatable_permutations() {
    let mut random = Random(7);
    for _ in 0..60 {
        let size = 1 + random.below(700);
        let edges = random.below(4 * size);
        let mut case = Case::new(size, (0..edges).map(|_| (random.below(size), random.below(size))));
        let heaviest = [1, 30, u32::MAX as usize][random.below(3)];
        case.weight.fill_with(|| 1 + random.below(heaviest) as u32);
        assert_eq!(case.order(), case.order());
    }
}

#[test]
fn degenerate_graphs_give_permutations() {
    for size in [0, 1, 2, 300] {
        Case::new(size, []).order();
        Case::new(size, (0..size).flat_map(|a| (0..a).map(move |b| (a, b)))).order();
    }
    Case::new(50_000, (0..50_000).map(|v| (v, v - v % 5))).order();
}

#[test]
fn hubs_are_eliminated_last() {
    let size = 20_000;
    for hubs in [1, 5] {
        let case = Case::new(size, (0..hubs).flat_map(|hub| (hubs..size).map(move |v| (hub, v))));
        assert!(case.cost(&case.order()) <= (size * (hubs + 1).pow(2)) as u64);
    }
}

#[test]
fn paths_and_trees_keep_short_columns() {
    let size = 20_000;
    for branches in [1, 2, 150] {
        let case = Case::new(size, (1..size).map(|v| (v, (v - 1) / branches)));
        let cost = case.cost(&case.order());
        // Between two cuts of a path, each column has three entries.
        assert!(cost <= 9 * size as u64, "{branches} branches: {cost}");
    }
}

#[test]
fn a_grid_costs_far_less_than_in_natural_order() {
    let case = Case::grid(80, 80);
    assert!(8 * case.cost(&case.order()) < case.cost(&case.natural()));
}

#[test]
fn separators_avoid_heavy_vertices() {
    let mut case = Case::grid(40, 40);
    let unweighted = case.order();
    for &v in &unweighted[1500..] {
        case.weight[v as usize] = 20;
    }
    assert!(2 * case.cost(&case.order()) < case.cost(&unweighted));
}

#[test]
fn minimum_fill_reports_the_true_cost() {
    let mut random = Random(3);
    for _ in 0..30 {
        let size = 1 + random.below(150);
        let mut case = Case::new(size, (0..2 * size).map(|_| (random.below(size), random.below(size))));
        case.weight.fill_with(|| 1 + random.below(4) as u32);
        let graph = Graph::new(&case.start, &case.adjacent, &case.weight);
        let elimination = Elimination::new(&graph, &case.natural(), &[], [].into_iter(), &mut vec![NONE; size]);
        let (order, cost) = elimination.unwrap().run();
        assert_eq!(cost.round() as u64, case.cost(&order));
    }
}
