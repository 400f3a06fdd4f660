//! POSIX ACLs, in the bytes that Linux gives them as extended attributes.
//!
//! ```text
//! 0 version (2)   4 the entries, in the order of their tags: 0 tag   2 permissions   4 user or group
//! ```
//!
//! Three entries of an access ACL repeat the file's mode. The mode counts, and they are filled in
//! from it at each read, so the two cannot disagree and `chmod` needs no room.

use crate::bytes::Reader;
use crate::error::Damage;

pub(crate) const ACCESS: &str = "system.posix_acl_access";
pub(crate) const DEFAULT: &str = "system.posix_acl_default";

const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy)]
struct Entry {
    tag: u16,
    perm: u16,
    id: u32,
}

/// A valid ACL.
#[derive(Clone)]
pub(crate) struct Acl(Vec<Entry>);

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self, Damage> {
        let mut fields = Reader::new(bytes, "an ACL");
        let (version, mut acl) = (fields.u32()?, Self(Vec::new()));
        while !fields.rest().is_empty() {
            acl.0.push(Entry {
                tag: fields.u16()?,
                perm: fields.u16()?,
                id: fields.u32()?,
            });
        }
        let (named, masks) = (acl.count(USER) + acl.count(GROUP), acl.count(MASK));
        let sound = version == VERSION
            && [OWNER, OWNING_GROUP, OTHERS].map(|tag| acl.count(tag)) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && acl.0.len() == 3 + masks + named
            && acl.0.is_sorted_by_key(|entry| entry.tag)
            && acl.0.iter().all(|entry| entry.perm <= 7);
        sound.then_some(acl).ok_or(fields.malformed())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_le_bytes().to_vec();
        for Entry { tag, perm, id } in &self.0 {
            bytes.extend([tag.to_le_bytes(), perm.to_le_bytes()].as_flattened());
            bytes.extend(id.to_le_bytes());
        }
        bytes
    }

    pub fn entries(&self) -> usize {
        self.0.len()
    }

    fn count(&self, tag: u16) -> usize {
        self.0.iter().filter(|entry| entry.tag == tag).count()
    }

    fn perm(&self, tag: u16) -> u16 {
        self.0
            .iter()
            .find(|entry| entry.tag == tag)
            .map_or(0, |entry| entry.perm)
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that a mode repeats, each with its place there.
    fn classes(&self) -> [(u16, u16); 3] {
        let group = if self.is_extended() {
            MASK
        } else {
            OWNING_GROUP
        };
        [(OWNER, 6), (group, 3), (OTHERS, 0)]
    }

    /// The nine bits of the mode that goes with it.
    pub fn mode(&self) -> u16 {
        self.classes()
            .iter()
            .map(|&(tag, shift)| self.perm(tag) << shift)
            .sum()
    }

    pub fn with_mode(mut self, mode: u16) -> Self {
        for (tag, shift) in self.classes() {
            for entry in self.0.iter_mut().filter(|entry| entry.tag == tag) {
                entry.perm = mode >> shift & 7;
            }
        }
        self
    }

    /// The most that a mode alone may allow, if nobody is to gain from the loss of this ACL.
    pub fn safe_mode(&self) -> u16 {
        let mask = self.mode() >> 3 & 7;
        let least = |tag| {
            let named = self.0.iter().filter(|entry| entry.tag == tag);
            named.fold(7, |least, entry| least & entry.perm & mask)
        };
        let (group, others) = (least(OWNING_GROUP), self.perm(OTHERS) & least(GROUP));
        self.perm(OWNER) << 6 | (group & least(USER)) << 3 | others & least(USER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(entries: &[(u16, u16)]) -> Vec<u8> {
        Acl(entries
            .iter()
            .map(|&(tag, perm)| Entry { tag, perm, id: 1 })
            .collect())
        .to_bytes()
    }

    #[test]
    fn a_mode_alone_grants_neither_the_mask_nor_what_a_named_user_was_denied() {
        let safe = |user| {
            let entries = [
                (OWNER, 6),
                (USER, user),
                (OWNING_GROUP, 4),
                (MASK, 7),
                (OTHERS, 4),
            ];
            Acl::parse(&bytes(&entries)).unwrap().safe_mode()
        };
        assert_eq!([safe(7), safe(0)], [0o644, 0o600]);
    }

    #[test]
    fn an_acl_that_linux_would_refuse_is_malformed() {
        let plain = [(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 0)];
        assert_eq!(Acl::parse(&bytes(&plain)).unwrap().mode(), 0o640);
        for wrong in [
            bytes(&plain)[..27].to_vec(),
            bytes(&plain[1..]),
            bytes(&[plain[1], plain[0], plain[2]]),
            bytes(&[plain[0], (USER, 7), plain[1], plain[2]]),
            bytes(&[plain[0], plain[1], (OTHERS, 8)]),
            bytes(&[plain[0], plain[1], plain[2], (0x40, 0)]),
        ] {
            assert!(Acl::parse(&wrong).is_err(), "{wrong:?}");
        }
    }
}
