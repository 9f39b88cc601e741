//! An adjacency graph, and the number of steps between its areas.

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result};

/// The steps between areas that no path joins.
pub(super) const APART: u16 = u16::MAX;

/// Each area's neighbours.
pub(super) fn read(spec: &Reader) -> Result<Vec<Vec<usize>>> {
    let counts = spec.required("nnbs")?;
    let mut all = spec.positions("nbs", counts.len())?.into_iter();
    Ok(counts.iter().map(|&count| all.by_ref().take(count as usize).map(|area| area as usize).collect()).collect())
}

pub(super) struct Steps {
    areas: usize,
    table: Vec<u16>,
}

impl Steps {
    pub fn new(neighbours: &[Vec<usize>], monitor: &Monitor) -> Result<Self> {
        let areas = neighbours.len();
        if areas == 0 || areas >= APART as usize {
            fail!(Limit, "The graph must have from 1 to {} areas.", APART - 1);
        }
        let (mut table, mut queue) = (vec![APART; areas * areas], Vec::new());
        for (from, steps) in table.chunks_exact_mut(areas).enumerate() {
            monitor.check()?;
            queue.clear();
            queue.push(from);
            steps[from] = 0;
            let mut next = 0;
            while let Some(&area) = queue.get(next) {
                for &other in &neighbours[area] {
                    if steps[other] == APART {
                        steps[other] = steps[area] + 1;
                        queue.push(other);
                    }
                }
                next += 1;
            }
        }
        Ok(Self { areas, table })
    }

    #[inline]
    pub fn from(&self, area: usize) -> &[u16] {
        &self.table[area * self.areas..][..self.areas]
    }

    /// The greatest distance between areas that a path joins.
    pub fn longest(&self) -> usize {
        self.table.iter().copied().filter(|&steps| steps != APART).max().unwrap_or(0).into()
    }

    /// The greatest distance from `area` to one of `members`.
    pub fn reach(&self, area: usize, members: &[usize]) -> usize {
        let steps = self.from(area);
        members.iter().map(|&other| steps[other]).max().unwrap_or(0).into()
    }

    /// The greatest distance between two of `members`.
    pub fn diameter(&self, members: &[usize]) -> usize {
        let Some(&first) = members.first() else { return 0 };
        let farthest = |from: usize| members.iter().copied().max_by_key(|&to| self.from(from)[to]).unwrap_or(from);
        let one_end = farthest(first);
        let (here, there) = (self.from(one_end), self.from(farthest(one_end)));
        let middle =
            self.from(members.iter().copied().min_by_key(|&area| here[area].max(there[area])).unwrap_or(first));
        // One end of a longer pair lies more than half the longest distance so far from the middle.
        members.iter().fold(self.reach(one_end, members), |longest, &area| {
            if 2 * usize::from(middle[area]) > longest {
                longest.max(self.reach(area, members))
            } else {
                longest
            }
        })
    }
}
