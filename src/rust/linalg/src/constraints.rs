//! Linear equality constraints, and their reduction to independent rows.

use crate::ordering::graph::NONE;
use crate::{Error, Factor, Pattern, SparseRows, System};

/// The constraints `rows x = target`.
#[derive(Debug, Clone)]
pub struct Constraints {
    pub rows: SparseRows,
    pub target: Vec<f64>,
}

/// Independent constraints, with what follows from their Gram matrix `C C'`.
pub(crate) struct Reduced {
    pub rows: SparseRows,
    pub log_gram: f64,
    /// The shortest vector that satisfies them.
    pub feasible: Vec<f64>,
}

impl Constraints {
    pub fn none(size: usize) -> Self {
        Self::homogeneous(SparseRows::new(size))
    }

    pub fn homogeneous(rows: SparseRows) -> Self {
        Self { target: vec![0.0; rows.height()], rows }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = (u32, f64)>, target: f64) {
        self.rows.push(row);
        self.target.push(target);
    }

    /// Appends the rows of `other`, with its nodes renumbered.
    pub fn append(&mut self, other: &Self, node: impl Fn(u32) -> u32) {
        for (k, &target) in other.target.iter().enumerate() {
            self.push(other.rows.row(k).map(|(j, value)| (node(j), value)), target);
        }
    }

    /// The number of independent rows.
    pub fn rank(&self) -> Result<usize, Error> {
        Ok(self.reduce()?.rows.height())
    }

    /// Families of rows with disjoint supports, such as the sums over time and the sums over areas of an interaction.
    pub fn disjoint_families(&self) -> Vec<Vec<Vec<u32>>> {
        let mut remaining: Vec<&[u32]> = (0..self.rows.height()).map(|k| self.rows.columns(k)).collect();
        remaining.sort_by_key(|support| support.len());
        let mut families = Vec::new();
        for _ in 0..2 {
            let (mut taken, mut family) = (vec![false; self.rows.width()], Vec::new());
            remaining.retain(|support| {
                let clash = support.iter().any(|&v| taken[v as usize]);
                if !clash {
                    support.iter().for_each(|&v| taken[v as usize] = true);
                    family.push(support.to_vec());
                }
                clash
            });
            if family.len() >= 4 {
                families.push(family);
            }
        }
        families
    }

    pub(crate) fn reduce(&self) -> Result<Reduced, Error> {
        let mut feasible = vec![0.0; self.rows.width()];
        if self.target.is_empty() {
            return Ok(Reduced { rows: self.rows.clone(), log_gram: 0.0, feasible });
        }
        let (pattern, values) = gram(&self.rows);
        let system = System::unconstrained(&pattern)?;
        let mut factor = Factor::new(&system);
        let redundant = factor.update_pinning(&values, 1e-10)?;
        // A pinned pivot equals its diagonal entry and is decoupled from the rest, so it is easily taken out again.
        let diagonal = pattern.diagonal_of(&values);
        let pinned: f64 = redundant.iter().filter(|&&k| diagonal[k] > 0.0).map(|&k| diagonal[k].ln()).sum();
        let mut weights = self.target.clone();
        factor.solve(&mut weights);
        let mut rows = SparseRows::new(self.rows.width());
        for k in (0..weights.len()).filter(|k| redundant.binary_search(k).is_err()) {
            self.rows.add_row(k, weights[k], &mut feasible);
            rows.push(self.rows.row(k));
        }
        let scale = self.target.iter().fold(0.0, |largest: f64, e| largest.max(e.abs()));
        match redundant.iter().find(|&&k| (self.rows.dot(k, &feasible) - self.target[k]).abs() > 1e-6 * scale) {
            Some(&k) => Err(Error::Inconsistent(k)),
            None => Ok(Reduced { rows, log_gram: factor.log_determinant() - pinned, feasible }),
        }
    }
}

fn gram(rows: &SparseRows) -> (Pattern, Vec<f64>) {
    let by_column = rows.transposed();
    let (mut pattern, mut values) = (Pattern { size: rows.height(), entries: Vec::new() }, Vec::new());
    let mut slot = vec![(NONE, 0); rows.height()];
    for i in 0..rows.height() as u32 {
        for (node, a) in rows.row(i as usize) {
            for (j, b) in by_column.row(node as usize).take_while(|&(j, _)| j <= i) {
                if slot[j as usize].0 != i {
                    slot[j as usize] = (i, values.len());
                    pattern.entries.push((i, j));
                    values.push(0.0);
                }
                values[slot[j as usize].1] += a * b;
            }
        }
    }
    (pattern, values)
}
