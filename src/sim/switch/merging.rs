//! Pre-aggregation in the switch's cache. Rows are grouped by their stay in it, and each stay that has ended is
//! merged into the backing store.

use std::sync::Arc;

use hashbrown::HashSet;
use offload_dpu::filters::Meter;
use offload_dpu::operators::group::{Aggregation, Layout, MergeStage, Table, merge};
use offload_functions::aggregate::GroupCache;
use offload_plan::{Result, Type};
use offload_vector::{Batch, Data, select_rows};

use crate::cache::Cache;
use crate::keys::KeyWriter;

/// Ended stays go to the backing store together, once there are this many.
const EVICTIONS: usize = 64 * 1024;

pub struct CachedGrouping {
    cache: Cache,
    writer: KeyWriter,
    meter: Arc<Meter>,
    with: Aggregation,
    /// With the stay as a first key.
    layout: Layout,
    stays: Table,
    /// The states of stays that were still going on at the last eviction.
    carried: Vec<Batch>,
    /// The newest stay, and how many have ended since the last eviction.
    counts: (u64, usize),
    store: Table,
}

impl CachedGrouping {
    pub fn new(
        layout: &Layout,
        cache: Cache,
        writer: KeyWriter,
        meter: Arc<Meter>,
        with: &Aggregation,
    ) -> Self {
        let by_stay = Layout { keys: [&[Type::Int8], &layout.keys[..]].concat(), ..layout.clone() };
        let stays = Table::new(by_stay.clone(), with);
        let store = Table::new(layout.merger(), with);
        Self {
            cache,
            writer,
            meter,
            with: with.clone(),
            layout: by_stay,
            stays,
            carried: Vec::new(),
            counts: (0, 0),
            store,
        }
    }

    fn evict(&mut self, current: &HashSet<u64>) -> Result<()> {
        let mut runs =
            std::mem::replace(&mut self.stays, Table::new(self.layout.clone(), &self.with)).finish()?;
        runs.append(&mut self.carried);
        for states in merge(&self.layout, runs, false, &self.with)? {
            let stays = &states.columns[0].ints().values;
            let [mut ended, carried] = [false, true].map(|wanted| {
                states.take(&select_rows(0..states.rows as u32, |row| {
                    current.contains(&(stays[row] as u64)) == wanted
                }))
            });
            self.carried.extend((carried.rows > 0).then_some(carried));
            ended.columns.remove(0);
            if ended.rows > 0 {
                self.store.push(ended)?;
            }
        }
        self.counts.1 = 0;
        Ok(())
    }
}

impl MergeStage for CachedGrouping {
    fn admits(&self, rows: usize) -> bool {
        self.meter.admits(rows)
    }

    fn push(&mut self, mut batch: Batch) -> Result<()> {
        let keys = self.writer.write(&batch.columns[..self.layout.keys.len() - 1], batch.rows);
        let known = self.counts.0;
        let mut stays = Vec::with_capacity(batch.rows);
        for key in keys.chunks_exact(self.cache.key_words()) {
            let (stay, ended) = self.cache.visit(key);
            self.counts = (self.counts.0.max(stay), self.counts.1 + usize::from(ended.is_some()));
            stays.push(stay as i64);
        }
        // Each stay leaves the switch as one row.
        self.meter.record(batch.rows, (self.counts.0 - known) as usize);
        batch.columns.insert(0, Data::Int(stays.into()).into());
        self.stays.push(batch)?;
        if self.counts.1 >= EVICTIONS {
            self.evict(&self.cache.current().collect())?;
        }
        Ok(())
    }

    /// Ends every stay, and gives the backing store's runs.
    fn finish(mut self: Box<Self>) -> Result<Vec<Batch>> {
        self.evict(&HashSet::new())?;
        self.store.finish()
    }
}

/// The switch's cache in front of an aggregate that is linear in its state.
pub struct LinearCache {
    cache: Cache,
    meter: Arc<Meter>,
    /// The group of each stay.
    owners: Vec<usize>,
}

impl GroupCache for LinearCache {
    fn visit(&mut self, group: usize) -> Option<usize> {
        let (stay, ended) = self.cache.visit(&[group as u64 + 1]);
        self.owners.resize(self.owners.len().max(stay as usize + 1), group);
        ended.map(|ended| self.owners[ended as usize])
    }

    fn report(&mut self, rows: usize, steps: usize) {
        self.meter.add([rows, steps, 0]);
        self.cache.end_stays();
    }
}

impl LinearCache {
    pub fn new(cache: Cache, meter: Arc<Meter>) -> Self {
        Self { cache, meter, owners: vec![0] }
    }
}
