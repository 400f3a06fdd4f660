//! Experiments with a garbage collector, a cache policy or a rewrite code of your own.
//!
//! Register it under a name. That name then works wherever a built-in one does, in this process:
//! in [`replay()`] and [`replay_workload`], in
//! [`Filesystem::format`](crate::Filesystem::format) and in [`mount()`].
//!
//! | Yours | Implement | Register with | Also |
//! |---|---|---|---|
//! | Collector, and placement of pages | [`Collector`] | [`register_collector`] | |
//! | Cache policy | [`Policy`] | [`register_policy`] | |
//! | Rewrite code | [`RewriteCode`] | [`register_code`] | [`check_code`], [`measure_alone`], [`measure_in_slot`] |
//!
//! ```
//! use cflashfs::lab::{self, Candidate, Policy, ReplayOptions};
//!
//! /// Flushes the block that has the most pages in the cache.
//! #[derive(Clone)]
//! struct Fullest;
//!
//! impl Policy for Fullest {
//!     fn victim<'a>(&mut self, candidates: &'a [Candidate]) -> Option<&'a Candidate> {
//!         candidates.iter().max_by_key(|block| block.pages)
//!     }
//! }
//!
//! lab::register_policy("fullest", Fullest)?;
//! # let folder = tempfile::tempdir()?;
//! # let trace = folder.path().join("trace.csv");
//! std::fs::write(&trace, "op,offset,size\nwrite,0,8192\n")?;
//! let mut options = ReplayOptions::default();
//! options.ftl = "c-lash".into();
//! options.cache_policy = "lru,fullest".into();
//! assert_eq!(lab::replay(&trace, &options)?.runs()[1].programs, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[doc(hidden)]
pub mod card;
mod code;
#[doc(hidden)]
pub mod crash;
#[doc(hidden)]
pub mod guest;
mod mount;
#[doc(hidden)]
pub mod parallel;
#[doc(hidden)]
pub mod play;
mod programs;
#[doc(hidden)]
pub mod recording;
#[doc(hidden)]
pub mod replay;
#[doc(hidden)]
pub mod report;
#[doc(hidden)]
pub mod tolerance;

#[doc(inline)]
pub use crate::cache::{Candidate, Policy, register_policy};
#[doc(inline)]
pub use crate::code::{Parameters, RewriteCode};
#[doc(inline)]
pub use crate::ftl::policy::{Block, Collector, Write, register_collector};
#[doc(inline)]
pub use crate::slot::lifetime::Lifetime;
pub use code::{check_code, measure_alone, measure_in_slot, register_code};
pub use mount::{Mount, mount};
pub use replay::api::{Replay, ReplayOptions, ReplayRun, replay, replay_workload};
