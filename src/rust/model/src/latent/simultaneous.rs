//! The simultaneous autoregression: `sar`.

use super::besag::Map;
use super::combination::{band, Combination, Determinant};
use super::dagar::{check_pairs, pairs, PRECISION, RHO};
use super::{Field, Input, Shifted};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::special::bisect;
use crate::{fail, Result, Transform};

/// `tau (I - rho W)' (I - rho W)`, with `W = D^-1 A`: the adjacency, divided by its row sums or by nothing.
pub(super) fn build(input: &Input) -> Result<Field> {
    let (size, edges) = (input.size, Map::read(input.options, input.size)?.edges);
    if edges.is_empty() {
        fail!(Data, "\"sar\" needs a graph in which some areas are neighbours.");
    }
    let mut neighbours = vec![Vec::new(); size];
    for &(i, j) in &edges {
        neighbours[i as usize].push(j);
        neighbours[j as usize].push(i);
    }
    check_pairs(&neighbours)?;
    let degrees = neighbours.iter().map(|own| own.len().max(1) as f64);
    let (divisors, (lower, upper)): (Vec<f64>, _) = match input.options.text("style")?.unwrap_or("W") {
        "W" => (degrees.collect(), (-1.0, 1.0)),
        "B" => (vec![1.0; size], binary_limits(size, &edges, degrees.fold(0.0, f64::max))?),
        other => fail!(Argument, "`style` is \"{other}\". Use \"W\" (rows sum to one) or \"B\" (binary)."),
    };
    let rho = move |internal: Dual| lower + (upper - lower) * internal.logistic();
    let share = |area: u32| divisors[area as usize].recip();

    // det(I - rho W) = det(D - rho A) / det(D), and that matrix is symmetric.
    let symmetric = Combination::new(size, move |theta| vec![1.0.into(), -rho(theta[1])], |_, _| 0.0.into())
        .with((0u32..).zip(&divisors).map(|(area, &divisor)| ((area, area), divisor)))
        .with(edges.iter().map(|&edge| (edge, 1.0)));
    let (symmetric, constant) = (Determinant::new(symmetric)?, divisors.iter().map(|d| d.ln()).sum::<f64>());
    let log_determinant = move |theta: &[Dual], rank: f64| rank * theta[0] + 2.0 * (symmetric.ln(theta) - constant);
    let coefficients = move |theta: &[Dual]| {
        let (tau, rho) = (theta[0].exp(), rho(theta[1]));
        vec![tau, -tau * rho, tau * rho * rho]
    };
    let precision = Combination::new(size, coefficients, log_determinant)
        .with(band(0, 0, size))
        .with(edges.iter().map(|&(i, j)| ((i, j), share(i) + share(j))))
        .with((0u32..).zip(&neighbours).flat_map(|(area, own)| pairs(own, share(area).powi(2))));
    input.proper(precision, &[PRECISION, Declaration { transform: Transform::Interval { lower, upper }, ..RHO }], false)
}

/// The reciprocals of the adjacency's extreme eigenvalues, which lie within `bound` of zero.
fn binary_limits(size: usize, edges: &[(u32, u32)], bound: f64) -> Result<(f64, f64)> {
    let extreme = |sign: f64| -> Result<f64> {
        let pattern = lagom_linalg::Pattern { size, entries: edges.to_vec() };
        let shifted = Shifted::new(pattern, vec![-sign; edges.len()])?;
        Ok(sign / bisect(0.0, bound + 1.0, |shift| if shifted.factor(shift).is_some() { 1.0 } else { -1.0 }))
    };
    Ok((extreme(-1.0)?, extreme(1.0)?))
}
