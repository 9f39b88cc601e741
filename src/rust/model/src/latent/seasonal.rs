//! Seasonal variation, whose sums over any one season are independent: `seasonal`.

use lagom_linalg::Constraints;

use super::{sum_to_zero, Field, Input, Structure};
use crate::{fail, Result};

/// Each node has as many neighbours as the season has periods.
const MOST_ENTRIES: f64 = 1e8;

pub(super) fn build(input: &Input) -> Result<Field> {
    let Some(season) = input.options.count("season.length")?.filter(|&season| season >= 1) else {
        fail!(Argument, "\"seasonal\" needs `season.length`, the number of periods in a season, such as 12.");
    };
    if input.size < season {
        fail!(Data, "`season.length` is {season}, but there are only {} periods.", input.size);
    }
    if input.size as f64 * season as f64 > MOST_ENTRIES {
        fail!(Limit, "a season of {season} periods is too long for {} of them. Use a cyclic walk.", input.size);
    }
    if input.options.flag("cyclic")? == Some(true) {
        fail!(Unsupported, "\"seasonal\" cannot be cyclic. For a pattern that repeats exactly, use a cyclic \"rw2\".");
    }
    let mut whole = structure(input.size, season);
    if input.scaled()? {
        // R-INLA measures the variance over complete seasons only.
        let factor = structure(input.size / season * season, season).typical_variance()?;
        whole.values.iter_mut().for_each(|value| *value *= factor);
    }
    input.intrinsic(whole, input.constraints(sum_to_zero(input.size), false)?)
}

/// It is flat along the patterns that repeat exactly and sum to zero over a season.
fn structure(size: usize, season: usize) -> Structure {
    let mut null = Constraints::none(size);
    for phase in 1..season {
        let same = |phase: usize, sign: f64| (phase..size).step_by(season).map(move |t| (t as u32, sign));
        null.push(same(phase - 1, -1.0).chain(same(phase, 1.0)), 0.0);
    }
    let windows = |i: usize, j: usize| j.min(size - season) + 1 - (i + 1).saturating_sub(season);
    let row =
        |i: usize| ((i + 1).saturating_sub(season)..=i).map(move |j| ((i as u32, j as u32), windows(i, j) as f64));
    Structure::new((0..size).flat_map(row), null)
}
