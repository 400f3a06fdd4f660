//! The image file's layout, and the chip's description at its start.
//!
//! ```text
//! 0     "CFLASHFS"      8  format version      12  length of the description
//! 16    CRC-32 of the description              20  the description, in JSON
//! 2048  the chip-wide counters
//! 4096  a record for each block: its counters, then a program count for each page
//! ...   the cells, from the next multiple of 4096: each page, then its spare area
//! ```

use std::ops::Range;
use std::path::Path;

use super::record::RECORD_COUNTERS;
use crate::bytes::Reader;
use crate::error::Damage;
use crate::nand::{BlockId, ChipSpec, FORMAT_VERSION};
use crate::{Error, Result};

pub(super) const METER: usize = 2048;
pub(super) const HEADER_BYTES: usize = 4096;
pub const IMAGE_MAGIC: &[u8; 8] = b"CFLASHFS";

impl ChipSpec {
    /// A power of two, so that a record that fits a host page lies in one, and a crash keeps it whole.
    fn record_bytes(&self) -> usize {
        (RECORD_COUNTERS + self.profile.pages_per_block as usize).next_power_of_two()
    }

    pub(in crate::nand) fn record(&self, block: BlockId) -> Range<usize> {
        let start = HEADER_BYTES + block.index() * self.record_bytes();
        start..start + RECORD_COUNTERS + self.profile.pages_per_block as usize
    }

    /// Where a block's cells start in the image file.
    pub fn cells_offset(&self, block: BlockId) -> usize {
        let cells = self
            .record(BlockId(self.blocks))
            .start
            .next_multiple_of(4096);
        // On a 32-bit host, a chip that is too large then fails to map.
        cells.saturating_add(block.index().saturating_mul(self.profile.raw_block()))
    }

    /// The length of a file that has the counters alone.
    pub(in crate::nand) fn counter_bytes(&self) -> usize {
        self.cells_offset(BlockId(0))
    }

    /// The length of the image file.
    pub fn image_bytes(&self) -> usize {
        self.cells_offset(BlockId(self.blocks))
    }

    pub(super) fn to_header(&self) -> Result<Vec<u8>> {
        let text = serde_json::to_vec(self).map_err(|error| Error::Invalid(error.to_string()))?;
        let fields = [FORMAT_VERSION, text.len() as u32, crc32fast::hash(&text)];
        Ok([
            IMAGE_MAGIC,
            fields.map(u32::to_le_bytes).as_flattened(),
            &text,
        ]
        .concat())
    }

    /// Reads the first bytes of a file of `len` bytes.
    pub(super) fn from_header(
        header: &[u8],
        len: u64,
        path: &Path,
        length: super::Length,
    ) -> Result<Self> {
        let path = path.display();
        let Some(fields) = header.strip_prefix(IMAGE_MAGIC) else {
            return Err(Error::Invalid(format!(
                "{path} is not a cflashfs image; `cflashfs format` makes one"
            )));
        };
        let truncated = |want: &str| {
            Error::Invalid(format!(
                "{path} is truncated: it has {len} bytes of {want}; restore it from a whole copy"
            ))
        };
        if header.len() < HEADER_BYTES {
            return Err(truncated("at least 4096"));
        }
        let mut fields = Reader::new(fields, "the header");
        let (found, text_len, crc) = (fields.u32()?, fields.u32()?, fields.u32()?);
        if found > FORMAT_VERSION {
            return Err(Error::NewerFormat {
                found,
                supported: FORMAT_VERSION,
            });
        }
        let text = fields.take(text_len as usize)?;
        if found == 0 || crc32fast::hash(text) != crc {
            return Err(Damage::Header.into());
        }
        let stored: Self = serde_json::from_slice(text).map_err(|_| fields.malformed())?;
        stored.profile.validate().map_err(|_| fields.malformed())?;
        let size = stored.size();
        let spec =
            Self::new(stored.profile, size, stored.limit_lifted).map_err(|_| fields.malformed())?;
        if len < length(&spec) as u64 {
            return Err(truncated(&length(&spec).to_string()));
        }
        Ok(spec)
    }
}
