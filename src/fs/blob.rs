//! Blobs: values too long for one item of the tree, which are cut into items with consecutive keys.

use std::ops::Range;

use super::node::Key;
use super::txn::Txn;
use crate::Result;

/// The pieces of the largest attribute on the smallest page.
const MAX_PIECES: u128 = 512;

fn pieces(first: Key) -> Range<Key> {
    first..Key(first.0 + MAX_PIECES)
}

impl Txn<'_> {
    /// Makes or replaces a blob. An empty one has no items, and one that does not grow takes no page.
    pub fn put_blob(&mut self, first: Key, blob: &[u8]) -> Result<()> {
        // On the smallest page this is just enough for an attribute's name to lie in one piece.
        let chunks = blob.chunks(self.page_size() / 4);
        let unused = Key(first.0 + chunks.len() as u128)..pieces(first).end;
        self.delete_items(unused, usize::MAX)?;
        chunks
            .zip(first.0..)
            .try_for_each(|(piece, key)| self.put(Key(key), piece))
    }

    pub fn blob(&self, first: Key) -> Result<Vec<u8>> {
        let mut blob = Vec::new();
        self.scan(pieces(first), |_, piece| {
            blob.extend(piece);
            Ok(true)
        })?;
        Ok(blob)
    }

    /// Removes up to `most` items, and says whether `keys` may hold more.
    pub fn delete_items(&mut self, keys: Range<Key>, most: usize) -> Result<bool> {
        for _ in 0..most {
            let Some(key) = self.first(keys.clone(), |key, _| Ok(key))? else {
                return Ok(false);
            };
            self.delete(key)?;
        }
        Ok(true)
    }
}
