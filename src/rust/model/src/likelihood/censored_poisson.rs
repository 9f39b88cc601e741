//! Poisson counts of which those in an interval are known only to lie in it.

use rand_chacha::ChaCha8Rng;

use super::poisson::Poisson;
use super::{Input, Likelihood, Parameters};
use crate::jet::{Jet, Real};
use crate::special::{ln_gamma, poisson_cdf};
use crate::{fail, Result};

struct Censored {
    counts: Poisson,
    /// The ends of the interval, for the rows that lie in theirs. The upper one may be infinite.
    intervals: Vec<Option<(f64, f64)>>,
}

/// One interval for all rows.
pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    let Some(&[low, high]) = input.options.numbers("cenpoisson.I")? else {
        fail!(
            Argument,
            "`cenpoisson.I` must give the censored counts, as in `control.family = list(cenpoisson.I = c(1, 4))`."
        );
    };
    if !(low >= 0.0 && low.fract() == 0.0 && is_upper_end(low, high)) {
        fail!(Argument, "`cenpoisson.I` must be two counts in order, the second perhaps Inf, not c({low}, {high}).");
    }
    censor(input, |_| (low, high))
}

/// An interval for each row, from `inla.mdata(y, low, high)`.
pub(super) fn build_by_row(input: &Input) -> Result<Box<dyn Likelihood>> {
    let rows = input.y.len();
    let (Some(low), Some(high)) = (input.options.sized("mdata1", rows)?, input.options.sized("mdata2", rows)?) else {
        if input.y.iter().all(|y| y.is_nan()) {
            return censor(input, |_| (-1.0, -1.0));
        }
        fail!(
            Argument,
            "the response must be `inla.mdata(y, low, high)`, with the ends of each row's censored counts."
        );
    };
    let censors = |row: usize| low[row] >= 0.0 && low[row].is_finite();
    input.check("`low`", low, "be a count, or Inf for no censoring", |_, low| low == low.round())?;
    input.check("`high`", high, "be a count no less than `low`, or Inf", |row, high| {
        !censors(row) || is_upper_end(low[row], high)
    })?;
    censor(input, |row| (low[row], high[row]))
}

/// A negative upper end is R-INLA's code for none.
fn is_upper_end(low: f64, high: f64) -> bool {
    high < 0.0 || (high >= low && high == high.round())
}

fn censor(input: &Input, ends: impl Fn(usize) -> (f64, f64)) -> Result<Box<dyn Likelihood>> {
    let counts = Poisson::read(input)?;
    let interval = |(row, &y): (usize, &f64)| {
        let (low, high) = ends(row);
        let high = if high < 0.0 { f64::INFINITY } else { high };
        (low >= 0.0 && low <= y && y <= high).then_some((low, high))
    };
    Ok(Box::new(Censored { intervals: counts.y.iter().enumerate().map(interval).collect(), counts }))
}

/// The log probability of an interval and its derivatives in the log mean. A tail that is nearly certain goes through
/// its complement, since a curvature lost in rounding would hide a predictor that runs away.
fn interval_slopes((low, high): (f64, f64), log_mean: f64) -> [f64; 5] {
    let rest = match log_mean.exp() {
        mean if low == 0.0 && high.is_finite() && mean < high => (high + 1.0, f64::INFINITY),
        mean if low > 0.0 && high.is_infinite() && mean > low => (0.0, low - 1.0),
        _ => return summed_slopes((low, high), log_mean),
    };
    match summed_slopes(rest, log_mean) {
        slopes if slopes[0] > -700.0 => Jet::from_derivatives(slopes).ln_1m_exp().derivatives(),
        _ => [0.0; 5],
    }
}

/// The derivatives are the cumulants of the count within the interval, less the mean. They are summed outwards from its
/// likeliest value.
fn summed_slopes((low, high): (f64, f64), log_mean: f64) -> [f64; 5] {
    let mean = log_mean.exp();
    let reach = 10.0 * mean.sqrt() + 40.0;
    if low <= (mean - reach).max(0.0) && high >= mean + reach || high.is_infinite() && mean.is_infinite() {
        return [0.0; 5];
    }
    let (centre, mut sums) = (mean.floor().clamp(low, high), [1.0, 0.0, 0.0, 0.0, 0.0]);
    for direction in [1.0, -1.0] {
        let (mut gap, mut term) = (direction, 1.0);
        while (low..=high).contains(&(centre + gap)) && term > 1e-18 && gap.abs() < 1e7 {
            term *= if direction > 0.0 { mean / (centre + gap) } else { (centre + gap + 1.0) / mean };
            sums.iter_mut().fold(term, |power, sum| {
                *sum += power;
                power * gap
            });
            gap += direction;
        }
    }
    let [_, m, second, third, fourth] = sums.map(|sum| sum / sums[0]);
    let variance = second - m * m;
    [
        centre * log_mean - ln_gamma(centre + 1.0) + sums[0].ln(),
        centre + m,
        variance,
        third - m * (3.0 * second - 2.0 * m * m),
        fourth - m * (4.0 * third - m * (6.0 * second - 3.0 * m * m)) - 3.0 * variance * variance,
    ]
    .map(|cumulant| cumulant - mean)
}

impl Likelihood for Censored {
    fn constant(&self, row: usize, parameters: &Parameters) -> f64 {
        self.intervals[row].map_or_else(|| self.counts.constant(row, parameters), |_| 0.0)
    }

    fn kernel(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        self.slopes(row, parameters, eta)[0]
    }

    fn slopes(&self, row: usize, parameters: &Parameters, eta: f64) -> [f64; 5] {
        match self.intervals[row] {
            Some(interval) => interval_slopes(interval, eta + self.counts.exposure[row].ln()),
            None => self.counts.slopes(row, parameters, eta),
        }
    }

    /// A censored row is put in the middle of its interval's probability, as R-INLA does.
    fn cdf(&self, row: usize, parameters: &Parameters, eta: f64) -> f64 {
        let Some((low, _)) = self.intervals[row] else { return self.counts.cdf(row, parameters, eta) };
        let below = if low > 0.0 { poisson_cdf(low - 1.0, self.counts.exposure[row] * eta.exp()) } else { 0.0 };
        below + 0.5 * self.kernel(row, parameters, eta).exp()
    }

    fn draw(&self, row: usize, parameters: &Parameters, eta: f64, rng: &mut ChaCha8Rng) -> f64 {
        self.counts.draw(row, parameters, eta, rng)
    }

    fn moments(&self, row: usize, parameters: &Parameters, eta: f64) -> (f64, f64) {
        self.counts.moments(row, parameters, eta)
    }

    fn saturating(&self, row: usize) -> f64 {
        match self.intervals[row] {
            None => self.counts.saturating(row),
            Some((_, f64::INFINITY)) => f64::INFINITY,
            Some((0.0, _)) => f64::NEG_INFINITY,
            Some((low, high)) => {
                (ln_gamma(high + 1.0) - ln_gamma(low)) / (high + 1.0 - low) - self.counts.exposure[row].ln()
            }
        }
    }

    fn start(&self, row: usize) -> f64 {
        let Some((low, high)) = self.intervals[row] else { return self.counts.start(row) };
        ((0.5 * (low + high.min(low + 4.0)) + 0.1) / self.counts.exposure[row]).ln()
    }

    fn informs(&self, row: usize) -> bool {
        self.counts.informs(row)
    }

    fn is_atom(&self, row: usize) -> bool {
        self.intervals[row].is_none()
    }
}
