//! The directed acyclic graph autoregression: `dagar`.

use std::collections::BTreeMap;

use super::besag::Map;
use super::combination::Combination;
use super::{Field, Input};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Result};

/// A proper stand-in for the prior `1 / variance`.
pub(super) const PRECISION: Declaration =
    Declaration { prior: ("loggamma", &[1e-3, 1e-3]), initial: 1.0, ..Declaration::PRECISION };
/// Uniform over its range.
pub(super) const RHO: Declaration = Declaration {
    keys: &["rho"],
    labels: ("Rho for {}", "Rho_intern for {}"),
    prior: ("logitbeta", &[1.0, 1.0]),
    ..Declaration::SHAPE
};

/// `tau (I - B)' F (I - B)`, where each area is regressed on the neighbours that come before it.
pub(super) fn build(input: &Input) -> Result<Field> {
    let parents = earlier_neighbours(input)?;
    // Areas with equally many parents share their coefficients.
    let mut alike: BTreeMap<usize, Vec<u32>> = BTreeMap::new();
    (0u32..).zip(&parents).for_each(|(area, own)| alike.entry(own.len()).or_default().push(area));
    let tallies: Vec<(f64, f64)> = alike.iter().map(|(&count, areas)| (count as f64, areas.len() as f64)).collect();
    let counts: Vec<f64> = tallies.iter().map(|tally| tally.0).collect();
    let coefficients = move |theta: &[Dual]| {
        let (tau, link) = (theta[0].exp(), link(theta[1]));
        let three = |&count: &f64| {
            let innovation = innovation(theta[1], count);
            [tau * innovation, -tau * link, tau * link * link / innovation]
        };
        counts.iter().flat_map(three).collect()
    };
    let log_determinant = move |theta: &[Dual], rank: f64| {
        tallies.iter().fold(rank * theta[0], |sum, &(count, areas)| sum + areas * innovation(theta[1], count).ln())
    };
    let mut precision = Combination::new(input.size, coefficients, log_determinant);
    for areas in alike.values() {
        let families = || areas.iter().map(|&area| (area, &parents[area as usize]));
        precision = precision
            .with(areas.iter().map(|&area| ((area, area), 1.0)))
            .with(families().flat_map(|(area, own)| own.iter().map(move |&parent| ((area, parent), 1.0))))
            .with(families().flat_map(|(_, own)| pairs(own, 1.0)));
    }
    input.proper(precision, &[PRECISION, RHO], false)
}

/// `rho / (1 - rho^2)`, which is `F_ii B_ij`.
fn link(logit: Dual) -> Dual {
    logit.exp() / (1.0 + logit.logistic())
}

/// `F_ii` of an area with `count` parents.
fn innovation(logit: Dual, count: f64) -> Dual {
    1.0 + count * logit.logistic() * link(logit)
}

/// One triangle of a block that holds `value` for every two of these nodes.
pub(super) fn pairs(nodes: &[u32], value: f64) -> impl Iterator<Item = ((u32, u32), f64)> + '_ {
    (0..nodes.len()).flat_map(move |k| nodes[..=k].iter().map(move |&other| ((nodes[k], other), value)))
}

fn earlier_neighbours(input: &Input) -> Result<Vec<Vec<u32>>> {
    let places = input.options.sized("places", input.size)?;
    let place = |area: u32| places.map_or(f64::from(area), |places| places[area as usize]);
    let mut parents = vec![Vec::new(); input.size];
    for (i, j) in Map::read(input.options, input.size)?.edges {
        let (child, parent) = if place(i) < place(j) { (j, i) } else { (i, j) };
        parents[child as usize].push(parent);
    }
    check_pairs(&parents)?;
    Ok(parents)
}

/// The precision joins every two areas of each list.
pub(super) fn check_pairs(lists: &[Vec<u32>]) -> Result<()> {
    if lists.iter().map(|list| (list.len() as f64).powi(2)).sum::<f64>() > 2e8 {
        fail!(Limit, "the areas have too many neighbours for this model. Use a sparser graph.");
    }
    Ok(())
}
