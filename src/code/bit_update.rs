//! The interface of codes that rewrite one variable at a time: the indexless family and
//! the floating codes.
//!
//! An implementation never lowers a cell, and a refused update changes nothing. Levels may
//! come from torn or damaged cells, so any vector of levels below `levels()` gives an answer
//! or a refusal, never a panic.

/// A code that stores k variables jointly in n cells of q levels. Erased cells, all at
/// level 0, hold a word of zeros.
pub trait BitUpdate: Send + Sync {
    /// k, the variables in a word.
    fn variables(&self) -> usize;

    /// l, the values of a variable.
    fn alphabet(&self) -> u8 {
        2
    }

    /// n, the cells that hold a word.
    fn cells(&self) -> usize;

    /// q, the levels of a cell.
    fn levels(&self) -> u8;

    /// Reads the k variables into `word`. False if the cells stand for no word.
    fn decode(&self, cells: &[u8], word: &mut [u8]) -> bool;

    /// Raises cells so that variable `index` becomes `value`, which differs from its present
    /// value. False if that needs an erase.
    fn update(&self, cells: &mut [u8], index: usize, value: u8) -> bool;

    /// Updates every variable that differs from `word`, or none of them.
    ///
    /// Variables that become zero go first, because they free cells for the others.
    fn write(&self, cells: &mut [u8], word: &[u8]) -> bool {
        let mut old = vec![0; word.len()];
        let mut raised = cells.to_vec();
        let written = self.decode(cells, &mut old)
            && [true, false].into_iter().all(|to_zero| {
                (0..word.len())
                    .filter(|&i| word[i] != old[i] && (word[i] == 0) == to_zero)
                    .all(|i| self.update(&mut raised, i, word[i]))
            });
        if written {
            cells.copy_from_slice(&raised);
        }
        written
    }
}
