//! Penalised-complexity priors (Simpson et al. 2017): exponential in a distance from a base model.

use std::f64::consts::{LN_2, SQRT_2};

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

/// `P(|rho| > u) = alpha`, with distance `sqrt(-ln(1 - rho^2))`.
pub(super) fn correlation_from_zero(input: &Input) -> Result<Prior> {
    let (u, alpha) = tail_statement(input, "pc.cor0", 0.0, 1.0)?;
    let rate = -alpha.ln() / (-(-u * u).ln_1p()).sqrt();
    let transform = input.transform;
    let sides = if transform == Transform::PROBABILITY { 1.0 } else { 2.0 };
    Prior::proper(move |theta| {
        let theta = if sides == 2.0 { theta.clamp(-30.0, 30.0) } else { theta.min(30.0) };
        let (rho, slope) = if sides == 2.0 { Transform::CORRELATION } else { transform }.apply(theta);
        let distance = (-(-rho * rho).ln_1p()).sqrt();
        let ratio = if rho.abs() < 1e-8 { 1.0 } else { rho.abs() / distance };
        (rate / sides * ratio * slope / (1.0 - rho * rho)).ln() - rate * distance
    })
}

/// `P(rho > u) = alpha`, with distance `sqrt(1 - rho)`.
pub(super) fn correlation_from_one(input: &Input) -> Result<Prior> {
    let (u, alpha) = tail_statement(input, "pc.cor1", -1.0, 1.0)?;
    if alpha <= ((1.0 - u) / 2.0).sqrt() {
        fail!(Argument, "the prior \"pc.cor1\" needs alpha > sqrt((1 - u) / 2), but `param` is c({u}, {alpha}).");
    }
    let mass = |rate: f64, distance: f64| -(-rate * distance).exp_m1();
    let rate = bisect(-20.0, 20.0, |r| mass(r.exp(), (1.0 - u).sqrt()) / mass(r.exp(), SQRT_2) - alpha).exp();
    let constant = (0.5 * rate / mass(rate, SQRT_2)).ln();
    Prior::proper(move |theta| {
        let log_distance = 0.5 * (LN_2 - softplus(theta));
        constant - rate * log_distance.exp() + log_distance - softplus(-theta)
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
