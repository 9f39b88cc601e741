//! Priors that end at a limit: uniform on a standard deviation, and beta on a ratio of variances.

use super::{Input, Prior};
use crate::special::ln_gamma;
use crate::{fail, Result};

/// Past the limit the density falls steeply but smoothly, for the optimiser's sake. Under 0.05% of it lies there.
const STEEPNESS: f64 = 1e6;

pub(super) fn deviation(input: &Input) -> Result<Prior> {
    let upper = input.param[0];
    if upper <= 0.0 {
        fail!(Argument, "the limit of a \"uniform.sd\" prior must be positive, but `param` is {upper}.");
    }
    let (constant, least) = ((0.5 / upper).ln(), -2.0 * upper.ln());
    Prior::proper(move |theta| constant - 0.5 * theta - STEEPNESS * (least - theta).max(0.0).powi(2))
}

/// The density of `-ln(psi)`. A posterior often leans on this limit, so the fall is gentler. It starts at `EDGE`, which
/// leaves a uniform `psi` its whole mass.
pub(super) fn variance_ratio(input: &Input) -> Result<Prior> {
    const EDGE: f64 = 0.028;
    let (a, b) = (input.param[0], input.param[1]);
    if a <= 0.0 || b < 1.0 {
        fail!(Argument, "the prior \"psi.beta\" needs a positive first shape, and a second of 1 or more.");
    }
    let constant = ln_gamma(a + b) - ln_gamma(a) - ln_gamma(b);
    Prior::proper(move |gap| {
        constant - a * gap + (b - 1.0) * (-(-gap.max(EDGE)).exp_m1()).ln() - 1e3 * (EDGE - gap).max(0.0).powi(2)
    })
}
