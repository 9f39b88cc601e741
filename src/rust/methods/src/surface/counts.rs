//! The likelihood of counts whose risk is a weighted mean over pixels.
//!
//! The nodes are the pixels, then one for each area, then the fixed effects. An area's node is tied to a linear
//! stand-in for its log mean risk, and only the Gaussian approximation reads it.

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Matrix, SparseRows};
use lagom_model::special::ln_gamma;
use lagom_model::{Reader, Result};

pub(super) struct Counts {
    /// Each area's weights on the pixels, which sum to one.
    cover: SparseRows,
    /// Both are zero where the count is missing.
    pub observed: Vec<f64>,
    pub expected: Vec<f64>,
    /// A column for each area.
    covariates: Matrix,
}

/// The areas' log risks, and each pixel's share of its area's risk.
pub(super) struct Risks {
    pub logs: Vec<f64>,
    pub shares: SparseRows,
}

impl Counts {
    pub fn read(spec: &Reader, pixels: usize) -> Result<Self> {
        let observed = spec.required("y")?.to_vec();
        let areas = observed.len();
        let cover = SparseRows::from_triplets(areas, pixels, spec.list("cover")?.triplets(areas, pixels)?.into_iter());
        let expected = spec.sized("E", areas)?.map_or_else(|| vec![1.0; areas], <[f64]>::to_vec);
        Ok(Self { cover, observed, expected, covariates: spec.matrix("x", areas)?.transposed() })
    }

    pub fn areas(&self) -> usize {
        self.observed.len()
    }

    pub fn effects(&self) -> usize {
        self.covariates.rows()
    }

    pub fn area_node(&self, area: usize) -> usize {
        self.cover.width() + area
    }

    pub fn first_effect(&self) -> usize {
        self.area_node(self.areas())
    }

    pub fn nodes(&self) -> usize {
        self.first_effect() + self.effects()
    }

    pub fn fixed<'a>(&self, nodes: &'a [f64]) -> &'a [f64] {
        &nodes[self.first_effect()..]
    }

    pub fn covariates(&self, area: usize) -> &[f64] {
        self.covariates.column(area)
    }

    /// The fixed effects' part of an area's log risk.
    pub fn trend(&self, area: usize, nodes: &[f64]) -> f64 {
        dot(self.covariates(area), self.fixed(nodes))
    }

    pub fn risks(&self, nodes: &[f64]) -> Risks {
        let (mut shares, mut parts) = (SparseRows::new(self.cover.width()), Vec::new());
        let log_risk = |area: usize| {
            parts.clear();
            parts.extend(self.cover.row(area).map(|(pixel, weight)| weight * nodes[pixel as usize].exp()));
            let total: f64 = parts.iter().sum();
            shares.push(self.cover.columns(area).iter().zip(&parts).map(|(&pixel, part)| (pixel, part / total)));
            total.ln() + self.trend(area, nodes)
        };
        Risks { logs: (0..self.areas()).map(log_risk).collect(), shares }
    }

    /// The Poisson means, with each log risk raised by its `shift`.
    pub fn means(&self, risks: &Risks, shift: impl Fn(usize) -> f64) -> Vec<f64> {
        (0..self.areas()).map(|area| self.expected[area] * (risks.logs[area] + shift(area)).exp()).collect()
    }

    /// The log likelihood, up to a constant.
    pub fn kernel(&self, risks: &Risks, means: &[f64]) -> f64 {
        dot(&self.observed, &risks.logs) - means.iter().sum::<f64>()
    }

    pub fn add_gradient(&self, risks: &Risks, means: &[f64], gradient: &mut [f64]) {
        for (area, (observed, mean)) in self.observed.iter().zip(means).enumerate() {
            risks.shares.add_row(area, observed - mean, gradient);
            axpy(&mut gradient[self.first_effect()..], observed - mean, self.covariates(area));
        }
    }

    /// NaN where the count is missing.
    pub fn log_likelihoods<'a>(&'a self, risks: &'a Risks) -> impl Iterator<Item = f64> + 'a {
        self.observed.iter().zip(&self.expected).zip(&risks.logs).map(|((&y, &expected), log_risk)| {
            let log_mean = if expected > 0.0 { expected.ln() + log_risk } else { f64::NAN };
            y * log_mean - log_mean.exp() - ln_gamma(y + 1.0)
        })
    }
}
