//! The latent and group models for the catalogue. Their hyperparameters are read from a small specimen of each.

use super::{group, tied, Field, Input, TABLE};
use crate::catalogue::entry;
use crate::{list, Reader, Result, Value};

/// Divisible by every order of correlated effects that is listed.
const SIZE: usize = 60;

fn specimen(build: impl FnOnce(&Input) -> Result<Field>, names: &[&str], levels: &str) -> Result<Value> {
    let places: Vec<f64> = (1..=SIZE).map(|k| k as f64).collect();
    let identity = |rows: usize| {
        let at = || places[..rows].to_vec();
        list!("i" => at(), "j" => at(), "x" => vec![1.0; rows], "rows" => rows)
    };
    let ring = (0..SIZE).flat_map(|k| [places[(k + SIZE - 1) % SIZE], places[(k + 1) % SIZE]]).collect::<Vec<_>>();
    let options = list!(
        "graph" => list!("nnbs" => vec![2.0; SIZE], "nbs" => ring, "piece" => vec![1.0; SIZE]),
        "Cmatrix" => (levels == "matrix").then(|| identity(SIZE)),
        "Z" => identity(SIZE / 2),
        "order" => 10.0,
        "season.length" => 4.0,
        "nrow" => 6.0,
        "ncol" => 10.0,
    );
    let options = &Reader::new(&options, "options")?;
    let input =
        Input { name: "", size: SIZE, locations: Some(&places), options, scale_by_default: false, normalise: false };
    let field = build(&input)?;
    let constrained = !field.constraints.target.is_empty() && names[0] != "z";
    Ok(entry(names, field.hypers.iter().map(|hyper| &hyper.declared), list!("constr" => constrained)))
}

pub(crate) fn entries() -> Result<(Vec<Value>, Vec<Value>)> {
    let latent = TABLE.iter().map(|row| match row.names[0] {
        "rgeneric" | "spde2" => Ok(entry(row.names, [], list!("constr" => false))),
        "matern" => Ok(entry(row.names, &super::spde::MATERN, list!("constr" => false))),
        name if row.levels == "points" => Ok(entry(row.names, super::dense::listed(name), list!("constr" => false))),
        "smoothcar" => Ok(entry(row.names, &super::smooth_car::HYPERS, list!("constr" => false))),
        _ => specimen(row.build, row.names, row.levels),
    });
    let copy = specimen(|input| tied(input, None), &["copy"], "");
    let groups = group::TABLE.iter().map(|&(names, build)| specimen(build, names, ""));
    Ok((latent.chain([copy]).collect::<Result<_>>()?, groups.collect::<Result<_>>()?))
}
