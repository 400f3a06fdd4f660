//! The rewrite codes that this process knows by name: the built-in ones, and those that another
//! crate has added. A name, once known, keeps its meaning.

use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;

use super::floating::Composite;
use super::indexless::Small;
use super::parameters::either;
use super::simd::FAST_CODES;
use super::waterfall::Waterfall;
use super::wom::Wom;
use super::words::{OneByOne, Sliced, Tabled, Words};
use super::{
    Absorption, Cells, Indexless, IndexlessSpec, Mfc, MfcSpec, Parameters, RewriteCode, Search,
    Variant,
};

/// The number in the tags of every code from another crate. The label tells them apart.
pub(super) const OUTSIDE_ID: u8 = 128;
/// The codes that write a page once.
const PLAIN: [&str; 2] = ["none", "wpfa"];
const MAX_NAME: usize = 32;
const MAX_CELLS: usize = 4096;
/// Without n, the one-bit cells for each bit of an indexless code. Slots of this size
/// leave little of a 64-page block unused.
const INDEXLESS_SPACE: usize = 12;

type Built = Result<Arc<dyn RewriteCode>, String>;
type Build = dyn Fn(&mut Parameters) -> Built + Send + Sync;

/// The codes of one name.
#[derive(Clone)]
pub(super) struct Family {
    pub name: &'static str,
    pub id: u8,
    pub build: Arc<Build>,
}

impl Family {
    fn new(name: &'static str, id: u8, build: fn(&mut Parameters) -> Built) -> Self {
        let build = Arc::new(build);
        Self { name, id, build }
    }
}

static FAMILIES: LazyLock<RwLock<Vec<Family>>> = LazyLock::new(|| {
    RwLock::new(vec![
        Family::new("mfc", 2, mfc),
        Family::new("lilifcwa", 3, |given| indexless(given, version)),
        Family::new("lilifc", 4, |given| {
            indexless(given, |_| Ok(Variant::Lilifc))
        }),
        Family::new("ilifc", 5, |given| indexless(given, |_| Ok(Variant::Ilifc))),
        Family::new("wom", 6, |_| Ok(Arc::new(Wom))),
        Family::new("womv", 9, womv),
        Family::new("waterfall", 7, waterfall),
        Family::new("floating", 8, floating),
    ])
});

/// Every name, for a message or for help.
pub fn names() -> String {
    let families = FAMILIES.read();
    let rewrite = families.iter().map(|family| family.name);
    either(&PLAIN.into_iter().chain(rewrite).collect::<Vec<_>>())
}

pub(super) fn find(name: &str) -> Result<Family, String> {
    let found = FAMILIES.read().iter().find(|f| f.name == name).cloned();
    found.ok_or_else(|| {
        format!(
            "there is no code {name:?} in this program; choose {}",
            names()
        )
    })
}

/// Adds the codes that `build` makes.
pub fn register<C: RewriteCode + 'static>(
    name: &str,
    build: impl Fn(&mut Parameters) -> Result<C, String> + Send + Sync + 'static,
) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_".contains(c);
    if !(1..=MAX_NAME).contains(&name.len()) || !name.chars().all(allowed) {
        return Err(format!(
            "{name:?} cannot name a code; use 1 to {MAX_NAME} lower-case letters, digits, - and _"
        ));
    }
    let mut families = FAMILIES.write();
    if name == "auto" || PLAIN.contains(&name) || families.iter().any(|f| f.name == name) {
        return Err(format!(
            "there is a code {name:?} already; choose another name"
        ));
    }
    families.push(Family {
        // A name is never taken back.
        name: name.to_owned().leak(),
        id: OUTSIDE_ID,
        build: Arc::new(move |given| Ok(Arc::new(build(given)?))),
    });
    Ok(())
}

pub(super) fn mfc_spec(given: &mut Parameters) -> Result<MfcSpec, String> {
    let spec = MfcSpec {
        outputs: 2 + given.choice("rate", &["1/2", "2/3", "3/4", "4/5"])?,
        states: given.power_of_two("states", 4..=512, 64)?,
        cells: given.cells(Some(4))?,
        bits: given.number("bits", 1..=2, 1)?,
    };
    if spec.bits == 2 && (spec.outputs != 2 || spec.cells.levels() < 4) {
        return Err("two bits a cell need rate 1/2 and at least 4 levels; \
             mfc:rate=1/2,levels=4,bits=2 works"
            .into());
    }
    Ok(spec)
}

fn mfc(given: &mut Parameters) -> Built {
    Ok(Arc::new(Mfc::new(mfc_spec(given)?, Search::fastest())))
}

fn version(given: &mut Parameters) -> Result<Variant, String> {
    let versions = [
        Absorption::NextLayer,
        Absorption::First,
        Absorption::Cheapest,
    ];
    Ok(Variant::Lilifcwa(
        versions[given.number("version", 1..=3, 3)? - 1],
    ))
}

fn words(code: impl Sliced + 'static, cells: Cells) -> Arc<dyn RewriteCode> {
    Arc::new(Words::new(code, cells))
}

fn indexless(
    given: &mut Parameters,
    variant: fn(&mut Parameters) -> Result<Variant, String>,
) -> Built {
    // A sub-block's parity is its bit, so a filled layer must be even.
    let k = given.such("k", "an even number from 2 to 64", 4, |k| {
        k.is_multiple_of(2) && (2..=64).contains(&k)
    })?;
    let usual = k * k.max(INDEXLESS_SPACE / given.peek_cells(Some(3))?.top());
    let n = given.number("n", 1..=MAX_CELLS, usual)?;
    let cells = given.cells(Some(3))?;
    if n < k * k {
        let (code, least) = (given.code(), k * k);
        return Err(format!(
            "a block holds at most n/k ones, so with k={k} arbitrary data needs n of at \
             least k² = {least}, not {n}; {code}:k=4,n=24,levels=3 works"
        ));
    }
    let spec = IndexlessSpec {
        variant: variant(given)?,
        k,
        n,
        levels: cells.levels(),
    };
    Ok(match k {
        2 if FAST_CODES => words(Small::<2>::new(spec), cells),
        4 if FAST_CODES => words(Small::<4>::new(spec), cells),
        6 if FAST_CODES => words(Small::<6>::new(spec), cells),
        8 if FAST_CODES => words(Small::<8>::new(spec), cells),
        _ => words(OneByOne(Indexless::new(spec)), cells),
    })
}

fn floating(given: &mut Parameters) -> Built {
    let k = given.number("k", 3..=6, 4)?;
    // Each layer wastes a few cells, so one long layer gains more than several short ones.
    // A much longer word has too many states for a table, and is several times slower.
    let n = given.number("n", 1..=MAX_CELLS, 32)?;
    let cells = given.cells(Some(2))?;
    let code = Composite::new(k, n, cells.levels())
        .map_err(|why| format!("to hold arbitrary data, {why}; floating:k={k},n=32 works"))?;
    Ok(words(Tabled::new(code), cells))
}

fn waterfall(given: &mut Parameters) -> Built {
    let cells = given.cells(Some(4))?;
    Ok(Arc::new(Waterfall { cells, bits: 1 }))
}

fn womv(given: &mut Parameters) -> Built {
    let usual = if given.peek_cells(None)?.levels() > 4 {
        2
    } else {
        1
    };
    let (bits, cells) = (given.number("bits", 1..=4, usual)?, given.cells(None)?);
    let (least, levels) = (1 << bits, cells.levels());
    if levels < least {
        return Err(format!(
            "{bits} bits a cell need at least {least} levels, not {levels}; womv:bits=1 works"
        ));
    }
    Ok(Arc::new(Waterfall { cells, bits }))
}
