//! Integrals over gamma frailties of mean one: a family's in closed form, and a community's by the trapezoid rule.

use lagom_model::special::{digamma, ln_gamma, LN_2PI};

use super::{peak, Integral, Row};

/// The integrand is followed until its log has fallen by this much, or for this many nodes on each side.
const DROP: f64 = 25.0;
const MOST_NODES: usize = 2000;

/// `log E[b^events exp(-b hazard)]`, without its factor that is free of the hazard.
#[inline]
pub(super) fn log_transform(precision: f64, events: f64, hazard: f64) -> f64 {
    -(precision + events) * (hazard / precision).ln_1p()
}

/// That factor is the product of `1 + k / precision` over these `k`.
fn earlier(events: f64) -> impl Iterator<Item = f64> {
    (1..events as usize).map(|k| k as f64)
}

fn trigamma(x: f64) -> f64 {
    (digamma(x * (1.0 + 1e-4)) - digamma(x * (1.0 - 1e-4))) / (2e-4 * x)
}

/// The log density of `log b` at zero, and its derivative by the log precision. Stirling's series avoids cancellation.
fn log_height(precision: f64) -> (f64, f64) {
    let log = precision.ln();
    if precision > 1e3 {
        return (0.5 * (log - LN_2PI) - 1.0 / (12.0 * precision), 0.5 + 1.0 / (12.0 * precision));
    }
    (precision * (log - 1.0) - ln_gamma(precision), precision * (log - digamma(precision)))
}

/// Each family is at most one Poisson row. `spread` holds the standard deviations of the frailties, inner first.
pub(super) fn integrate(families: &[Vec<Row>], spread: &[f64]) -> Integral {
    // The floor keeps the likelihood smooth where a standard deviation passes through zero.
    let precision = |level: usize| 1.0 / (spread[level].powi(2) + 1e-8);
    let psi = precision(0);
    let counts: Vec<_> =
        families.iter().map(|rows| rows.first().map_or((0.0, 0.0), |r| (r.y, r.predictor.exp()))).collect();
    let given = |u: f64| {
        let (mut part, frailty) = (Integral::default(), u.exp());
        for (&(events, hazard), rows) in counts.iter().zip(families) {
            let hazard = hazard * frailty;
            let (log, expected) = ((hazard / psi).ln_1p(), hazard * (psi + events) / (psi + hazard));
            part.value += events * u - (psi + events) * log;
            part.score[0] += expected - psi * log;
            part.rows.extend(rows.iter().map(|_| [events - expected, expected]));
            part.families.push([-log, log * log]);
        }
        part
    };
    let mut all = if spread.len() > 1 { over_community(&counts, psi, precision(1), given) } else { given(0.0) };
    for ((&(events, _), rows), moments) in counts.iter().zip(families).zip(&mut all.families) {
        all.value += rows.first().map_or(0.0, |row| row.y * row.predictor);
        all.value += earlier(events).map(|k| (k / psi).ln_1p()).sum::<f64>();
        all.score[0] -= earlier(events).map(|k| k / (psi + k)).sum::<f64>();
        let shift = digamma(psi + events) - psi.ln();
        *moments = [moments[0] + shift, moments[1] + shift * (2.0 * moments[0] + shift) + trigamma(psi + events)];
    }
    (0..spread.len()).for_each(|level| all.score[level] *= -2.0 * spread[level] * precision(level));
    all
}

fn over_community(counts: &[(f64, f64)], psi: f64, xi: f64, given: impl Fn(f64) -> Integral) -> Integral {
    let (mode, curvature) = peak(|u| {
        let frailty = u.exp();
        counts.iter().fold((-xi * u.exp_m1(), xi * frailty), |(slope, curvature), &(events, hazard)| {
            let share = hazard * frailty / (psi + hazard * frailty);
            (slope + events - (psi + events) * share, curvature + (psi + events) * share * (1.0 - share))
        })
    });
    let (step, (height, height_slope)) = (0.5 / curvature.max(1.0).sqrt(), log_height(xi));
    let node = |k: f64| {
        let u = mode + k * step;
        let (mut part, fall) = (given(u), xi * (u.exp_m1() - u));
        part.value += step.ln() + height - fall;
        (part.score[1], part.community) = (height_slope - fall, [u, u * u]);
        part
    };
    let mut parts = vec![node(0.0)];
    let floor = parts[0].value - DROP;
    for side in [-1.0, 1.0] {
        parts.extend((1..MOST_NODES).map(|k| node(side * k as f64)).take_while(|part| part.value > floor));
    }
    Integral::mix(&parts)
}
