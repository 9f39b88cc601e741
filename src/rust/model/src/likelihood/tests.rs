//! Checks that hold for every family and link in the table.

use rand::SeedableRng;

use super::*;
use crate::list;

const Y: [f64; 5] = [0.0, 1.0, 3.0, 12.0, 40.0];
const ETAS: [f64; 5] = [-3.0, -0.7, 0.0, 0.4, 1.5];
const STEP: f64 = 1e-5;

/// Calls `check` with a label, the likelihood of `y`, and its internal hyperparameters.
fn for_each_family(y: &[f64], check: impl Fn(&str, &dyn Likelihood, &[f64])) {
    let column = |value: f64| vec![value; y.len()];
    let options = list!("E" => column(2.5), "Ntrials" => column(40.0), "scale" => column(0.7));
    let options = &Reader::new(&options, "options").unwrap();
    for (row, &link) in TABLE.iter().flat_map(|row| row.links.iter().map(move |link| (row, link))) {
        let likelihood = (row.build)(&Input { y, link, options }).unwrap();
        for theta in [-0.5, 1.0, 4.0] {
            check(&format!("{} {link:?} at {theta}", row.names[0]), &*likelihood, &vec![theta; row.hypers.len()]);
        }
    }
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
        for (row, eta) in points() {
            let slope = |&(z, weight): &(f64, f64)| weight * family.slopes(row, parameters, eta + 0.25 * z)[1];
            assert_close(
                family.mean_slope(row, parameters, eta, 0.0625),
                gauss_hermite(40).iter().map(slope).sum(),
                label,
            );
        }
    });
}

#[test]
fn the_saturating_predictor_is_the_peak() {
    for_each_family(&Y, |label, family, theta| {
        for row in (0..Y.len()).filter(|&row| family.saturating(row).is_finite()) {
            assert_close(family.slopes(row, &family.parameters(theta), family.saturating(row))[1], 0.0, label);
        }
        assert!((0..Y.len()).all(|row| family.start(row).is_finite()), "{label}");
    });
}

#[test]
fn the_distribution_function_sums_the_probabilities_of_counts() {
    for_each_family(&(0..=40).map(f64::from).collect::<Vec<_>>(), |label, family, theta| {
        let (parameters, mut total) = (&family.parameters(theta), 0.0);
        for row in (0..=40).filter(|_| !family.is_gaussian()) {
            total += (family.constant(row, parameters) + family.kernel(row, parameters, 0.4)).exp();
            assert_close(family.cdf(row, parameters, 0.4), total, label);
        }
    });
}

#[test]
fn draws_follow_the_distribution_function() {
    for_each_family(&Y, |label, family, theta| {
        let (parameters, mut rng) = (&family.parameters(theta), ChaCha8Rng::seed_from_u64(1));
        for (row, eta) in points() {
            let below = (0..4000).filter(|_| family.draw(row, parameters, eta, &mut rng) <= Y[row]).count();
            assert!((below as f64 / 4000.0 - family.cdf(row, parameters, eta)).abs() < 0.035, "{label}");
        }
    });
}
