//! A symmetric pattern bordered by its constraints, analysed once.
//!
//! Each constraint's multiplier is eliminated right after the last node that it touches, so a local constraint adds
//! almost no fill and only map-wide ones become dense rows. The inverse of the bordered matrix holds the covariance
//! on the constraint set, and its determinant is that of the matrix there, times `det(C C')`.
//!
//! An intrinsic prior can leave the matrix singular off the constraint set, which shows as a zero pivot ahead of the
//! multiplier that would remove it. Such a node is *pinned*: its diagonal entry `h` is doubled. A *release* row
//! `(sqrt(h), 1)`, eliminated last, takes `h` off again through its Schur complement. No ridge is left in the result.

use std::sync::OnceLock;

use crate::cholesky::Symbolic;
use crate::ordering::graph::Graph;
use crate::ordering::tree::Tree;
use crate::ordering::{self, Hints, Method};
use crate::{Constraints, Error, Factor, Pattern, SparseRows};

/// Pinning is exact, so a generous threshold on a pivot's share of its diagonal entry is harmless.
const PIN_BELOW: f64 = 1e-7;

/// The predicted cost of a factorisation.
#[derive(Debug, Clone)]
pub struct Cost {
    pub flops: f64,
    /// Structural non-zeros of the factor.
    pub nonzeros: usize,
    /// Values stored, padding included.
    pub storage: usize,
    /// The operation count of every order that was tried.
    pub candidates: Vec<(Method, f64)>,
}

pub(crate) struct Pin {
    pub node: usize,
    pub diagonal: u32,
    pub coupling: u32,
}

/// One multiplier's row of the factor, left of the diagonal.
pub(crate) struct MultiplierRow {
    pub position: usize,
    pub diagonal: u32,
    /// Columns, and where their values are stored.
    pub entries: Vec<(u32, u32)>,
}

pub struct System {
    pub(crate) size: usize,
    pub(crate) symbolic: Symbolic,
    /// Where each entry of the pattern is stored.
    pub(crate) places: Vec<u32>,
    /// The entries that never change: constraint coefficients and the releases' diagonal.
    pub(crate) border: Vec<(u32, f64)>,
    pub(crate) pins: Vec<Pin>,
    pub(crate) log_gram: f64,
    multipliers: usize,
    multiplier_rows: OnceLock<Vec<MultiplierRow>>,
    feasible: Vec<f64>,
    cost: Cost,
}

impl System {
    /// Analyses a pattern whose matrices are positive definite on the constraint set.
    ///
    /// `probe` holds well-scaled values with the same null space as the matrices that will be factored.
    pub fn analyse(pattern: &Pattern, probe: &[f64], constraints: &Constraints, hints: &Hints) -> Result<Self, Error> {
        let reduced = constraints.reduce()?;
        let graph = bordered_graph(pattern, &reduced.rows, &[]);
        let (tree, candidates) = ordering::cheapest(&graph, pattern.size, hints);
        let nonzeros = tree.count.iter().map(|&count| count as usize).sum();
        if hints.most_nonzeros.is_some_and(|most| nonzeros > most) {
            return Err(Error::TooLarge(nonzeros));
        }
        let mut system = Self::lay_out(pattern, &reduced.rows, &[], &graph, &tree)?;
        let pinned = Factor::new(&system).update_pinning(probe, PIN_BELOW)?;
        if !pinned.is_empty() {
            let releases = graph.size()..graph.size() + pinned.len();
            let order: Vec<u32> = tree.order.iter().copied().chain(releases.clone().map(|v| v as u32)).collect();
            let graph = bordered_graph(pattern, &reduced.rows, &pinned);
            system = Self::lay_out(pattern, &reduced.rows, &pinned, &graph, &Tree::new(&graph, &order))?;
            let rounding = 1e-12 + 1e-15 * pattern.size as f64;
            if let Some(&flat) = Factor::new(&system).update_pinning(probe, rounding)?.first() {
                return Err(Error::Singular(if releases.contains(&flat) {
                    pinned[flat - releases.start]
                } else {
                    flat
                }));
            }
        }
        system.cost.candidates = candidates;
        Ok(Self { log_gram: reduced.log_gram, feasible: reduced.feasible, ..system })
    }

    /// Analyses a pattern whose matrices are positive definite.
    pub fn unconstrained(pattern: &Pattern) -> Result<Self, Error> {
        let rows = SparseRows::new(pattern.size);
        let graph = bordered_graph(pattern, &rows, &[]);
        let (tree, candidates) = ordering::cheapest(&graph, pattern.size, &Hints::default());
        let mut system = Self::lay_out(pattern, &rows, &[], &graph, &tree)?;
        system.cost.candidates = candidates;
        Ok(system)
    }

    fn lay_out(
        pattern: &Pattern,
        rows: &SparseRows,
        pinned: &[usize],
        graph: &Graph,
        tree: &Tree,
    ) -> Result<Self, Error> {
        let (size, multipliers) = (pattern.size, rows.height());
        let symbolic = Symbolic::new(graph, tree, size..size + multipliers)?;
        let mut border: Vec<_> = rows.triplets().map(|(k, j, c)| (symbolic.locate(size as u32 + k, j), c)).collect();
        let mut pins = Vec::new();
        for (release, &node) in ((size + multipliers) as u32..).zip(pinned) {
            let v = node as u32;
            pins.push(Pin { node, diagonal: symbolic.locate(v, v), coupling: symbolic.locate(release, v) });
            border.push((symbolic.locate(release, release), 1.0));
        }
        let nonzeros = tree.count.iter().map(|&count| count as usize).sum();
        Ok(Self {
            size,
            places: pattern.entries.iter().map(|&(i, j)| symbolic.locate(i, j)).collect(),
            border,
            pins,
            log_gram: 0.0,
            multipliers,
            multiplier_rows: OnceLock::new(),
            feasible: vec![0.0; size],
            cost: Cost { flops: tree.flops(), nonzeros, storage: symbolic.storage(), candidates: Vec::new() },
            symbolic,
        })
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The dimension of the constraint set.
    pub fn freedom(&self) -> usize {
        self.size - self.multipliers
    }

    /// The length of the standard normal vector behind one draw.
    pub fn noise_size(&self) -> usize {
        self.symbolic.position.len()
    }

    /// The shortest vector in the constraint set.
    pub fn feasible(&self) -> &[f64] {
        &self.feasible
    }

    pub fn cost(&self) -> &Cost {
        &self.cost
    }

    /// The nodes at which the matrix is singular, or nearly so, off the constraint set.
    pub fn pinned(&self) -> impl Iterator<Item = usize> + '_ {
        self.pins.iter().map(|pin| pin.node)
    }

    /// In elimination order. Only draws need them.
    pub(crate) fn multiplier_rows(&self) -> &[MultiplierRow] {
        self.multiplier_rows.get_or_init(|| {
            let row = |v: usize| MultiplierRow {
                position: self.symbolic.position[v] as usize,
                diagonal: self.symbolic.locate(v as u32, v as u32),
                entries: Vec::new(),
            };
            let mut rows: Vec<_> = (self.size..self.size + self.multipliers).map(row).collect();
            rows.sort_by_key(|row| row.position);
            let mut index = vec![0; self.noise_size()];
            rows.iter().enumerate().for_each(|(k, row)| index[row.position] = k);
            self.symbolic.negative_rows(|row, column, at| rows[index[row as usize]].entries.push((column, at as u32)));
            rows
        })
    }
}

/// The vertices are the nodes, then the multipliers, then the releases.
fn bordered_graph(pattern: &Pattern, rows: &SparseRows, pinned: &[usize]) -> Graph {
    let (size, first_release) = (pattern.size as u32, pattern.size + rows.height());
    let constraints = rows.triplets().map(|(k, j, _)| (size + k, j));
    let releases = (first_release as u32..).zip(pinned.iter().map(|&node| node as u32));
    Graph::from_edges(first_release + pinned.len(), pattern.entries.iter().copied().chain(constraints).chain(releases))
}
