//! Regression for several processes together, each written as `Phi v` with standard normal `v`.
//!
//! With inducing inputs `Phi = K_fu L^-T` for `K_uu = L L'`, and the value is the bound of Titsias (2009). Without
//! them `Phi = L`, and it is exact.

use lagom_inference::chains::Stream;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::Result;

use super::component::Component;
use super::kernel::{Inputs, Kernel};
use super::regression::{Moments, Pseudo, Regression};
use crate::random::canonical_normal;

const JITTER: f64 = 1e-8;

/// `Phi` at some points, and the variance that it leaves out there.
struct Features {
    phi: Matrix,
    rest: Vec<f64>,
}

impl Features {
    fn new(kernel: &Kernel, points: &Inputs, anchors: &Inputs, root: &Cholesky) -> Self {
        let phi = root.forward_rows(kernel.between(points, anchors));
        Self { rest: row_products(&phi, &phi).iter().map(|kept| (1.0 - kept).max(0.0)).collect(), phi }
    }
}

pub struct Basis {
    inducing: Option<Inputs>,
    /// Of the correlations of the inducing inputs, or else of all the inputs.
    pub root: Cholesky,
    features: Features,
}

impl Basis {
    pub fn new(kernel: &Kernel, inputs: &Inputs, inducing: Option<Inputs>) -> Result<Self> {
        let anchors = inducing.as_ref().unwrap_or(inputs);
        let cell = |i, j| kernel.at(anchors.gap(i, anchors, j)) + JITTER * f64::from(i == j);
        let root = Matrix::symmetric(anchors.count(), cell).cholesky()?;
        let features = match &inducing {
            Some(anchors) => Features::new(kernel, inputs, anchors, &root),
            None => Features { phi: root.lower().clone(), rest: vec![0.0; inputs.count()] },
        };
        Ok(Self { inducing, root, features })
    }

    /// Carries a gradient in `Phi` on to the component's parameters.
    fn pull_back(&self, component: &Component, inputs: &Inputs, gradient: &Matrix, slopes: &mut [f64]) {
        let inverse = self.root.forward_rows(Matrix::identity(gradient.columns()));
        let across = gradient.times_transposed(&inverse);
        let (own, shifts) = slopes.split_at_mut(component.size);
        let anchors = self.inducing.as_ref().unwrap_or(inputs);
        let moving = component.parameters.get(component.size).is_some_and(|first| first.scale > 0.0);
        // `ends` says how many of a pair's two points are inducing inputs.
        let mut contract = |points: &Inputs, weights: &Matrix, scale: f64, ends: f64| {
            for (j, i) in (0..anchors.count()).flat_map(|j| (0..points.count()).map(move |i| (j, i))) {
                let gap = points.gap(i, anchors, j);
                let radial = component.kernel.accumulate(gap, scale * weights[(i, j)], own);
                if moving && radial != 0.0 {
                    let (rate, to) = (ends * radial / (gap[0] + gap[1]), anchors.places.column(j));
                    let shift = &mut shifts[j * to.len()..][..to.len()];
                    axpy(shift, rate, to);
                    axpy(shift, -rate, points.places.column(i));
                }
            }
        };
        if self.inducing.is_none() {
            return contract(inputs, &across, 0.5, 0.0);
        }
        contract(inputs, &across, 1.0, 1.0);
        contract(anchors, &inverse.times(&self.features.phi.transposed_times(&across)), -0.5, 2.0);
    }
}

fn row(matrix: &Matrix, i: usize) -> Vec<f64> {
    (0..matrix.columns()).map(|j| matrix[(i, j)]).collect()
}

fn row_products(a: &Matrix, b: &Matrix) -> Vec<f64> {
    let mut sums = vec![0.0; a.rows()];
    for j in 0..a.columns() {
        sums.iter_mut().zip(a.column(j).iter().zip(b.column(j))).for_each(|(sum, (a, b))| *sum += a * b);
    }
    sums
}

/// Adds `sign * diag(weights) * matrix`.
fn add_weighted(out: &mut Matrix, sign: f64, weights: &[f64], matrix: &Matrix) {
    for j in 0..out.columns() {
        let terms = weights.iter().zip(matrix.column(j));
        out.column_mut(j).iter_mut().zip(terms).for_each(|(out, (weight, value))| *out += sign * weight * value);
    }
}

fn weighted(weights: &[f64], matrix: &Matrix) -> Matrix {
    let mut out = Matrix::zeros(matrix.rows(), matrix.columns());
    add_weighted(&mut out, 1.0, weights, matrix);
    out
}

pub struct Whitened<'a> {
    parts: Vec<(&'a Component, &'a Basis)>,
    inputs: &'a Inputs,
    pseudo: Pseudo,
    /// Where each process starts in `v`, and where the last one ends.
    starts: Vec<usize>,
    /// The posterior of `v`: its precision, that times its mean, and its mean.
    factor: Cholesky,
    linear: Vec<f64>,
    mean: Vec<f64>,
}

impl<'a> Whitened<'a> {
    pub fn new(parts: Vec<(&'a Component, &'a Basis)>, inputs: &'a Inputs, pseudo: Pseudo) -> Result<Self> {
        let (size, phi) = (parts.len(), |d: usize| &parts[d].1.features.phi);
        let starts: Vec<usize> = (0..=size).map(|d| (0..d).map(|e| phi(e).columns()).sum()).collect();
        let mut precision = Matrix::identity(starts[size]);
        for (d, e) in (0..size).flat_map(|d| (0..=d).map(move |e| (d, e))) {
            let block = phi(d).transposed_times(&weighted(&row(&pseudo.u, d + size * e), phi(e)));
            for j in 0..block.columns() {
                axpy(&mut precision.column_mut(starts[e] + j)[starts[d]..], 1.0, block.column(j));
            }
        }
        let linear: Vec<f64> = (0..size).flat_map(|d| phi(d).apply_transposed(&row(&pseudo.z, d))).collect();
        let (factor, mut mean) = (precision.cholesky()?, linear.clone());
        factor.solve(&mut mean);
        Ok(Self { parts, inputs, pseudo, starts, factor, linear, mean })
    }

    fn features(&self) -> Vec<&'a Features> {
        self.parts.iter().map(|part| &part.1.features).collect()
    }

    fn u(&self, d: usize, e: usize) -> Vec<f64> {
        row(&self.pseudo.u, d + self.parts.len() * e)
    }

    fn values(&self, features: &[&Features], v: &[f64]) -> Matrix {
        let each = |(d, own): (usize, &&Features)| own.phi.apply(&v[self.starts[d]..self.starts[d + 1]]);
        let values = features.iter().enumerate().flat_map(each).collect();
        Matrix::new(features[0].rest.len(), features.len(), values).transposed()
    }

    /// Shows `visit` each `Phi_e Cov(v_e, v_d)` on the way.
    fn posterior(&self, features: &[&Features], mut visit: impl FnMut(usize, usize, &Matrix)) -> Moments {
        let (size, inverse) = (features.len(), self.factor.inverse());
        let mut moments = Moments::certain(self.values(features, &self.mean));
        for (d, e) in (0..size).flat_map(|d| (0..size).map(move |e| (d, e))) {
            let cell = |i, j| inverse[(self.starts[e] + i, self.starts[d] + j)];
            let product =
                features[e].phi.times(&Matrix::from_fn(features[e].phi.columns(), features[d].phi.columns(), cell));
            for (n, value) in row_products(&product, &features[d].phi).into_iter().enumerate() {
                moments.covariance[(d + size * e, n)] = value + if d == e { features[d].rest[n] } else { 0.0 };
            }
            visit(d, e, &product);
        }
        moments
    }
}

impl Regression for Whitened<'_> {
    fn value(&self) -> f64 {
        let lost: f64 = self.features().iter().enumerate().map(|(d, own)| dot(&self.u(d, d), &own.rest)).sum();
        0.5 * (dot(&self.linear, &self.mean) - self.factor.log_determinant() - lost)
    }

    fn moments(&mut self, slopes: Option<&mut [Vec<f64>]>) -> Moments {
        let (features, size) = (self.features(), self.parts.len());
        let Some(slopes) = slopes else { return self.posterior(&features, |_, _, _| ()) };
        let mut gradients: Vec<Matrix> = (0..size).map(|d| weighted(&self.u(d, d), &features[d].phi)).collect();
        let moments = self.posterior(&features, |d, e, own| add_weighted(&mut gradients[d], -1.0, &self.u(d, e), own));
        for (d, gradient) in gradients.iter_mut().enumerate() {
            let unexplained =
                |n| self.pseudo.z[(d, n)] - dot(moments.mean.column(n), &self.pseudo.u.column(n)[size * d..]);
            let unexplained: Vec<f64> = (0..self.inputs.count()).map(unexplained).collect();
            (0..gradient.columns())
                .for_each(|j| axpy(gradient.column_mut(j), self.mean[self.starts[d] + j], &unexplained));
            self.parts[d].1.pull_back(self.parts[d].0, self.inputs, gradient, &mut slopes[d]);
        }
        moments
    }

    fn extend(&self, targets: &Inputs) -> Moments {
        let each = |(component, basis): &(&Component, &Basis)| {
            Features::new(&component.kernel, targets, basis.inducing.as_ref().unwrap_or(self.inputs), &basis.root)
        };
        let features: Vec<Features> = self.parts.iter().map(each).collect();
        self.posterior(&features.iter().collect::<Vec<_>>(), |_, _, _| ())
    }

    fn draw(&self, rng: &mut Stream) -> Result<Matrix> {
        Ok(self.values(&self.features(), &canonical_normal(rng, &self.factor, self.linear.clone())))
    }
}
