//! Frailties of families within communities: a sampler for gamma frailties, and the marginal likelihood.

mod gamma;
mod gaussian;
mod gibbs;
mod hazard;
mod marginal;

use lagom_model::{Reader, Result};

use super::indices;
pub(super) use gibbs::Gibbs;
pub(super) use marginal::marginal;

/// The groups of one level, and the one to which each item belongs: a row's family, or a family's community.
struct Level {
    size: usize,
    index: Vec<usize>,
}

impl Level {
    fn read(spec: &Reader, name: &str) -> Result<Option<Self>> {
        let term = spec.list(name)?;
        term.count("size")?.map(|size| Ok(Self { size, index: indices(&term, "index", size)? })).transpose()
    }

    fn totals(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        super::totals(&self.index, self.size, values)
    }
}

/// One observation of a family, given its predictor without the frailties.
#[derive(Clone, Copy)]
struct Row {
    y: f64,
    predictor: f64,
}

/// One community's share of the marginal likelihood.
#[derive(Default)]
struct Integral {
    value: f64,
    /// For each row, family by family: the means of the log likelihood's slope and of minus its second derivative.
    rows: Vec<[f64; 2]>,
    /// The derivatives by the families' standard deviation, the communities', and the log of the errors'.
    score: [f64; 3],
    /// The first two moments of each family's log frailty.
    families: Vec<[f64; 2]>,
    community: [f64; 2],
}

impl Integral {
    /// The mixture of integrals whose values are log weights.
    fn mix(parts: &[Self]) -> Self {
        let value = lagom_model::special::log_sum_exp(&parts.iter().map(|part| part.value).collect::<Vec<_>>());
        let (rows, families) = (vec![[0.0; 2]; parts[0].rows.len()], vec![[0.0; 2]; parts[0].families.len()]);
        let mut all = Self { value, rows, families, ..Self::default() };
        for part in parts {
            let weight = (part.value - value).exp();
            let add = |sums: &mut [f64], own: &[f64]| sums.iter_mut().zip(own).for_each(|(sum, x)| *sum += weight * x);
            if weight > 0.0 {
                add(all.rows.as_flattened_mut(), part.rows.as_flattened());
                add(all.families.as_flattened_mut(), part.families.as_flattened());
                add(&mut all.score, &part.score);
                add(&mut all.community, &part.community);
            }
        }
        all
    }
}

/// The mode of a concave function and its curvature there, from its slope and minus its second derivative.
fn peak(slopes: impl Fn(f64) -> (f64, f64)) -> (f64, f64) {
    let (mut x, mut low, mut high, mut curvature) = (0.0, f64::NEG_INFINITY, f64::INFINITY, 1.0);
    for _ in 0..200 {
        let slope;
        (slope, curvature) = slopes(x);
        let step = (slope / curvature).clamp(-2.0, 2.0);
        if step * slope < 1e-9 {
            return (x + step, curvature);
        }
        *(if slope > 0.0 { &mut low } else { &mut high }) = x;
        x = if x + step > low && x + step < high { x + step } else { 0.5 * (low + high) };
        if !x.is_finite() {
            break;
        }
    }
    (x, curvature)
}
