//! Everything about a slot's bytes that is a choice. `format` makes it, and the label keeps it.

use std::fmt;

use super::Kind;
use super::plain::PlainCodec;
use crate::code::CodeSpec;
use crate::nand::{Ecc, MARKER_BYTES, Profile};

/// Where a profile states no need, no slot has more than this.
const USUAL: Ecc = Ecc { bits: 8, step: 512 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipe {
    /// That of all images of format version 1. Its tags lie where the bad-block mark belongs.
    Version1,
    /// The tag and this ECC lie in the spare area, after the mark. To make room for that, a tag
    /// leaves out the bytes that a reader knows, and that of a frame may lie in the data area.
    Host(Ecc),
    /// The controller corrects errors, and the journal has the slots' tags.
    Controller,
}

impl Recipe {
    /// The length of [`Self::to_bytes`].
    pub const BYTES: usize = 3;

    /// The ECC that the profile states, or else the strongest that fits beside the code's
    /// flags. A recipe that serves `wpfa` serves every code.
    pub fn choose(profile: &Profile, code: &CodeSpec) -> Result<Self, String> {
        if profile.has_controller() {
            return Ok(Self::Controller);
        }
        let plain = match code {
            CodeSpec::Wpfa { .. } => code,
            _ => &CodeSpec::None,
        };
        let mut ecc = profile.ecc().unwrap_or(USUAL);
        loop {
            let recipe = Self::Host(ecc);
            match PlainCodec::new(plain, profile, recipe) {
                Ok(_) => return Ok(recipe),
                Err(why) if profile.ecc().is_some() || ecc.bits == 1 => return Err(why),
                Err(_) => ecc.bits -= 1,
            }
        }
    }

    /// Whether a marked block can be told from a used one.
    pub fn has_marker(self) -> bool {
        self != Self::Version1
    }

    /// What plain slots and frames correct, unless the controller does. Coded slots have an ECC inside their code.
    pub fn ecc(self) -> Ecc {
        match self {
            Self::Host(ecc) => ecc,
            Self::Version1 | Self::Controller => USUAL,
        }
    }

    /// Whether the spare area of a plain page says that it holds a logical page's bytes, and not
    /// the journal's. No checksum is verified.
    pub fn seems_to_hold_data(self, spare: &[u8]) -> bool {
        let kinds = [Kind::Data, Kind::Metadata, Kind::Packed];
        self != Self::Controller
            && kinds
                .map(|kind| kind as u8)
                .contains(&!spare[self.marker_bytes()])
    }

    /// The bytes at the start of each spare area that no slot uses.
    pub(super) fn marker_bytes(self) -> usize {
        if self.has_marker() { MARKER_BYTES } else { 0 }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let Ecc { bits, step } = self.ecc();
        match self {
            Self::Controller => [0; Self::BYTES],
            _ => [self.marker_bytes(), bits, step / 512].map(|field| field as u8),
        }
    }

    /// `None` if no release makes such a recipe. Whether it fits the chip is for its users to say.
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Option<Self> {
        let [marker, bits, sectors] = bytes.map(usize::from);
        let ecc = Ecc {
            bits,
            step: 512 * sectors,
        };
        match marker {
            MARKER_BYTES => ecc.is_supported().then_some(Self::Host(ecc)),
            _ => [Self::Version1, Self::Controller]
                .into_iter()
                .find(|it| it.to_bytes() == bytes),
        }
    }
}

impl fmt::Display for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Controller => f.write_str("the controller's"),
            _ => self.ecc().fmt(f),
        }
    }
}
