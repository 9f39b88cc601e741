//! What principal components add: a gamma precision for each pattern, and a rotation that hastens convergence.

use lagom_inference::chains::Stream;
use lagom_linalg::dense::symmetric_eigen;
use lagom_linalg::Matrix;

use super::noise::Gamma;
use super::side::{Field, Side};

const PRIOR: Gamma = Gamma { shape: 1e-3, rate: 1e-3 };

/// The expected products, summed over the inputs.
fn gram(field: &Field) -> Matrix {
    let (size, second) = (field.mean.rows(), field.second_moments());
    Matrix::new(size, size, second.apply(&vec![1.0; second.columns()]))
}

fn sandwich(outer: &Matrix, inner: &Matrix) -> Matrix {
    outer.times(inner).times_transposed(outer)
}

/// Eigenvalues, and eigenvectors as columns.
fn eigen(matrix: &Matrix) -> (Vec<f64>, Matrix) {
    let size = matrix.rows();
    let (values, vectors) = symmetric_eigen(&(0..size).map(|j| matrix.column(j).to_vec()).collect::<Vec<_>>());
    (values, Matrix::new(size, size, vectors.concat()))
}

fn transform(field: &mut Field, by: &Matrix) {
    field.mean = by.times(&field.mean);
    for n in 0..field.mean.columns() {
        let turned = sandwich(by, &Matrix::new(by.rows(), by.rows(), field.covariance.column(n).to_vec()));
        field.covariance.column_mut(n).copy_from_slice(turned.values());
    }
}

/// Sets the amplitudes of the first `count` patterns from their precisions. Returns their part of the bound.
pub fn update(space: &mut Side, count: usize, settled: bool, mut rng: Option<&mut Stream>) -> f64 {
    let (gram, sites) = (gram(&space.field), space.inputs.count() as f64);
    let each = |d: usize| {
        let law = PRIOR.given(sites, if settled { gram[(d, d)] } else { sites });
        space.blocks[0].components[d].parameters[0].value = -0.5 * law.settle(rng.as_deref_mut()).ln();
        -law.cost(PRIOR, sites)
    };
    (0..count).map(each).sum()
}

/// Centres and whitens the first `count` series and makes their patterns orthogonal, if that raises the bound (Luttinen
/// and Ilin 2010). The fit to the data does not change. A further component is the site means.
pub fn rotate(space: &mut Side, time: &mut Side, count: usize) {
    let (patterns, series, size) = (gram(&space.field), gram(&time.field), space.field.mean.rows());
    let (sites, times) = (space.inputs.count() as f64, time.inputs.count() as f64);
    let centre: Vec<f64> = (0..count).map(|d| if size > count { series[(d, count)] / times } else { 0.0 }).collect();
    let (spreads, axes) = eigen(&Matrix::symmetric(count, |d, e| series[(d, e)] / times - centre[d] * centre[e]));
    let power = |power: f64| Matrix::from_fn(count, count, |d, e| axes[(d, e)] * spreads[e].powf(power));
    let turn = eigen(&sandwich(&power(0.5).transposed(), &Matrix::symmetric(count, |d, e| patterns[(d, e)]))).1;
    let (forward, back) = (power(-0.5).times(&turn).transposed(), power(0.5).times(&turn));
    let widen = |core: &Matrix, shift: &[f64]| {
        Matrix::from_fn(size, size, |d, e| match (d < count, e < count) {
            (true, true) => core[(d, e)],
            (true, false) => shift[d],
            _ => f64::from(d == e),
        })
    };
    let shift: Vec<f64> = forward.apply(&centre).iter().map(|value| -value).collect();
    let (forward, back) = (widen(&forward, &shift), widen(&back, &centre).transposed());
    let amplitudes = space.blocks[0].amplitudes();
    let score = |patterns: &Matrix, series: &Matrix| {
        let own = |d: usize| PRIOR.given(sites, patterns[(d, d)]);
        let free: f64 = (0..count).map(|d| own(d).shape * own(d).rate.ln() + 0.5 * series[(d, d)]).sum();
        -free - (count..size).map(|d| 0.5 * patterns[(d, d)] / amplitudes[d].powi(2)).sum::<f64>()
    };
    let entropy = 0.5 * (sites - times) * spreads.iter().map(|spread| spread.ln()).sum::<f64>();
    if score(&sandwich(&back, &patterns), &sandwich(&forward, &series)) + entropy > score(&patterns, &series) {
        transform(&mut space.field, &back);
        transform(&mut time.field, &forward);
    }
}
