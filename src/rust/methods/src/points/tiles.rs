//! The cells of a grid, shared out among their nearest generators and kept so as those change.

use lagom_inference::Monitor;
use lagom_model::{Reader, Result, Value};
use rayon::prelude::*;

use super::{columns, squared_gap};

pub type Point = [f64; 2];

/// The number of events, and the exposure.
pub type Totals = [f64; 2];

/// Cells arrive with neighbours together, and a move skips the blocks of this many that it cannot reach.
const BLOCK: usize = 64;

const NOBODY: usize = usize::MAX;

pub struct Cells {
    places: Vec<Point>,
    totals: Vec<Totals>,
    /// The least and greatest corner of each block.
    boxes: Vec<[Point; 2]>,
}

impl Cells {
    pub fn new(cells: &[[f64; 4]]) -> Self {
        let places: Vec<Point> = cells.iter().map(|cell| [cell[0], cell[1]]).collect();
        let widen = |[low, high]: [Point; 2], p: &Point| {
            [[low[0].min(p[0]), low[1].min(p[1])], [high[0].max(p[0]), high[1].max(p[1])]]
        };
        let boxes = places.chunks(BLOCK).map(|block| block.iter().fold([block[0]; 2], widen)).collect();
        Self { totals: cells.iter().map(|cell| [cell[2], cell[3]]).collect(), places, boxes }
    }

    fn block(&self, block: usize) -> std::ops::Range<usize> {
        block * BLOCK..self.places.len().min((block + 1) * BLOCK)
    }

    /// The least squared distance from a point to a block's box.
    fn least(&self, block: usize, point: &Point) -> f64 {
        let [low, high] = self.boxes[block];
        squared_gap(point, &[0, 1].map(|k| point[k].max(low[k]).min(high[k])))
    }

    /// The generators that could be nearest to a cell of the block.
    fn rivals(&self, block: usize, generators: &[Point], gone: usize, rivals: &mut Vec<usize>) {
        let [low, high] = self.boxes[block];
        let most = |p: &Point| (0..2).map(|k| (p[k] - low[k]).max(high[k] - p[k]).powi(2)).sum::<f64>();
        let living = || (0..generators.len()).filter(|&k| k != gone);
        let bound = living().map(|k| most(&generators[k])).fold(f64::INFINITY, f64::min);
        rivals.clear();
        rivals.extend(living().filter(|&k| self.least(block, &generators[k]) <= bound));
    }
}

fn nearest(place: &Point, generators: &[Point], among: impl Iterator<Item = usize>) -> (usize, f64) {
    let gaps = among.map(|k| (k, squared_gap(place, &generators[k])));
    gaps.fold((0, f64::INFINITY), |best, next| if next.1 < best.1 { next } else { best })
}

/// One generator comes, goes or moves.
#[derive(Clone, Copy)]
pub enum Edit {
    Add(Point),
    Remove(usize),
    Move(usize, Point),
}

pub struct Tiles {
    pub generators: Vec<Point>,
    pub totals: Vec<Totals>,
    /// Each cell's generator, and its squared distance.
    owners: Vec<(usize, f64)>,
    /// The greatest of those distances in each block.
    reaches: Vec<f64>,
    /// The totals under the last edit that was tried, and the cells that it changes.
    pub proposed: Vec<Totals>,
    changes: Vec<(usize, (usize, f64))>,
    rivals: Vec<usize>,
}

impl Tiles {
    /// There must be a generator.
    pub fn new(cells: &Cells, generators: Vec<Point>) -> Self {
        let (mut owners, mut rivals, mut totals) = (Vec::new(), Vec::new(), vec![[0.0; 2]; generators.len()]);
        for block in 0..cells.boxes.len() {
            cells.rivals(block, &generators, NOBODY, &mut rivals);
            owners.extend(
                cells.block(block).map(|cell| nearest(&cells.places[cell], &generators, rivals.iter().copied())),
            );
        }
        owners.iter().zip(&cells.totals).for_each(|(owner, own)| add(&mut totals[owner.0], own, 1.0));
        let reaches = owners.chunks(BLOCK).map(reach).collect();
        Self { generators, totals, owners, reaches, proposed: Vec::new(), changes: Vec::new(), rivals }
    }

    /// Works out the `proposed` totals. A new tile comes last, and a removed one is left empty.
    pub fn try_edit(&mut self, cells: &Cells, edit: Edit) {
        let (gone, new) = match edit {
            Edit::Add(point) => (NOBODY, Some((self.generators.len(), point))),
            Edit::Remove(k) => (k, None),
            Edit::Move(k, point) => (k, Some((k, point))),
        };
        self.changes.clear();
        self.proposed.clone_from(&self.totals);
        self.proposed.resize(self.generators.len() + usize::from(gone == NOBODY), [0.0; 2]);
        for block in 0..cells.boxes.len() {
            let reaches = |point: &Point| cells.least(block, point) <= self.reaches[block];
            let new = new.filter(|(_, point)| reaches(point));
            let loses = self.generators.get(gone).is_some_and(reaches);
            if loses {
                cells.rivals(block, &self.generators, gone, &mut self.rivals);
            } else if new.is_none() {
                continue;
            }
            for cell in cells.block(block) {
                let (place, old) = (&cells.places[cell], self.owners[cell]);
                let mut owner =
                    if old.0 == gone { nearest(place, &self.generators, self.rivals.iter().copied()) } else { old };
                // A moved generator may be the nearest again, even beyond the block's present reach.
                let rival = if let (true, Edit::Move(k, point)) = (loses, edit) { Some((k, point)) } else { new };
                if let Some(closer) = rival.map(|(k, point)| (k, squared_gap(place, &point))).filter(|r| r.1 < owner.1)
                {
                    owner = closer;
                }
                if owner != old {
                    self.changes.push((cell, owner));
                }
                if owner.0 != old.0 {
                    add(&mut self.proposed[old.0], &cells.totals[cell], -1.0);
                    add(&mut self.proposed[owner.0], &cells.totals[cell], 1.0);
                }
            }
        }
    }

    /// Makes the edit that was last tried.
    pub fn commit(&mut self, cells: &Cells, edit: Edit) {
        self.changes.iter().for_each(|&(cell, owner)| self.owners[cell] = owner);
        for changed in self.changes.chunk_by(|a, b| a.0 / BLOCK == b.0 / BLOCK) {
            let block = changed[0].0 / BLOCK;
            self.reaches[block] = reach(&self.owners[cells.block(block)]);
        }
        std::mem::swap(&mut self.totals, &mut self.proposed);
        match edit {
            Edit::Add(point) => self.generators.push(point),
            Edit::Move(k, point) => self.generators[k] = point,
            Edit::Remove(k) => {
                self.generators.swap_remove(k);
                self.totals.swap_remove(k);
                let last = self.generators.len();
                self.owners.iter_mut().filter(|owner| owner.0 == last).for_each(|owner| owner.0 = k);
            }
        }
    }
}

fn add(totals: &mut Totals, own: &Totals, sign: f64) {
    *totals = [0, 1].map(|k| (totals[k] + sign * own[k]).max(0.0));
}

fn reach(owners: &[(usize, f64)]) -> f64 {
    owners.iter().map(|owner| owner.1).fold(0.0, f64::max)
}

/// For each of `places` and each draw, the position of the nearest among all the `generators`.
pub fn nearest_by_draw(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (places, generators) = (columns::<2>(spec, "places")?, columns::<2>(spec, "generators")?);
    let ends = spec.positions("ends", generators.len())?;
    let mut values = vec![0.0; places.len() * ends.len()];
    values.par_chunks_mut(places.len().max(1)).enumerate().try_for_each(|(draw, column)| {
        let own = draw.checked_sub(1).map_or(0, |before| ends[before] as usize + 1)..ends[draw] as usize + 1;
        for (value, place) in column.iter_mut().zip(&places) {
            *value = nearest(place, &generators, own.clone()).0 as f64 + 1.0;
        }
        monitor.check()
    })?;
    Ok(Value::Matrix(places.len(), values))
}
