//! A stationary first-order autoregression with a positive correlation and the precision of its innovations: `ar1pos`.

use super::autoregressive::{precision, RHO};
use super::{Field, Input};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{Result, Transform};

const HYPERS: &[Declaration] = &[
    Declaration { prior: ("uniform.sd", &[20.0]), ..Declaration::PRECISION },
    Declaration { transform: Transform::PROBABILITY, prior: ("logitbeta", &[1.0, 1.0]), initial: 1.0, ..RHO },
];

pub(super) fn build(input: &Input) -> Result<Field> {
    let as_ar1 = |theta: &[Dual]| {
        // With rho = logistic(t), (1 + rho) / (1 - rho) = 1 + 2 exp(t) and 1 - rho = 1 / (1 + exp(t)).
        let internal = (theta[1] + std::f64::consts::LN_2).softplus();
        (theta[0] + internal - 2.0 * theta[1].softplus(), internal)
    };
    input.proper(precision(input.size, false, as_ar1)?, HYPERS, false)
}
