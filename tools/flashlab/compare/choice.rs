//! One image for `compare` to try: a code, a mapping, a compression and perhaps an ECC.

use std::fmt;
use std::path::Path;

use cflashfs::compress::Compression;
use cflashfs::ftl::{Coding, Mapping};
use cflashfs::nand::Profile;
use cflashfs::{Error, FormatOptions, Result};

pub struct Choice {
    pub code: Coding,
    pub mapping: Mapping,
    pub compression: Compression,
    /// In place of the profile's `ecc_bits`.
    pub ecc_bits: Option<usize>,
}

impl Choice {
    /// A chip with another ECC is another profile, whose file goes into `folder`.
    pub fn on(&self, chip: &FormatOptions, folder: &Path) -> Result<FormatOptions> {
        let mut options = chip.clone();
        (options.code, options.ftl) = (self.code.to_string(), self.mapping.to_string());
        (options.compress, options.sparse) = (self.compression.to_string(), true);
        if let Some(bits) = self.ecc_bits {
            let profile = Profile {
                ecc_bits: Some(bits),
                ..Profile::load(&chip.chip)?
            };
            profile.validate().map_err(Error::Invalid)?;
            let text = toml::to_string(&profile).map_err(|why| Error::Invalid(why.to_string()))?;
            let file = folder.join("chip.toml");
            std::fs::write(&file, text).map_err(Error::host(&file))?;
            options.chip = file.into();
        }
        Ok(options)
    }

    /// The code, without its parameters if they are the defaults.
    pub fn code(&self) -> String {
        match self.code.name().parse().as_ref() == Ok(&self.code) {
            true => self.code.name().into(),
            false => self.code.to_string(),
        }
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with {} mapping", self.code(), self.mapping)?;
        match self.compression {
            usual if usual == Compression::default() => {}
            Compression::None => f.write_str(", uncompressed")?,
            other => write!(f, ", {other}")?,
        }
        self.ecc_bits
            .map_or(Ok(()), |bits| write!(f, ", {bits}-bit ECC"))
    }
}
