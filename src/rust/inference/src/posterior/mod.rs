//! Marginals, criteria and tables, whichever engine made the posterior.

mod combinations;
mod criteria;
pub(crate) mod draws;
pub(crate) mod empirical;
mod marginal;
mod mixture;
pub(crate) mod sampled;
mod skewed;
mod tabulated;

use lagom_model::{fail, list, Link, Model, Reader, Result, Value};

pub(crate) use combinations::Combinations;
pub(crate) use criteria::Criteria;
pub(crate) use empirical::sorted_quantile;
pub(crate) use marginal::points_for;
pub(crate) use mixture::{marginals, Mixture, Moments};
pub(crate) use skewed::Skewed;
pub(crate) use tabulated::{hyper_report, Tabulated};

/// Rows are handed to threads in runs of at least this many.
pub(crate) const RUN: usize = 64;

/// The nodes in the order that R sees: the terms, then the fixed effects as the formula lists them.
pub(crate) fn reported_order(model: &Model) -> Vec<usize> {
    (0..model.size() - model.fixed.len()).chain(model.fixed.iter().map(|&(_, node)| node)).collect()
}

/// What R needs to label the results.
pub(crate) fn layout(model: &Model) -> Value {
    let families = || model.observations.families();
    list!(
        "sizes" => model.terms.iter().map(|term| term.nodes.len() as f64).collect::<Vec<_>>(),
        "families" => families().map(|(name, _)| name.to_string()).collect::<Vec<_>>(),
        "links" => families().map(|(_, link)| link.names()[0].to_string()).collect::<Vec<_>>(),
    )
}

/// The link of each row's fitted value: its family's, except in the rows listed as `unlinked`.
pub(crate) fn row_links(model: &Model, control: &Reader) -> Result<Vec<Link>> {
    let mut links: Vec<Link> = (0..model.offset.len()).map(|row| model.observations.link(row)).collect();
    control.positions("unlinked", links.len())?.into_iter().for_each(|row| links[row as usize] = Link::Identity);
    Ok(links)
}

pub(crate) fn link_named(name: &str) -> Result<Link> {
    match Link::ALL.into_iter().find(|link| link.names()[0] == name) {
        Some(link) => Ok(link),
        None => fail!(Internal, "There is no link \"{name}\"."),
    }
}

/// Turns rows of equal length into a column-major matrix.
pub(crate) fn table(rows: &[Vec<f64>], width: usize) -> Value {
    Value::Matrix(rows.len(), (0..width).flat_map(|j| rows.iter().map(move |row| row[j])).collect())
}
