//! The one B+ tree that holds inodes, names, extents and attributes, updated in place.
//!
//! An inner item is a child's page under the lowest key that the child may hold. Only the root
//! may be empty. Every step down checks level and keys, so no image can send a walk in circles.

use std::ops::{ControlFlow, Range};

use super::node::{self, Item, Items, Key, Node};
use super::txn::Txn;
use crate::error::Damage;
use crate::ftl::LogicalPage;
use crate::{Error, Result};

/// A node, where it lies, and the keys that it may hold.
pub(super) struct Place {
    pub page: LogicalPage,
    pub node: Node,
    keys: Range<Key>,
}

impl Place {
    fn child_page(&self, index: usize) -> LogicalPage {
        LogicalPage(
            self.node
                .value(index)
                .try_into()
                .map_or(0, u32::from_le_bytes),
        )
    }

    fn child_keys(&self, index: usize) -> Range<Key> {
        self.node.key(index)..if index + 1 < self.node.len() {
            self.node.key(index + 1)
        } else {
            self.keys.end
        }
    }

    /// The child that would hold `key`.
    fn route(&self, key: Key) -> usize {
        self.node
            .search(key)
            .unwrap_or_else(|after| after.saturating_sub(1))
    }
}

/// What a walk meets.
pub(super) enum Visit<'a> {
    Node(LogicalPage),
    Item(Key, &'a [u8]),
    /// A subtree that cannot be read, with the keys that it held.
    Gap(Range<Key>, Damage),
}

type Visitor<'v> = dyn FnMut(Visit<'_>) -> Result<ControlFlow<()>> + 'v;

/// The index that parts `items` into two halves of about equal size.
fn middle(items: &Items<'_>) -> usize {
    let half = size(items) / 2;
    let sizes = items.iter().scan(0, |sum, (_, value)| {
        *sum += node::footprint(value);
        Some(*sum)
    });
    sizes
        .take_while(|&sum| sum < half)
        .count()
        .min(items.len() - 2)
        + 1
}

fn size(items: &[(Key, &[u8])]) -> usize {
    items.iter().map(|(_, value)| node::footprint(value)).sum()
}

impl Txn<'_> {
    fn root(&self) -> Result<Place> {
        let place = Place {
            page: self.superblock.root,
            node: self.node(self.superblock.root)?,
            keys: Key::MIN..Key::MAX,
        };
        let (node, len) = (&place.node, place.node.len());
        let sound = len == 0
            || node.key(len - 1) < Key::MAX && (node.level() == 0 || node.key(0) == Key::MIN);
        if sound {
            Ok(place)
        } else {
            Err(Damage::Malformed("the tree").into())
        }
    }

    fn child(&self, parent: &Place, index: usize) -> Result<Place> {
        let (page, keys) = (parent.child_page(index), parent.child_keys(index));
        let node = self.node(page)?;
        let sound = node.level() + 1 == parent.node.level()
            && node.len() > 0
            && if node.level() == 0 {
                node.key(0) >= keys.start
            } else {
                node.key(0) == keys.start
            }
            && node.key(node.len() - 1) < keys.end;
        if sound {
            Ok(Place { page, node, keys })
        } else {
            Err(Damage::Malformed("the tree").into())
        }
    }

    /// The leaf that would hold `key`, and the way there: each inner node and the child taken.
    fn descend(&self, key: Key) -> Result<(Place, Vec<(Place, usize)>)> {
        let (mut place, mut path) = (self.root()?, Vec::new());
        while place.node.level() > 0 {
            let index = place.route(key);
            let child = self.child(&place, index)?;
            path.push((std::mem::replace(&mut place, child), index));
        }
        Ok((place, path))
    }

    pub fn get<T>(
        &self,
        key: Key,
        parse: impl FnOnce(&[u8]) -> Result<T, Damage>,
    ) -> Result<Option<T>> {
        let (leaf, _) = self.descend(key)?;
        Ok(leaf
            .node
            .search(key)
            .ok()
            .map(|index| parse(leaf.node.value(index)))
            .transpose()?)
    }

    /// The last item within `keys`.
    pub fn last<T>(
        &self,
        keys: Range<Key>,
        parse: impl FnOnce(Key, &[u8]) -> Result<T, Damage>,
    ) -> Result<Option<T>> {
        let mut end = keys.end;
        while end > keys.start {
            let (leaf, _) = self.descend(Key(end.0 - 1))?;
            match leaf
                .node
                .search(end)
                .unwrap_or_else(|after| after)
                .checked_sub(1)
            {
                Some(index) if leaf.node.key(index) < keys.start => break,
                Some(index) => {
                    return Ok(Some(parse(leaf.node.key(index), leaf.node.value(index))?));
                }
                None => end = leaf.keys.start,
            }
        }
        Ok(None)
    }

    /// Visits the items within `keys` in order, for as long as `visit` says `true`.
    pub fn scan(
        &self,
        keys: Range<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        self.walk(keys, &mut |met| match met {
            Visit::Item(key, value) if !visit(key, value)? => Ok(ControlFlow::Break(())),
            Visit::Gap(_, damage) => Err(damage.into()),
            _ => Ok(ControlFlow::Continue(())),
        })
    }

    /// The first item within `keys`.
    pub fn first<T>(
        &self,
        keys: Range<Key>,
        parse: impl Fn(Key, &[u8]) -> Result<T, Damage>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.scan(keys, |key, value| {
            found = Some(parse(key, value)?);
            Ok(false)
        })?;
        Ok(found)
    }

    /// Like [`Self::scan`], but it shows the nodes, and can go on past those that are damaged.
    pub fn walk(&self, keys: Range<Key>, visit: &mut Visitor<'_>) -> Result<()> {
        self.walk_from(self.root(), Key::MIN..Key::MAX, &keys, visit)
            .map(drop)
    }

    fn walk_from(
        &self,
        place: Result<Place>,
        held: Range<Key>,
        keys: &Range<Key>,
        visit: &mut Visitor<'_>,
    ) -> Result<ControlFlow<()>> {
        let place = match place {
            Err(Error::Damaged(damage)) => return visit(Visit::Gap(held, damage)),
            other => other?,
        };
        let (node, mut flow) = (&place.node, visit(Visit::Node(place.page))?);
        let mut index = if node.level() == 0 {
            node.search(keys.start).unwrap_or_else(|after| after)
        } else {
            place.route(keys.start)
        };
        while flow.is_continue() && index < node.len() && node.key(index) < keys.end {
            flow = match node.level() {
                0 => visit(Visit::Item(node.key(index), node.value(index)))?,
                _ => self.walk_from(
                    self.child(&place, index),
                    place.child_keys(index),
                    keys,
                    visit,
                )?,
            };
            index += 1;
        }
        Ok(flow)
    }

    /// Inserts or replaces an item, whose value takes at most a third of a node.
    pub fn put(&mut self, key: Key, value: &[u8]) -> Result<()> {
        let (mut leaf, mut path) = self.descend(key)?;
        let index = match leaf.node.search(key) {
            Ok(index) if leaf.node.value(index).len() == value.len() => {
                return self.edit_node(leaf, |node| node.overwrite(index, key, value));
            }
            Ok(index) => {
                leaf.node.remove(index);
                index
            }
            Err(index) => index,
        };
        let mut level = 0;
        let mut split = self.insert_into(leaf, path.last_mut(), index, key, value)?;
        while let Some((key, page)) = split {
            level += 1;
            let Some((parent, index)) = path.pop() else {
                let children = [self.superblock.root, page].map(|page| page.0.to_le_bytes());
                self.superblock.root =
                    self.add_node(level, &[(Key::MIN, &children[0]), (key, &children[1])])?;
                break;
            };
            split = self.insert_into(parent, None, index + 1, key, &page.0.to_le_bytes())?;
        }
        Ok(())
    }

    fn edit_node(&mut self, mut place: Place, edit: impl FnOnce(&mut Node)) -> Result<()> {
        edit(&mut place.node);
        self.set_metadata(place.page, place.node.0)
    }

    fn refill(&mut self, place: &Place, items: &[(Key, &[u8])]) -> Result<()> {
        self.set_metadata(place.page, place.node.holding(items).0)
    }

    pub fn add_node(&mut self, level: u8, items: &[(Key, &[u8])]) -> Result<LogicalPage> {
        let page = self.allocate_node()?;
        self.set_fresh_metadata(page, Node::build(self.page_size(), level, items).0);
        Ok(page)
    }

    /// Gives the first key and the page of a new right sibling, if the node had to split.
    fn insert_into(
        &mut self,
        mut place: Place,
        parent: Option<&mut (Place, usize)>,
        index: usize,
        key: Key,
        value: &[u8],
    ) -> Result<Option<(Key, LogicalPage)>> {
        if place.node.insert(index, key, value) {
            return self.set_metadata(place.page, place.node.0).map(|()| None);
        }
        let (level, mut items) = (place.node.level(), place.node.items());
        items.insert(index, (key, value));
        if size(&items) <= node::capacity(self.page_size()) {
            return self.refill(&place, &items).map(|()| None);
        }
        // Inodes and extents mostly come in order, and then a node that is left full stays full.
        let at_end = index + 1 == items.len() && place.keys.end == Key::MAX;
        // Halves of a few large items would stay half empty, so those fill the leaf before them.
        if let Some((parent, at @ 1..)) = parent
            && key.item() == Some(Item::Content)
            && !at_end
            && self.spill_left(parent, *at, &place, &items)?
        {
            return Ok(None);
        }
        let (left, right) = items.split_at(if at_end {
            index - usize::from(level > 0)
        } else {
            middle(&items)
        });
        self.refill(&place, left)?;
        Ok(Some((right[0].0, self.add_node(level, right)?)))
    }

    /// Shares `items` between child `at` of `parent` and the leaf before it, if they fit there.
    fn spill_left(
        &mut self,
        parent: &mut Place,
        at: usize,
        leaf: &Place,
        items: &Items<'_>,
    ) -> Result<bool> {
        let (left, capacity) = (
            self.child(parent, at - 1)?,
            node::capacity(self.page_size()),
        );
        let mut used = left.node.used();
        let fitting = items.iter().take_while(|(_, value)| {
            used += node::footprint(value);
            used <= capacity
        });
        let (moved, kept) = items.split_at(fitting.count());
        if size(kept) > capacity {
            return Ok(false);
        }
        self.refill(&left, &[&left.node.items(), moved].concat())?;
        self.refill(leaf, kept)?;
        parent
            .node
            .overwrite(at, kept[0].0, &leaf.page.0.to_le_bytes());
        self.set_metadata(parent.page, parent.node.0.clone())
            .map(|()| true)
    }

    /// Removes an item, if it is there. It never needs a page.
    pub fn delete(&mut self, key: Key) -> Result<()> {
        let (mut place, mut path) = self.descend(key)?;
        let Ok(mut index) = place.node.search(key) else {
            return Ok(());
        };
        loop {
            place.node.remove(index);
            let Some((mut parent, at)) = path.pop() else {
                break;
            };
            let Some(merged) = self.rebalance(&mut parent, at, place)? else {
                return Ok(());
            };
            (place, index) = (parent, merged);
        }
        if place.node.level() > 0 && place.node.len() == 1 {
            self.superblock.root = place.child_page(0);
            return self.free(place.page, 1);
        }
        self.set_metadata(place.page, place.node.0)
    }

    /// Stores a child that lost an item. If it merged with a sibling, gives the index that
    /// the parent must lose.
    fn rebalance(
        &mut self,
        parent: &mut Place,
        index: usize,
        child: Place,
    ) -> Result<Option<usize>> {
        let (capacity, level) = (node::capacity(self.page_size()), child.node.level());
        if child.node.used() >= capacity / 4 {
            return self.set_metadata(child.page, child.node.0).map(|()| None);
        }
        let sibling = self.child(parent, if index == 0 { 1 } else { index - 1 })?;
        let (left, right, right_index) = if index == 0 {
            (&child, &sibling, 1)
        } else {
            (&sibling, &child, index)
        };
        let items = [left.node.items(), right.node.items()].concat();
        if child.node.len() == 0 || size(&items) <= capacity * 3 / 4 {
            if child.node.len() > 0 {
                self.refill(&sibling, &items)?;
            }
            parent.node.overwrite(
                right_index - 1,
                left.keys.start,
                &sibling.page.0.to_le_bytes(),
            );
            return self.free(child.page, 1).map(|()| Some(right_index));
        }
        if level == 0 {
            // Evening out two leaves would rewrite both, and a small leaf does no harm.
            return self
                .set_metadata(child.page, child.node.0.clone())
                .map(|()| None);
        }
        let (first, second) = items.split_at(middle(&items));
        self.refill(left, first)?;
        self.refill(right, second)?;
        parent
            .node
            .overwrite(right_index, second[0].0, &right.page.0.to_le_bytes());
        self.set_metadata(parent.page, parent.node.0.clone())
            .map(|()| None)
    }
}
