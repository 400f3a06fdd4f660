//! Changes compressed bytes on a chip, and gives them valid checksums and ECC again.
//!
//! It follows `docs/format.md`, and not the FTL's own readers.

use std::collections::BTreeMap;

use super::rig::used_pages;
use crate::compress::{JournalCompressor, JournalDecompressor};
use crate::ftl::Label;
use crate::nand::{Chip, PageAddr};
use crate::slot::{FrameCodec, Kind, PlainCodec};

const HEADER: usize = 19;
const FLAGS: usize = 18;

pub fn cells(chip: &mut Chip, at: PageAddr) -> &mut [u8] {
    let raw = chip.profile().raw_page();
    &mut chip.disturb(at.block).unwrap()[at.page as usize * raw..][..raw]
}

fn plain_codec(chip: &Chip) -> Option<PlainCodec> {
    let label = Label::find(chip).unwrap();
    let plain = !label.code.is_rewrite();
    plain.then(|| PlainCodec::new(&label.code, chip.profile(), label.recipe).unwrap())
}

/// The plain slots that hold runs, live or stale, each with its place in its bundle.
pub fn packed_slots(chip: &Chip) -> Vec<(PageAddr, u32)> {
    let (codec, mut data) = (plain_codec(chip), vec![0; chip.profile().page_size]);
    let packed = |at: PageAddr| {
        let (cells, side) = (chip.read(at).unwrap(), chip.profile().side(at.page));
        let tag = codec.as_ref()?.decode(&cells, side, &mut data)?.tag;
        (tag.kind == Kind::Packed).then_some((at, tag.address % 64))
    };
    used_pages(chip).into_iter().filter_map(packed).collect()
}

/// Changes what a plain slot holds.
pub fn edit_slot(chip: &mut Chip, at: PageAddr, edit: impl FnOnce(&mut [u8])) {
    let (codec, side) = (plain_codec(chip).unwrap(), chip.profile().side(at.page));
    let (mut data, cells) = (vec![0; chip.profile().page_size], cells(chip, at));
    let tag = codec.decode(cells, side, &mut data).unwrap().tag;
    edit(&mut data);
    codec.encode(tag, &data, side, cells);
}

struct Frame {
    at: PageAddr,
    place: usize,
    content: Vec<u8>,
}

/// A whole commit that is compressed.
pub struct Commit {
    frames: Vec<Frame>,
    pub restarts: bool,
    pub stored: Vec<u8>,
    pub records: Vec<u8>,
}

impl Commit {
    pub fn first_page(&self) -> PageAddr {
        self.frames[0].at
    }
}

/// The compressed commits of every journal on a chip, in order.
pub struct Journals {
    codec: FrameCodec,
    pub commits: Vec<Commit>,
}

impl Journals {
    pub fn read(chip: &Chip) -> Self {
        let (profile, recipe) = (chip.profile(), Label::find(chip).unwrap().recipe);
        let size = FrameCodec::smallest(profile, recipe, chip.spec().limit_lifted);
        let codec = FrameCodec::new(profile, recipe, size).unwrap();
        let mut found: BTreeMap<[u32; 2], BTreeMap<u32, Frame>> = BTreeMap::new();
        for at in used_pages(chip) {
            for place in 0..codec.per_page() {
                let mut content = Vec::new();
                if let Some(frame) = codec.read(&chip.read(at).unwrap(), place, &[], &mut content) {
                    let key = [0, 1].map(|n| u32::from_le_bytes(content.as_chunks().0[n]));
                    let frames = found.entry(key).or_default();
                    frames.insert(frame.tag.address, Frame { at, place, content });
                }
            }
        }
        let mut decompressor = JournalDecompressor::default();
        let commit = |frames: BTreeMap<u32, Frame>| {
            let (frames, mut body) = (Vec::from_iter(frames.into_values()), Vec::new());
            for Frame { content, .. } in &frames {
                let len = u16::from_le_bytes([content[16], content[17]]);
                body.extend(&content[HEADER..][..len.into()]);
            }
            let (packing, mut records) = (frames[0].content[FLAGS] >> 1, Vec::new());
            let (stored, crc) = body.split_last_chunk()?;
            let whole = packing > 0
                && crc32fast::hash(stored).to_le_bytes() == *crc
                && decompressor.decompress(stored, packing == 1, &mut records);
            whole.then(|| Commit {
                frames,
                restarts: packing == 1,
                stored: stored.to_vec(),
                records,
            })
        };
        let commits = found.into_values().filter_map(commit).collect();
        Self { codec, commits }
    }

    /// Puts `stored` into the frames of commit `n`, and says whether it fits there.
    pub fn store(&self, chip: &mut Chip, n: usize, stored: &[u8]) -> bool {
        let (frames, room) = (&self.commits[n].frames, self.codec.capacity() - HEADER);
        let body = [stored, &crc32fast::hash(stored).to_le_bytes()].concat();
        if body.len() > frames.len() * room {
            return false;
        }
        let mut payloads = body.chunks(room);
        for (index, frame) in (0..).zip(frames) {
            let payload = payloads.next().unwrap_or_default();
            let len = (payload.len() as u16).to_le_bytes();
            let content = [&frame.content[..16], &len, &[frame.content[FLAGS]], payload].concat();
            (self.codec).encode(index, &content, frame.place, cells(chip, frame.at));
        }
        true
    }

    /// Changes the records of commit `n`, and compresses its whole stream again.
    pub fn edit_records(&mut self, chip: &mut Chip, n: usize, edit: impl FnOnce(&mut Vec<u8>)) {
        edit(&mut self.commits[n].records);
        let first = self.commits[..=n].iter().rposition(|it| it.restarts);
        let (first, mut compressor) = (first.unwrap(), JournalCompressor::new(9, 1 << 20).unwrap());
        let later = self.commits[n + 1..].iter().take_while(|it| !it.restarts);
        for n in first..=n + later.count() {
            let stored = compressor.compress(&[&self.commits[n].records]).unwrap();
            self.store(chip, n, &stored);
        }
    }
}
