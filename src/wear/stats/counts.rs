//! The chip-wide counts, in the groups that the JSON shows.

use serde::{Deserialize, Serialize};

use crate::nand::{Cause, Counter, Device};

/// A group of counts that can be subtracted and, if each names its [`Counter`], read.
macro_rules! counts {
    ($(#[$doc:meta])* $group:ident { $($field:ident),* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub struct $group {
            $(pub $field: u64),*
        }

        impl $group {
            /// `None` if any count of `earlier` is higher.
            pub(super) fn minus(self, earlier: Self) -> Option<Self> {
                Some(Self { $($field: self.$field.checked_sub(earlier.$field)?),* })
            }
        }
    };
    ($(#[$doc:meta])* $group:ident { $($field:ident: $counter:ident),* }) => {
        counts! { $(#[$doc])* $group { $($field),* } }

        impl $group {
            pub(super) fn read(chip: &dyn Device) -> Self {
                Self { $($field: chip.count(Counter::$counter)),* }
            }
        }
    };
}

counts! {
    /// The bytes of files that the filesystem was given and asked for.
    Host { bytes_written: HostBytesWritten, bytes_read: HostBytesRead }
}

counts! {
    /// The chip's operations, and the time that they took by its profile.
    Flash { reads, programs, reprograms, erases, busy_ns }
}

counts! {
    /// Programs by their [`Cause`]. They add up to the chip's count.
    Causes { data, metadata, commit, merge, garbage_collection, wear_levelling }
}

counts! {
    /// What C-lash did.
    Cache {
        read_hits: CacheReadHits,
        read_misses: CacheReadMisses,
        write_hits: CacheWriteHits,
        write_misses: CacheWriteMisses,
        switches: CacheSwitches,
        flushes: CacheFlushes
    }
}

counts! {
    /// What the journal recorded.
    Journal { commits: Commits, checkpoints: Checkpoints }
}

counts! {
    /// How slots were written and reused.
    SlotUse {
        writes: SlotWrites,
        refusals: SlotRefusals,
        cycles: SlotCycles,
        cycle_writes: SlotCycleWrites
    }
}

counts! {
    /// What the ECC met.
    Errors { corrected: CorrectedErrors, uncorrectable: UncorrectableReads, scrubs: Scrubs }
}

impl Causes {
    pub(super) fn gather(programs: impl Fn(Cause) -> u64) -> Self {
        Self {
            data: programs(Cause::Data),
            metadata: programs(Cause::Metadata),
            commit: programs(Cause::Commit),
            merge: programs(Cause::Merge),
            garbage_collection: programs(Cause::Collection),
            wear_levelling: programs(Cause::Levelling),
        }
    }
}
