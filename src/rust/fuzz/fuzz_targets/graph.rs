//! Any graph, sound or corrupt, in any term that reads one is refused or gives a precision of the right shape.

#![no_main]

mod common;

use lagom_model::{list, Value};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const MODELS: &[&str] = &["car", "bym", "bym2", "leroux", "besagproper", "besagproper2", "st"];
const ODD_NUMBERS: &[f64] = &[0.0, 1.0, 2.0, 7.0, -1.0, 0.5, 4294967296.0, 1e300, f64::NAN, f64::INFINITY];

/// `nnbs`, `nbs` and `piece` of a symmetric graph, as R passes them.
fn sound_graph(input: &mut Unstructured, size: usize) -> Result<[Vec<f64>; 3]> {
    let (mut linked, mut piece) = (vec![vec![false; size]; size], (0..size).collect::<Vec<_>>());
    for _ in 0..input.int_in_range(0..=2 * size)? {
        let (i, j) = (input.choose_index(size)?, input.choose_index(size)?);
        (linked[i][j], linked[j][i]) = (i != j, i != j);
        let (kept, merged) = (piece[i], piece[j]);
        piece.iter_mut().filter(|id| **id == merged).for_each(|id| *id = kept);
    }
    let lists = linked.iter().map(|row| (0..size).filter(|&j| row[j]).map(|j| j as f64 + 1.0).collect::<Vec<_>>());
    Ok([
        lists.clone().map(|list| list.len() as f64).collect(),
        lists.flatten().collect(),
        piece.iter().map(|&id| id as f64 + 1.0).collect(),
    ])
}

fn corrupt(input: &mut Unstructured, vector: &mut Vec<f64>) -> Result<()> {
    let (at, value) = (input.int_in_range(0..=vector.len())?, *input.choose(ODD_NUMBERS)?);
    match input.int_in_range(0..=2)? {
        0 => vector.truncate(at),
        1 if at < vector.len() => vector[at] = value,
        _ => vector.insert(at, value),
    }
    Ok(())
}

fn run(input: &mut Unstructured) -> Result<()> {
    let (model, areas) = (*input.choose(MODELS)?, input.int_in_range(1..=12)?);
    let mut graph = sound_graph(input, areas)?;
    for _ in 0..input.int_in_range(0..=2)? {
        let part = input.choose_index(3)?;
        corrupt(input, &mut graph[part])?;
    }
    let [nnbs, nbs, piece] = graph;
    let mut options = vec![("graph".to_string(), list!("nnbs" => nnbs, "nbs" => nbs, "piece" => piece))];
    for name in ["scale.model", "constr", "adjust.for.con.comp"] {
        options.push((name.into(), input.arbitrary::<Option<bool>>()?.into()));
    }
    let periods = if model == "st" { input.int_in_range(1..=4)? } else { 1 };
    if model == "st" {
        options.push(("type".into(), (*input.choose(&["III", "IV"])?).into()));
        options.push(("time.model".into(), (*input.choose(&["rw1", "rw2"])?).into()));
    }
    let locations = (model == "st").then(|| (0..periods).map(|k| k as f64).collect());
    if let Some(built) = common::build(model, areas * periods, locations, Value::List(options)) {
        assert!(built.pattern.entries.iter().all(|&(i, j)| (i.max(j) as usize) < built.size()));
        assert_eq!(built.probe().len(), built.pattern.entries.len());
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Input that runs out is no failure.
    let _ = run(&mut Unstructured::new(bytes));
});
