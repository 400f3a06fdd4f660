//! One block's state, and its place in the pool's indexes.

use std::cmp::Reverse;

/// A slot, counted over the whole chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotId(pub u32);

/// A place in the label's list of codes. The first gives a block the most slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Code(pub u8);

/// What the journal keeps about a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wear {
    pub erases: u32,
    pub bad: bool,
    /// Its stale slots may take more writes.
    pub reusable: bool,
    pub code: Code,
}

/// What collection knows of a block's pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Age {
    /// When it was last written, on a clock that counts the blocks that are opened.
    pub written: u32,
    pub class: u8,
}

/// A block's place among the victims: the most dead slots first, then the fewest live ones, then
/// the oldest.
pub(super) type VictimKey = (Reverse<u16>, u16, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Slot {
    /// Useless until the block is erased.
    Spent,
    Writable,
    Live,
    /// Superseded, but the last commit may need it.
    Held,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Role {
    /// In the indexes, whether free or not.
    #[default]
    Data,
    /// Being filled or emptied.
    Open,
    Journal,
    Bad,
}

/// What a free block needs before it is used.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Free {
    /// Its erase is known to have finished, and nothing was programmed since.
    Blank,
    Spent,
    Reusable(Code),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Block {
    pub erases: u32,
    pub age: Age,
    pub live: u16,
    pub held: u16,
    pub writable: u16,
    /// The slots below this one are known to have been programmed since the erase.
    pub frontier: u16,
    pub code: Code,
    pub role: Role,
    pub blank: bool,
    /// Its held slots become writable, and not spent.
    pub reusable: bool,
}

/// A block's place in each index, and what it adds to each sum.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Keys {
    pub free: Option<(Free, u32)>,
    pub victim: Option<VictimKey>,
    pub partial: Option<(Code, Reverse<u16>)>,
    pub occupied: Option<u32>,
    pub doubtful: u32,
    pub promised: u32,
    pub journal: u32,
    pub live: u32,
    pub fresh: u32,
    pub stale: u32,
    pub returning: u32,
}

impl Block {
    pub fn wear(&self) -> Wear {
        Wear {
            erases: self.erases,
            bad: self.role == Role::Bad,
            reusable: self.reusable,
            code: self.code,
        }
    }

    /// `most` is the number of slots that an erase could give it.
    pub fn keys(&self, most: u16, endurance: u32) -> Keys {
        let Self {
            erases,
            live,
            held,
            writable,
            ..
        } = *self;
        let none = Keys {
            live: live.into(),
            ..Keys::default()
        };
        let returning = if self.reusable { held } else { 0 };
        let stale = if self.reusable { writable } else { 0 };
        let in_use = Keys {
            fresh: (writable - stale).into(),
            stale: stale.into(),
            returning: returning.into(),
            ..none
        };
        match self.role {
            Role::Open => in_use,
            Role::Journal => Keys { journal: 1, ..none },
            Role::Bad => none,
            Role::Data if live > 0 => Keys {
                victim: (live < most).then(|| {
                    (
                        Reverse(most - live - writable - returning),
                        live,
                        self.age.written,
                    )
                }),
                partial: (writable > 0).then_some((self.code, Reverse(writable))),
                occupied: Some(erases),
                ..in_use
            },
            Role::Data if held > 0 => Keys {
                promised: 1,
                ..none
            },
            Role::Data => {
                let need = match (self.blank, stale) {
                    (true, _) => Free::Blank,
                    (false, 0) => Free::Spent,
                    (false, _) => Free::Reusable(self.code),
                };
                Keys {
                    free: Some((need, erases)),
                    doubtful: u32::from(!self.blank && erases >= endurance),
                    ..none
                }
            }
        }
    }
}
