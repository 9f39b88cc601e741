//! The penalised-complexity prior for the mixing weight of `bym2` (Riebler et al. 2016).
//!
//! The covariance `(1 - phi) I + phi R^-` lies at distance `d` from the identity, where
//! `d^2 = phi (tr R^- - n) - ln det((1 - phi) I + phi R^-)`. That determinant is one of `R + I phi / (1 - phi)`, so a
//! few dozen sparse factorisations replace the eigenvalues.

use super::penalised::tail_statement;
use super::{Input, Prior};
use crate::latent::Shifted;
use crate::special::{logistic_pair, softplus, Spline};
use crate::{fail, Result};

/// Below this logit the distance is proportional to `phi`, and computing it would only lose digits.
const LOWEST: f64 = -9.0;
/// The distance grows only as the root of the logit, so the prior fades out here, where R-INLA ends it.
const HIGHEST: f64 = 12.0;

/// `P(phi < u) = alpha`.
pub(super) fn prior(input: &Input) -> Result<Prior> {
    let Some(structure) = input.subject else {
        fail!(
            Unsupported,
            "the prior \"pc\" is for the `phi` of \"bym2\". Use \"pc.prec\", \"pc.cor0\" or \"pc.cor1\"."
        );
    };
    let (u, alpha) = tail_statement(input, "pc", 0.0, 1.0)?;
    let (log_determinant, variances) = structure.on_constraints(&structure.null)?;
    let (size, nullity) = (variances.len() as f64, structure.nullity() as f64);
    if nullity == 0.0 {
        fail!(Argument, "no area of the graph has a neighbour. Use model = \"iid\".");
    }
    let excess = variances.iter().sum::<f64>() - size;
    let shifted = Shifted::new(structure.pattern.clone(), structure.values.clone())?;
    let log_distance = |&theta: &f64| {
        let mixed =
            shifted.log_determinant(theta.into()).value - nullity * theta - log_determinant - size * softplus(theta);
        0.5 * (logistic_pair(theta).0 * excess - mixed).ln()
    };
    let knots: Vec<f64> = (0..=28).map(|k| LOWEST + (HIGHEST - LOWEST) * f64::from(k) / 28.0).collect();
    let values: Vec<f64> = knots.iter().map(log_distance).collect();
    if values.iter().any(|value| !value.is_finite()) {
        fail!(Numerical, "the PC prior of `phi` cannot be computed for this graph. Give `phi` a \"logitbeta\" prior.");
    }
    let spline = Spline::new(knots, values);
    let rate = -(-alpha).ln_1p() / spline.at((u / (1.0 - u)).ln()).0.exp();
    let constant = (rate / -(-rate * spline.at(HIGHEST).0.exp()).exp_m1()).ln();
    Prior::proper(move |theta| {
        let (log_distance, slope) = spline.at(theta);
        constant - rate * log_distance.exp() + log_distance + slope.abs().ln()
            - 0.5 * (theta - HIGHEST).max(0.0).powi(2)
    })
}
