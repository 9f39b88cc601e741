//! The table's checks for every kind of censoring and truncation, in every survival family and variant.

use rand::SeedableRng;

use super::*;
use crate::likelihood::TABLE;
use crate::{list, Reader};

/// Each is `(time, event, time2)`. They come first without truncation, and then with entry at [`ENTRY`].
const KINDS: [(f64, f64, f64); 5] =
    [(1.3, 0.0, 0.0), (1.3, 1.0, 0.0), (1.3, 2.0, 0.0), (1.3, 3.0, 2.2), (1.3, 4.0, 2.2)];
const ENTRY: f64 = 0.4;
const ROWS: usize = 2 * KINDS.len();

/// Calls `check` with a label, the likelihood and its internal hyperparameters.
fn for_each_form(check: impl Fn(&str, &dyn Likelihood, &[f64])) {
    let column = |f: fn(&(f64, f64, f64)) -> f64| KINDS.iter().cycle().take(ROWS).map(f).collect::<Vec<_>>();
    let entry: Vec<f64> = (0..ROWS).map(|row| if row < KINDS.len() { 0.0 } else { ENTRY }).collect();
    for (row, variant) in
        TABLE.iter().filter(|row| row.names[0].ends_with("surv")).flat_map(|row| [(row, 0.0), (row, 1.0)])
    {
        let options = list!("event" => column(|k| k.1), "time2" => column(|k| k.2), "truncation" => entry.clone(), "variant" => variant);
        let options = &Reader::new(&options, "options").unwrap();
        let family = (row.build)(&Input { y: &column(|k| k.0), link: row.links[0], options }).unwrap();
        for theta in [-0.5, 0.8] {
            check(&format!("{} {variant} at {theta}", row.names[0]), &*family, &vec![theta; row.hypers.len()]);
        }
    }
}

#[track_caller]
fn assert_close(actual: f64, expected: f64, label: &str) {
    assert!((actual - expected).abs() < 1e-6 * (1.0 + expected.abs()), "{label}: {actual} is not {expected}");
}

#[test]
fn derivatives_match_finite_differences() {
    for_each_form(|label, family, theta| {
        for (row, eta) in (0..ROWS).flat_map(|row| [-3.0, -0.4, 0.3, 1.5].map(|eta| (row, eta))) {
            let at = |step: f64, shift: f64| {
                let parameters = &family.parameters(&theta.iter().map(|theta| theta + shift).collect::<Vec<_>>());
                let mut slopes = family.slopes(row, parameters, eta + step);
                assert_close(slopes[0], family.kernel(row, parameters, eta + step), label);
                slopes[0] += family.constant(row, parameters);
                slopes
            };
            (0..4)
                .for_each(|k| assert_close(at(0.0, 0.0)[k + 1], (at(1e-5, 0.0)[k] - at(-1e-5, 0.0)[k]) / 2e-5, label));
            for j in 0..theta.len() {
                let exact = family.hyper_slopes(row, &family.parameters(theta), j, eta);
                (0..3).for_each(|k| assert_close(exact[k], (at(0.0, 1e-5)[k] - at(0.0, -1e-5)[k]) / 2e-5, label));
            }
        }
    });
}

#[test]
fn the_far_tails_stay_finite_and_fall_below_the_peak() {
    for_each_form(|label, family, theta| {
        let parameters = &family.parameters(theta);
        for (row, eta) in (0..ROWS).flat_map(|row| (-80..=80).map(move |k| (row, 0.5 * f64::from(k)))) {
            let slopes = family.slopes(row, parameters, eta);
            assert!(slopes.iter().all(|slope| slope.is_finite()), "{label}, row {row} at {eta}: {slopes:?}");
            let peak = family.kernel(row, parameters, family.peak(row, parameters));
            assert!(row % 5 == 4 || eta.abs() > 8.0 || slopes[0] < peak + 1e-6, "{label}, row {row} at {eta}");
        }
    });
}

#[test]
fn draws_follow_the_probabilities_and_moments() {
    for_each_form(|label, family, theta| {
        let (parameters, mut rng) = (&family.parameters(theta), ChaCha8Rng::seed_from_u64(1));
        for row in 0..ROWS {
            let (time, event, end) = KINDS[row % KINDS.len()];
            let draws: Vec<f64> = (0..20_000).map(|_| family.draw(row, parameters, 0.2, &mut rng)).collect();
            let share = |low: f64, high: f64| draws.iter().filter(|t| (low..high).contains(t)).count() as f64 / 2e4;
            let probability = (family.constant(row, parameters) + family.kernel(row, parameters, 0.2)).exp();
            let (exact, drawn) = match event as u8 {
                0 => (probability, share(time, f64::INFINITY)),
                2 => (probability, share(0.0, time)),
                3 => (probability, share(time, end)),
                _ => (family.cdf(row, parameters, 0.2), share(0.0, time)),
            };
            assert!((exact - drawn).abs() < 0.015, "{label}, row {row}: {exact} is not {drawn}");
            let (mean, variance) = family.moments(row, parameters, 0.2);
            let error = draws.iter().sum::<f64>() / 2e4 - mean;
            assert!(variance.is_infinite() || error.abs() < 4.5 * (variance / 2e4).sqrt(), "{label}, row {row}");
        }
    });
}
