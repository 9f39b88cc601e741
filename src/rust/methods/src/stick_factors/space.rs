//! Gaussian fields over the cells, with covariance `kappa (x) F(rho)`.

use std::cell::OnceCell;

use lagom_inference::chains::Stream;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Factor, Matrix, Pattern, System};
use lagom_model::{Reader, Result};

use crate::random::normal;

/// Keeps the correlation of sites that nearly coincide positive definite.
const JITTER: f64 = 1e-8;

/// `F^-1 = D - rho W`. Independent sites have no edges and degrees of one.
pub(super) struct Graph {
    degrees: Vec<f64>,
    neighbours: Vec<Vec<usize>>,
    /// The diagonal, and then the edges.
    pattern: Pattern,
    sites: System,
    /// The Kronecker product over the cells, and then their diagonal.
    cells: System,
}

pub(super) enum Space {
    Areas(Box<Graph>),
    /// Distances, with `F = exp(-rho distance)`.
    Points(Matrix),
}

/// A square root of `F` at one `rho`.
pub(super) enum Root<'a> {
    Sparse { graph: &'a Graph, rho: f64, precision: Vec<f64>, factor: Factor<'a>, posterior: Factor<'a> },
    Dense { correlation: Matrix, factor: Cholesky, inverse: OnceCell<Matrix> },
}

/// The covariance between outcomes.
pub(super) struct Kappa {
    pub precision: Matrix,
    pub covariance: Matrix,
    root: Cholesky,
}

/// The entries of a Kronecker product, as the two outcomes, the place in `pattern`, and the two sites.
fn kronecker(pattern: &Pattern, outcomes: usize, mut visit: impl FnMut((usize, usize), usize, (u32, u32))) {
    for pair in (0..outcomes).flat_map(|a| (0..=a).map(move |b| (a, b))) {
        for (at, &(i, j)) in pattern.entries.iter().enumerate() {
            visit(pair, at, (i, j));
            if pair.0 != pair.1 && i != j {
                visit(pair, at, (j, i));
            }
        }
    }
}

pub(super) fn normals(rng: &mut Stream, count: usize) -> Vec<f64> {
    (0..count).map(|_| normal(rng)).collect()
}

/// Adds a centred draw with the factored precision to `mean`.
pub(super) fn perturbed(rng: &mut Stream, factor: &Factor, mut mean: Vec<f64>) -> Vec<f64> {
    let mut draw = vec![0.0; mean.len()];
    factor.draw(&mut normals(rng, mean.len()), &mut draw);
    axpy(&mut mean, 1.0, &draw);
    mean
}

impl Space {
    pub fn read(spec: &Reader) -> Result<Self> {
        let (space, outcomes) = (spec.list("space")?, spec.texts("families")?.len());
        let Some(degrees) = space.numbers("degrees")? else {
            return Ok(Self::Points(space.matrix("distances", space.count("sites")?.unwrap_or(0))?));
        };
        let size = degrees.len();
        let mut pattern = Pattern::diagonal(size);
        pattern.entries.extend(space.positions("from", size)?.into_iter().zip(space.positions("to", size)?));
        let mut neighbours = vec![Vec::new(); size];
        for &(i, j) in &pattern.entries[size..] {
            neighbours[i as usize].push(j as usize);
            neighbours[j as usize].push(i as usize);
        }
        let mut joint = Pattern { size: size * outcomes, entries: Vec::new() };
        kronecker(&pattern, outcomes, |(a, b), _, (i, j)| {
            joint.entries.push(((a * size) as u32 + i, (b * size) as u32 + j));
        });
        joint.entries.extend(Pattern::diagonal(joint.size).entries);
        let (sites, cells) = (System::unconstrained(&pattern)?, System::unconstrained(&joint)?);
        Ok(Self::Areas(Box::new(Graph { degrees: degrees.to_vec(), neighbours, pattern, sites, cells })))
    }

    pub fn root(&self, rho: f64) -> Result<Root<'_>> {
        match self {
            Self::Areas(graph) => {
                let (mut precision, mut factor) = (graph.degrees.clone(), Factor::new(&graph.sites));
                precision.resize(graph.pattern.entries.len(), -rho);
                factor.update(&precision)?;
                Ok(Root::Sparse { graph, rho, precision, factor, posterior: Factor::new(&graph.cells) })
            }
            Self::Points(distances) => {
                let entry = |i, j| if i == j { 1.0 + JITTER } else { (-rho * distances[(i, j)]).exp() };
                let correlation = Matrix::symmetric(distances.rows(), entry);
                Ok(Root::Dense { factor: correlation.clone().cholesky()?, correlation, inverse: OnceCell::new() })
            }
        }
    }
}

impl Kappa {
    pub fn from_precision(precision: Matrix) -> Result<Self> {
        let covariance = precision.clone().cholesky()?.inverse();
        Ok(Self { precision, root: covariance.clone().cholesky()?, covariance })
    }

    /// `tr(kappa^-1 squares)`.
    pub fn energy(&self, squares: &Matrix) -> f64 {
        dot(self.precision.values(), squares.values())
    }
}

impl Root<'_> {
    fn sites(&self) -> usize {
        match self {
            Self::Sparse { graph, .. } => graph.degrees.len(),
            Self::Dense { correlation, .. } => correlation.rows(),
        }
    }

    /// Of `F`.
    pub fn log_determinant(&self) -> f64 {
        match self {
            Self::Sparse { factor, .. } => -factor.log_determinant(),
            Self::Dense { factor, .. } => factor.log_determinant(),
        }
    }

    /// Gives each outcome's independent values the covariance `F`.
    pub fn colour(&self, mut white: Vec<f64>) -> Vec<f64> {
        for part in white.chunks_exact_mut(self.sites()) {
            match self {
                Self::Sparse { factor, .. } => factor.draw(&mut part.to_vec(), part),
                Self::Dense { factor, .. } => part.copy_from_slice(&factor.lower().apply(part)),
            }
        }
        white
    }

    /// The inverse of [`Root::colour`].
    pub fn whiten(&self, field: &[f64]) -> Vec<f64> {
        let mut white = field.to_vec();
        for part in white.chunks_exact_mut(self.sites()) {
            match self {
                Self::Sparse { graph, precision, factor, .. } => {
                    let mut product = vec![0.0; part.len()];
                    graph.pattern.multiply_add(precision, part, &mut product);
                    factor.draw_adjoint(&product, part);
                }
                Self::Dense { factor, .. } => factor.forward(part),
            }
        }
        white
    }

    /// The sum of `G' F^-1 G` over fields `G` with a column for each outcome.
    pub fn squares<'f>(&self, fields: impl Iterator<Item = &'f Vec<f64>>, outcomes: usize) -> Matrix {
        let mut sum = Matrix::zeros(outcomes, outcomes);
        for field in fields {
            let white = Matrix::new(self.sites(), outcomes, self.whiten(field));
            sum.add_scaled(1.0, &Matrix::symmetric(outcomes, |a, b| dot(white.column(a), white.column(b))));
        }
        sum
    }

    /// The prior mean and variance of a field at one cell, given its other cells.
    pub fn given_rest(&self, kappa: &Kappa, field: &[f64], cell: usize) -> (f64, f64) {
        let (site, outcome, mut product, mut diagonal) = (cell % self.sites(), cell / self.sites(), 0.0, 0.0);
        for (part, link) in field.chunks_exact(self.sites()).zip(kappa.precision.column(outcome)) {
            product += link
                * match self {
                    Self::Sparse { graph, rho, .. } => {
                        diagonal = graph.degrees[site];
                        diagonal * part[site] - rho * graph.neighbours[site].iter().map(|&j| part[j]).sum::<f64>()
                    }
                    Self::Dense { factor, inverse, .. } => {
                        let row = inverse.get_or_init(|| factor.inverse()).column(site);
                        diagonal = row[site];
                        dot(row, part)
                    }
                };
        }
        let variance = 1.0 / (diagonal * kappa.precision[(outcome, outcome)]);
        (field[cell] - variance * product, variance)
    }

    pub fn draw(&self, rng: &mut Stream, kappa: &Kappa) -> Vec<f64> {
        let (sites, outcomes) = (self.sites(), kappa.precision.rows());
        let white = Matrix::new(sites, outcomes, normals(rng, sites * outcomes));
        self.colour(white.times_transposed(kappa.root.lower()).into_values())
    }

    /// A draw whose precision is the prior's plus `diag(weights)`, with this `linear` term.
    pub fn condition(&mut self, rng: &mut Stream, kappa: &Kappa, weights: &[f64], linear: &[f64]) -> Result<Vec<f64>> {
        let (sites, outcomes) = (self.sites(), kappa.precision.rows());
        match self {
            Self::Sparse { graph, precision, posterior, .. } => {
                let (mut values, mut mean) = (Vec::new(), linear.to_vec());
                kronecker(&graph.pattern, outcomes, |pair, at, _| values.push(kappa.precision[pair] * precision[at]));
                values.extend(weights);
                posterior.update(&values)?;
                posterior.solve(&mut mean);
                Ok(perturbed(rng, posterior, mean))
            }
            // Kriging a prior draw needs a factor only over the informed cells, which are few for later sticks.
            Self::Dense { correlation, .. } => {
                let informed = (0..weights.len()).filter(|&cell| weights[cell] > 0.0);
                let informed: Vec<_> = informed.map(|c| (c, c % sites, c / sites, weights[c].sqrt())).collect();
                let entry = |p: usize, q: usize| {
                    let ((_, i, a, left), (_, j, b, right)) = (informed[p], informed[q]);
                    f64::from(p == q) + left * right * kappa.covariance[(a, b)] * correlation[(i, j)]
                };
                let factor = Matrix::from_fn(informed.len(), informed.len(), entry).cholesky()?;
                let mut field = self.draw(rng, kappa);
                let gap = |&(c, _, _, root): &(usize, _, _, f64)| linear[c] / root - root * field[c] - normal(rng);
                let mut gaps: Vec<f64> = informed.iter().map(gap).collect();
                factor.solve(&mut gaps);
                if let Self::Dense { correlation, .. } = self {
                    for (&(_, i, a, root), gap) in informed.iter().zip(gaps) {
                        for (b, part) in field.chunks_exact_mut(sites).enumerate() {
                            axpy(part, root * gap * kappa.covariance[(a, b)], correlation.column(i));
                        }
                    }
                }
                Ok(field)
            }
        }
    }
}
