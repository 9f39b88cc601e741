//! Gauss-Hermite rules for expectations under the standard normal.

use std::sync::OnceLock;

use lagom_linalg::dense::symmetric_eigen;

/// The `(node, weight)` pairs of the rule with `points` nodes, at most 64. The weights sum to one.
pub fn gauss_hermite(points: usize) -> &'static [(f64, f64)] {
    static RULES: [OnceLock<Vec<(f64, f64)>>; 65] = [const { OnceLock::new() }; 65];
    RULES[points].get_or_init(|| {
        let entry = |i: usize, j: usize| if i.abs_diff(j) == 1 { (i.max(j) as f64).sqrt() } else { 0.0 };
        let jacobi: Vec<Vec<f64>> = (0..points).map(|i| (0..points).map(|j| entry(i, j)).collect()).collect();
        let mut nodes = symmetric_eigen(&jacobi).0;
        nodes.sort_by(f64::total_cmp);
        // Christoffel's formula keeps the tiny outer weights accurate.
        let weight = |z: f64| {
            let (mut before, mut now, mut squares) = (0.0, 1.0, 0.0);
            for k in 0..points {
                squares += now * now;
                (before, now) = (now, (z * now - (k as f64).sqrt() * before) / (k as f64 + 1.0).sqrt());
            }
            1.0 / squares
        };
        nodes.into_iter().map(|z| (z, weight(z))).collect()
    })
}
