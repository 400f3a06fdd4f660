//! Policies that are chosen by name: the built-in ones, and those that a program has registered.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::{Error, Result};

/// A kind of policy, as a trait object.
pub trait Kind: 'static {
    /// What an error calls it.
    const NOUN: &str;

    /// All of this kind. The first is the default.
    fn known() -> &'static RwLock<Vec<Named<Self>>>;
}

/// A policy that parses from its name, and is told from others by it.
pub struct Named<T: ?Sized> {
    name: Arc<str>,
    start: Arc<dyn Fn() -> Box<T> + Send + Sync>,
}

impl<T: Kind + ?Sized> Named<T> {
    pub(crate) fn new(name: &str, start: impl Fn() -> Box<T> + Send + Sync + 'static) -> Self {
        Self {
            name: name.into(),
            start: Arc::new(start),
        }
    }

    /// A copy of the policy that has seen nothing yet.
    pub fn start(&self) -> Box<T> {
        (self.start)()
    }

    pub(crate) fn register(self) -> Result<()> {
        let (name, noun) = (&self.name, T::NOUN);
        let allowed = |c| matches!(c, 'a'..='z' | '0'..='9' | '-' | '_');
        if name.is_empty() || !name.chars().all(allowed) {
            return Err(Error::Invalid(format!(
                "{name:?} cannot name a {noun}; use lower-case letters, digits, - and _"
            )));
        }
        let mut known = T::known().write();
        if known.contains(&self) {
            return Err(Error::Invalid(format!(
                "there already is a {noun} named {name}"
            )));
        }
        known.push(self);
        Ok(())
    }
}

impl<T: Kind + ?Sized> Default for Named<T> {
    fn default() -> Self {
        T::known().read()[0].clone()
    }
}

impl<T: Kind + ?Sized> FromStr for Named<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let all = T::known().read();
        let named = |policy: &&Self| policy.name.eq_ignore_ascii_case(text.trim());
        all.iter().find(named).cloned().ok_or_else(|| {
            let names: Vec<&str> = all.iter().map(|policy| &*policy.name).collect();
            let (noun, names) = (T::NOUN, names.join(", "));
            format!("{text:?} is not a {noun}; it must be one of {names}")
        })
    }
}

impl<T: ?Sized> Clone for Named<T> {
    fn clone(&self) -> Self {
        Self {
            name: self.name.clone(),
            start: self.start.clone(),
        }
    }
}

impl<T: ?Sized> fmt::Display for Named<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

impl<T: ?Sized> fmt::Debug for Named<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

impl<T: ?Sized> PartialEq for Named<T> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl<T: ?Sized> Eq for Named<T> {}
