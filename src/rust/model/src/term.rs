//! One `f()` or `st()` term, placed in the model's latent vector.

use std::ops::Range;

use lagom_linalg::SparseRows;

use crate::latent::{self, Field, Input};
use crate::value::position;
use crate::{fail, Latent, Reader, Result};

/// The precision of a node that its term leaves flat, such as an island; R-INLA's default `diagonal`.
pub(crate) const VAGUE: f64 = 1e-4;
/// Far above any model that fits in memory.
const MOST_NODES: f64 = 5e7;

pub struct Term {
    pub name: String,
    pub latent: Box<dyn Latent>,
    /// Its place in the latent vector.
    pub nodes: Range<usize>,
    /// The nodes of the term that it copies, if any. In its pattern they follow its own.
    pub source: Range<usize>,
    /// Its place among the entries of the prior precision.
    pub entries: Range<usize>,
    /// Its place among all hyperparameters, fixed or free.
    pub hypers: Range<usize>,
    /// The number of penalised directions within its constraint set.
    pub rank: f64,
    /// Whether R-INLA fits it even where nothing fixes its level; see [`crate::Model::add_vague_ridge`].
    pub(crate) takes_ridge: bool,
}

impl Term {
    /// The place in the latent vector of each node of its pattern.
    pub fn support(&self) -> impl Iterator<Item = usize> {
        self.nodes.clone().chain(self.source.clone())
    }
}

/// A term as read from the specification, before it is placed.
pub(crate) struct Parsed {
    pub field: Field,
    /// The data rows that use it: `(row, node, weight)`.
    pub loadings: Vec<(u32, u32, f64)>,
    /// Added to the diagonal of the precision.
    pub diagonal: f64,
    /// Whether it is constrained, or grouped by an intrinsic model.
    pub takes_ridge: bool,
    /// The earlier term that it copies.
    pub source: Option<usize>,
    /// The earlier copy whose coefficient it uses.
    pub shares: Option<usize>,
}

impl Parsed {
    /// The number of its own nodes.
    pub fn size(&self) -> usize {
        self.field.latent.pattern().size / if self.source.is_some() { 2 } else { 1 }
    }
}

/// The settings of a model that reach every term.
#[derive(Clone, Copy)]
pub(crate) struct Defaults {
    pub scale_by_default: bool,
    pub normalise: bool,
}

pub(crate) fn parse(
    spec: &Reader,
    name: &str,
    rows: usize,
    defaults: Defaults,
    earlier: &[(&str, Parsed)],
) -> Result<Parsed> {
    let (model, options) = (spec.text("model")?.unwrap_or("iid"), spec.list("options")?);
    let [size, groups, copies] =
        [spec.count("size")?, spec.count("groups")?, spec.count("copies")?].map(|n| n.unwrap_or(1));
    if size as f64 * groups as f64 * copies as f64 > MOST_NODES {
        fail!(Limit, "the term would have more than {MOST_NODES:e} nodes. Number groups and replicates from 1.");
    }
    let Defaults { scale_by_default, normalise } = defaults;
    let input =
        Input { name, size, locations: spec.numbers("locations")?, options: &options, scale_by_default, normalise };
    if model == "copy" {
        return parse_copy(spec, input, rows, [groups, copies], earlier);
    }
    let mut field = latent::build(model, &input)?;
    let diagonal = options.number("diagonal")?.unwrap_or(0.0);
    if diagonal < 0.0 {
        fail!(Argument, "`diagonal` cannot be negative, but it is {diagonal}.");
    }
    options.finish(&format!("the model \"{model}\""))?;
    let stride = field.latent.pattern().size as u32;
    let (options, mut takes_ridge) = (&spec.list("control.group")?, !field.constraints.target.is_empty());
    if groups > 1 {
        let full_rank = field.rank * groups as f64;
        field =
            latent::grouped(field, &Input { size: groups, locations: None, options, scale_by_default: true, ..input })?;
        takes_ridge |= field.rank < full_rank;
    } else if !options.items().is_empty() {
        fail!(Data, "`group` has only one level, so `control.group` has nothing to relate. Remove both.");
    }
    if copies > 1 {
        field = latent::replicated(field, copies)?;
    }
    let loadings = loadings(spec, rows, [size, groups, copies], stride)?;
    Ok(Parsed { field, loadings, diagonal, takes_ridge, source: None, shares: None })
}

/// A copy has every group and replicate of its source.
fn parse_copy(
    spec: &Reader,
    input: Input,
    rows: usize,
    [groups, copies]: [usize; 2],
    earlier: &[(&str, Parsed)],
) -> Result<Parsed> {
    let find = |key: &str| {
        Ok::<_, crate::Error>(spec.text(key)?.and_then(|name| earlier.iter().position(|term| term.0 == name)))
    };
    let (Some(source), shares) = (find("source")?, find("same.as")?) else {
        fail!(Argument, "`copy` must name an earlier term.")
    };
    let shares = shares.map(|k| earlier[k].1.shares.unwrap_or(k));
    let (size, transform) =
        (earlier[source].1.size(), shares.and_then(|k| Some(earlier[k].1.field.hypers.first()?.transform)));
    let field = latent::tied(&Input { size, ..input }, transform)?;
    input.options.finish(if shares.is_some() { "a copy with `same.as`" } else { "a copy" })?;
    let loadings = loadings(spec, rows, [input.size, groups, copies], (size / (groups * copies).max(1)) as u32)?;
    Ok(Parsed { field, loadings, diagonal: 0.0, takes_ridge: false, source: Some(source), shares })
}

/// `stride` is the number of nodes in one group of one replicate.
fn loadings(
    spec: &Reader,
    rows: usize,
    [size, groups, copies]: [usize; 3],
    stride: u32,
) -> Result<Vec<(u32, u32, f64)>> {
    let (weights, group, copy) =
        (spec.sized("weights", rows)?, spec.sized("group", rows)?, spec.sized("replicate", rows)?);
    let basis = read_basis(&spec.list("basis")?, size)?;
    let levels = basis.as_ref().map_or(size, SparseRows::height);
    let mut loadings = Vec::with_capacity(rows);
    for (row, &level) in
        spec.sized("index", rows)?.unwrap_or(&[]).iter().enumerate().filter(|(_, level)| !level.is_nan())
    {
        let at = |column: Option<&[f64]>| column.map_or(1.0, |column| column[row]);
        let (Some(level), Some(group), Some(copy)) =
            (position(level, levels), position(at(group), groups), position(at(copy), copies))
        else {
            fail!(Data, "the index, `group` or `replicate` of row {} is missing or out of range.", row + 1);
        };
        let first = (copy * groups as u32 + group) * stride;
        if let Some(basis) = &basis {
            let own = basis.row(level as usize).map(|(node, x)| (row as u32, first + node, x * at(weights)));
            loadings.extend(own.filter(|loading| loading.2 != 0.0));
        } else if at(weights) != 0.0 {
            loadings.push((row as u32, first + level, at(weights)));
        }
    }
    Ok(loadings)
}

/// Where a term has a basis, its index picks a row of that, and so a combination of its `size` nodes.
fn read_basis(spec: &Reader, size: usize) -> Result<Option<SparseRows>> {
    let Some(rows) = spec.count("rows")? else { return Ok(None) };
    Ok(Some(SparseRows::from_triplets(rows, size, spec.triplets(rows, size)?.into_iter())))
}
