//! Marginals from draws, in the form that the Laplace engine gives them.

use super::marginal::{Component, Marginal};

/// The number of normals in a density estimate.
pub(crate) const KERNELS: usize = 15;
/// Where they meet, as probabilities: finer in the tails, which a kernel of equal weight would smear.
const EDGES: [f64; KERNELS + 1] =
    [0.0, 0.005, 0.02, 0.055, 0.115, 0.2, 0.31, 0.435, 0.565, 0.69, 0.8, 0.885, 0.945, 0.98, 0.995, 1.0];

pub(crate) fn kernel_weights() -> Vec<f64> {
    EDGES.windows(2).map(|edges| edges[1] - edges[0]).collect()
}

/// R's default quantile.
pub(crate) fn sorted_quantile(sorted: &[f64], p: f64) -> f64 {
    let at = p * (sorted.len() - 1) as f64;
    let low = at as usize;
    sorted[low] + (at - low as f64) * (sorted[(low + 1).min(sorted.len() - 1)] - sorted[low])
}

/// The quantiles at increasing probabilities, without a full sort. The draws are reordered.
pub(crate) fn quantiles(draws: &mut [f64], probabilities: &[f64]) -> Vec<f64> {
    let (n, mut done) = (draws.len(), 0);
    let one = |&p: &f64| {
        let at = p * (n - 1) as f64;
        let (_, &mut low, above) = draws[done..].select_nth_unstable_by(at as usize - done, f64::total_cmp);
        done = at as usize;
        low + at.fract() * (above.iter().copied().reduce(f64::min).unwrap_or(low) - low)
    };
    probabilities.iter().map(one).collect()
}

/// A smooth density with the given mean and standard deviation: one normal for each band of `quantile`, as wide as
/// its band. Returns their `(mean, sd)`.
pub(crate) fn kernels(quantile: impl Fn(f64) -> f64, mean: f64, sd: f64) -> Vec<(f64, f64)> {
    let edges: Vec<f64> = EDGES.iter().map(|p| quantile(p.clamp(0.001, 0.999))).collect();
    let width = |k: usize| {
        0.5 * (edges[(k + 2).min(KERNELS)] - edges[k.saturating_sub(1)])
            / ((k + 2).min(KERNELS) - k.saturating_sub(1)) as f64
    };
    let raw: Vec<(f64, f64)> =
        (0..KERNELS).map(|k| (0.5 * (edges[k] + edges[k + 1]), 1.4 * width(k) + 1e-3 * sd)).collect();
    let weights = kernel_weights();
    let centre: f64 = raw.iter().zip(&weights).map(|((at, _), weight)| weight * at).sum();
    let variance: f64 =
        raw.iter().zip(&weights).map(|((at, width), weight)| weight * ((at - centre).powi(2) + width * width)).sum();
    let scale = if variance > 0.0 { sd / variance.sqrt() } else { 0.0 };
    raw.iter().map(|(at, width)| (mean + scale * (at - centre), scale * width)).collect()
}

/// The marginal that [`kernels`] describe.
pub(crate) fn kernel_marginal(kernels: &[(f64, f64)]) -> Marginal {
    let components = kernels.iter().zip(EDGES.windows(2));
    Marginal::new(components.map(|(&(mean, sd), edges)| Component { weight: edges[1] - edges[0], mean, sd }), 0.0)
}
