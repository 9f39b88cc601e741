//! The modified Bessel function of the second kind, by the method of Temme (1975).

use std::f64::consts::PI;

/// The odd coefficients in the series of `1 / Gamma(1 + x)`.
const ODD: [f64; 6] = [
    0.577_215_664_901_532_9,
    -0.042_002_635_034_095_2,
    -0.042_197_734_555_544_3,
    0.007_218_943_246_663,
    -0.000_215_241_674_114_9,
    -0.000_020_134_854_780_7,
];

/// `K_order(x)` for `x > 0`, to about 14 digits.
pub fn bessel_k(order: f64, x: f64) -> f64 {
    let steps = order.abs().round();
    let start = order.abs() - steps;
    let climb = |(k, next): (f64, f64), step: u32| (next, k + 2.0 * (start + f64::from(step)) / x * next);
    (1..=steps as u32).fold(neighbours(start, x), climb).0
}

/// `x^m K_m(x)` at `m = order - 1` and at `m = order > 0`. Unlike `K`, these do not overflow as the order grows.
pub(super) fn weighted(order: f64, x: f64) -> (f64, f64) {
    let steps = order.round();
    let start = order - steps;
    let power = x.powf(start);
    if steps == 0.0 {
        let (k, below) = neighbours(-order, x);
        return (power * below / x, power * k);
    }
    let (k, next) = neighbours(start, x);
    let climb = |(below, at): (f64, f64), step: u32| (at, 2.0 * (start + f64::from(step)) * at + x * x * below);
    (1..steps as u32).fold((power * k, power * (x * next)), climb)
}

/// `K` at the orders `mu` and `mu + 1`, for `|mu| <= 1/2`.
fn neighbours(mu: f64, x: f64) -> (f64, f64) {
    if x > 745.0 {
        (0.0, 0.0)
    } else if x > 2.0 || mu.abs() == 0.5 {
        continued_fraction(mu, x)
    } else {
        series(mu, x)
    }
}

fn series(mu: f64, x: f64) -> (f64, f64) {
    let (above, below) = (libm::tgamma(1.0 + mu), libm::tgamma(1.0 - mu));
    let odd = if mu.abs() < 0.1 {
        -ODD.iter().rev().fold(0.0, |sum, coefficient| sum * mu * mu + coefficient)
    } else {
        (1.0 / below - 1.0 / above) / (2.0 * mu)
    };
    let (even, log) = (0.5 * (1.0 / below + 1.0 / above), (2.0 / x).ln());
    let (sinh, sine) = if mu == 0.0 { (log, 1.0) } else { ((mu * log).sinh() / mu, PI * mu / (PI * mu).sin()) };
    let power = (mu * log).exp();
    let mut f = sine * (odd * 0.5 * (power + 1.0 / power) + even * sinh);
    let (mut p, mut q, mut weight) = (0.5 * power * above, 0.5 * below / power, 1.0);
    let (mut k, mut next) = (f, p);
    for i in (1..40).map(f64::from) {
        f = (i * f + p + q) / (i * i - mu * mu);
        (p, q, weight) = (p / (i - mu), q / (i + mu), weight * 0.25 * x * x / i);
        k += weight * f;
        next += weight * (p - i * f);
        if (weight * f).abs() < 1e-17 * k {
            break;
        }
    }
    (k, 2.0 * next / x)
}

/// Steed's recurrence, which has no terms at `|mu| = 1/2`.
fn continued_fraction(mu: f64, x: f64) -> (f64, f64) {
    let first = 0.25 - mu * mu;
    let (mut a, mut b, mut c) = (-first, 2.0 * (1.0 + x), first);
    let (mut d, mut change, mut ratio) = (1.0 / b, 1.0 / b, 1.0 / b);
    let (mut older, mut old, mut q, mut sum) = (0.0, 1.0, first, 1.0 + first / b);
    for i in (2..if first == 0.0 { 0 } else { 150 }).map(f64::from) {
        a -= 2.0 * (i - 1.0);
        c *= -a / i;
        (older, old) = (old, (older - b * old) / a);
        q += c * old;
        b += 2.0;
        d = 1.0 / (b + a * d);
        change *= b * d - 1.0;
        ratio += change;
        sum += q * change;
        if (q * change).abs() < 1e-16 * sum {
            break;
        }
    }
    let k = (PI / (2.0 * x)).sqrt() * (-x).exp() / sum;
    (k, k * (mu + 0.5 + x - first * ratio) / x)
}
