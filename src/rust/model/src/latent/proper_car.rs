//! Conditional autoregressions of full rank: `besagproper`, `besagproper2` and `leroux`.

use super::besag::Map;
use super::combination::{band, Combination};
use super::{Field, Input, Shifted, Structure};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{Result, Transform};

const PRECISION: Declaration =
    Declaration { prior: ("loggamma", &[1.0, 5e-4]), initial: 2.0, ..Declaration::PRECISION };
const DIAGONAL: Declaration = Declaration {
    keys: &["diag", "log diagonal"],
    labels: ("Diagonal for {}", "Log diagonal for {}"),
    transform: Transform::Exp,
    prior: ("loggamma", &[1.0, 1.0]),
    initial: 1.0,
    ..Declaration::SHAPE
};
const LAMBDA: Declaration = Declaration {
    keys: &["lambda", "logit lambda"],
    labels: ("Lambda for {}", "Logit lambda for {}"),
    prior: ("normal", &[0.0, 0.45]),
    initial: 3.0,
    ..Declaration::SHAPE
};
const LEROUX_LAMBDA: Declaration = Declaration { prior: ("logitbeta", &[1.0, 1.0]), initial: 0.0, ..LAMBDA };

/// `tau (R + d I)`.
pub(super) fn with_diagonal(input: &Input) -> Result<Field> {
    let structure = Map::read(input.options, input.size)?.laplacian(false);
    input.proper(blend(&structure, |log_d| (0.0.into(), log_d))?, &[PRECISION, DIAGONAL], false)
}

/// `tau (lambda R + (1 - lambda) I)`. As `leroux` it sums to zero and has a uniform prior on `lambda`.
pub(super) fn mixture(input: &Input, leroux: bool) -> Result<Field> {
    let structure = Map::read(input.options, input.size)?.laplacian(false);
    let declared = if leroux { [Declaration::PRECISION, LEROUX_LAMBDA] } else { [PRECISION, LAMBDA] };
    input.proper(blend(&structure, logit_weights)?, &declared, leroux)
}

/// `ln(lambda)` and `ln(1 - lambda)`.
pub(super) fn logit_weights(logit: Dual) -> (Dual, Dual) {
    (-(-logit).softplus(), -logit.softplus())
}

/// `tau (a R + b I)`, where `log_weights` maps the second hyperparameter to `(ln a, ln b)`.
pub(super) fn blend(structure: &Structure, log_weights: fn(Dual) -> (Dual, Dual)) -> Result<Combination> {
    let (size, shifted) = (structure.size(), Shifted::new(structure.pattern.clone(), structure.values.clone())?);
    let coefficients = move |theta: &[Dual]| {
        let (a, b) = log_weights(theta[1]);
        vec![(theta[0] + a).exp(), (theta[0] + b).exp()]
    };
    let log_determinant = move |theta: &[Dual], rank: f64| {
        let (a, b) = log_weights(theta[1]);
        rank * theta[0] + size as f64 * a + shifted.log_determinant(b - a)
    };
    Ok(Combination::new(size, coefficients, log_determinant).with(structure.entries(0)).with(band(0, 0, size)))
}
