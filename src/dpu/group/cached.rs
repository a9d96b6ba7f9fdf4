//! Pre-aggregation in the switch's cache. Rows are grouped by their stay in it, and each stay that has ended is
//! merged into the backing store.

use std::sync::Arc;

use hashbrown::HashSet;
use offload_plan::{Result, Type};
use offload_switch::{Cache, Meter};
use offload_vector::{Batch, Data, select_rows};

use super::merge;
use super::table::{Layout, Table};
use crate::scheduler::Worker;
use crate::switch::fields::KeyWriter;

/// Ended stays go to the backing store together, once there are this many.
const EVICTIONS: usize = 64 * 1024;

pub struct Cached {
    cache: Cache,
    writer: KeyWriter,
    pub meter: Arc<Meter>,
    /// With the stay as a first key.
    layout: Layout,
    stays: Table,
    /// The states of stays that were still going on at the last eviction.
    carried: Vec<Batch>,
    /// The newest stay, and how many have ended since the last eviction.
    counts: (u64, usize),
    store: Table,
}

impl Cached {
    pub fn new(layout: &Layout, cache: Cache, writer: KeyWriter, meter: Arc<Meter>) -> Self {
        let by_stay = Layout { keys: [&[Type::Int8], &layout.keys[..]].concat(), ..layout.clone() };
        let (stays, store) = (Table::new(by_stay.clone()), Table::new(layout.merger()));
        Self { cache, writer, meter, layout: by_stay, stays, carried: Vec::new(), counts: (0, 0), store }
    }

    pub fn push(&mut self, mut batch: Batch, worker: &Worker) -> Result<()> {
        let (keys, known) =
            (self.writer.write(&batch.columns[..self.layout.keys.len() - 1], batch.rows), self.counts.0);
        let mut stays = Vec::with_capacity(batch.rows);
        for key in keys.chunks_exact(self.cache.key_words()) {
            let (stay, ended) = self.cache.visit(key);
            self.counts = (self.counts.0.max(stay), self.counts.1 + usize::from(ended.is_some()));
            stays.push(stay as i64);
        }
        // Each stay leaves the switch as one row.
        self.meter.record(batch.rows, (self.counts.0 - known) as usize);
        batch.columns.insert(0, Data::Int(stays.into()).into());
        self.stays.push(batch, worker)?;
        if self.counts.1 >= EVICTIONS {
            self.evict(&self.cache.current().collect(), worker)?;
        }
        Ok(())
    }

    fn evict(&mut self, current: &HashSet<u64>, worker: &Worker) -> Result<()> {
        let mut runs = std::mem::replace(&mut self.stays, Table::new(self.layout.clone())).finish(worker)?;
        runs.append(&mut self.carried);
        for states in merge(&self.layout, runs, false, worker)? {
            let stays = &states.columns[0].ints().values;
            let [mut ended, carried] = [false, true].map(|wanted| {
                states.take(&select_rows(0..states.rows as u32, |row| {
                    current.contains(&(stays[row] as u64)) == wanted
                }))
            });
            self.carried.extend((carried.rows > 0).then_some(carried));
            ended.columns.remove(0);
            if ended.rows > 0 {
                self.store.push(ended, worker)?;
            }
        }
        self.counts.1 = 0;
        Ok(())
    }

    /// Ends every stay, and gives the backing store's runs.
    pub fn finish(mut self, worker: &Worker) -> Result<Vec<Batch>> {
        self.evict(&HashSet::new(), worker)?;
        self.store.finish(worker)
    }
}
