//! Square matrices of bits, for set operations on rows a word at a time.

pub(super) struct BitMatrix {
    words: usize,
    bits: Vec<u64>,
}

impl BitMatrix {
    pub fn new(size: usize) -> Self {
        let words = size.div_ceil(64);
        Self { words, bits: vec![0; size * words] }
    }

    pub fn row(&self, i: usize) -> &[u64] {
        &self.bits[i * self.words..][..self.words]
    }

    pub fn set(&mut self, i: usize, j: usize) {
        self.bits[i * self.words + j / 64] |= 1 << (j % 64);
    }

    pub fn clear(&mut self, i: usize, j: usize) {
        self.bits[i * self.words + j / 64] &= !(1 << (j % 64));
    }

    /// A row with the bits at `indices` set.
    pub fn mask(&self, indices: impl Iterator<Item = usize>) -> Vec<u64> {
        let mut mask = vec![0; self.words];
        for i in indices {
            mask[i / 64] |= 1 << (i % 64);
        }
        mask
    }

    /// Sets every bit whose row and column are both among `indices`.
    pub fn set_block(&mut self, indices: impl Iterator<Item = usize> + Clone) {
        let mask = self.mask(indices.clone());
        for i in indices {
            for (word, bits) in self.bits[i * self.words..].iter_mut().zip(&mask) {
                *word |= bits;
            }
        }
    }
}

pub(super) fn for_each_set(row: &[u64], visit: impl FnMut(usize)) {
    for_each_bit(row.iter().copied(), visit);
}

pub(super) fn for_each_in_both(a: &[u64], b: &[u64], visit: impl FnMut(usize)) {
    for_each_bit(a.iter().zip(b).map(|(x, y)| x & y), visit);
}

pub(super) fn for_each_in_first_only(a: &[u64], b: &[u64], visit: impl FnMut(usize)) {
    for_each_bit(a.iter().zip(b).map(|(x, y)| x & !y), visit);
}

fn for_each_bit(words: impl Iterator<Item = u64>, mut visit: impl FnMut(usize)) {
    for (index, mut word) in words.enumerate() {
        while word != 0 {
            visit(index * 64 + word.trailing_zeros() as usize);
            word &= word - 1;
        }
    }
}
