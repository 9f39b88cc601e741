//! The stationary first-order autoregression: `ar1`.

use super::combination::{band, Combination};
use super::{Field, Input};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Result, Transform};

pub(super) const RHO: Declaration = Declaration {
    keys: &["rho", "logit lag one correlation"],
    labels: ("Rho for {}", "Rho_intern for {}"),
    transform: Transform::CORRELATION,
    prior: ("normal", &[0.0, 0.15]),
    initial: 2.0,
    ..Declaration::SHAPE
};

pub(super) fn build(input: &Input) -> Result<Field> {
    let cyclic = input.options.flag("cyclic")?.unwrap_or(false);
    input.proper(precision(input.size, cyclic, |theta| (theta[0], theta[1]))?, &[Declaration::PRECISION, RHO], false)
}

/// `read` picks the log marginal precision and the internal correlation from the hyperparameters.
pub(super) fn precision(size: usize, cyclic: bool, read: fn(&[Dual]) -> (Dual, Dual)) -> Result<Combination> {
    if size < 2 + usize::from(cyclic) {
        fail!(Data, "an autoregression needs at least {} distinct values.", 2 + usize::from(cyclic));
    }
    let rho = |internal: Dual| 2.0 * internal.logistic() - 1.0;
    // ln(1 - rho^2), without cancellation.
    let log_complement = |internal: Dual| 4f64.ln() - internal.softplus() - (-internal).softplus();
    let coefficients = move |theta: &[Dual]| {
        let (log_precision, internal) = read(theta);
        let (innovation, rho) = ((log_precision - log_complement(internal)).exp(), rho(internal));
        vec![innovation, innovation * rho * rho, -innovation * rho]
    };
    let log_determinant = move |theta: &[Dual], rank: f64| {
        let (log_precision, internal) = read(theta);
        let ends = if cyclic {
            2.0 * (-(1..size).fold(rho(internal), |power, _| power * rho(internal))).ln_1p()
        } else {
            log_complement(internal)
        };
        rank * log_precision - size as f64 * log_complement(internal) + ends
    };
    let inner = if cyclic { band(0, 0, size) } else { band(1, 1, size - 2) };
    let lagged = band(1, 0, size - 1).chain(band(size - 1, 0, usize::from(cyclic)));
    Ok(Combination::new(size, coefficients, log_determinant).with(band(0, 0, size)).with(inner).with(lagged))
}
