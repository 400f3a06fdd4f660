//! The effects of the calls that change a file's bytes or its size.

use std::ops::Range;

use super::{BLOCK, Builder};
use crate::lab::crash::history::{Change, EffectId};
use crate::lab::crash::model::Rule;
use crate::lab::recording::{AllocateMode, FileId, pieces};

/// What a disk writes in one piece.
const SECTOR: u64 = 512;

impl Builder {
    /// Changes bytes within one sector.
    fn overwrite(
        &mut self,
        file: FileId,
        range: Range<u64>,
        change: fn(Range<u64>) -> Change,
    ) -> EffectId {
        let (in_order, fresh) = (self.has(Rule::SectorOrder), self.has(Rule::FreshBlocks));
        let (sector, unsynced) = (range.start / SECTOR, self.unsynced(file));
        let earlier = unsynced.sectors.get(&sector).copied().filter(|_| in_order);
        let mut freed = unsynced.freed.iter().filter(|_| fresh);
        let freed = freed.rfind(|(blocks, _)| blocks.contains(&range.start));
        let needs = earlier
            .into_iter()
            .chain(freed.map(|&(_, id)| id))
            .collect();
        let id = self.add(file, change(range), needs);
        self.unsynced(file).sectors.insert(sector, id);
        id
    }

    /// ext4 notes a new size when it writes the bytes back, so that may lag behind the journal.
    fn grow(&mut self, file: FileId, size: u64, mut needs: Vec<EffectId>) {
        needs.extend(self.journal.filter(|_| self.has(Rule::JournalCommit)));
        let old = self.node(file).content.size();
        let growth = self.unsynced(file).growth;
        // A greater size hides a lesser one, so there is no need to try it without.
        let furthest = growth.map(|(_, id)| id).filter(|_| size > old);
        needs.extend(furthest);
        let id = self.add(file, Change::Grow(size), needs);
        if size > old {
            self.unsynced(file).growth = Some((growth.map_or(old, |(from, _)| from), id));
        }
    }

    pub(super) fn write(
        &mut self,
        file: FileId,
        offset: u64,
        bytes: &[u8],
        mapped: bool,
    ) -> std::io::Result<()> {
        let (size, end) = (self.node(file).content.size(), offset + bytes.len() as u64);
        let mut old = vec![0; bytes.len()];
        self.node(file).content.read(offset, &mut old)?;
        let settled = self.unsynced(file).growth.map_or(size, |(from, _)| from);
        // Before a hole, the last block may be written back alone.
        if settled < size && size.next_multiple_of(BLOCK) <= offset && size % BLOCK != 0 {
            self.grow(file, size.next_multiple_of(BLOCK), Vec::new());
        }
        let unit = if self.has(Rule::TornWrites) {
            SECTOR
        } else {
            u64::MAX
        };
        for piece in pieces(offset..end, unit) {
            let part = (piece.start - offset) as usize..(piece.end - offset) as usize;
            let unsynced = self.unsynced(file);
            let certain = unsynced.freed.is_empty()
                && !unsynced.sectors.contains_key(&(piece.start / SECTOR));
            // A mapping's page also holds the bytes that no store has touched.
            let same = (certain || mapped) && piece.end <= size && old[part.clone()] == bytes[part];
            let written = (!same).then(|| self.overwrite(file, piece.clone(), Change::Bytes));
            let needs = written
                .filter(|_| !self.has(Rule::SizeBeforeBytes))
                .into_iter()
                .collect();
            if piece.end > size {
                self.grow(file, piece.end, needs);
            } else if piece.end > settled && (piece.end == end || piece.end % BLOCK == 0) {
                self.grow(file, piece.end.next_multiple_of(BLOCK).min(size), needs);
            }
        }
        Ok(())
    }

    /// Clears part of a block, which is done in place like a write.
    fn clear(&mut self, file: FileId, range: Range<u64>) {
        for piece in pieces(range, SECTOR) {
            self.overwrite(file, piece, Change::Zeros);
        }
    }

    pub(super) fn truncate(&mut self, file: FileId, size: u64) {
        let (old, block_end) = (self.node(file).content.size(), size.next_multiple_of(BLOCK));
        if size == old {
            return;
        }
        if self.has(Rule::TornTruncation) {
            self.clear(file, size..block_end.min(old));
        }
        let id = self.add_to_journal(file, Change::Truncate(size), Vec::new());
        let unsynced = self.unsynced(file);
        unsynced.growth = None;
        if size < old {
            unsynced.freed.push((block_end..u64::MAX, id));
        }
    }

    pub(super) fn allocate(
        &mut self,
        file: FileId,
        range: &Range<u64>,
        mode: AllocateMode,
        keep_size: bool,
    ) {
        let size = self.node(file).content.size();
        if mode != AllocateMode::Reserve && range.start < size {
            let start = range.start.next_multiple_of(BLOCK).min(range.end);
            let end = (range.end / BLOCK * BLOCK).max(start);
            self.clear(file, range.start..start.min(size));
            self.clear(file, end..range.end.min(size));
            if start < end.min(size) {
                let id = self.add_to_journal(file, Change::Zeros(start..end), Vec::new());
                self.unsynced(file).freed.push((start..end, id));
            }
        }
        if !keep_size && range.end > size {
            self.truncate(file, range.end);
        }
    }
}
