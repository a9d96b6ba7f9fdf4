//! The two ends of a flow. Sources write their rows into segments as credits come, and targets read them into buffers.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use offload_dpu::runtime::{Buffered, Runtime};
use offload_fabric::{Ends, Segment, Sequence, Site};
use offload_plan::Result;
use offload_vector::{Batch, TILE};

use crate::pruning::Pruners;
use crate::wire::Format;

/// What one source has for some targets.
#[derive(Clone)]
pub struct Outbox {
    /// The positions of the source, and of the first target, among those of the flow.
    pub source: usize,
    pub first_target: usize,
    pub format: Rc<Format>,
    pub buffers: VecDeque<Buffered>,
}

/// For each target, its rows with the positions of their sources.
pub type Arrivals = Vec<Vec<(usize, Buffered)>>;

pub struct RowEnds<'a> {
    runtime: &'a Runtime,
    pruners: Option<&'a Pruners>,
    /// By channel, each with the batch that is being sent and its next row.
    outboxes: Vec<(Outbox, Batch, usize)>,
    /// By channel and target: the segments that are not yet rows, by their numbers.
    inboxes: BTreeMap<(usize, usize), BTreeMap<usize, Segment>>,
    /// An inbox is read once it has this many segments that no later one can precede.
    batch_segments: usize,
    /// How far pruned segments can overtake one another.
    overtaking: usize,
    arrivals: Arrivals,
    bytes: Vec<u8>,
}

impl<'a> RowEnds<'a> {
    /// The rings have `segments`. Segments become rows `batch_segments` at a time.
    pub fn new(
        runtime: &'a Runtime,
        pruners: Option<&'a Pruners>,
        outboxes: &[Outbox],
        arrivals: Arrivals,
        segments: usize,
        batch_segments: usize,
    ) -> Self {
        Self {
            runtime,
            pruners,
            outboxes: outboxes.iter().map(|outbox| (outbox.clone(), Batch::default(), 0)).collect(),
            inboxes: BTreeMap::new(),
            batch_segments,
            overtaking: if pruners.is_some() { segments } else { 0 },
            arrivals,
            bytes: Vec::new(),
        }
    }

    fn unload(&mut self, channel: usize, target: usize, segments: &BTreeMap<usize, Segment>) -> Result<()> {
        let Outbox { source, first_target, format, .. } = &self.outboxes[channel].0;
        let batch = format.read(segments.values().map(|segment| (segment.bytes(), segment.entries)))?;
        let arrived = &mut self.arrivals[first_target + target];
        self.runtime
            .spill
            .keep_each(batch.narrow_tiles(4 * TILE), |_, buffer| arrived.push((*source, buffer)))
    }

    pub fn finish(mut self) -> Result<Arrivals> {
        for ((channel, target), segments) in std::mem::take(&mut self.inboxes) {
            self.unload(channel, target, &segments)?;
        }
        Ok(self.arrivals)
    }
}

impl Ends for RowEnds<'_> {
    fn poll(&mut self) -> Result<()> {
        self.runtime.cancel.check()
    }

    fn fill(&mut self, channel: usize, most_entries: usize, most_bytes: usize) -> Result<Segment> {
        let (outbox, batch, row) = &mut self.outboxes[channel];
        self.bytes.clear();
        let mut entries = 0;
        while entries < most_entries {
            if *row == batch.rows {
                let Some(next) = outbox.buffers.pop_front() else { break };
                (*batch, *row) = (next.load()?, 0);
                continue;
            }
            let start = self.bytes.len();
            outbox.format.write(batch, *row, &mut self.bytes);
            if entries > 0 && self.bytes.len() > most_bytes {
                self.bytes.truncate(start);
                break;
            }
            *row += 1;
            entries += 1;
        }
        Ok(Segment::new(entries, &self.bytes))
    }

    fn prune(&mut self, switch: Site, channel: usize, segment: Segment) -> Result<Segment> {
        let pruner = self.pruners.and_then(|all| all.by_switch.get(&switch));
        let Some(pruner) = pruner.filter(|_| segment.entries > 0) else { return Ok(segment) };
        let format = &self.outboxes[channel].0.format;
        let batch = format.read([(segment.bytes(), segment.entries)])?;
        let forwarded = pruner.forwarded(&batch)?;
        self.bytes.clear();
        forwarded.iter().for_each(|row| format.write(&batch, *row as usize, &mut self.bytes));
        Ok(Segment::new(forwarded.len(), &self.bytes))
    }

    fn consume(&mut self, id: Sequence, target: usize, segment: Segment) -> Result<()> {
        let inbox = self.inboxes.entry((id.channel, target)).or_default();
        inbox.insert(id.number, segment);
        if inbox.len() >= self.batch_segments + self.overtaking {
            let later = inbox.split_off(&(id.number + 1).saturating_sub(self.overtaking));
            let ready = std::mem::replace(inbox, later);
            self.unload(id.channel, target, &ready)?;
        }
        Ok(())
    }
}
