//! Reads a logical page from where the table says it is. It gives the right bytes or an error.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use crate::Result;
use crate::compress::Run;
use crate::error::Damage;
use crate::ftl::blocks::media::Media;
use crate::ftl::page::LogicalPage;
use crate::ftl::table::record::{BUNDLE_SLOTS, BundleId, RunId};
use crate::ftl::table::{Entry, Table};
use crate::slot::{Kind, Tag};

/// The runs that stay decompressed, since the next read is mostly for a neighbour.
const RECENT_RUNS: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// The tag of a bundle's slot.
pub(crate) fn bundle_tag(bundle: BundleId, index: usize) -> Tag {
    Tag {
        kind: Kind::Packed,
        address: bundle.0 * BUNDLE_SLOTS as u32 + index as u32,
    }
}

pub(crate) struct Reader {
    /// Commits were skipped, so a page that is not mapped may have had content.
    salvaged: bool,
    recent: Mutex<LruCache<RunId, Arc<Run>, FxBuildHasher>>,
}

impl Reader {
    pub fn new(salvaged: bool) -> Self {
        let recent = Mutex::new(LruCache::with_hasher(RECENT_RUNS, FxBuildHasher));
        Self { salvaged, recent }
    }

    /// To be called when a bundle's number is given out.
    pub fn forget(&mut self, bundle: BundleId) {
        self.recent.get_mut().retain(|run, _| run.bundle != bundle);
    }

    /// `None` if the run is beyond repair.
    pub fn run(&self, media: &Media, table: &Table, id: RunId) -> Result<Option<Arc<Run>>> {
        if let Some(run) = self.recent.lock().get(&id) {
            return Ok(Some(run.clone()));
        }
        let bundle = table.bundles.get(id.bundle);
        let Some((bundle, span)) = bundle.and_then(|bundle| Some((bundle, bundle.span(id.index)?)))
        else {
            return Ok(None);
        };
        let page_size = media.page_size();
        let indexes = span.start / page_size..span.end.div_ceil(page_size);
        let mut stored = vec![0; indexes.len() * page_size];
        for (index, out) in indexes.zip(stored.chunks_mut(page_size)) {
            let found = bundle
                .slot(index)
                .map(|slot| media.read(slot, out))
                .transpose()?;
            if found
                .flatten()
                .is_none_or(|found| found.tag != bundle_tag(id.bundle, index))
            {
                return Ok(None);
            }
        }
        let run = Run::decompress(&stored[span.start % page_size..][..span.len()], page_size)
            .map(Arc::new);
        if let Some(run) = &run {
            self.recent.lock().put(id, run.clone());
        }
        Ok(run)
    }

    /// Reads a page into `out`, and says what kind it is.
    pub fn read(
        &self,
        media: &Media,
        table: &Table,
        page: LogicalPage,
        out: &mut [u8],
    ) -> Result<Kind> {
        let patch = table.patches.get(page);
        if let Some(patch) = patch.filter(|patch| patch.complete) {
            out.copy_from_slice(&patch.bytes);
            return Ok(patch.kind);
        }
        let kind = match table.get(page) {
            Entry::Unmapped if patch.is_some() || !self.salvaged => {
                out.fill(0);
                Some(Kind::Data)
            }
            Entry::Unmapped | Entry::Lost => None,
            Entry::Slot(slot) => (media.read(slot, out)?.map(|found| found.tag))
                .filter(|tag| tag.address == page.0 && tag.kind != Kind::Packed)
                .map(|tag| tag.kind),
            Entry::Run(run) => self.run(media, table, run)?.and_then(|run| {
                out.copy_from_slice(run.page(page.0)?);
                Some(if run.kind == Kind::Metadata as u8 {
                    Kind::Metadata
                } else {
                    Kind::Data
                })
            }),
        };
        let kind = kind.ok_or(Damage::Page(page.0))?;
        Ok(patch.map_or(kind, |patch| patch.apply(out)))
    }
}
