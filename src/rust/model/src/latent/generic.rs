//! Terms with the user's own matrix: `generic0` and `generic1`.

use lagom_linalg::{Constraints, Pattern};

use super::combination::{band, Combination};
use super::proper_car::{blend, logit_weights};
use super::structure::pseudo_log_determinant;
use super::{Field, Input, Shifted, Structure};
use crate::hyper::Declaration;
use crate::special::bisect;
use crate::{fail, Kind, Result};

const BETA: Declaration = Declaration {
    keys: &["beta"],
    labels: ("Beta for {}", "Beta_intern for {}"),
    prior: ("normal", &[0.0, 0.1]),
    initial: 2.0,
    ..Declaration::SHAPE
};

/// `tau C`. As in R-INLA, the null space is taken to be that of the constraints unless `rankdef` is given.
pub(super) fn scaled(input: &Input) -> Result<Field> {
    let (pattern, values) = read_matrix(input)?;
    if let Some(row) = pattern.diagonal_of(&values).iter().position(|&value| value < 0.0) {
        fail!(Argument, "`Cmatrix` must be positive semi-definite, but its diagonal is negative in row {}.", row + 1);
    }
    let mut field =
        input.proper(Combination::multiple(pattern.clone(), values.clone()), &[Declaration::PRECISION], false)?;
    if input.normalise {
        field.log_structure = match pseudo_log_determinant(&pattern, &values, &field.constraints) {
            Err(error) if error.kind == Kind::Numerical => {
                fail!(Argument, "`Cmatrix` must be positive semi-definite, and is not. Check its signs.")
            }
            other => other?,
        };
    }
    Ok(field)
}

/// `tau (I - beta C / largest)`, with `largest` the top eigenvalue of `C`.
pub(super) fn shrunk(input: &Input) -> Result<Field> {
    let (pattern, values) = read_matrix(input)?;
    let negated: Vec<f64> = values.iter().map(|value| -value).collect();
    let mut row_sums = vec![0.0; input.size];
    pattern.multiply_add(
        &values.iter().map(|value| value.abs()).collect::<Vec<_>>(),
        &vec![1.0; input.size],
        &mut row_sums,
    );
    let bound = row_sums.into_iter().fold(0.0, f64::max);
    // s I - C is positive definite exactly when s is above the top eigenvalue.
    let shifted = Shifted::new(pattern.clone(), negated.clone())?;
    let largest = bisect(0.0, bound, |shift| if shifted.factor(shift).is_some() { 1.0 } else { -1.0 });
    if largest <= 1e-12 * bound {
        fail!(Argument, "the `Cmatrix` of \"generic1\" needs a positive eigenvalue. For a Leroux model it is I - R.");
    }
    let entries = pattern.entries.into_iter().zip(negated.into_iter().map(|value| value / largest));
    let structure = Structure::new(entries.chain(band(0, 0, input.size)), Constraints::none(input.size));
    input.proper(blend(&structure, logit_weights)?, &[Declaration::PRECISION, BETA], false)
}

fn read_matrix(input: &Input) -> Result<(Pattern, Vec<f64>)> {
    let triplets = input.options.list("Cmatrix")?.triplets(input.size, input.size)?;
    if triplets.iter().all(|entry| entry.2 == 0.0) {
        fail!(Argument, "`Cmatrix` holds only zeros.");
    }
    let (entries, values) = triplets.into_iter().filter(|entry| entry.2 != 0.0).map(|(i, j, x)| ((i, j), x)).unzip();
    Ok((Pattern { size: input.size, entries }, values))
}
