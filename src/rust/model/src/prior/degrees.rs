//! The penalised-complexity prior for Student's degrees of freedom, whose base model is the normal.

use super::penalised::tail_statement;
use super::{Input, Prior};
use crate::dual::Dual;
use crate::jet::{Jet, Real};
use crate::Result;

/// The divergence's coefficients of `dof^-2`, `dof^-3` and so on.
const SERIES: [f64; 9] = [0.75, 1.5, 2.125, 2.9, 61.0 / 12.0, 145.0 / 14.0, 273.0 / 16.0, 119.0 / 6.0, 869.0 / 20.0];

/// `sqrt(2 KLD)` at `theta = ln(dof - 2)`. With equal variances the divergence is the difference of the entropies.
fn distance(theta: f64) -> Dual {
    let theta = Dual { value: theta, slope: 1.0 };
    let dof = theta.exp() + 2.0;
    if dof.value > 40.0 {
        return (SERIES.iter().rev().fold(Dual::from(0.0), |sum, &term| sum / dof + term) * 2.0).sqrt() / dof;
    }
    let digamma = |x: Dual| {
        let [_, first, second] = Jet::<f64, 3>::variable(x.value).ln_gamma().derivatives();
        x.chain(first, second)
    };
    let (half, more) = (0.5 * dof, 0.5 * (dof + 1.0));
    let entropy = more * (digamma(more) - digamma(half)) + half.ln_gamma() - more.ln_gamma() + 0.5 * theta;
    (1.0 + std::f64::consts::LN_2 - 2.0 * entropy).sqrt()
}

/// `P(dof < u) = alpha`.
pub(super) fn prior(input: &Input) -> Result<Prior> {
    let (u, alpha) = tail_statement(input, "pc.dof", 2.0, f64::INFINITY)?;
    let rate = -alpha.ln() / distance((u - 2.0).ln()).value;
    Prior::proper(move |theta| {
        let distance = distance(theta);
        (-rate * distance.slope).ln() - rate * distance.value
    })
}
