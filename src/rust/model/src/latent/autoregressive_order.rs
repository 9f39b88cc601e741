//! The stationary autoregression of any order, described by its partial autocorrelations: `ar`.

use lagom_linalg::{Constraints, Pattern};

use super::{sum_to_zero, Field, Input, Latent, Part};
use crate::covariance::{correlation, log_complement, sum};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Hyper, Result, Transform};

const PRECISION: Declaration = Declaration { prior: ("pc.prec", &[3.0, 0.01]), ..Declaration::PRECISION };
const KEYS: [&[&str]; 10] = [
    &["pacf1"],
    &["pacf2"],
    &["pacf3"],
    &["pacf4"],
    &["pacf5"],
    &["pacf6"],
    &["pacf7"],
    &["pacf8"],
    &["pacf9"],
    &["pacf10"],
];
/// The last serves every later lag.
const TAILS: [&[f64]; 5] = [&[0.5, 0.5], &[0.5, 0.4], &[0.5, 0.3], &[0.5, 0.2], &[0.5, 0.1]];

pub(super) fn build(input: &Input) -> Result<Field> {
    let (latent, hypers) = parts(input, PRECISION, 1.0, "")?;
    input.field(latent, hypers, input.constraints(sum_to_zero(input.size), false)?, &Constraints::none(input.size))
}

/// Between groups the precision is fixed at one, since the term has its own.
pub(super) fn between_groups(input: &Input) -> Result<(Box<dyn Latent>, Vec<Hyper>)> {
    let labels = ("Group Precision for {}", "Group Log precision for {}");
    parts(input, Declaration { labels, initial: 0.0, fixed: true, scales: false, ..PRECISION }, 2.0, "Group ")
}

fn parts(input: &Input, precision: Declaration, first: f64, prefix: &str) -> Result<(Box<dyn Latent>, Vec<Hyper>)> {
    let Some(order) = input.options.count("order")?.filter(|order| (1..=KEYS.len()).contains(order)) else {
        fail!(Argument, "\"ar\" needs `order`, the number of lags, from 1 to {}.", KEYS.len());
    };
    if input.size <= order {
        fail!(Data, "an autoregression of order {order} needs at least {} distinct values.", order + 1);
    }
    let partial = |lag: usize| Declaration {
        keys: KEYS[lag],
        transform: Transform::CORRELATION,
        prior: ("pc.cor0", TAILS[lag.min(TAILS.len() - 1)]),
        initial: if lag == 0 { first } else { 0.0 },
        ..Declaration::SHAPE
    };
    let mut hypers = input.hypers(&[precision].into_iter().chain((0..order).map(partial)).collect::<Vec<_>>())?;
    for (lag, hyper) in hypers.iter_mut().enumerate().skip(1) {
        hyper.label = format!("{prefix}PACF{lag} for {}", input.name);
        hyper.internal_label = format!("{prefix}Intern PACF{lag} for {}", input.name);
    }
    let entries = (0..input.size as u32).flat_map(|t| (0..=t.min(order as u32)).map(move |lag| (t, t - lag))).collect();
    Ok((Box::new(Autoregression { pattern: Pattern { size: input.size, entries }, order }), hypers))
}

/// The pattern lists each period with itself, and then with each earlier one within reach.
struct Autoregression {
    pattern: Pattern,
    order: usize,
}

impl Autoregression {
    fn row_start(&self, t: usize) -> usize {
        let short = t.min(self.order);
        short * (short + 1) / 2 + (t - short) * (self.order + 1)
    }
}

impl Latent for Autoregression {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// Sums the squared errors of predicting each period from its past, by the Durbin-Levinson recursion.
    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        out.fill(0.0);
        let (mut stencil, mut log_weight): (Vec<Dual>, _) = (vec![1.0.into()], theta[0]);
        for (past, &internal) in theta.iter().enumerate().take(self.order + 1) {
            if past > 0 {
                stencil.push(0.0.into());
                let partial = correlation(internal);
                stencil = stencil.iter().zip(stencil.iter().rev()).map(|(&a, &b)| a - partial * b).collect();
                log_weight = log_weight - log_complement(internal);
            }
            let end = if past == self.order { self.pattern.size } else { past + 1 };
            for (a, b) in (0..=past).flat_map(|b| (0..=b).map(move |a| (a, b))) {
                let value = part.of(log_weight.exp() * stencil[a] * stencil[b]);
                (past..end).for_each(|t| out[self.row_start(t - a) + b - a] += value);
            }
        }
    }

    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual {
        rank * theta[0] - sum((1..=self.order).map(|lag| (self.pattern.size - lag) as f64 * log_complement(theta[lag])))
    }
}
