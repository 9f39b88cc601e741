//! The conditional autoregression with a dependence for each class of edges: `dcar`.

use super::besag::Map;
use super::combination::{Combination, Determinant};
use super::dagar::{PRECISION, RHO};
use super::{Field, Input};
use crate::covariance::correlation;
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::{fail, Result, Transform};

const KEYS: [&[&str]; 8] =
    [&["delta1"], &["delta2"], &["delta3"], &["delta4"], &["delta5"], &["delta6"], &["delta7"], &["delta8"]];

/// Weighted edges, each listed once.
type Class = Vec<(u32, u32, f64)>;

/// `tau (diag(m) - sum_k delta_k W_k)`, where `m` holds the row sums of all the classes together.
pub(super) fn build(input: &Input) -> Result<Field> {
    let (names, classes) = read_classes(input)?;
    from_classes(input, &names, &classes)
}

/// The non-separable `st()` of Prates et al. (2022). Its classes join neighbours in one period, successive periods of
/// one area, and neighbours in successive periods.
pub(super) fn in_space_and_time(input: &Input) -> Result<Field> {
    let locations = input.locations.unwrap_or(&[]);
    let gaps = || locations.windows(2).map(|pair| pair[1] - pair[0]);
    if locations.len() < 2 || gaps().fold(0.0, f64::max) > 1.001 * gaps().fold(f64::INFINITY, f64::min) {
        fail!(Data, "a non-separable interaction needs two or more periods, equally spaced. List them in `values`.");
    }
    let (periods, areas) = (locations.len() as u32, input.size / locations.len());
    let (edges, areas) = (Map::read(input.options, areas)?.edges, areas as u32);
    let across = |pairs: &[(u32, u32)], lag: u32| -> Class {
        let period = |t: u32| pairs.iter().map(move |&(i, j)| (t * areas + i, (t - lag) * areas + j, 1.0));
        (lag..periods).flat_map(period).collect()
    };
    let own: Vec<_> = (0..areas).map(|area| (area, area)).collect();
    let both_ways: Vec<_> = edges.iter().flat_map(|&(i, j)| [(i, j), (j, i)]).collect();
    let classes = [across(&edges, 0), across(&own, 1), across(&both_ways, 1)];
    from_classes(input, &["space", "time", "space-time"].map(String::from), &classes)
}

fn from_classes(input: &Input, names: &[String], classes: &[Class]) -> Result<Field> {
    let mut totals = vec![0.0; input.size];
    for &(i, j, weight) in classes.iter().flatten() {
        totals[i as usize] += weight;
        totals[j as usize] += weight;
    }
    if let Some(area) = totals.iter().position(|&total| total <= 0.0) {
        fail!(Data, "\"dcar\" needs a neighbour for every area, but area {} has none.", area + 1);
    }
    let fill = |empty: Combination| {
        let diagonal = empty.with((0u32..).zip(&totals).map(|(area, &total)| ((area, area), total)));
        classes.iter().fold(diagonal, |sum, class| sum.with(class.iter().map(|&(i, j, weight)| ((i, j), -weight))))
    };
    let shape = |theta: &[Dual]| -> Vec<Dual> {
        std::iter::once(1.0.into()).chain(theta[1..].iter().map(|&internal| correlation(internal))).collect()
    };
    let determinant = Determinant::new(fill(Combination::new(input.size, shape, |_, _| 0.0.into())))?;
    let precision = fill(Combination::new(
        input.size,
        move |theta| shape(theta).into_iter().map(|part| theta[0].exp() * part).collect(),
        move |theta, rank| rank * theta[0] + determinant.ln(theta),
    ));
    let deltas = KEYS[..names.len()].iter().map(|&keys| Declaration { keys, transform: Transform::CORRELATION, ..RHO });
    let mut field = input.proper(precision, &std::iter::once(PRECISION).chain(deltas).collect::<Vec<_>>(), false)?;
    for (k, (hyper, name)) in (1..).zip(field.hypers[1..].iter_mut().zip(names)) {
        hyper.label = format!("Delta{k} ({name}) for {}", input.name);
        hyper.internal_label = format!("Delta{k}_intern ({name}) for {}", input.name);
    }
    Ok(field)
}

/// Without classes, the graph's edges form one.
fn read_classes(input: &Input) -> Result<(Vec<String>, Vec<Class>)> {
    let (map, given) = (Map::read(input.options, input.size)?, input.options.lists("classes")?);
    if given.is_empty() {
        return Ok((vec!["all".into()], vec![map.edges.into_iter().map(|(i, j)| (i, j, 1.0)).collect()]));
    }
    if given.len() > KEYS.len() {
        fail!(Limit, "\"dcar\" takes at most {} classes of neighbours.", KEYS.len());
    }
    let read = |class: &crate::Reader| {
        let edges = class.triplets(input.size, input.size)?;
        if edges.iter().any(|&(i, j, weight)| i == j || weight < 0.0) {
            fail!(Argument, "a class of neighbours must join different areas, with weights that are not negative.");
        }
        Ok((class.text("name")?.unwrap_or_default().to_string(), edges))
    };
    Ok(given.iter().map(read).collect::<Result<Vec<_>>>()?.into_iter().unzip())
}
