//! A fixed pseudo-random stream, so that an order depends on the graph alone.

/// A linear congruential generator, of which only the high bits are used.
pub(super) struct Random(pub u64);

impl Random {
    /// A number in `0..bound`, for a bound of at most 2^32.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (((self.0 >> 32) * bound as u64) >> 32) as usize
    }

    pub fn permutation(&mut self, len: usize) -> Vec<u32> {
        let mut items: Vec<u32> = (0..len as u32).collect();
        for last in 1..len {
            items.swap(last, self.below(last + 1));
        }
        items
    }
}
