//! The eigendecomposition of a dense symmetric matrix: Householder reflections, then implicit QL rotations.

use lagom_linalg::dense::{axpy, dot, vectorised};
use lagom_linalg::Matrix;

/// The eigenvalues, and the eigenvectors as columns. `None` if the matrix is not finite.
pub(super) fn eigen(mut a: Matrix) -> Option<(Vec<f64>, Matrix)> {
    let (mut diagonal, mut below, mut vectors) = vectorised(
        #[inline(always)]
        || tridiagonalise(&mut a),
    );
    for first in 0..diagonal.len() {
        for round in 0.. {
            let negligible = |&m: &usize| below[m].abs() <= f64::EPSILON * (diagonal[m].abs() + diagonal[m + 1].abs());
            let last = (first..diagonal.len() - 1).find(negligible).unwrap_or(diagonal.len() - 1);
            if last == first {
                break;
            } else if round == 60 {
                return None;
            }
            vectorised(
                #[inline(always)]
                || chase(&mut diagonal, &mut below, &mut vectors, first, last),
            );
        }
    }
    Some((diagonal, vectors))
}

/// Returns the diagonal and subdiagonal of `Q' A Q`, and `Q`. Each reflector is left below the diagonal of `a`.
#[inline(always)]
fn tridiagonalise(a: &mut Matrix) -> (Vec<f64>, Vec<f64>, Matrix) {
    let n = a.rows();
    let mut below = vec![0.0; n];
    for (k, entry) in below.iter_mut().enumerate().take(n.saturating_sub(1)) {
        let v = &mut a.column_mut(k)[k + 1..];
        *entry = -dot(v, v).sqrt().copysign(v[0]);
        v[0] -= *entry;
        let scale = (0.5 * dot(v, v)).sqrt().max(f64::MIN_POSITIVE);
        v.iter_mut().for_each(|x| *x /= scale);
        let v = v.to_vec();
        let mut w: Vec<f64> = (k + 1..n).map(|j| dot(&a.column(j)[k + 1..], &v)).collect();
        let along = dot(&w, &v);
        axpy(&mut w, -0.5 * along, &v);
        for (j, (&v_j, &w_j)) in (k + 1..).zip(v.iter().zip(&w)) {
            axpy(&mut a.column_mut(j)[k + 1..], -v_j, &w);
            axpy(&mut a.column_mut(j)[k + 1..], -w_j, &v);
        }
    }
    let mut q = Matrix::identity(n);
    for k in (0..n.saturating_sub(1)).rev() {
        let v = &a.column(k)[k + 1..];
        for j in k + 1..n {
            let column = &mut q.column_mut(j)[k + 1..];
            axpy(column, -dot(v, column), v);
        }
    }
    ((0..n).map(|k| a[(k, k)]).collect(), below, q)
}

/// One QL step with Wilkinson's shift on the unreduced block from `first` to `last`.
#[inline(always)]
fn chase(diagonal: &mut [f64], below: &mut [f64], vectors: &mut Matrix, first: usize, last: usize) {
    let (n, ratio) = (diagonal.len(), (diagonal[first + 1] - diagonal[first]) / (2.0 * below[first]));
    let mut g = diagonal[last] - diagonal[first] + below[first] / (ratio + ratio.hypot(1.0).copysign(ratio));
    let (mut sine, mut cosine, mut shift) = (1.0, 1.0, 0.0);
    for i in (first..last).rev() {
        let (f, b) = (sine * below[i], cosine * below[i]);
        below[i + 1] = (f * f + g * g).sqrt();
        (sine, cosine) = if below[i + 1] == 0.0 { (0.0, 1.0) } else { (f / below[i + 1], g / below[i + 1]) };
        g = diagonal[i + 1] - shift;
        let r = (diagonal[i] - g) * sine + 2.0 * cosine * b;
        shift = sine * r;
        diagonal[i + 1] = g + shift;
        g = cosine * r - b;
        let (left, right) = vectors.values_mut()[i * n..(i + 2) * n].split_at_mut(n);
        for (x, y) in left.iter_mut().zip(right) {
            (*x, *y) = (cosine * *x - sine * *y, sine * *x + cosine * *y);
        }
    }
    diagonal[first] -= shift;
    (below[first], below[last]) = (g, 0.0);
}
