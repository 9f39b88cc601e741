//! The Kronecker product of two precisions, with the inner one's index running fastest.

use lagom_linalg::{Constraints, Pattern};

use super::{Field, Latent, Part};
use crate::dual::Dual;
use crate::{fail, Result};

/// The entries of a product. `visit` gets each position with the outer and the inner entry behind it.
pub(super) fn for_each_entry(outer: &Pattern, inner: &Pattern, mut visit: impl FnMut((u32, u32), usize, usize)) {
    let n = inner.size as u32;
    for (a, &(s, t)) in outer.entries.iter().enumerate() {
        for (b, &(i, j)) in inner.entries.iter().enumerate() {
            visit((s * n + i, t * n + j), a, b);
            // An off-diagonal block holds both triangles of the inner matrix.
            if s != t && i != j {
                visit((s * n + j, t * n + i), a, b);
            }
        }
    }
}

pub(super) fn check_size(outer: &Pattern, inner: &Pattern) -> Result<()> {
    const MOST_ENTRIES: f64 = 4e8;
    if 2.0 * outer.entries.len() as f64 * inner.entries.len() as f64 > MOST_ENTRIES {
        fail!(Limit, "{} copies of {} nodes are too many for one model. Use fewer levels.", outer.size, inner.size);
    }
    Ok(())
}

/// The inner constraints, once for each outer level.
pub(super) fn within_each(inner: &Constraints, levels: usize) -> Constraints {
    let n = inner.rows.width();
    let mut all = Constraints::none(n * levels);
    (0..levels).for_each(|t| all.append(inner, |i| (t * n) as u32 + i));
    all
}

/// Blocks of one inner node's copies, and blocks of one copy's nodes.
pub(super) fn blockings(outer: usize, inner: usize) -> Vec<Vec<Vec<u32>>> {
    let node = |t: usize, i: usize| (t * inner + i) as u32;
    let by_inner = (0..inner).map(|i| (0..outer).map(|t| node(t, i)).collect()).collect();
    vec![by_inner, (0..outer).map(|t| (0..inner).map(|i| node(t, i)).collect()).collect()]
}

/// One copy of `inner` for each node of `outer`. Each copy keeps the inner constraints.
pub(super) fn product(outer: Field, inner: Field) -> Result<Field> {
    check_size(outer.latent.pattern(), inner.latent.pattern())?;
    let (levels, size) = (outer.latent.pattern().size, inner.latent.pattern().size);
    let mut pattern = Pattern { size: levels * size, entries: Vec::new() };
    for_each_entry(outer.latent.pattern(), inner.latent.pattern(), |position, _, _| pattern.entries.push(position));
    let split = inner.hypers.len();
    Ok(Field {
        hypers: inner.hypers.into_iter().chain(outer.hypers).collect(),
        rank: outer.rank * inner.rank,
        constraints: within_each(&inner.constraints, levels),
        log_structure: outer.rank * inner.log_structure + inner.rank * outer.log_structure,
        blockings: blockings(levels, size),
        latent: Box::new(Product {
            pattern,
            outer: (outer.latent, outer.rank),
            inner: (inner.latent, inner.rank),
            split,
        }),
    })
}

/// Each factor comes with its rank. The first `split` hyperparameters are the inner factor's.
struct Product {
    pattern: Pattern,
    outer: (Box<dyn Latent>, f64),
    inner: (Box<dyn Latent>, f64),
    split: usize,
}

impl Latent for Product {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        let both_parts = |latent: &dyn Latent, theta: &[Dual]| {
            [Part::Value, Part::Slope].map(|part| {
                let mut values = vec![0.0; latent.pattern().entries.len()];
                latent.precision(theta, part, &mut values);
                values
            })
        };
        let [inner, inner_slope] = both_parts(&*self.inner.0, &theta[..self.split]);
        let [outer, outer_slope] = both_parts(&*self.outer.0, &theta[self.split..]);
        let mut next = 0;
        for_each_entry(self.outer.0.pattern(), self.inner.0.pattern(), |_, a, b| {
            out[next] = match part {
                Part::Value => outer[a] * inner[b],
                Part::Slope => outer_slope[a] * inner[b] + outer[a] * inner_slope[b],
            };
            next += 1;
        });
    }

    fn probe(&self, theta: &mut [f64]) {
        self.inner.0.probe(&mut theta[..self.split]);
    }

    /// Only independent copies may have a mean.
    fn pull(&self, theta: &[Dual]) -> Vec<Dual> {
        self.inner.0.pull(&theta[..self.split]).repeat(self.outer.0.pattern().size)
    }

    fn log_determinant(&self, theta: &[Dual], _: f64) -> Dual {
        let ((outer, outer_rank), (inner, inner_rank)) = (&self.outer, &self.inner);
        *outer_rank * inner.log_determinant(&theta[..self.split], *inner_rank)
            + *inner_rank * outer.log_determinant(&theta[self.split..], *outer_rank)
    }
}
