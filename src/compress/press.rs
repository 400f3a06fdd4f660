//! Packs runs, on another core if it is told of them ahead. The bytes are the same either way.

use std::collections::VecDeque;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::run::{Loose, RunPacker};

type Packed = Option<Vec<u8>>;
type Order = (Loose, Sender<Packed>);

pub struct Press {
    level: u8,
    own: RunPacker,
    /// The way to a thread, which starts with the first order and ends with this.
    orders: Option<Sender<Order>>,
    ahead: VecDeque<(Loose, Receiver<Packed>)>,
}

fn hire(level: u8) -> Sender<Order> {
    let (orders, incoming) = unbounded::<Order>();
    // Without the thread each order is dropped, and `pack` does the work.
    let _ = std::thread::Builder::new()
        .name("press".into())
        .spawn(move || {
            let mut packer = RunPacker::new(level);
            for (loose, done) in incoming {
                let _ = done.send(packer.pack(&loose));
            }
        });
    orders
}

impl Press {
    pub fn new(level: u8) -> Self {
        Self {
            level,
            own: RunPacker::new(level),
            orders: None,
            ahead: VecDeque::new(),
        }
    }

    /// Begins runs that will probably be asked for, in place of those named before.
    pub fn expect(&mut self, runs: impl Iterator<Item = Loose>) {
        let orders = self.orders.get_or_insert_with(|| hire(self.level));
        let order = |loose: Loose| {
            let (done, result) = bounded(1);
            let _ = orders.send((loose.clone(), done));
            (loose, result)
        };
        self.ahead = runs.map(order).collect();
    }

    /// See [`RunPacker::pack`].
    pub fn pack(&mut self, loose: &Loose) -> Packed {
        let expected = self.ahead.iter().position(|(known, _)| known.is(loose));
        let result = expected.and_then(|at| self.ahead.remove(at)?.1.recv().ok());
        result.unwrap_or_else(|| self.own.pack(loose))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compress::Run;

    #[test]
    fn a_page_that_changed_since_it_was_expected_is_packed_as_it_is_now() {
        let [old, new, other] = [(5, 1), (5, 2), (6, 3)].map(|(number, byte)| Loose {
            kind: 7,
            pages: vec![(number, [byte; 1024].into())],
        });
        let mut press = Press::new(1);
        press.expect([old, other.clone()].into_iter());
        for loose in [new, other] {
            let run = Run::unpack(&press.pack(&loose).unwrap(), 1024).unwrap();
            assert_eq!(run.page(loose.pages[0].0), Some(&*loose.pages[0].1));
        }
        assert_eq!(press.ahead.len(), 1);
    }
}
