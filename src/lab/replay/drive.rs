//! cflashfs's own cache and FTL, and the baselines behind one interface, that of a disk.

use std::ops::Range;

use crate::Result;
use crate::cache::{Cache, CacheConfig};
use crate::ftl::policy::CollectorSpec;
use crate::ftl::{Ftl, LogicalPage, Plan, Update};
use crate::nand::{Chip, Device};
use crate::slot::{Kind, Page};
use fastrand::Rng;

use crate::lab::replay::baselines::{Baseline, Stamp};

/// Logical bytes on a chip. Writing part of a page reads it first.
pub trait Drive {
    fn chip(&self) -> &dyn Device;

    /// The logical pages that fill an erase block.
    fn block_pages(&self) -> u32;

    fn read(&mut self, bytes: Range<u64>) -> Result<()>;

    fn write(&mut self, bytes: Range<u64>) -> Result<()>;

    /// Forgets the pages that lie wholly within `bytes`.
    fn trim(&mut self, bytes: Range<u64>) -> Result<()>;

    /// Makes every write so far durable.
    fn flush(&mut self) -> Result<()>;

    /// Sends all that is cached to the flash, without making it durable.
    fn empty_cache(&mut self) -> Result<()>;

    /// Leaves nothing in a cache, and everything durable.
    fn close(&mut self) -> Result<()>;

    /// Writes the spare blocks that sequential writes never reach.
    fn dirty_spare_blocks(&mut self) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct PageSize(u64);

impl PageSize {
    /// Each page that `bytes` touch, with the part of it that they cover.
    fn touched(self, bytes: Range<u64>) -> impl Iterator<Item = (LogicalPage, Range<usize>)> {
        (bytes.start / self.0..bytes.end.div_ceil(self.0)).map(move |page| {
            let base = page * self.0;
            let (start, end) = (
                bytes.start.saturating_sub(base),
                (bytes.end - base).min(self.0),
            );
            (LogicalPage(page as u32), start as usize..end as usize)
        })
    }

    fn covered(self, bytes: Range<u64>) -> Range<u32> {
        bytes.start.div_ceil(self.0) as u32..(bytes.end / self.0) as u32
    }
}

/// C-lash, a mapping and a code, exactly as under a mount.
pub struct Cflashfs {
    cache: Cache,
    page_size: PageSize,
    buffer: Vec<u8>,
    /// Traces hold no data, so random bytes stand in for it.
    rng: Rng,
}

impl Cflashfs {
    pub fn new(
        plan: &Plan,
        config: CacheConfig,
        collector: &CollectorSpec,
        seed: u64,
    ) -> Result<Self> {
        let mut ftl = Ftl::format(Chip::in_memory(plan.spec.clone())?, plan)?;
        ftl.set_collector(collector);
        Ok(Self {
            page_size: PageSize(ftl.page_size() as u64),
            buffer: vec![0; ftl.page_size()],
            cache: Cache::new(ftl, config),
            rng: Rng::with_seed(seed),
        })
    }

    fn update(&mut self, page: LogicalPage, part: Range<usize>) -> Result<Update> {
        let partial = part.len() < self.buffer.len();
        let base = partial.then(|| self.cache.page(page)).transpose()?;
        if let Some(base) = &base {
            self.buffer.copy_from_slice(base);
        }
        self.rng.fill(&mut self.buffer[part]);
        Ok(Update {
            page,
            bytes: Page::from(&self.buffer[..]),
            kind: Kind::Data,
            base,
        })
    }
}

impl Drive for Cflashfs {
    fn chip(&self) -> &dyn Device {
        self.cache.ftl().chip()
    }

    fn block_pages(&self) -> u32 {
        self.cache.ftl().block_pages()
    }

    fn read(&mut self, bytes: Range<u64>) -> Result<()> {
        let mut pages = self.page_size.touched(bytes);
        pages.try_for_each(|(page, _)| self.cache.read(page, &mut self.buffer))
    }

    fn write(&mut self, bytes: Range<u64>) -> Result<()> {
        let mut pages = self.page_size.touched(bytes).peekable();
        while pages.peek().is_some() {
            let step = pages.by_ref().take(self.cache.ftl().step_pages() as usize);
            let updates = step.map(|(page, part)| self.update(page, part));
            let updates = updates.collect::<Result<_>>()?;
            self.cache.apply(&[], updates)?;
        }
        Ok(())
    }

    fn trim(&mut self, bytes: Range<u64>) -> Result<()> {
        let pages = self.page_size.covered(bytes);
        if pages.is_empty() {
            return Ok(());
        }
        let pages = LogicalPage(pages.start)..LogicalPage(pages.end);
        self.cache.apply(&[pages], Vec::new())
    }

    fn flush(&mut self) -> Result<()> {
        self.cache.commit()
    }

    fn empty_cache(&mut self) -> Result<()> {
        self.cache.drain()
    }

    fn close(&mut self) -> Result<()> {
        self.cache.drain()?;
        self.cache.close()
    }
}

/// A baseline, for which each write is a new stamp.
pub struct Stamped<R> {
    baseline: R,
    page_size: PageSize,
    last: Stamp,
}

impl<R: Baseline> Stamped<R> {
    pub fn new(baseline: R, page_size: usize) -> Self {
        Self {
            baseline,
            page_size: PageSize(page_size as u64),
            last: Stamp::default(),
        }
    }
}

impl<R: Baseline> Drive for Stamped<R> {
    fn chip(&self) -> &dyn Device {
        self.baseline.flash().chip()
    }

    fn block_pages(&self) -> u32 {
        self.baseline.flash().block_pages()
    }

    fn read(&mut self, bytes: Range<u64>) -> Result<()> {
        let mut pages = self.page_size.touched(bytes);
        pages.try_for_each(|(page, _)| self.baseline.read(page).map(drop))
    }

    fn write(&mut self, bytes: Range<u64>) -> Result<()> {
        self.last.0 += 1;
        for (page, part) in self.page_size.touched(bytes) {
            if (part.len() as u64) < self.page_size.0 {
                self.baseline.read(page)?;
            }
            self.baseline.write(page, self.last)?;
        }
        Ok(())
    }

    fn trim(&mut self, bytes: Range<u64>) -> Result<()> {
        let mut pages = self.page_size.covered(bytes);
        pages.try_for_each(|page| self.baseline.trim(LogicalPage(page)))
    }

    fn flush(&mut self) -> Result<()> {
        self.baseline.flush()
    }

    fn empty_cache(&mut self) -> Result<()> {
        self.baseline.flush()
    }

    fn close(&mut self) -> Result<()> {
        self.baseline.flush()
    }

    fn dirty_spare_blocks(&mut self) -> Result<()> {
        self.baseline.dirty_spare_blocks()
    }
}
