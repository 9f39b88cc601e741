//! Integration over the hyperparameters: where the points go, what they weigh, and the marginals that follow.

use std::collections::{BTreeMap, BTreeSet};

use lagom_linalg::dense::axpy;
use lagom_model::special::{log_sum_exp, LN_2PI};
use lagom_model::{fail, Result};

use super::gaussian::{Gaussian, Start};
use super::search::{Mode, FLATTEST};
use super::slice::Slice;
use super::Settings;
use crate::posterior::Tabulated;

/// A composite design's points lie this much further out than the typical distance from the mode.
const REACH: f64 = 1.1;
/// A grid may hold this many moments, at about 40 bytes each.
const MOST_MOMENTS: usize = 100_000_000;
const MOST_GRID_POINTS: usize = 50_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strategy {
    /// The mode alone.
    Empirical,
    /// A lattice with this step in conditional standard deviations, out to this fall of the log density.
    Grid { step: f64, fall: f64 },
    /// Rue, Martino and Chopin's (2009) central composite design.
    Composite,
}

pub(crate) struct Integral {
    /// The mode comes first.
    pub slices: Vec<Slice>,
    pub weights: Vec<f64>,
    pub log_evidence: f64,
    pub marginals: Vec<Tabulated>,
    /// How far each half-normal marginal is from the grid's, where both are known.
    pub shape_errors: Vec<f64>,
}

pub(crate) fn integrate(
    workers: &mut Vec<Gaussian>,
    mode: &Mode,
    centre: Slice,
    settings: &Settings,
) -> Result<Integral> {
    match settings.strategy {
        _ if centre.theta.is_empty() => Ok(Integral::new(vec![centre], |slice, _| slice.value, Vec::new())),
        Strategy::Grid { step, fall } => {
            let mut integral = grid(workers, mode, centre, settings, step, fall)?;
            if settings.half_normal.unwrap_or(integral.slices[0].theta.len() > 1 && mode.point.mode.sites.is_none()) {
                let smooth =
                    half_normal_marginals(mode, integral.slices[0].value, &on_sphere(workers, mode, settings, false)?);
                let gap = |(smooth, summed): (&Tabulated, &Tabulated)| smooth.distance_from(summed);
                integral.shape_errors = smooth.iter().zip(&integral.marginals).map(gap).collect();
                integral.marginals = smooth;
            }
            Ok(integral)
        }
        _ => composite(workers, mode, centre, settings),
    }
}

impl Integral {
    /// `log_mass` is each point's share of the evidence. Points too light to matter are dropped.
    fn new(slices: Vec<Slice>, log_mass: impl Fn(&Slice, usize) -> f64, marginals: Vec<Tabulated>) -> Self {
        let masses: Vec<f64> = slices.iter().enumerate().map(|(k, slice)| log_mass(slice, k)).collect();
        let (log_evidence, least) = (log_sum_exp(&masses), 1e-3 / masses.len() as f64);
        let weighted = slices.into_iter().zip(masses.iter().map(|mass| (mass - log_evidence).exp())).enumerate();
        let (slices, weights): (Vec<_>, Vec<_>) =
            weighted.filter(|(k, (_, weight))| *k == 0 || *weight > least).map(|(_, pair)| pair).unzip();
        let total: f64 = weights.iter().sum();
        Self {
            slices,
            weights: weights.iter().map(|weight| weight / total).collect(),
            log_evidence,
            marginals,
            shape_errors: Vec::new(),
        }
    }
}

fn evaluate_all(
    workers: &mut Vec<Gaussian>,
    thetas: &[Vec<f64>],
    settings: &Settings,
    start: impl Fn(usize) -> Start + Sync,
) -> Result<Vec<Option<Slice>>> {
    let engine = workers[0].engine;
    let job = |gaussian: &mut Gaussian, k: usize| {
        engine.monitor.report(format!("integrating over the hyperparameters: point {} of {}", k + 1, thetas.len()));
        gaussian.slice_at(&thetas[k], &start(k), settings)
    };
    engine.map(workers, || Gaussian::new(engine), thetas.len(), job).into_iter().collect()
}

/// The lattice follows the hyperparameters' own axes, so each marginal is a plain sum. It grows outwards from the
/// mode for as long as the density stays high, whatever the shape of that region.
fn grid(
    workers: &mut Vec<Gaussian>,
    mode: &Mode,
    centre: Slice,
    settings: &Settings,
    step: f64,
    fall: f64,
) -> Result<Integral> {
    let (d, origin) = (centre.theta.len(), centre.theta.clone());
    let steps: Vec<f64> = (0..d).map(|j| step / mode.curvature.matrix[j][j].abs().max(0.25).sqrt()).collect();
    let most = (MOST_MOMENTS / (centre.mode.x.len() + centre.predictors.mean.len())).min(MOST_GRID_POINTS);
    let (mut top, mut seen) = (centre.value, BTreeSet::from([vec![0i32; d]]));
    let (mut slices, mut cells, mut frontier) = (vec![centre], vec![vec![0i32; d]], 0..1);
    while !frontier.is_empty() {
        let mut wave = Vec::new();
        for parent in frontier.filter(|&k| slices[k].value > top - fall) {
            for (j, change) in (0..d).flat_map(|j| [(j, -1), (j, 1)]) {
                let mut cell = cells[parent].clone();
                cell[j] += change;
                if (f64::from(cell[j]) * steps[j]).abs() < 40.0 && seen.insert(cell.clone()) {
                    wave.push((parent, cell));
                }
            }
        }
        if seen.len() > most {
            fail!(Limit, "The grid over {d} hyperparameters needs more than {most} points. Use `int.strategy = \"ccd\"` or a larger `dz`.");
        }
        let place = |(_, cell): &(usize, Vec<i32>)| (0..d).map(|j| origin[j] + f64::from(cell[j]) * steps[j]).collect();
        let thetas: Vec<Vec<f64>> = wave.iter().map(place).collect();
        let start = |k: usize| mode.point.predict_from(&slices[wave[k].0].mode, &slices[wave[k].0].theta, &thetas[k]);
        let (found, first) = (evaluate_all(workers, &thetas, settings, start)?, slices.len());
        for (slice, (_, cell)) in found.into_iter().zip(wave).filter_map(|(slice, cell)| Some((slice?, cell))) {
            top = top.max(slice.value);
            slices.push(slice);
            cells.push(cell);
        }
        frontier = first..slices.len();
    }
    let marginal = |j: usize| {
        let mut levels: BTreeMap<i32, Vec<f64>> = BTreeMap::new();
        cells.iter().zip(&slices).for_each(|(cell, slice)| levels.entry(cell[j]).or_default().push(slice.value));
        if levels.len() < 3 {
            return Tabulated::from_moments(origin[j], steps[j] / step, 0.0);
        }
        Tabulated::from_log_density(
            levels.iter().map(|(&k, values)| (origin[j] + f64::from(k) * steps[j], log_sum_exp(values))),
        )
    };
    let (marginals, log_volume) = ((0..d).map(marginal).collect(), steps.iter().map(|step| step.ln()).sum::<f64>());
    Ok(Integral::new(slices, |slice, _| slice.value + log_volume, marginals))
}

/// In one or two dimensions the usual radius is too short to see skewness.
fn design_radius(d: usize) -> f64 {
    (REACH * (d as f64).sqrt()).max(3f64.sqrt())
}

/// Evaluates both ends of each principal axis, then the `corners` of a cube on the same sphere.
fn on_sphere(
    workers: &mut Vec<Gaussian>,
    mode: &Mode,
    settings: &Settings,
    corners: bool,
) -> Result<Vec<Option<Slice>>> {
    let (d, axes) = (mode.point.theta.len(), mode.curvature.axes(FLATTEST));
    let on_axis = |k: usize| (0..d).map(|j| if j != k / 2 { 0.0 } else { [-1.0, 1.0][k % 2] }).collect();
    let mut design: Vec<Vec<f64>> = (0..2 * d).map(on_axis).collect();
    if corners && d > 1 {
        design.extend(factorial(d).map(|signs| signs.iter().map(|sign| sign / (d as f64).sqrt()).collect()));
    }
    let place = |z: &Vec<f64>| {
        let mut theta = mode.point.theta.clone();
        z.iter().zip(&axes).for_each(|(&z, axis)| axpy(&mut theta, design_radius(d) * z, axis));
        theta
    };
    let thetas: Vec<Vec<f64>> = design.iter().map(place).collect();
    evaluate_all(workers, &thetas, settings, |k| mode.point.predict(&thetas[k]))
}

/// The marginals if, along each principal axis, the posterior is two half normals through the points on that axis.
fn half_normal_marginals(mode: &Mode, peak: f64, found: &[Option<Slice>]) -> Vec<Tabulated> {
    let (d, axes) = (mode.point.theta.len(), mode.curvature.axes(FLATTEST));
    let spread = |k: usize| {
        let precision = |slice: &Slice| 2.0 * (peak - slice.value) / design_radius(d).powi(2);
        found[k].as_ref().map_or(0.3, |slice| precision(slice).max(0.1).sqrt().recip())
    };
    let cumulants: Vec<[f64; 3]> = (0..d).map(|k| split_normal(spread(2 * k), spread(2 * k + 1))).collect();
    let marginal = |j: usize| {
        let sum = |order: usize| {
            axes.iter().zip(&cumulants).map(|(axis, c)| axis[j].powi(order as i32 + 1) * c[order]).sum::<f64>()
        };
        Tabulated::from_moments(mode.point.theta[j] + sum(0), sum(1).sqrt(), sum(2) / sum(1).powf(1.5))
    };
    (0..d).map(marginal).collect()
}

/// The points are a quadrature rule for the Gaussian approximation, applied to the ratio of the posterior to it.
fn composite(workers: &mut Vec<Gaussian>, mode: &Mode, centre: Slice, settings: &Settings) -> Result<Integral> {
    let (d, axes) = (centre.theta.len(), mode.curvature.axes(FLATTEST));
    let (radius, found) =
        (design_radius(d), on_sphere(workers, mode, settings, settings.strategy == Strategy::Composite)?);
    let marginals = half_normal_marginals(mode, centre.value, &found);
    let log_volume = gaussian_log_volume(&axes);
    let outer_share = d as f64 / (radius * radius);
    let log_share = [(1.0 - outer_share).ln(), (outer_share / found.len() as f64).ln() + 0.5 * radius * radius];
    let ceilings = [f64::INFINITY, ceiling(&found, radius)];
    let slices = std::iter::once(centre).chain(found.into_iter().flatten()).collect();
    let log_mass = |slice: &Slice, k: usize| slice.value.min(ceilings[k.min(1)]) + log_volume + log_share[k.min(1)];
    let mut integral = Integral::new(slices, log_mass, marginals);
    if settings.strategy == Strategy::Empirical {
        integral.slices.truncate(1);
        integral.weights = vec![1.0];
    }
    Ok(integral)
}

/// The highest log density that an outer point counts with. In many dimensions the ends of the axes lie so far out that
/// one long tail would take most of the weight, so the weights are truncated as in importance sampling (Ionides 2008).
fn ceiling(found: &[Option<Slice>], radius: f64) -> f64 {
    let mut values: Vec<f64> = found.iter().flatten().map(|slice| slice.value).collect();
    values.sort_by(f64::total_cmp);
    let median = values.get(values.len() / 2).filter(|_| radius > 3.0);
    median.map_or(f64::INFINITY, |median| median + 0.5 * (values.len() as f64).ln())
}

/// The log integral of a Gaussian of height one with these principal axes.
pub(super) fn gaussian_log_volume(axes: &[Vec<f64>]) -> f64 {
    axes.iter().map(|axis| 0.5 * (LN_2PI + axis.iter().map(|a| a * a).sum::<f64>().ln())).sum()
}

/// The mean, variance and third cumulant of two half normals that meet at zero.
fn split_normal(left: f64, right: f64) -> [f64; 3] {
    let (root, gap) = ((2.0 / std::f64::consts::PI).sqrt(), right - left);
    [
        root * gap,
        (1.0 - root * root) * gap * gap + left * right,
        root * gap * ((2.0 * root * root - 1.0) * gap * gap + left * right),
    ]
}

/// A two-level design of resolution five, from Walsh functions chosen greedily (Sanchez and Sanchez 2005).
fn factorial(d: usize) -> impl Iterator<Item = Vec<f64>> {
    // `products[k]` holds the products of up to k chosen columns; a new column must not be one of three.
    let (mut columns, mut products) = (Vec::new(), vec![BTreeSet::from([0u32]); 4]);
    for _ in 0..d {
        let column = (1..).find(|column| !products[3].contains(column)).unwrap_or(0);
        for k in (1..4).rev() {
            let more: Vec<u32> = products[k - 1].iter().map(|product| product ^ column).collect();
            products[k].extend(more);
        }
        columns.push(column);
    }
    let runs = (columns[d - 1] + 1).next_power_of_two();
    (0..runs)
        .map(move |run| columns.iter().map(|column| [1.0, -1.0][(run & column).count_ones() as usize % 2]).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn factorial_designs_have_the_published_sizes_and_orthogonal_columns() {
        for (d, runs) in [(2, 4), (3, 8), (5, 16), (6, 32), (8, 64), (11, 128), (17, 256)] {
            let design: Vec<_> = super::factorial(d).collect();
            assert_eq!(design.len(), runs);
            assert_eq!(design.iter().map(|run| run[0] * run[d - 1]).sum::<f64>(), 0.0);
        }
    }
}
