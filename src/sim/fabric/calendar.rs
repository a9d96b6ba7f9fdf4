//! Modelled time: the events that are still to come, and servers that do one thing after another.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(crate) struct Calendar<E> {
    pub now: f64,
    /// The bits of each event's time, which order as times do, its place among all events, and its place in `events`.
    due: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: Vec<Option<E>>,
    free: Vec<usize>,
    count: u64,
}

impl<E> Calendar<E> {
    pub fn new() -> Self {
        Self { now: 0.0, due: BinaryHeap::new(), events: Vec::new(), free: Vec::new(), count: 0 }
    }

    /// Events of one moment come in the order in which they were added.
    pub fn add(&mut self, time: f64, event: E) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[place] = Some(event);
        self.count += 1;
        self.due.push(Reverse((time.max(self.now).to_bits(), self.count, place)));
    }

    pub fn advance(&mut self) -> Option<E> {
        let Reverse((time, _, place)) = self.due.pop()?;
        self.now = f64::from_bits(time);
        self.free.push(place);
        self.events[place].take()
    }
}

/// A link, a bus or a processor, with a queue in front of it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Server {
    free_at: f64,
}

impl Server {
    /// When a job that comes `now` is done.
    pub fn serve(&mut self, now: f64, seconds: f64) -> f64 {
        self.free_at = self.free_at.max(now) + seconds;
        self.free_at
    }
}
