//! Knorr-Held's (2000) space-time interactions, with area running fastest: `st()`.

use lagom_linalg::{Constraints, Pattern};

use super::besag::Map;
use super::combination::Combination;
use super::{kronecker, sum_to_zero, walk, Field, Input, Structure};
use crate::error::look_up;
use crate::hyper::Declaration;
use crate::{fail, Result};

/// Each type's names, and whether it is structured in time and in space.
const TYPES: &[(&[&str], bool, bool)] = &[
    (&["I", "1"], false, false),
    (&["II", "2"], true, false),
    (&["III", "3"], false, true),
    (&["IV", "4"], true, true),
];
const WALKS: &[(&[&str], usize)] = &[(&["rw1"], 1), (&["rw2"], 2)];
const SPACES: &[&[&str]] = &[&["car", "besag"]];
const CONSTRAINTS: &[(&[&str], bool)] = &[(&["sums"], false), (&["full"], true)];

/// The input's locations are those of the periods.
pub(super) fn build(input: &Input) -> Result<Field> {
    let options = input.options;
    let Some(name) = options.text("type")? else {
        fail!(Argument, "`type` is missing. Choose from I, II, III and IV.")
    };
    if name.eq_ignore_ascii_case("nonseparable") {
        return super::directional::in_space_and_time(input);
    }
    let &(_, in_time, in_space) = look_up("`type`", name, TYPES, |row| row.0)?;
    let order = look_up("`time.model`", options.text("time.model")?.unwrap_or("rw1"), WALKS, |row| row.0)?.1;
    look_up("`space`", options.text("space")?.unwrap_or("car"), SPACES, |row| row)?;
    let full = look_up("`constraints`", options.text("constraints")?.unwrap_or("sums"), CONSTRAINTS, |row| row.0)?.1;
    let (periods, scaled) = (input.locations.map_or(1, <[f64]>::len), input.scaled()?);
    let areas = input.size / periods.max(1);
    let time = if in_time {
        walk::structure(periods, input.locations, order, false, scaled)?
    } else {
        Structure::identity(periods)
    };
    // An island has no neighbour to borrow from, so its interaction is an independent series rather than a flat one.
    let space = match (in_space, scaled) {
        (true, true) => Map::read(options, areas)?.scaled(true)?,
        (true, false) => Map::read(options, areas)?.laplacian(true),
        (false, _) => Structure::identity(areas),
    };

    let mut constraints = if in_time || in_space { Constraints::none(input.size) } else { sum_to_zero(input.size) };
    if in_time {
        let over_time = if full { time.null.clone() } else { sum_to_zero(periods) };
        (0..areas as u32).for_each(|area| constraints.append(&over_time, |period| period * areas as u32 + area));
    }
    constraints.append(&kronecker::within_each(&space.null, periods), |node| node);

    kronecker::check_size(&time.pattern, &space.pattern)?;
    let (mut pattern, mut values) = (Pattern { size: input.size, entries: Vec::new() }, Vec::new());
    kronecker::for_each_entry(&time.pattern, &space.pattern, |position, a, b| {
        pattern.entries.push(position);
        values.push(time.values[a] * space.values[b]);
    });
    let [time_rank, space_rank] = [&time, &space].map(|part| (part.size() - part.nullity()) as f64);
    let log_structure =
        space_rank * time.on_constraints(&time.null)?.0 + time_rank * space.on_constraints(&space.null)?.0;
    Ok(Field {
        latent: Box::new(Combination::multiple(pattern, values)),
        hypers: input.hypers(&[Declaration::PRECISION])?,
        rank: time_rank * space_rank - f64::from(!in_time && !in_space),
        constraints,
        log_structure: if input.normalise { log_structure } else { 0.0 },
        blockings: if in_time || in_space { kronecker::blockings(periods, areas) } else { Vec::new() },
    })
}
