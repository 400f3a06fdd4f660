//! What a header row says: which column holds what, and in which unit.

use super::TimeUnit;
use super::fields::{Coding, SECTOR};
use super::units::Unstated;

/// Words that add nothing to a name, as in `request_size` and `device_id`.
const FILLERS: [&str; 9] = [
    "io", "req", "request", "start", "id", "number", "in", "of", "logical",
];
const TIMES: [&str; 7] = [
    "time",
    "timestamp",
    "ts",
    "t",
    "arrival",
    "arrivaltime",
    "issuetime",
];
const HOSTS: [&str; 2] = ["host", "hostname"];
const DEVICES: [&str; 13] = [
    "device",
    "deviceid",
    "dev",
    "devno",
    "disk",
    "disknumber",
    "volume",
    "volumeid",
    "lun",
    "asu",
    "unit",
    "file",
    "filename",
];
const ACTIONS: [&str; 15] = [
    "op",
    "opcode",
    "operation",
    "optype",
    "iotype",
    "type",
    "action",
    "rw",
    "rwflag",
    "rwbs",
    "readwrite",
    "cmd",
    "command",
    "direction",
    "flags",
];
const SECTOR_ADDRESSES: [&str; 7] = [
    "lba",
    "slba",
    "lbn",
    "sector",
    "blkno",
    "block",
    "blockaddress",
];
const BYTE_ADDRESSES: [&str; 3] = ["offset", "byteoffset", "position"];
const SIZES: [&str; 6] = ["size", "iosize", "length", "len", "blocksize", "count"];
const SECTOR_SIZES: [&str; 5] = ["nsectors", "nrsectors", "sectorcount", "nblocks", "bcount"];

/// One column's name, in lower case and without its unit.
struct Name {
    stem: String,
    bytes: Option<u64>,
    time: Option<TimeUnit>,
}

impl Name {
    fn new(field: &str) -> Self {
        let field = field.to_lowercase();
        let mut name = Self {
            stem: String::new(),
            bytes: None,
            time: None,
        };
        for word in field.split(|c: char| !c.is_alphabetic()) {
            match word {
                "bytes" => name.bytes = Some(1),
                "sectors" | "blocks" => name.bytes = Some(SECTOR),
                "kb" | "kib" => name.bytes = Some(1 << 10),
                "ns" | "nsec" | "nanoseconds" => name.time = Some(TimeUnit::Ns),
                "us" | "µs" | "μs" | "usec" | "microseconds" => name.time = Some(TimeUnit::Us),
                "ms" | "msec" | "milliseconds" => name.time = Some(TimeUnit::Ms),
                "s" | "sec" | "seconds" => name.time = Some(TimeUnit::S),
                _ if FILLERS.contains(&word) => {}
                _ => name.stem += word,
            }
        }
        if field.replace(' ', "").contains("100ns") {
            name.time = Some(TimeUnit::Ticks);
        }
        name
    }
}

fn states_unit(name: &str) -> bool {
    let name = name.to_lowercase();
    ["byte", "sector", "kb", "kib"]
        .iter()
        .any(|unit| name.contains(unit))
}

/// A header that names at least the operation, the address and the size.
#[derive(Clone, Copy)]
pub struct Header {
    pub count: usize,
    pub time: Option<usize>,
    pub host: Option<usize>,
    pub device: Option<usize>,
    pub action: usize,
    pub address: usize,
    pub size: usize,
    pub coding: Coding,
    /// The units that the names state.
    pub time_unit: Option<TimeUnit>,
    pub address_unit: Option<u64>,
    pub size_unit: Option<u64>,
    /// Names such as `offset`, `lba` and `blocks` only suggest a unit.
    pub unstated: Unstated,
    /// The address is called an offset, which most traces count in bytes.
    pub offset: bool,
}

impl Header {
    pub fn read(fields: &[&str]) -> Option<Self> {
        let names: Vec<Name> = fields.iter().map(|field| Name::new(field)).collect();
        // The earlier stem wins, so `op` comes before `flags`.
        let find = |stems: &[&str]| {
            stems
                .iter()
                .find_map(|stem| names.iter().position(|name| name.stem == *stem))
        };
        let only_unit = |has: fn(&Name) -> bool| {
            names
                .iter()
                .position(|name| name.stem.is_empty() && has(name))
        };
        let codings = [
            (find(&["iswrite", "write"]), Coding::OneIsWrite),
            (find(&["isread", "read"]), Coding::OneIsRead),
            (find(&ACTIONS), Coding::Commands),
        ];
        let (action, coding) = codings
            .into_iter()
            .find_map(|(at, coding)| Some((at?, coding)))?;
        let (offset, sector) = (find(&BYTE_ADDRESSES), find(&SECTOR_ADDRESSES));
        let address = sector.or(offset).or(find(&["address", "addr"]))?;
        let sectors = find(&SECTOR_SIZES);
        let size = sectors
            .or(only_unit(|name| name.bytes.is_some()))
            .or(find(&SIZES))?;
        let time = find(&TIMES).or(only_unit(|name| name.time.is_some()));
        Some(Self {
            count: names.len(),
            time,
            host: find(&HOSTS),
            device: find(&DEVICES),
            action,
            address,
            size,
            coding,
            time_unit: time.and_then(|at| names[at].time),
            address_unit: names[address].bytes.or(sector.map(|_| SECTOR)),
            size_unit: names[size].bytes.or(sectors.map(|_| SECTOR)),
            unstated: Unstated {
                address: !states_unit(fields[address]),
                size: !states_unit(fields[size]),
            },
            offset: offset == Some(address),
        })
    }
}
