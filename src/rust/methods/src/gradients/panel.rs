//! What the models on areas share: the map, the table of responses and the priors.

use lagom_inference::chains::Draw;
use lagom_linalg::Matrix;
use lagom_model::{fail, Reader, Result};

use super::priors::{Bounded, Variance};

/// Traces parameters, and stores them too, so that each stored field has its own beside it.
pub(super) fn report(draw: &mut Draw, name: &'static str, values: impl Iterator<Item = f64> + Clone) {
    draw.trace(name, values.clone());
    draw.store(name, values);
}

/// Each area's neighbours.
pub(super) struct Neighbours(pub Vec<Vec<usize>>);

impl Neighbours {
    pub fn read(spec: &Reader) -> Result<Self> {
        let graph = spec.list("graph")?;
        let counts = graph.required("nnbs")?;
        let mut all = graph.positions("nbs", counts.len())?.into_iter().map(|k| k as usize);
        Ok(Self(counts.iter().map(|&count| all.by_ref().take(count as usize).collect()).collect()))
    }

    pub fn areas(&self) -> usize {
        self.0.len()
    }

    /// `diag(scale) (D - alpha W) diag(scale)`.
    pub fn precision(&self, alpha: f64, scale: impl Fn(usize) -> f64) -> Matrix {
        let mut out = Matrix::zeros(self.areas(), self.areas());
        for (i, own) in self.0.iter().enumerate() {
            out[(i, i)] = own.len() as f64 * scale(i) * scale(i);
            own.iter().for_each(|&k| out[(k, i)] = -alpha * scale(i) * scale(k));
        }
        out
    }
}

pub(super) struct Panel<'a> {
    pub map: Neighbours,
    pub times: &'a [f64],
    /// A column for each area, with NaN in its gaps.
    pub y: Matrix,
    /// A row for each cell of `y`.
    pub x: Matrix,
    /// How many noise variances there are: one, or one for each area.
    pub noises: usize,
    /// A variance of the size of the data's, to start from.
    pub typical: f64,
    pub tau2: Variance,
    pub sigma2: Variance,
    pub alpha: Bounded,
}

impl<'a> Panel<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let (map, times, priors) = (Neighbours::read(spec)?, spec.required("times")?, spec.list("priors")?);
        let y = spec.matrix("y", times.len())?;
        if y.columns() != map.areas() {
            fail!(Internal, "The responses do not fit the map.");
        }
        Ok(Self {
            x: spec.matrix("x", y.values().len())?,
            noises: if spec.flag("shared")? == Some(true) { 1 } else { map.areas() },
            typical: spec.scalar("typical")?,
            tau2: Variance::read(&priors, "tau2")?,
            sigma2: Variance::read(&priors, "sigma2")?,
            alpha: Bounded::beta(&priors, "alpha")?,
            map,
            times,
            y,
        })
    }
}
