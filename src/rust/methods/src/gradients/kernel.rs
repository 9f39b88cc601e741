//! The non-separable covariance in space and time, its derivatives, and the data that it is fitted to.

use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{fail, Reader, Result};

/// `(sigma2 / A) (1 + r) exp(-r)`, with `A = 1 + (phi_t d)^2` and `r = phi_s |Delta| / sqrt(A)`.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    sigma2: f64,
    tau2: f64,
    phi_s: f64,
    /// Without it, the fields at different times are independent.
    phi_t: Option<f64>,
}

/// A derivative of the field: along a unit vector in space, in time, in both or in neither.
#[derive(Clone, Copy, Default)]
pub(super) struct Derivative {
    pub along: Option<[f64; 2]>,
    pub in_time: bool,
}

impl Kernel {
    /// From `sigma2`, `tau2`, `phi_s` and perhaps `phi_t`.
    pub fn new(theta: &[f64]) -> Self {
        Self { sigma2: theta[0], tau2: theta[1], phi_s: theta[2], phi_t: theta.get(3).copied() }
    }

    /// The covariance of a derivative with the field, at the target less the datum.
    #[inline]
    pub fn cross(&self, of: Derivative, [east, north, lag]: [f64; 3]) -> f64 {
        if self.phi_t.is_none() && lag != 0.0 {
            return 0.0;
        }
        let (space, time) = (self.phi_s * self.phi_s, self.phi_t.unwrap_or(0.0).powi(2));
        let shrink = 1.0 / (1.0 + time * lag * lag);
        let r = (space * shrink * (east * east + north * north)).sqrt();
        let shape = match (of.along.map(|u| space * shrink * (u[0] * east + u[1] * north)), of.in_time) {
            (None, false) => 1.0 + r,
            (Some(offset), false) => -offset,
            (None, true) => -time * lag * shrink * (2.0 + r * (2.0 - r)),
            (Some(offset), true) => time * lag * shrink * (4.0 - r) * offset,
        };
        self.sigma2 * shrink * shape * (-r).exp()
    }

    /// The covariance of a derivative with itself at one place, `lag` apart in time.
    pub fn own(&self, of: Derivative, lag: f64) -> f64 {
        let time = self.phi_t.unwrap_or(0.0).powi(2);
        let shrink = 1.0 / (1.0 + time * lag * lag);
        let (factor, power) = if of.along.is_some() { (self.phi_s * self.phi_s * shrink, 2.0) } else { (1.0, 1.0) };
        let bend = 2.0 * power * time * shrink * (1.0 - 2.0 * (power + 1.0) * time * lag * lag * shrink);
        self.cross(Derivative::default(), [0.0, 0.0, lag]) * factor * if of.in_time { bend } else { 1.0 }
    }
}

/// The rows that were observed come first. For the rest, `y` is the limit that they lie below.
pub(super) struct Data<'a> {
    /// Two coordinates and the time.
    pub places: Vec<[f64; 3]>,
    pub x: Matrix,
    pub y: &'a [f64],
    pub observed: usize,
}

impl<'a> Data<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let y = spec.required("y")?;
        let (places, observed) = (spec.matrix("places", y.len())?, spec.count("observed")?.unwrap_or(0));
        if places.columns() != 3 || observed > y.len() {
            fail!(Internal, "The places do not fit the responses.");
        }
        let places = (0..y.len()).map(|i| [0, 1, 2].map(|k| places[(i, k)])).collect();
        Ok(Self { places, x: spec.matrix("x", y.len())?, y, observed })
    }

    /// Of the responses' covariance, with the field and the fixed effects integrated out.
    pub fn factor(&self, kernel: &Kernel) -> Result<Cholesky> {
        let mut covariance = self.x.times_transposed(&self.x);
        for (j, b) in self.places.iter().enumerate() {
            for (cell, a) in covariance.column_mut(j).iter_mut().zip(&self.places).skip(j) {
                *cell += kernel.cross(Derivative::default(), [a[0] - b[0], a[1] - b[1], a[2] - b[2]]);
            }
            covariance[(j, j)] += kernel.tau2;
        }
        match covariance.cholesky() {
            Ok(factor) => Ok(factor),
            Err(_) => fail!(Numerical, "the covariance is singular, as the data have no noise. Set `priors$tau2`."),
        }
    }

    /// The observed responses, followed by these values of the censored ones.
    pub fn completed(&self, hidden: &[f64]) -> Vec<f64> {
        [&self.y[..self.observed], hidden].concat()
    }
}
