//! The forward pass over a field that is a first-order autoregression on a set of knots.
//!
//! With `S = L L'` the correlations among the knots and `C` those from sites to knots, the field is `B u_t`, where
//! `B = C L^-T` and the entries of `u` are independent autoregressions. Their posterior precision is block tridiagonal
//! with multiples of the identity off the diagonal, so a step costs one factor and one inverse. Knots at the sites
//! give the full-rank models.

use std::rc::Rc;

use lagom_inference::Monitor;
use lagom_linalg::dense::axpy;
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::correlation::{distances, Correlation};
use lagom_model::{fail, Reader, Result, Value};
use rayon::prelude::*;

use super::{columns_at, gather, scaled, Evidence};

/// Added to the knots' variances, which keeps smooth correlations and close knots factorable.
pub(super) const JITTER: f64 = 1e-9;
/// A step whose precision is this close to the last one's, relative to its diagonal, shares its factor.
const SETTLED: f64 = 1e-14;

pub(super) struct Table<'a> {
    /// Sites by steps, with NaN in the gaps.
    y: &'a [f64],
    /// Sites by steps by covariates.
    x: &'a [f64],
    /// Whether the covariates pass through the recursion.
    lagged: bool,
    pub lengths: Vec<usize>,
    pub knots: Matrix,
    pub longlat: bool,
    among: Matrix,
    across: Matrix,
    correlation: Correlation,
}

/// One value of the hyperparameters.
pub(super) struct Point<'a> {
    nugget: f64,
    pub sill: f64,
    pub range: f64,
    pub rho: f64,
    pub correlation: Correlation,
    /// The field's variance at the first step of each segment.
    pub first: &'a [f64],
    /// What each lagged covariate is multiplied by at a first step.
    carry: &'a [f64],
    /// Coefficients whose trend is taken off the response.
    pub centre: &'a [f64],
}

/// A diagonal block of the precision, once the earlier steps are eliminated.
pub(super) struct Block {
    pub factor: Cholesky,
    /// Only where a later step needs it.
    pub inverse: Option<Matrix>,
}

/// Given the next state, a state has the precision `block` and the mean `mean + link * block^-1 * next`.
pub(super) struct Step {
    pub block: Rc<Block>,
    /// A column for each covariate and for the response, each filtered as if it were the data.
    pub mean: Matrix,
    pub link: f64,
}

impl<'a> Table<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let (y, x) = (spec.required("y")?, spec.required("x")?);
        let lengths: Vec<usize> = spec.required("lengths")?.iter().map(|&length| length as usize).collect();
        let sites = y.len() / lengths.iter().sum::<usize>().max(1);
        if sites == 0 || sites * lengths.iter().sum::<usize>() != y.len() || x.len() % y.len() != 0 {
            fail!(Internal, "The station tables differ in shape.");
        }
        let places = spec.matrix("sites", sites)?;
        let knots = spec.matrix("knots", spec.required("knots")?.len() / places.columns().max(1))?;
        let longlat = spec.flag("longlat")? == Some(true);
        Ok(Self {
            y,
            x,
            lagged: spec.flag("lagged")? == Some(true),
            lengths,
            among: distances(&knots, &knots, longlat),
            across: distances(&places, &knots, longlat),
            knots,
            longlat,
            correlation: Correlation::read(spec)?,
        })
    }

    pub fn covariates(&self) -> usize {
        self.x.len() / self.y.len()
    }

    pub fn point_size(&self) -> usize {
        5 + self.lengths.len() + 2 * self.covariates()
    }

    /// From nugget, sill, decay, rho, smoothness, and then the fields of [`Point`] that are vectors.
    pub fn point<'b>(&self, values: &'b [f64]) -> Point<'b> {
        let (first, rest) = values[5..].split_at(self.lengths.len());
        let (carry, centre) = rest.split_at(self.covariates());
        let (range, correlation) = (1.0 / values[2], self.correlation.with_smoothness(values[4]));
        Point { nugget: values[0], sill: values[1], range, rho: values[3], correlation, first, carry, centre }
    }

    /// `B'` for the places that lie `across` from the knots.
    pub fn loadings(&self, point: &Point, across: &Matrix) -> Result<Matrix> {
        let mut among = point.correlation.symmetric(&self.among, point.range);
        (0..among.rows()).for_each(|k| among[(k, k)] += JITTER);
        Ok(among.cholesky()?.forward_rows(point.correlation.matrix(across, point.range)).transposed())
    }

    /// Moves `design` on to step `t`. Returns it beside the centred response, with zeros in the gaps, and the gaps.
    fn advance(&self, point: &Point, design: &mut Matrix, t: usize, starts: bool) -> (Matrix, Vec<bool>) {
        let (n, p) = (design.rows(), design.columns());
        let (y, mut data) = (&self.y[t * n..][..n], Matrix::zeros(n, p + 1));
        data.column_mut(p).copy_from_slice(y);
        for j in 0..p {
            let (old, new) = match (self.lagged, starts) {
                (false, _) => (0.0, 1.0),
                (true, true) => (0.0, point.carry[j]),
                (true, false) => (point.rho, 1.0),
            };
            let x = &self.x[j * self.y.len() + t * n..][..n];
            design.column_mut(j).iter_mut().zip(x).for_each(|(value, x)| *value = old * *value + new * x);
            data.column_mut(j).copy_from_slice(design.column(j));
            axpy(data.column_mut(p), -point.centre[j], design.column(j));
        }
        let gaps: Vec<bool> = y.iter().map(|y| y.is_nan()).collect();
        (0..n).filter(|&i| gaps[i]).for_each(|i| (0..=p).for_each(|j| data[(i, j)] = 0.0));
        (data, gaps)
    }

    /// Runs the forward pass, and hands each step to `keep`.
    pub fn filter(&self, point: &Point, monitor: &Monitor, mut keep: impl FnMut(Step)) -> Result<Evidence> {
        let loadings = self.loadings(point, &self.across)?;
        let (size, width) = (loadings.rows(), self.covariates() + 1);
        let complete = loadings.times_transposed(&loadings);
        let mut design = Matrix::zeros(loadings.columns(), width - 1);
        let mut out = Evidence { log_determinant: 0.0, products: Matrix::zeros(width, width) };
        let (mut blocks, mut carried, mut link) = (Blocks(None), Matrix::zeros(size, width), 0.0);
        let steps = self.lengths.iter().zip(point.first).flat_map(|(&n, &first)| (0..n).map(move |k| (k, n, first)));
        for (t, (k, length, first)) in steps.enumerate() {
            monitor.check()?;
            let (data, gaps) = self.advance(point, &mut design, t, k == 0);
            let innovation = if k == 0 { first } else { point.sill };
            let onward = if k + 1 < length { point.rho / point.sill } else { 0.0 };
            let mut precision = scaled(observed_products(&loadings, &complete, &gaps), 1.0 / point.nugget);
            (0..size).for_each(|i| precision[(i, i)] += 1.0 / innovation + onward * point.rho);
            let block = blocks.next(precision, link, point.rho != 0.0)?;

            let mut pull = scaled(loadings.times(&data), 1.0 / point.nugget);
            pull.add_scaled(link, &carried);
            carried.clone_from(&pull);
            (0..width).for_each(|j| block.factor.solve(carried.column_mut(j)));
            out.products.add_scaled(1.0 / point.nugget, &data.transposed_times(&data));
            out.products.add_scaled(-1.0, &pull.transposed_times(&carried));
            let seen = gaps.iter().filter(|&&gap| !gap).count() as f64;
            out.log_determinant +=
                seen * point.nugget.ln() + size as f64 * innovation.ln() + block.factor.log_determinant();
            link = onward;
            keep(Step { block, mean: carried.clone(), link });
        }
        Ok(out)
    }
}

/// `B'B` over the observed sites, from those or from the gaps, whichever are fewer.
fn observed_products(loadings: &Matrix, complete: &Matrix, gaps: &[bool]) -> Matrix {
    let few_gaps = 2 * gaps.iter().filter(|&&gap| gap).count() < gaps.len();
    let part = columns_at(loadings, (0..gaps.len()).filter(|&i| gaps[i] == few_gaps));
    let mut out = if few_gaps { complete.clone() } else { Matrix::zeros(complete.rows(), complete.rows()) };
    if part.columns() > 0 {
        out.add_scaled(if few_gaps { -1.0 } else { 1.0 }, &part.times_transposed(&part));
    }
    out
}

/// The last block, and the matrix that it factors.
struct Blocks(Option<(Matrix, Rc<Block>)>);

impl Blocks {
    /// Eliminates the last step, which `link` ties to this one, from `precision`.
    fn next(&mut self, mut precision: Matrix, link: f64, inverted: bool) -> Result<Rc<Block>> {
        if let Some((last, block)) = &self.0 {
            if let Some(inverse) = &block.inverse {
                precision.add_scaled(-link * link, inverse);
            }
            let tolerance = SETTLED * (0..last.rows()).map(|i| last[(i, i)]).fold(f64::INFINITY, f64::min);
            if last.values().iter().zip(precision.values()).all(|(a, b)| (a - b).abs() <= tolerance) {
                return Ok(block.clone());
            }
        }
        let factor = precision.clone().cholesky()?;
        let block = Rc::new(Block { inverse: inverted.then(|| factor.inverse()), factor });
        self.0 = Some((precision, block.clone()));
        Ok(block)
    }
}

pub(super) fn likelihoods(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let table = Table::read(spec)?;
    let points = spec.matrix("points", table.point_size())?;
    let each = |k: usize| table.filter(&table.point(points.column(k)), monitor, drop);
    gather((0..points.columns()).into_par_iter().map(each).collect(), table.covariates() + 1)
}
