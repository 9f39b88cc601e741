//! One `f()` or `st()` term, placed in the model's latent vector.

use std::ops::Range;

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
    /// Its place among the entries of the prior precision.
    pub entries: Range<usize>,
    /// Its place among all hyperparameters, fixed or free.
    pub hypers: Range<usize>,
    /// The number of penalised directions within its constraint set.
    pub rank: f64,
}

/// A term as read from the specification, before it is placed.
pub(crate) struct Parsed {
    pub field: Field,
    /// The data rows that use it: `(row, node, weight)`.
    pub loadings: Vec<(u32, u32, f64)>,
    /// Added to the diagonal of the precision.
    pub diagonal: f64,
}

/// The settings of a model that reach every term.
#[derive(Clone, Copy)]
pub(crate) struct Defaults {
    pub scale_by_default: bool,
    pub normalise: bool,
}

pub(crate) fn parse(spec: &Reader, name: &str, rows: usize, defaults: Defaults) -> Result<Parsed> {
    let (model, options) = (spec.text("model")?.unwrap_or("iid"), spec.list("options")?);
    let [size, groups, copies] =
        [spec.count("size")?, spec.count("groups")?, spec.count("copies")?].map(|n| n.unwrap_or(1));
    if size as f64 * groups as f64 * copies as f64 > MOST_NODES {
        fail!(Limit, "the term would have more than {MOST_NODES:e} nodes. Number groups and replicates from 1.");
    }
    let Defaults { scale_by_default, normalise } = defaults;
    let input =
        Input { name, size, locations: spec.numbers("locations")?, options: &options, scale_by_default, normalise };
    let mut field = latent::build(model, &input)?;
    let diagonal = options.number("diagonal")?.unwrap_or(0.0);
    if diagonal < 0.0 {
        fail!(Argument, "`diagonal` cannot be negative, but it is {diagonal}.");
    }
    options.finish(&format!("the model \"{model}\""))?;
    let stride = field.latent.pattern().size as u32;
    if groups > 1 {
        let options = &spec.list("control.group")?;
        field =
            latent::grouped(field, &Input { size: groups, locations: None, options, scale_by_default: true, ..input })?;
    }
    if copies > 1 {
        field = latent::replicated(field, copies)?;
    }

    let (weights, group, copy) =
        (spec.sized("weights", rows)?, spec.sized("group", rows)?, spec.sized("replicate", rows)?);
    let mut loadings = Vec::with_capacity(rows);
    for (row, &level) in
        spec.sized("index", rows)?.unwrap_or(&[]).iter().enumerate().filter(|(_, level)| !level.is_nan())
    {
        let at = |column: Option<&[f64]>| column.map_or(1.0, |column| column[row]);
        let (Some(level), Some(group), Some(copy)) =
            (position(level, size), position(at(group), groups), position(at(copy), copies))
        else {
            fail!(Data, "the index, `group` or `replicate` of row {} is missing or out of range.", row + 1);
        };
        if at(weights) != 0.0 {
            loadings.push((row as u32, (copy * groups as u32 + group) * stride + level, at(weights)));
        }
    }
    Ok(Parsed { field, loadings, diagonal })
}
