//! Random walks of first and second order, on regular or irregular locations: `rw1` and `rw2`.

use lagom_linalg::Constraints;

use super::{sum_to_zero, Field, Input, Structure};
use crate::{fail, Result};

pub(super) fn build(input: &Input, order: usize) -> Result<Field> {
    let cyclic = input.options.flag("cyclic")?.unwrap_or(false);
    let structure = structure(input.size, input.locations, order, cyclic, input.scaled()?)?;
    input.intrinsic(structure, input.constraints(sum_to_zero(input.size), true)?)
}

/// Locations are in raw units, as in R-INLA, except that a cyclic walk counts in its smallest gap and closes with one.
pub(super) fn structure(
    size: usize,
    locations: Option<&[f64]>,
    order: usize,
    cyclic: bool,
    scaled: bool,
) -> Result<Structure> {
    let least = if cyclic { 2 * order + 1 } else { order + 1 };
    if size < least {
        fail!(Data, "a walk of order {order} needs at least {least} distinct values, but there are {size}.");
    }
    let locations = locations.map_or_else(|| (0..size).map(|k| k as f64).collect(), <[f64]>::to_vec);
    let mut gaps: Vec<f64> = locations.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let (smallest, range) = (gaps.iter().copied().fold(f64::INFINITY, f64::min), locations[size - 1] - locations[0]);
    if !range.is_finite() {
        fail!(Argument, "the `values` of a walk must be finite.");
    }
    if smallest <= 0.0 {
        fail!(Argument, "the `values` of a walk must increase. Sort them and drop repeats.");
    }
    if smallest < range * if order == 1 { 1e-11 } else { 3e-6 } {
        fail!(Data, "two values lie only {smallest:.3e} apart in a range of {range:.3e}. Bin them with inla.group().");
    }
    let mut null = sum_to_zero(size);
    if cyclic {
        gaps = gaps.iter().map(|gap| gap / smallest).chain([1.0]).collect();
    } else if order == 2 {
        let centre = locations.iter().sum::<f64>() / size as f64;
        null.push((0u32..).zip(locations.iter().map(|x| (x - centre) / range)), 0.0);
    }
    // Each row of differences has a weight: Lindgren and Rue (2008) for the second order.
    let mut entries = Vec::new();
    for k in 0..if cyclic { size } else { size - order } {
        let (left, right) = (gaps[k], gaps[(k + 1) % gaps.len()]);
        let (weight, stencil): (f64, &[f64]) = match order {
            1 => (1.0 / left, &[-1.0, 1.0]),
            _ => (2.0 / (left + right), &[1.0 / left, -1.0 / left - 1.0 / right, 1.0 / right]),
        };
        let node = |a: usize| ((k + a) % size) as u32;
        for a in 0..=order {
            entries.extend((0..=a).map(|b| ((node(a), node(b)), weight * stencil[a] * stencil[b])));
        }
    }
    let mut structure = Structure::new(entries, null);
    if scaled {
        let factor = typical_variance(&structure, &gaps)?;
        structure.values.iter_mut().for_each(|value| *value *= factor);
    }
    Ok(structure)
}

/// The geometric mean of the variances along the line, each node counting for the length around it. R-INLA's
/// constraints are used, so that a prior means the same here; on a regular grid they give the generalised inverse.
fn typical_variance(structure: &Structure, gaps: &[f64]) -> Result<f64> {
    let gap = |k: usize| gaps[k.min(gaps.len() - 1)];
    let lengths: Vec<f64> = (0..structure.size()).map(|k| 0.5 * (gap(k.saturating_sub(1)) + gap(k))).collect();
    let mut constraints = Constraints::none(structure.size());
    constraints.push((0u32..).zip(lengths.iter().copied()), 0.0);
    if structure.nullity() == 2 {
        let distances = lengths.iter().scan(0.0, |total, length| {
            *total += length;
            Some(*total)
        });
        constraints.push((0u32..).zip(distances), 0.0);
    }
    let variances = structure.on_constraints(&constraints)?.1;
    let weighted: f64 = lengths.iter().zip(variances).map(|(length, variance)| length * variance.ln()).sum();
    Ok((weighted / lengths.iter().sum::<f64>()).exp())
}
