//! The good blocks, sorted into ranges of erases. The ranges are also the heat map's legend.

use crate::wear::stats::Snapshot;

use super::words::short;

/// The blocks with from `low` to `high` erases.
#[derive(Debug, PartialEq, Eq)]
pub struct Bin {
    pub low: u32,
    pub high: u32,
    pub blocks: u64,
}

impl Bin {
    pub fn label(&self) -> String {
        match [self.low, self.high].map(|erases| short(erases.into())) {
            [low, high] if low == high => low,
            [low, high] => format!("{low}–{high}"),
        }
    }
}

/// Bins of one width, from the fewest erases up. Blocks without an erase have their own.
pub struct Histogram(pub Vec<Bin>);

impl Histogram {
    pub fn of(snapshot: &Snapshot, most_bins: u32) -> Self {
        let good = snapshot.blocks.iter().filter(|block| !block.bad);
        Self::new(good.map(|block| block.erases), most_bins)
    }

    fn new(erases: impl Iterator<Item = u32> + Clone, most_bins: u32) -> Self {
        let bin = |low, high| Bin {
            low,
            high,
            blocks: 0,
        };
        let mut bins = Vec::new();
        if erases.clone().any(|n| n == 0) {
            bins.push(bin(0, 0));
        }
        let worn = erases.clone().filter(|&n| n > 0);
        if let (Some(min), Some(max)) = (worn.clone().min(), worn.max()) {
            let width = (max - min + 1).div_ceil(most_bins - bins.len() as u32);
            let lows = (min..=max).step_by(width as usize);
            bins.extend(lows.map(|low| bin(low, low.saturating_add(width - 1).min(max))));
        }
        let mut histogram = Self(bins);
        for n in erases {
            let index = histogram.index(n);
            histogram.0[index].blocks += 1;
        }
        histogram
    }

    /// The bin of a good block with these erases.
    pub fn index(&self, erases: u32) -> usize {
        self.0.partition_point(|bin| bin.high < erases)
    }

    /// The blocks in the fullest bin.
    pub fn peak(&self) -> u64 {
        self.0.iter().map(|bin| bin.blocks).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bins(erases: &[u32], most: u32) -> Vec<(u32, u32, u64)> {
        let Histogram(bins) = Histogram::new(erases.iter().copied(), most);
        bins.iter().map(|b| (b.low, b.high, b.blocks)).collect()
    }

    #[test]
    fn every_block_falls_into_one_bin() {
        let spread = [(0, 0, 2), (10, 13, 2), (14, 17, 0), (18, 20, 1)];
        assert_eq!(bins(&[0, 10, 13, 20, 0], 4), spread);
        assert_eq!(bins(&[7, 7], 6), [(7, 7, 2)]);
        assert_eq!(bins(&[], 6), []);
        let extremes = [(1, 1 << 31, 1), ((1 << 31) + 1, u32::MAX, 1)];
        assert_eq!(bins(&[1, u32::MAX], 2), extremes);
    }
}
