//! Random effects `u` with their own design matrix: `z`. The nodes are `Z u`, and then `u`.

use std::collections::BTreeMap;

use lagom_linalg::{Constraints, SparseRows};

use super::combination::{band, Combination};
use super::{Field, Input, Structure};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Kind, Result};

/// R-INLA's tie between the two parts. Rounding against it blurs weakly identified effects.
const TIE: f64 = 1e8;
/// Constraints tie the parts exactly, but their cost is cubic in their number.
const MOST_EXACT_ROWS: usize = 500;

pub(super) fn build(input: &Input) -> Result<Field> {
    let matrix = input.options.list("Z")?;
    let Some(height) = matrix.count("rows")?.filter(|&rows| rows >= 1 && rows < input.size) else {
        fail!(Argument, "\"z\" needs `Z`, a matrix with a column for each effect.");
    };
    let (width, shift) = (input.size - height, height as u32);
    let z = SparseRows::from_triplets(height, width, matrix.triplets(height, width)?.into_iter());
    let mean_square = z.triplets().map(|(_, _, x)| x * x).sum::<f64>() / height as f64;
    if mean_square == 0.0 {
        fail!(Argument, "`Z` holds only zeros.");
    }
    let given = input.options.number("precision")?;
    if given.is_some_and(|precision| precision <= 0.0) {
        fail!(Argument, "`precision` must be positive.");
    }
    // Under the constraints any tie vanishes, so a mild one serves to keep the pivots away from zero.
    let exact = given.is_none() && height <= MOST_EXACT_ROWS;
    let tie = if exact { 1.0 / mean_square } else { given.unwrap_or(TIE) };
    let mut total = Constraints::none(input.size);
    total.push((shift..input.size as u32).map(|node| (node, 1.0)), 0.0);
    let mut constraints = input.constraints(total, false)?;
    for row in (0..height).filter(|_| exact) {
        constraints.push([(row as u32, 1.0)].into_iter().chain(z.row(row).map(|(j, x)| (j + shift, -x))), 0.0);
    }

    let mut own: Vec<_> = band(height, height, width).collect();
    if input.options.get("Cmatrix").is_some() {
        let entries = input.options.list("Cmatrix")?.triplets(width, width)?;
        own = entries.into_iter().map(|(i, j, x)| ((i + shift, j + shift), x)).collect();
    }
    let tied = tie_entries(&z, tie);
    let whole = Structure::new(own.iter().chain(&tied).copied(), Constraints::none(input.size));
    let log_structure = match whole.on_constraints(&constraints) {
        Err(error) if error.kind == Kind::Numerical => fail!(
            Argument,
            "the prior of \"z\" is not positive definite. `Cmatrix` must be, under `constr` and `extraconstr`; if it \
             is, scale the columns of `Z` or lower `precision`."
        ),
        other => other?.0,
    };
    let loose = if exact { 0.0 } else { height as f64 };
    let coefficients = |theta: &[Dual]| vec![theta[0].exp(), 1.0.into()];
    let latent = Combination::new(input.size, coefficients, move |theta, rank| (rank - loose) * theta[0]);
    let (latent, hypers) = (Box::new(latent.with(own).with(tied)), input.hypers(&[Declaration::PRECISION])?);
    Ok(Field { log_structure, ..input.field(latent, hypers, constraints, &Constraints::none(input.size))? })
}

/// `tie [I, -Z]' [I, -Z]`.
fn tie_entries(z: &SparseRows, tie: f64) -> Vec<((u32, u32), f64)> {
    let (shift, by_column) = (z.height() as u32, z.transposed());
    let mut entries: Vec<_> = (0..shift).map(|row| ((row, row), tie)).collect();
    entries.extend(z.triplets().map(|(row, j, x)| ((j + shift, row), -tie * x)));
    for j in 0..z.width() as u32 {
        let mut sums: BTreeMap<u32, f64> = BTreeMap::new();
        for (row, a) in by_column.row(j as usize) {
            z.row(row as usize).filter(|&(k, _)| k <= j).for_each(|(k, b)| *sums.entry(k).or_default() += a * b);
        }
        entries.extend(sums.into_iter().map(|(k, sum)| ((j + shift, k + shift), tie * sum)));
    }
    entries
}
