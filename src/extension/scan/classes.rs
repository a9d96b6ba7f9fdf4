//! Numbers the sets of equal values of a type whose equality only PostgreSQL knows, so that they can be keys.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};

use offload_plan::HostOrder;

use crate::pg::evaluate::{compare, hash};

/// A value that is ordered as its type orders it.
struct Ordered(HostOrder, Vec<u8>);

impl Ord for Ordered {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.1 == other.1 { Ordering::Equal } else { compare(self.0, &self.1, &other.1) }
    }
}

impl PartialOrd for Ordered {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ordered {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ordered {}

#[derive(Default)]
pub struct Classes {
    /// The first value with each hash, and its number.
    hashed: HashMap<u32, (Ordered, i64)>,
    /// Those whose hash is another's, which for a type without a hash function is all but one.
    others: BTreeMap<Ordered, i64>,
}

impl Classes {
    pub fn number(&mut self, order: HostOrder, bytes: Vec<u8>) -> i64 {
        let next = (self.hashed.len() + self.others.len()) as i64;
        let hash = hash(order, &bytes);
        let value = Ordered(order, bytes);
        match self.hashed.get(&hash) {
            Some((known, number)) if *known == value => *number,
            Some(_) => *self.others.entry(value).or_insert(next),
            None => self.hashed.entry(hash).or_insert((value, next)).1,
        }
    }
}
