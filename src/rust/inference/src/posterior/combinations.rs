//! The user's linear combinations of nodes and predictors.

use lagom_linalg::SparseRows;
use lagom_model::{Model, Reader, Result};

use super::reported_order;

pub(crate) struct Combinations {
    /// Weights on the nodes; a node may appear more than once.
    pub rows: SparseRows,
    /// From the offsets of any predictors involved.
    pub constants: Vec<f64>,
    /// Whether their correlation matrix is wanted.
    pub correlated: bool,
}

impl Combinations {
    /// Each of the spec's `parts` gives weights on the elements of one term, of the fixed effects, or of the predictor.
    pub fn new(spec: &Reader, model: &Model) -> Result<Self> {
        let (count, order) = (spec.count("count")?.unwrap_or(0), reported_order(model));
        let (mut triplets, mut constants) = (Vec::new(), vec![0.0; count]);
        for part in spec.lists("parts")? {
            let name = part.text("name")?.unwrap_or("");
            let read = |width: usize| {
                part.triplets(count, width).map_err(|error| error.within(&format!("`lincomb`, for `{name}`")))
            };
            if let Some(term) = model.terms.iter().find(|term| term.name == name) {
                triplets.extend(
                    read(term.nodes.len())?.into_iter().map(|(k, i, weight)| (k, term.nodes.start as u32 + i, weight)),
                );
            } else if let Some(effect) = model.fixed.iter().position(|effect| effect.0 == name) {
                let node = order[model.size() - model.fixed.len() + effect] as u32;
                triplets.extend(read(1)?.into_iter().map(|(k, _, weight)| (k, node, weight)));
            } else if name == "Predictor" {
                for (k, row, weight) in read(model.offset.len())? {
                    constants[k as usize] += weight * model.offset[row as usize];
                    triplets.extend(model.design.row(row as usize).map(|(node, loading)| (k, node, weight * loading)));
                }
            } else {
                lagom_model::fail!(
                    Argument,
                    "`lincomb` refers to `{name}`, which is neither a term nor a fixed effect of the model."
                );
            }
        }
        let rows = SparseRows::from_triplets(count, model.size(), triplets.into_iter());
        Ok(Self { rows, constants, correlated: spec.flag("correlated")?.unwrap_or(false) })
    }
}
