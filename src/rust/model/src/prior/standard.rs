//! Priors from the usual families, and those that users write out.

use super::expression::Expression;
use super::{Input, Prior};
use crate::special::{ln_gamma, ln_normal_cdf, softplus, Spline, LN_2PI};
use crate::{fail, Result};

pub(super) fn log_gamma(input: &Input) -> Result<Prior> {
    let (shape, rate) = (input.param[0], input.param[1]);
    if rate < 0.0 {
        fail!(Argument, "the rate of a \"loggamma\" prior cannot be negative, but `param[2]` is {rate}.");
    }
    if shape <= 0.0 || rate == 0.0 {
        return Prior::unchecked(move |theta| shape * theta - rate * theta.exp());
    }
    let constant = shape * rate.ln() - ln_gamma(shape);
    Prior::proper(move |theta| constant + shape * theta - rate * theta.exp())
}

/// The Wishart distribution of order one.
pub(super) fn wishart(input: &Input) -> Result<Prior> {
    log_gamma(&Input { param: &[0.5 * input.param[0], 0.5 * input.param[1]], ..*input })
}

pub(super) fn normal(input: &Input) -> Result<Prior> {
    let (mean, precision) = (input.param[0], input.param[1]);
    if precision < 0.0 {
        fail!(Argument, "the precision of a normal prior cannot be negative, but `param[2]` is {precision}.");
    }
    if precision == 0.0 {
        return flat(input);
    }
    Prior::proper(move |theta| 0.5 * (precision.ln() - LN_2PI - precision * (theta - mean).powi(2)))
}

/// A normal prior on the standard deviation `exp(-theta / 2)`, cut off at zero.
pub(super) fn truncated_normal_sd(input: &Input) -> Result<Prior> {
    let Prior { log_density, proper, cusp } = normal(input)?;
    let constant = 0.5f64.ln() - ln_normal_cdf(input.param[0] * input.param[1].sqrt());
    let log_density = Box::new(move |theta: f64| constant + log_density((-0.5 * theta).exp()) - 0.5 * theta);
    Ok(Prior { log_density, proper, cusp })
}

pub(super) fn logit_beta(input: &Input) -> Result<Prior> {
    let (a, b) = (input.param[0], input.param[1]);
    if a <= 0.0 || b <= 0.0 {
        fail!(Argument, "both shapes of a beta prior must be positive, but `param` is c({a}, {b}).");
    }
    let constant = ln_gamma(a + b) - ln_gamma(a) - ln_gamma(b);
    Prior::proper(move |theta| constant - a * softplus(-theta) - b * softplus(theta))
}

pub(super) fn flat(_: &Input) -> Result<Prior> {
    Prior::unchecked(|_| 0.0)
}

pub(super) fn expression(text: &str) -> Result<Prior> {
    match Expression::parse(text) {
        Ok(expression) => Prior::unchecked(move |theta| expression.eval(theta)),
        Err(message) => fail!(Argument, "the `expression:` prior cannot be read: {message}"),
    }
}

/// All the internal values, then all their log densities.
pub(super) fn table(text: &str) -> Result<Prior> {
    let number = |word: &str| match word.parse::<f64>() {
        Ok(x) if x.is_finite() => Ok(x),
        _ => fail!(Argument, "the `table:` prior holds \"{word}\", which is not a finite number."),
    };
    let words = text.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty());
    let numbers = words.map(number).collect::<Result<Vec<f64>>>()?;
    let (x, y) = numbers.split_at(numbers.len() / 2);
    let mut points: Vec<(f64, f64)> = x.iter().copied().zip(y.iter().copied()).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    if x.len() != y.len() || x.len() < 2 || points.windows(2).any(|pair| pair[0].0 == pair[1].0) {
        fail!(Argument, "a `table:` prior lists two or more distinct internal values, then as many log densities.");
    }
    let (low, high) = (points[0].0, points[points.len() - 1].0);
    let (x, y) = points.into_iter().unzip();
    let spline = Spline::new(x, y);
    Prior::proper(move |theta| spline.at(theta).0 + wall(theta, low, high))
}

/// Ends a prior outside `low..high`, steeply but smoothly enough for an optimiser to find its way back.
fn wall(theta: f64, low: f64, high: f64) -> f64 {
    -10.0 * (theta - theta.clamp(low, high)).powi(2)
}
