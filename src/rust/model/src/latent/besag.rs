//! The intrinsic conditional autoregression on a graph: `car`, or `besag`.

use lagom_linalg::Constraints;

use super::combination::band;
use super::{sum_to_zero, Field, Input, Structure};
use crate::{fail, Reader, Result};

pub(super) fn build(input: &Input) -> Result<Field> {
    let (structure, sums) = from_options(input, input.scaled()?)?;
    input.intrinsic(structure, input.constraints(sums, true)?)
}

/// The structure, and its sums to zero: one for each piece of the map unless `adjust.for.con.comp` is off.
pub(super) fn from_options(input: &Input, scaled: bool) -> Result<(Structure, Constraints)> {
    let by_piece = input.options.flag("adjust.for.con.comp")?.unwrap_or(true);
    let map = Map::read(input.options, input.size)?;
    let structure = if scaled { map.scaled(by_piece)? } else { map.laplacian(false) };
    Ok((structure, if by_piece { map.sums(2) } else { sum_to_zero(input.size) }))
}

pub(super) struct Map {
    size: usize,
    pub edges: Vec<(u32, u32)>,
    /// The areas of each connected piece.
    pieces: Vec<Vec<u32>>,
}

impl Map {
    pub fn read(options: &Reader, size: usize) -> Result<Self> {
        let graph = options.list("graph")?;
        let Some(degrees) = graph.sized("nnbs", size)? else { fail!(Argument, "this model needs a `graph`.") };
        let from = (0u32..).zip(degrees).flat_map(|(area, &degree)| std::iter::repeat_n(area, degree as usize));
        let (to, piece) = (graph.positions("nbs", size)?, graph.positions("piece", size)?);
        let counted = degrees.iter().all(|&degree| degree >= 0.0 && degree.fract() == 0.0)
            && degrees.iter().sum::<f64>() == to.len() as f64;
        let edges: Vec<_> = from.zip(to).filter(|(from, to)| from > to).collect();
        if !counted || piece.len() != size || edges.iter().any(|&(i, j)| piece[i as usize] != piece[j as usize]) {
            fail!(Argument, "the graph's counts, neighbours and pieces disagree. Rebuild it with lagom_graph().");
        }
        let mut pieces = vec![Vec::new(); size];
        (0u32..).zip(piece).for_each(|(area, piece)| pieces[piece as usize].push(area));
        pieces.retain(|piece| !piece.is_empty());
        Ok(Self { size, edges, pieces })
    }

    /// One sum for each piece of at least `least` areas.
    fn sums(&self, least: usize) -> Constraints {
        let mut sums = Constraints::none(self.size);
        for piece in self.pieces.iter().filter(|piece| piece.len() >= least) {
            sums.push(piece.iter().map(|&area| (area, 1.0)), 0.0);
        }
        sums
    }

    /// Neighbour counts minus adjacency. An island is flat, or has precision one if `unit_islands`.
    pub fn laplacian(&self, unit_islands: bool) -> Structure {
        let mut diagonal: Vec<_> = band(0, 0, self.size).map(|(position, _)| (position, 0.0)).collect();
        self.edges.iter().flat_map(|&(i, j)| [i, j]).for_each(|area| diagonal[area as usize].1 += 1.0);
        if unit_islands {
            diagonal.iter_mut().for_each(|entry| entry.1 = f64::max(entry.1, 1.0));
        }
        let entries = diagonal.into_iter().chain(self.edges.iter().map(|&edge| (edge, -1.0)));
        Structure::new(entries, self.sums(if unit_islands { 2 } else { 1 }))
    }

    /// Scaled so that the variances have geometric mean one, in each piece or overall. Islands have variance one.
    pub fn scaled(&self, by_piece: bool) -> Result<Structure> {
        let mut structure = self.laplacian(true);
        let variances = structure.on_constraints(&structure.null)?.1;
        let mut pieces: Vec<_> = self.pieces.iter().filter(|piece| piece.len() > 1).cloned().collect();
        if !by_piece {
            pieces = vec![pieces.concat()];
        }
        let mut factor = vec![1.0; self.size];
        for piece in pieces {
            let mean = piece.iter().map(|&area| variances[area as usize].ln()).sum::<f64>() / piece.len() as f64;
            piece.iter().for_each(|&area| factor[area as usize] = mean.exp());
        }
        for (value, &(area, _)) in structure.values.iter_mut().zip(&structure.pattern.entries) {
            *value *= factor[area as usize];
        }
        Ok(structure)
    }
}
