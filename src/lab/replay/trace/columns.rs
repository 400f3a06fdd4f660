//! The formats that have one request on each line, and how well a line suits each of them.

use std::borrow::Cow;

use super::fields::{self, Coding, SECTOR, is_one_of};
use super::header::Header;
use super::{Format, Record, TimeUnit};

/// Which field holds what.
#[derive(Clone, Copy)]
pub struct Columns {
    format: Format,
    pub time: Option<usize>,
    host: Option<usize>,
    device: Option<usize>,
    action: usize,
    pub address: usize,
    pub size: usize,
    count: usize,
    coding: Coding,
    /// In bytes.
    pub address_unit: u64,
    pub size_unit: u64,
}

impl Columns {
    /// The format's own order, if it has one.
    pub fn of(format: Format) -> Option<Self> {
        use Coding::{Commands, Flags, OneIsWrite, Words};
        let (host, [time, device, action, address, size], count, coding, units) = match format {
            Format::Msr => (Some(1), [0, 2, 3, 4, 5], 7, Words, [1, 1]),
            Format::Spc => (None, [4, 0, 3, 1, 2], 5, Words, [SECTOR, 1]),
            Format::Disksim => (None, [0, 1, 4, 2, 3], 5, Flags, [SECTOR; 2]),
            Format::Tencent => (None, [0, 4, 3, 1, 2], 5, OneIsWrite, [SECTOR; 2]),
            Format::Alibaba => (None, [4, 0, 1, 2, 3], 5, Words, [1, 1]),
            // The major number stands for the host.
            Format::Fiu => (Some(6), [0, 7, 5, 3, 4], 9, Words, [SECTOR; 2]),
            Format::Systor => (None, [0, 3, 2, 4, 5], 6, Words, [1, 1]),
            Format::Phone => (None, [5, 1, 2, 3, 4], 6, Commands, [SECTOR; 2]),
            Format::Fio | Format::Blkparse | Format::Ftrace | Format::Csv => return None,
        };
        let [address_unit, size_unit] = units;
        Some(Self {
            format,
            time: Some(time),
            host,
            device: Some(device),
            action,
            address,
            size,
            count,
            coding,
            address_unit,
            size_unit,
        })
    }

    /// A table that is in no known format. What its header leaves open is in bytes.
    pub fn from_header(header: &Header) -> Self {
        let &Header {
            count,
            time,
            host,
            device,
            action,
            address,
            size,
            coding,
            ..
        } = header;
        Self {
            format: Format::Csv,
            time,
            host,
            device,
            action,
            address,
            size,
            count,
            coding,
            address_unit: header.address_unit.unwrap_or(1),
            size_unit: header.size_unit.unwrap_or(1),
        }
    }

    /// The order of a header row that names every column in this format's own words.
    pub fn named_by(self, header: &[&str]) -> Option<Self> {
        // The other names of this format are too common to tell that its sizes count sectors.
        if self.format == Format::Phone && !header.iter().any(|name| is_one_of(name, &["rw_flag"]))
        {
            return None;
        }
        let first_word = |name: &&str| {
            let words = name.split(|c: char| !c.is_ascii_alphabetic());
            words.take(1).collect::<String>()
        };
        let header: Vec<String> = header.iter().map(first_word).collect();
        let find = |names: &[&str]| header.iter().position(|name| is_one_of(name, names));
        let devices = &["disk", "disknumber", "device", "devno", "asu", "unit"][..];
        let actions = &["type", "opcode", "op", "operation", "action", "flags"][..];
        // The names tell bytes from sectors, so another format's must not pass.
        let [hosts, devices, actions, addresses, sizes]: [&[&str]; 5] = match self.format {
            Format::Msr => [
                &["host", "hostname"],
                devices,
                actions,
                &["offset"],
                &["size", "length"],
            ],
            Format::Spc => [
                &[],
                devices,
                actions,
                &["lba", "address"],
                &["size", "length"],
            ],
            Format::Tencent => [
                &[],
                &["volume", "volumeid"],
                &["iotype", "io"],
                &["offset"],
                &["size"],
            ],
            Format::Alibaba => [&[], &["device"], &["opcode"], &["offset"], &["length"]],
            Format::Systor => [&[], &["lun"], &["iotype"], &["offset"], &["size"]],
            Format::Phone => [&[], &["device"], &["rw"], &["sector"], &["size"]],
            Format::Fiu => [
                &["major"],
                &["minor"],
                actions,
                &["sector", "lba"],
                &["size", "sectors"],
            ],
            _ => [
                &[],
                devices,
                actions,
                &["sector", "blkno", "lba"],
                &["size", "sectors", "bcount"],
            ],
        };
        Some(Self {
            time: Some(find(&["time", "timestamp", "arrival"])?),
            host: match self.host {
                Some(_) => Some(find(hosts)?),
                None => None,
            },
            device: Some(find(devices)?),
            action: find(actions)?,
            address: find(addresses)?,
            size: find(sizes)?,
            count: header.len(),
            ..self
        })
    }

    /// Whether a header says that the columns hold something else, or count in other units.
    pub fn contradict(&self, header: &Header) -> bool {
        let differs = |stated: Option<u64>, own| stated.is_some_and(|unit| unit != own);
        // Tencent's own header calls its sectors an offset.
        let implied = (header.offset && self.format != Format::Tencent).then_some(1);
        [self.action, self.address, self.size] != [header.action, header.address, header.size]
            || differs(header.address_unit.or(implied), self.address_unit)
            || differs(header.size_unit, self.size_unit)
            || self.coding == Coding::OneIsWrite && header.coding == Coding::OneIsRead
            || self.coding == Coding::Flags && header.coding == Coding::OneIsWrite
    }

    /// Whether a line that cannot be read was probably meant to be in this format.
    pub fn resembles(&self, fields: &[&str]) -> bool {
        fields.len() == self.count
            && (self.format == Format::Csv || self.coding.action(fields[self.action]).is_ok())
    }

    /// Sees to it that every column is there. A short line may have been cut in the middle of a number.
    fn complete<'a, 'b>(&self, fields: &'a [&'b str]) -> Result<Cow<'a, [&'b str]>, String> {
        let used = [
            self.time,
            self.host,
            self.device,
            Some(self.action),
            Some(self.address),
            Some(self.size),
        ];
        let allowed = match self.format {
            Format::Spc | Format::Fiu => self.count..=usize::MAX,
            // The last columns may be empty.
            Format::Csv => used.into_iter().flatten().max().unwrap_or(0) + 1..=self.count,
            _ => self.count..=self.count,
        };
        if !allowed.contains(&fields.len()) {
            let (found, format, count) = (fields.len(), self.format.title(), self.count);
            return Err(format!("{format} has {count} fields, and this has {found}"));
        }
        if self.format == Format::Fiu {
            // The name of a process, the third field, may have spaces.
            let is_action = |extra: &usize| self.coding.action(fields[self.action + extra]).is_ok();
            if let Some(extra @ 1..) = (0..=fields.len() - self.count).find(is_action) {
                return Ok([&fields[..3], &fields[3 + extra..]].concat().into());
            }
        }
        Ok(fields.into())
    }

    /// `None` for a row that is whole but for a blank operation, as SYSTOR '17 has them.
    pub fn parse(&self, fields: &[&str], unit: TimeUnit) -> Result<Option<Record>, String> {
        let fields = self.complete(fields)?;
        let host = self.host.map(|host| fields[host].to_ascii_lowercase());
        let device = match self.device.map(|at| fields[at]) {
            Some(number) if self.format != Format::Csv => {
                fields::device((host, fields::whole_number("device", number)?))
            }
            name => fields::device((host, name)),
        };
        let time = self
            .time
            .map(|at| fields::nanos(fields[at], unit))
            .transpose()?;
        let action = match (fields[self.action], self.format) {
            ("", Format::Systor | Format::Csv) => None,
            (field, _) => Some(self.coding.action(field)?),
        };
        let offset = fields::bytes("address", fields[self.address], self.address_unit)?;
        let bytes = fields::bytes("size", fields[self.size], self.size_unit)?;
        Ok(action.map(|action| Record {
            time,
            device,
            action,
            offset,
            bytes,
            ..Record::default()
        }))
    }

    /// How many things in a line are legal in this format, and yet unusual: from 0 to 3.
    /// `None` if the line cannot be read.
    pub fn oddities(&self, fields: &[&str]) -> Option<usize> {
        let Some(record) = self.parse(fields, TimeUnit::Ns).ok()? else {
            return Some(1);
        };
        let time = record.time.unwrap_or(0);
        let device = self.device.and_then(|at| fields[at].parse::<u64>().ok());
        let many_devices = device.is_some_and(|number| number >= 256);
        let no_size = record.bytes == 0;
        let odd = match self.format {
            // Its clock began in 1601.
            Format::Msr => [no_size, many_devices, time < 10u128.pow(17)],
            Format::Spc => [no_size, many_devices, !record.bytes.is_multiple_of(SECTOR)],
            Format::Disksim => [
                no_size,
                many_devices,
                fields::flags(fields[self.action]).ok()? >= 0x400,
            ],
            // Its times are Unix seconds.
            Format::Tencent => [
                no_size,
                record.bytes > 32 << 20,
                !(1_000_000_000..1 << 32).contains(&time),
            ],
            Format::Systor => [no_size, many_devices, !record.bytes.is_multiple_of(SECTOR)],
            // Its first column names a process.
            Format::Phone => [
                no_size,
                fields[0].parse::<f64>().is_ok(),
                fields[self.action].len() > 1,
            ],
            _ => [false; 3],
        };
        Some(odd.into_iter().filter(|&odd| odd).count())
    }
}
