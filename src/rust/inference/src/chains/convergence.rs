//! Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

use lagom_linalg::dense::{dot, vectorised};
use lagom_model::special::normal_quantile;

use crate::posterior::sorted_quantile;

/// R-hat and the bulk and tail effective sizes of chains of equal length. NaN for constant or very short chains.
pub(crate) fn assess(chains: &[Vec<f64>]) -> [f64; 3] {
    let half = chains.first().map_or(0, |chain| chain.len() / 2);
    let split: Vec<f64> =
        chains.iter().flat_map(|chain| [&chain[..half], &chain[chain.len() - half..]]).flatten().copied().collect();
    let mut sorted = chains.concat();
    sorted.sort_unstable_by(f64::total_cmp);
    if half < 4 || sorted[sorted.len() - 1] - sorted[0] <= 1e-12 * sorted[0].abs().max(1e-3) {
        return [f64::NAN; 3];
    }
    let (bulk, median) = (normal_scores(&split), sorted_quantile(&sorted, 0.5));
    let folded = normal_scores(&split.iter().map(|x| (x - median).abs()).collect::<Vec<_>>());
    let tail = |p: f64| {
        let limit = sorted_quantile(&sorted, p);
        effective_size(&split.iter().map(|&x| f64::from(x <= limit)).collect::<Vec<_>>(), half)
    };
    [r_hat(&bulk, half).max(r_hat(&folded, half)), effective_size(&bulk, half), tail(0.05).min(tail(0.95))]
}

/// Tied values share their mean rank.
fn normal_scores(values: &[f64]) -> Vec<f64> {
    let mut order: Vec<(f64, usize)> = values.iter().copied().zip(0..).collect();
    order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut scores, mut below) = (vec![0.0; values.len()], 0);
    for ties in order.chunk_by(|a, b| a.0 == b.0) {
        let rank = below as f64 + 0.5 * (ties.len() + 1) as f64;
        let score = normal_quantile((rank - 0.375) / (values.len() as f64 + 0.25));
        ties.iter().for_each(|&(_, k)| scores[k] = score);
        below += ties.len();
    }
    scores
}

/// The chains about their own means, the mean variance within them, and the pooled variance.
fn spread(values: &[f64], length: usize) -> (Vec<Vec<f64>>, f64, f64) {
    let n = length as f64;
    let means: Vec<f64> = values.chunks_exact(length).map(|chain| chain.iter().sum::<f64>() / n).collect();
    let centred: Vec<Vec<f64>> =
        values.chunks_exact(length).zip(&means).map(|(chain, mean)| chain.iter().map(|x| x - mean).collect()).collect();
    let (m, grand) = (means.len() as f64, means.iter().sum::<f64>() / means.len() as f64);
    let within = centred.iter().map(|chain| dot(chain, chain)).sum::<f64>() / (m * (n - 1.0));
    (centred, within, within * (n - 1.0) / n + means.iter().map(|mean| (mean - grand).powi(2)).sum::<f64>() / (m - 1.0))
}

fn r_hat(values: &[f64], length: usize) -> f64 {
    let (_, within, pooled) = spread(values, length);
    (pooled / within).sqrt()
}

/// Geyer's initial monotone sequence. Lags are computed only as far as it reaches.
fn effective_size(values: &[f64], length: usize) -> f64 {
    let (chains, within, pooled) = spread(values, length);
    let total = values.len() as f64;
    let correlation = |lag: usize| {
        let covariance = vectorised(|| chains.iter().map(|chain| dot(&chain[lag..], chain)).sum::<f64>()) / total;
        if lag == 0 {
            1.0
        } else {
            1.0 - (within - covariance) / pooled
        }
    };
    let (mut sum, mut least, mut lag) = (0.0, f64::INFINITY, 0);
    let last = loop {
        let even = correlation(lag);
        let pair = even + correlation(lag + 1);
        if pair <= 0.0 || pair.is_nan() || lag + 5 >= length {
            break even.max(0.0);
        }
        least = least.min(pair);
        (sum, lag) = (sum + least, lag + 2);
    };
    total / (2.0 * sum - 1.0 + last).max(1.0 / total.log10())
}
