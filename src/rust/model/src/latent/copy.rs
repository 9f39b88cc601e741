//! A multiple of another term: `copy`.
//!
//! The copy has nodes of its own, which are `beta` times the source's plus noise of a large fixed precision. Its
//! pattern holds its own nodes and then the source's.

use lagom_linalg::Constraints;

use super::combination::{band, Combination};
use super::{Field, Input};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Reader, Result, Transform};

pub(super) const BETA: Declaration = Declaration {
    keys: &["beta", "b"],
    labels: ("Beta for {}", "Beta_intern for {}"),
    transform: Transform::Identity,
    prior: ("normal", &[1.0, 10.0]),
    initial: 1.0,
    fixed: true,
    scales: false,
    kinked: false,
};

/// The map onto a coefficient's `range`. Equal ends mean no bounds.
pub(super) fn range(options: &Reader) -> Result<Transform> {
    match options.numbers("range")? {
        None => Ok(Transform::Identity),
        Some(&[lower, upper]) if lower == upper || (lower, upper) == (f64::NEG_INFINITY, f64::INFINITY) => {
            Ok(Transform::Identity)
        }
        Some(&[lower, upper]) if lower.is_finite() && lower < upper => Ok(Transform::Interval { lower, upper }),
        Some(_) => fail!(Argument, "`range` must be a finite lower limit and a larger upper one, which may be Inf."),
    }
}

pub(super) fn coefficient(transform: Transform, theta: Dual) -> Dual {
    let (value, derivative) = transform.apply(theta.value);
    theta.chain(value, derivative)
}

/// `input.size` counts all of the source's nodes. A copy that `shares` another's coefficient declares none itself.
pub(crate) fn tied(input: &Input, shares: Option<Transform>) -> Result<Field> {
    let precision = input.options.number("precision")?.unwrap_or(1e7);
    if precision <= 0.0 {
        fail!(Argument, "`precision` must be positive, but it is {precision}.");
    }
    let (transform, hypers) = match shares {
        Some(transform) => (transform, Vec::new()),
        None => {
            let transform = range(input.options)?;
            (transform, input.hypers(&[Declaration { transform, ..BETA }])?)
        }
    };
    let coefficients = move |theta: &[Dual]| {
        let beta = coefficient(transform, theta[0]);
        vec![precision.into(), -precision * beta, precision * beta * beta]
    };
    let n = input.size;
    let latent = Combination::new(2 * n, coefficients, move |_, rank| (rank * precision.ln()).into())
        .with(band(0, 0, n))
        .with(band(n, 0, n))
        .with(band(n, n, n));
    Ok(Field {
        latent: Box::new(latent),
        hypers,
        rank: n as f64,
        constraints: Constraints::none(n),
        log_structure: 0.0,
        blockings: Vec::new(),
    })
}
