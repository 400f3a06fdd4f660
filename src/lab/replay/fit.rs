//! Fits a trace's devices and addresses to the logical space, in one pass and bounded memory.
//!
//! Addresses move in extents of one erase block, so alignment and order within a block survive.
//! An extent's home is its address modulo the space, shifted for each device but the first. Its
//! first write claims the home, or the next free extent. So a trace of one device that fits is
//! not changed, and no two written extents meet while any is free. After that, they share.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::simulation::Piece;
use crate::lab::replay::trace::{Action, Device, Request};

/// What fitting has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Fitting {
    pub extent_bytes: u64,
    pub extents: u32,
    pub extents_written: u32,
    /// Written extents that are not at the trace's own address.
    pub extents_moved: u32,
    /// Bytes written into an extent that another had claimed.
    pub bytes_shared: u64,
}

pub struct Fit {
    first_device: Option<Device>,
    claimed: FxHashMap<(Device, u64), u32>,
    free: BTreeSet<u32>,
    fitting: Fitting,
}

impl Fit {
    pub fn new(extents: u32, extent_bytes: u64) -> Self {
        Self {
            first_device: None,
            claimed: FxHashMap::default(),
            free: (0..extents).collect(),
            fitting: Fitting {
                extent_bytes,
                extents,
                ..Fitting::default()
            },
        }
    }

    pub fn fitting(&self) -> Fitting {
        self.fitting
    }

    /// What fitting would do to a whole trace.
    pub fn of_whole(mut self, requests: &[Request]) -> Fitting {
        let mut pieces = Vec::new();
        for request in requests {
            pieces.clear();
            self.split(request, &mut pieces);
        }
        self.fitting
    }

    /// Appends the request's pieces, at least one.
    pub fn split(&mut self, request: &Request, pieces: &mut Vec<Piece>) {
        let (size, end) = (self.fitting.extent_bytes, request.offset + request.bytes);
        let mut at = request.offset;
        loop {
            let length = (size - at % size).min(end - at);
            let bytes = match self.place(request, at / size, length) {
                Some(extent) => {
                    let start = u64::from(extent) * size + at % size;
                    start..start + length
                }
                None => 0..0,
            };
            at += length;
            pieces.push(Piece {
                arrival: request.arrival,
                action: request.action,
                bytes,
                last: at == end,
            });
            if at == end {
                return;
            }
        }
    }

    /// Where `length` bytes in one of the trace's extents go, if anywhere.
    fn place(&mut self, request: &Request, extent: u64, length: u64) -> Option<u32> {
        if length == 0 {
            return None;
        }
        if let Some(&place) = self.claimed.get(&(request.device, extent)) {
            return Some(place);
        }
        let extents = u64::from(self.fitting.extents);
        let shift = request.device.0 ^ self.first_device.get_or_insert(request.device).0;
        let home = ((extent + shift % extents) % extents) as u32;
        match request.action {
            Action::Write => {}
            // A trim must not drop the data of the extent that claimed this home.
            Action::Trim if !self.free.contains(&home) => return None,
            _ => return Some(home),
        }
        let Some(&place) = self.free.range(home..).next().or(self.free.first()) else {
            self.fitting.bytes_shared += length;
            return Some(home);
        };
        self.free.remove(&place);
        self.claimed.insert((request.device, extent), place);
        self.fitting.extents_written += 1;
        self.fitting.extents_moved += u32::from(u64::from(place) != extent);
        Some(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start and end of each piece.
    fn split(
        fit: &mut Fit,
        action: Action,
        device: u64,
        offset: u64,
        bytes: u64,
    ) -> Vec<(u64, u64)> {
        let request = Request {
            arrival: None,
            device: Device(device),
            action,
            offset,
            bytes,
        };
        let mut pieces = Vec::new();
        fit.split(&request, &mut pieces);
        assert_eq!(pieces.iter().position(|p| p.last), Some(pieces.len() - 1));
        pieces
            .iter()
            .map(|p| (p.bytes.start, p.bytes.end))
            .collect()
    }

    #[test]
    fn a_trace_that_fits_keeps_its_addresses() {
        let mut fit = Fit::new(4, 100);
        assert_eq!(
            split(&mut fit, Action::Write, 77, 290, 30),
            [(290, 300), (300, 320)]
        );
        assert_eq!(split(&mut fit, Action::Read, 77, 5, 95), [(5, 100)]);
        assert_eq!(split(&mut fit, Action::Write, 77, 150, 0), [(0, 0)]);
        assert_eq!(
            (fit.fitting.extents_written, fit.fitting.extents_moved),
            (2, 0)
        );
    }

    #[test]
    fn extents_stay_apart_until_the_space_is_full() {
        let mut fit = Fit::new(3, 100);
        assert_eq!(split(&mut fit, Action::Write, 0, 110, 5), [(110, 115)]);
        assert_eq!(split(&mut fit, Action::Trim, 0, 400, 100), [(0, 0)]);
        assert_eq!(split(&mut fit, Action::Write, 0, 410, 5), [(210, 215)]);
        assert_eq!(split(&mut fit, Action::Write, 3, 110, 5), [(10, 15)]);
        assert_eq!(split(&mut fit, Action::Read, 0, 420, 5), [(220, 225)]);
        assert_eq!(fit.fitting.bytes_shared, 0);
        assert_eq!(split(&mut fit, Action::Write, 0, 710, 5), [(110, 115)]);
        assert_eq!(
            (fit.fitting.bytes_shared, fit.fitting.extents_moved),
            (5, 2)
        );
    }

    #[test]
    fn endless_devices_and_the_highest_addresses_take_no_more_memory() {
        let mut fit = Fit::new(8, 4096);
        for device in (0..1000).map(|n| u64::MAX - n) {
            let pieces = split(&mut fit, Action::Write, device, u64::MAX - 9, 9);
            assert!(pieces[0].1 <= 8 * 4096);
        }
        assert_eq!(fit.claimed.len(), 8);
    }
}
