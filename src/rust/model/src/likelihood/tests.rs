//! Checks that hold for every family and link in the table.

use rand::SeedableRng;

use super::*;
use crate::list;

const Y: [f64; 5] = [0.0, 1.0, 3.0, 12.0, 40.0];
const ETAS: [f64; 5] = [-3.0, -0.7, 0.0, 0.4, 1.5];
const STEP: f64 = 1e-5;

const COUNTS: [&str; 3] = ["poisson", "binomial", "zeroinflated"];

/// What stands for the count `y` among a family's responses.
fn response(name: &str, y: f64) -> f64 {
    match name {
        "beta" => (y + 0.5) / 42.0,
        "T" | "gev" => 0.05 * y - 0.6,
        "gaussian" | "tweedie" => 0.25 * y,
        _ if COUNTS.iter().any(|part| name.contains(part)) => y,
        _ => 0.1 * y + 0.2,
    }
}

/// Calls `check` with a label, the likelihood of the responses that stand for `counts`, and its internal
/// hyperparameters. The label starts with the family's name.
fn for_each_family(counts: &[f64], check: impl Fn(&str, &dyn Likelihood, &[f64])) {
    let column = |value: f64| vec![value; counts.len()];
    let options = list!(
        "E" => column(2.5), "Ntrials" => column(40.0), "scale" => column(0.7),
        "cenpoisson.I" => vec![1.0, 4.0], "mdata1" => column(10.0), "mdata2" => column(f64::INFINITY),
    );
    let options = &Reader::new(&options, "options").unwrap();
    for (row, &link) in TABLE.iter().flat_map(|row| row.links.iter().map(move |link| (row, link))) {
        let name = row.names[0];
        let y: Vec<f64> = counts.iter().map(|&count| response(name, count)).collect();
        let likelihood = (row.build)(&Input { y: &y, link, options }).unwrap();
        for (first, second) in [(-0.5, 0.2), (1.0, -0.3), (4.0, 1.2), (0.0, 0.0)] {
            // A narrow extreme value density is lost in rounding at these responses.
            let theta = if name == "gev" { [f64::min(first, 0.5), 0.5 * second] } else { [first, second] };
            check(&format!("{name} {link:?} at {theta:?}"), &*likelihood, &theta[..row.hypers.len()]);
        }
    }
}

fn name_in(label: &str) -> &str {
    label.split(' ').next().unwrap()
}

fn points() -> impl Iterator<Item = (usize, f64)> {
    (0..Y.len()).flat_map(|row| ETAS.map(|eta| (row, eta)))
}

fn derivative(f: impl Fn(f64) -> f64) -> f64 {
    (f(STEP) - f(-STEP)) / (2.0 * STEP)
}

#[track_caller]
fn assert_close(actual: f64, expected: f64, label: &str) {
    assert!((actual - expected).abs() < 1e-6 * (1.0 + expected.abs()), "{label}: {actual} is not {expected}");
}

#[test]
fn slopes_are_the_derivatives_of_the_kernel() {
    for_each_family(&Y, |label, family, theta| {
        let parameters = &family.parameters(theta);
        for (row, eta) in points() {
            let slopes = family.slopes(row, parameters, eta);
            assert_close(slopes[0], family.kernel(row, parameters, eta), label);
            for (k, &slope) in slopes[1..].iter().enumerate() {
                assert_close(slope, derivative(|h| family.slopes(row, parameters, eta + h)[k]), label);
            }
        }
    });
}

#[test]
fn hyper_slopes_are_the_derivatives_in_each_hyperparameter() {
    for_each_family(&Y, |label, family, theta| {
        for (j, (row, eta)) in (0..theta.len()).flat_map(|j| points().map(move |point| (j, point))) {
            let moved = |h: f64| {
                let mut theta = theta.to_vec();
                theta[j] += h;
                let parameters = &family.parameters(&theta);
                let [kernel, first, second, ..] = family.slopes(row, parameters, eta);
                [family.constant(row, parameters) + kernel, first, second]
            };
            for (k, slope) in family.hyper_slopes(row, &family.parameters(theta), j, eta).into_iter().enumerate() {
                assert_close(slope, derivative(|h| moved(h)[k]), label);
            }
        }
    });
}

#[test]
fn the_mean_slope_is_an_expectation() {
    for_each_family(&Y, |label, family, theta| {
        let parameters = &family.parameters(theta);
        // A kernel that is censored or not concave can turn within a shorter distance.
        let sd = if family.form().concave && !label.starts_with("cenpoisson") { 0.25 } else { 0.003 };
        // A bounded family has an expansion in the place of quadrature.
        for (row, eta) in points().filter(|_| !family.form().bounded) {
            let slope = |&(z, weight): &(f64, f64)| weight * family.slopes(row, parameters, eta + sd * z)[1];
            assert_close(
                family.mean_slope(row, parameters, eta, sd * sd),
                gauss_hermite(40).iter().map(slope).sum(),
                label,
            );
        }
    });
}

#[test]
fn the_saturating_predictor_is_the_peak() {
    for_each_family(&Y, |label, family, theta| {
        let parameters = &family.parameters(theta);
        for row in (0..Y.len()).filter(|&row| family.saturating(row).is_finite()) {
            assert_close(family.slopes(row, parameters, family.peak(row, parameters))[1], 0.0, label);
        }
        assert!((0..Y.len()).all(|row| family.start(row).is_finite()), "{label}");
    });
}

#[test]
fn the_distribution_function_sums_the_probabilities_of_counts() {
    for_each_family(&(0..=40).map(f64::from).collect::<Vec<_>>(), |label, family, theta| {
        let (parameters, mut total) = (&family.parameters(theta), 0.0);
        for row in (0..=40).take_while(|&row| family.is_atom(row) && name_in(label) != "tweedie") {
            total += (family.constant(row, parameters) + family.kernel(row, parameters, 0.4)).exp();
            assert_close(family.cdf(row, parameters, 0.4), total, label);
        }
    });
}

#[test]
fn draws_follow_the_distribution_function() {
    for_each_family(&Y, |label, family, theta| {
        let (parameters, mut rng) = (&family.parameters(theta), ChaCha8Rng::seed_from_u64(1));
        let censored = |row: usize| label.starts_with("cenpoisson") && !family.is_atom(row);
        for (row, eta) in points().filter(|&(row, _)| !censored(row)) {
            let y = response(name_in(label), Y[row]);
            let below = (0..4000).filter(|_| family.draw(row, parameters, eta, &mut rng) <= y).count();
            assert!((below as f64 / 4000.0 - family.cdf(row, parameters, eta)).abs() < 0.035, "{label}");
        }
    });
}

#[test]
fn moments_are_those_of_the_draws() {
    for_each_family(&Y, |label, family, theta| {
        let (parameters, mut rng) = (&family.parameters(theta), ChaCha8Rng::seed_from_u64(2));
        let (mean, variance) = family.moments(2, parameters, 0.4);
        if !variance.is_finite() || label.starts_with("loglogistic") {
            return;
        }
        let squares = |y: f64| [y - mean, (y - mean).powi(2) - variance];
        let draws: Vec<[f64; 2]> = (0..20_000).map(|_| squares(family.draw(2, parameters, 0.4, &mut rng))).collect();
        // Without a fourth moment the variance's error has no usual size.
        for k in 0..if name_in(label) == "T" || (name_in(label) == "gev" && theta[1] > 0.25) { 1 } else { 2 } {
            let (sum, spread) = draws.iter().fold((0.0, 0.0), |(a, b), draw| (a + draw[k], b + draw[k] * draw[k]));
            assert!(sum.abs() < 5.0 * spread.sqrt(), "{label}: moment {}", k + 1);
        }
    });
}
