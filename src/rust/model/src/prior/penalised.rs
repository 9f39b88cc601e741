//! Penalised-complexity priors (Simpson et al. 2017): exponential in a distance from a base model.

use super::{Input, Prior};
use crate::special::{bisect, digamma, softplus};
use crate::{fail, Result, Transform};

/// `u` and `alpha`, checked against the open range of `u`.
pub(super) fn tail_statement(input: &Input, name: &str, low: f64, high: f64) -> Result<(f64, f64)> {
    let (u, alpha) = (input.param[0], input.param[1]);
    if u <= low || u >= high || alpha <= 0.0 || alpha >= 1.0 {
        fail!(
            Argument,
            "the prior \"{name}\" needs {low} < u < {high} and 0 < alpha < 1, but `param` is c({u}, {alpha})."
        );
    }
    Ok((u, alpha))
}

/// `P(sd > u) = alpha`.
pub(super) fn precision(input: &Input) -> Result<Prior> {
    let (u, alpha) = tail_statement(input, "pc.prec", 0.0, f64::INFINITY)?;
    let rate = -alpha.ln() / u;
    Prior::proper(move |theta| (0.5 * rate).ln() - rate * (-0.5 * theta).exp() - 0.5 * theta)
}

/// `P(range < u) = alpha`, for a Matern field in this many dimensions (Fuglstad et al. 2019).
pub(super) fn range(input: &Input, dimension: f64) -> Result<Prior> {
    let (u, alpha) = tail_statement(input, "pc.range", 0.0, f64::INFINITY)?;
    let power = 0.5 * dimension;
    let rate = -alpha.ln() * u.powf(power);
    Prior::proper(move |theta| (power * rate).ln() - rate * (-power * theta).exp() - power * theta)
}

/// The least value of a correlation, and the shift of its logit.
fn correlation_range(input: &Input, name: &str) -> Result<(f64, f64)> {
    match input.transform {
        Transform::Logistic { lower, shift } => Ok((lower, shift)),
        _ => fail!(Argument, "the prior \"{name}\" is for a correlation. For a precision, use \"pc.prec\"."),
    }
}

/// `P(|rho| > u) = alpha`, with distance `sqrt(-ln(1 - rho^2))`. The negative side ends where the range of `rho` does.
pub(super) fn correlation_from_zero(input: &Input) -> Result<Prior> {
    let (u, alpha) = tail_statement(input, "pc.cor0", 0.0, 1.0)?;
    let (lower, shift) = correlation_range(input, "pc.cor0")?;
    let beyond = |rate: f64, rho: f64| (-rate * (-(-rho * rho).ln_1p()).sqrt()).exp();
    let tail =
        |rate| (beyond(rate, u) + (beyond(rate, u) - beyond(rate, lower)).max(0.0)) / (2.0 - beyond(rate, lower));
    let rate = bisect(-20.0, 20.0, |r| alpha - tail(r.exp())).exp();
    let constant = (rate / (2.0 - beyond(rate, lower))).ln();
    Prior::proper(move |theta| {
        let (log_above, log_below) = ((1.0 - lower).ln() - softplus(shift - theta), -softplus(theta - shift));
        let rho = lower + log_above.exp();
        // ln(1 + rho), and then ln(1 - rho^2), without cancellation at either end or at zero.
        let log_sum = if lower == -1.0 { log_above } else { rho.ln_1p() };
        let log_complement =
            if rho.abs() < 0.5 { (-rho * rho).ln_1p() } else { log_sum + (1.0 - lower).ln() + log_below };
        let distance = (-log_complement).sqrt();
        let ratio = if rho.abs() < 1e-8 { 1.0 } else { rho.abs() / distance };
        constant + ratio.ln() + log_above + log_below - log_complement - rate * distance
    })
}

/// `P(rho > u) = alpha`, with distance `sqrt(1 - rho)`.
pub(super) fn correlation_from_one(input: &Input) -> Result<Prior> {
    let (lower, shift) = correlation_range(input, "pc.cor1")?;
    let (u, alpha) = tail_statement(input, "pc.cor1", lower, 1.0)?;
    let (stated, farthest) = ((1.0 - u).sqrt(), (1.0 - lower).sqrt());
    if alpha <= stated / farthest {
        fail!(Argument, "the prior \"pc.cor1\" needs alpha > {:.3} when u is {u}, not {alpha}.", stated / farthest);
    }
    let mass = |rate: f64, distance: f64| -(-rate * distance).exp_m1();
    let rate = bisect(-20.0, 20.0, |r| mass(r.exp(), stated) / mass(r.exp(), farthest) - alpha).exp();
    let constant = (0.5 * rate / mass(rate, farthest)).ln();
    Prior::proper(move |theta| {
        let log_distance = farthest.ln() - 0.5 * softplus(theta - shift);
        constant - rate * log_distance.exp() + log_distance - softplus(shift - theta)
    })
}

/// For the log of a gamma shape `n`, with distance `sqrt(2 (ln n - digamma n))`.
pub(super) fn size(input: &Input) -> Result<Prior> {
    let rate = input.param[0];
    if rate <= 0.0 {
        fail!(Argument, "the rate of a PC prior must be positive, but `param` is {rate}.");
    }
    Prior::proper(move |theta| {
        let n = theta.exp();
        // `gap` is ln n - digamma n and `fall` minus its derivative. Both cancel badly for large n, so they come
        // from the asymptotic series at m = n + shift and the recurrence down from there.
        let shift = (20.0 - n).max(0.0).ceil();
        let v = 1.0 / (n + shift);
        let mut gap = v * (0.5 + v * (1.0 / 12.0 - v * v * (1.0 / 120.0 - v * v / 252.0)));
        let mut fall = v * v * (0.5 + v * (1.0 / 6.0 - v * v * (1.0 / 30.0 - v * v / 42.0)));
        if shift > 0.0 {
            gap = theta - digamma(n);
            fall += (0..shift as u32).map(|k| (n + f64::from(k)).powi(-2)).sum::<f64>() + v - 1.0 / n;
        }
        let distance = (2.0 * gap).sqrt();
        (rate * fall / distance).ln() + theta - rate * distance
    })
}

/// The same prior, for the log of `1 / n`.
pub(super) fn overdispersion(input: &Input) -> Result<Prior> {
    let log_density = size(input)?.log_density;
    Prior::proper(move |theta| log_density(-theta))
}
