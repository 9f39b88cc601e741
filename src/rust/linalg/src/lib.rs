//! Sparse symmetric linear algebra for Gaussian fields under linear constraints.
//!
//! [`System::analyse`] orders a pattern and borders it with its constraints, once. Each [`Factor`] of that system is
//! then refilled with values, and gives the log determinant, solves, draws and the selected inverse on the
//! constraint set.
//!
//! ```
//! use lagom_linalg::{Constraints, Factor, Hints, Pattern, SparseRows, System};
//!
//! // A two-node random walk is singular, but has variance 1/4 at each node once it sums to zero.
//! let pattern = Pattern { size: 2, entries: vec![(0, 0), (1, 0), (1, 1)] };
//! let values = [1.0, -1.0, 1.0];
//! let mut rows = SparseRows::new(2);
//! rows.push([(0, 1.0), (1, 1.0)]);
//! let system = System::analyse(&pattern, &values, &Constraints::homogeneous(rows), &Hints::default())?;
//! let mut factor = Factor::new(&system);
//! factor.update(&values)?;
//! let mut covariance = [0.0; 3];
//! factor.selected_inverse(&mut covariance);
//! assert!((covariance[0] - 0.25).abs() < 1e-12);
//! # Ok::<(), lagom_linalg::Error>(())
//! ```

mod cholesky;
mod constraints;
pub mod dense;
mod factor;
mod matrix;
mod ordering;
mod sparse;
mod system;

pub use constraints::Constraints;
pub use factor::Factor;
pub use matrix::{Cholesky, Matrix};
pub use ordering::{Hints, Method};
pub use sparse::{Pattern, SparseRows};
pub use system::{Cost, System};

/// Why a system could not be analysed or factored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Error {
    /// The matrix is flat along a direction of the constraint set that involves this node.
    Singular(usize),
    /// The matrix is not positive definite on the constraint set, to working precision.
    NotPositive,
    /// This constraint contradicts the others.
    Inconsistent(usize),
    /// The factor would hold this many values.
    TooLarge(usize),
}
