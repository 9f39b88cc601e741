//! The second-order walk on a lattice, a discrete thin-plate spline: `rw2d`. Rows run fastest.

use lagom_linalg::Constraints;

use super::combination::band;
use super::kronecker::for_each_entry;
use super::{sum_to_zero, walk, Field, Input, Structure};
use crate::{fail, Result};

pub(super) fn build(input: &Input) -> Result<Field> {
    let (Some(rows), Some(columns)) = (input.options.count("nrow")?, input.options.count("ncol")?) else {
        fail!(Argument, "\"rw2d\" needs `nrow` and `ncol`, the size of its lattice.");
    };
    if rows.checked_mul(columns) != Some(input.size) {
        fail!(Argument, "a lattice of {rows} by {columns} does not have {} nodes.", input.size);
    }
    let cyclic = input.options.flag("cyclic")?.unwrap_or(false);
    let zero_outside = match input.options.count("bvalue")? {
        None | Some(1) => false,
        Some(0) if !cyclic => true,
        Some(_) => fail!(Argument, "`bvalue` must be 1 for free edges, or 0 for zero beyond them if not `cyclic`."),
    };
    let least = if cyclic { 5 } else { 3 };
    if rows.min(columns) < least {
        fail!(Argument, "`nrow` and `ncol` must be at least {least}. For a single line, use \"rw2\".");
    }
    let along = |size: usize, order: usize| match order {
        0 => Ok(Structure::identity(size)),
        1 if zero_outside => Ok(toeplitz(size, &[2.0, -1.0])),
        _ if zero_outside => Ok(toeplitz(size, &[6.0, -4.0, 1.0])),
        _ => walk::structure(size, None, order, cyclic, false),
    };
    let mut entries = Vec::new();
    for (order, weight) in [1.0, 2.0, 1.0].into_iter().enumerate() {
        let (outer, inner) = (along(columns, order)?, along(rows, 2 - order)?);
        for_each_entry(&outer.pattern, &inner.pattern, |position, a, b| {
            entries.push((position, weight * outer.values[a] * inner.values[b]));
        });
    }
    let mut null = if zero_outside { Constraints::none(input.size) } else { sum_to_zero(input.size) };
    if !zero_outside && !cyclic {
        for (stride, length) in [(1, rows), (rows, columns)] {
            let place = |node: usize| (node / stride % length) as f64 / (length - 1) as f64 - 0.5;
            null.push((0..input.size).map(|node| (node as u32, place(node))), 0.0);
        }
    }
    let mut structure = Structure::new(entries, null);
    if input.scaled()? {
        let factor = structure.typical_variance()?;
        structure.values.iter_mut().for_each(|value| *value *= factor);
    }
    input.intrinsic(structure, input.constraints(sum_to_zero(input.size), true)?)
}

fn toeplitz(size: usize, stencil: &[f64]) -> Structure {
    let bands = stencil.iter().enumerate().flat_map(|(lag, &x)| band(lag, 0, size - lag).map(move |(at, _)| (at, x)));
    Structure::new(bands, Constraints::none(size))
}
