//! A uniform prior on a standard deviation.

use super::{Input, Prior};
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
