//! One run of a plan: fragments, the rows between them, and the sites that take turns.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;

use offload_dpu::operators::scan::{Share, StoredChunk, WHOLE};
use offload_dpu::pipeline::{Exchange, Job, TaskBuilder, only_value};
use offload_dpu::runtime::{Buffered, Runtime, rows_in};
use offload_fabric::{Configuration, Model, Network, Site, Usage, Work};
use offload_plan::physical::{Node, Op, Query};
use offload_plan::{ColumnId, Expr, Result, Value};
use offload_switch::{SwitchReport, SwitchSettings};

use crate::Simulation;
use crate::counter::Counter;
use crate::exchange::Route;
use crate::switches::Switches;

/// The rows of a leaf of a fragment.
#[derive(Default)]
pub struct Input {
    /// For each of the fragment's sites.
    pub buffers: Vec<Vec<Buffered>>,
    /// Of a scan. Each node holds an equal part of every chunk.
    pub stored: Vec<StoredChunk>,
}

/// How rows lie in the rack.
#[derive(Clone, Default)]
pub struct Spread {
    pub sites: Vec<Site>,
    /// Lists of expressions, each of whose hash gives a row's node.
    pub hashes: Vec<Vec<Expr>>,
}

/// A part of the plan that each of its sites can run on its own.
pub struct Fragment {
    pub root: Node,
    pub spread: Spread,
    /// By the id of a scan, or the number in `Op::Received`.
    pub inputs: HashMap<usize, Input>,
    /// The flows that a switch or a card works on while they arrive.
    pub inflow: Usage,
    /// The most that one accelerator has left of its memory.
    pub free_memory: f64,
}

/// The output of a plan's node, at rest.
#[derive(Clone)]
pub struct Rows {
    pub node: usize,
    pub layout: Vec<ColumnId>,
    pub spread: Spread,
    pub buffers: Vec<Vec<Buffered>>,
    /// Of the stage that has made them, which the next flow may still overlap.
    pub usage: Usage,
}

/// What one of a fragment's sites has of its inputs.
struct SiteInputs<'a> {
    rack: &'a Rack<'a>,
    inputs: &'a HashMap<usize, Input>,
    /// The site's position among those of the fragment, and their count.
    share: Share,
}

impl Exchange for SiteInputs<'_> {
    fn scalar(&self, index: usize) -> Result<Value> {
        self.rack.scalar(index)
    }

    fn stored(&self, scan: usize) -> (Vec<StoredChunk>, Share) {
        (self.inputs[&scan].stored.clone(), self.share)
    }

    fn received(&self, number: usize) -> Vec<Buffered> {
        self.inputs[&number].buffers[self.share.0].clone()
    }
}

pub struct Rack<'a> {
    pub query: &'a Query,
    pub job: Job<'a>,
    pub runtime: &'a Runtime,
    pub counter: &'a Counter,
    pub switches: Switches,
    pub configuration: Configuration,
    pub network: RefCell<Network>,
    pub simulation: RefCell<Simulation>,

    pub scalars: RefCell<HashMap<usize, Value>>,
    pub shared: RefCell<HashMap<usize, Rows>>,
    /// The next number for `Op::Received`. Lower ones are ids of nodes.
    pub next_input: Cell<usize>,
}

impl Rows {
    pub fn count(&self) -> usize {
        self.buffers.iter().map(|buffers| rows_in(buffers)).sum()
    }
}

impl Fragment {
    pub fn is_at_one_node(&self) -> bool {
        matches!(self.spread.sites[..], [Site::Node(_)])
    }

    /// Puts an operator on top. Its pruners are for a switch, and there is none inside a site.
    pub fn under(mut self, node: &Node, op: Op) -> Self {
        let inputs = vec![self.root];
        let output = node.output.clone();
        self.root = Node { id: node.id, op, inputs, output, rows: node.rows, pruners: Vec::new() };
        self
    }

    /// Makes another fragment at the same sites the next input of the top operator.
    pub fn beside(mut self, other: Self) -> Self {
        self.root.inputs.push(other.root);
        self.inputs.extend(other.inputs);
        self.inflow.absorb(other.inflow);
        self
    }
}

impl<'a> Rack<'a> {
    /// The rows of the query's root, once they have reached the host.
    pub fn execute(
        job: Job<'a>,
        configuration: Configuration,
        switch: SwitchSettings,
        counter: &'a Counter,
    ) -> Result<(Vec<Buffered>, Simulation)> {
        let query = job.query;
        let simulation = Simulation {
            model: Model::new(configuration),
            notes: BTreeMap::new(),
            peak_scratchpad: 0,
            switch: SwitchReport::default(),
        };
        let rack = Self {
            query,
            job,
            runtime: &job.services.runtime,
            counter,
            switches: Switches::new(&configuration, switch, query.switch),
            configuration,
            network: Network::new(configuration).into(),
            simulation: simulation.into(),

            scalars: RefCell::default(),
            shared: RefCell::default(),
            next_input: query.nodes.into(),
        };
        let buffers = rack.delivered(rack.filtered_on_the_way(&query.root)?, usize::MAX)?;
        let mut simulation = rack.simulation.into_inner();
        simulation.model.traffic = rack.network.into_inner().traffic;
        simulation.switch = rack.switches.report();
        simulation.peak_scratchpad = counter.peak_scratchpad.load(Relaxed);
        Ok((buffers, simulation))
    }

    /// A fragment's rows, at the host.
    fn delivered(&self, fragment: Fragment, wanted: usize) -> Result<Vec<Buffered>> {
        let mut rows = self.send(self.run(fragment, wanted)?, Route::To(Site::Host), None)?;
        self.end_stage(&rows.usage);
        Ok(rows.buffers.remove(0))
    }

    /// The host gets the value, and hands it out with the plan.
    pub fn scalar(&self, index: usize) -> Result<Value> {
        if !self.scalars.borrow().contains_key(&index) {
            let value = only_value(
                &self
                    .runtime
                    .spill
                    .load_all(self.delivered(self.prepare(&self.query.scalars[index])?, 2)?)?,
            )?;
            self.scalars.borrow_mut().insert(index, value);
        }
        Ok(self.scalars.borrow()[&index].clone())
    }

    pub fn nodes(&self) -> Vec<Site> {
        (0..self.configuration.nodes).map(Site::Node).collect()
    }

    pub fn end_stage(&self, usage: &Usage) {
        self.simulation.borrow_mut().model.add_stage(usage);
    }

    pub fn note(&self, node: usize, label: &'static CStr, text: String) {
        self.simulation.borrow_mut().notes.insert((node, label), text);
    }

    /// Calls `work` with a builder for one of the sites that share `inputs`. Only a switch has pruners other than the executor's own.
    pub fn with_builder<T>(
        &self,
        inputs: &HashMap<usize, Input>,
        share: Share,
        site: Site,
        work: impl FnOnce(&mut TaskBuilder) -> Result<T>,
    ) -> Result<T> {
        let own = SiteInputs { rack: self, inputs, share };
        let mut builder = TaskBuilder::new(self.job);
        if let Some(switch) = self.switches.at(site) {
            builder.filters = switch;
            builder.stages = Some(switch);
        }
        builder.exchange = Some(&own);
        work(&mut builder)
    }

    /// For what needs no rows: binding expressions, and opening tables.
    pub fn with_idle_builder<T>(&self, work: impl FnOnce(&mut TaskBuilder) -> Result<T>) -> Result<T> {
        self.with_builder(&HashMap::new(), WHOLE, Site::Host, work)
    }

    /// Does `work`, and returns what was counted for it alone.
    pub fn measure<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Work)> {
        let outer = self.counter.replace(&Work::default());
        Ok((work()?, self.counter.replace(&outer)))
    }

    pub fn charge<T>(&self, site: Site, usage: &mut Usage, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (result, work) = self.measure(work)?;
        work.charge(site, &self.configuration, usage);
        self.simulation.borrow_mut().model.work.absorb(&work);
        Ok(result)
    }

    /// At least `wanted` of the rows that one site gives, if it has as many.
    pub fn run_at(&self, fragment: &Fragment, position: usize, wanted: usize) -> Result<Vec<Buffered>> {
        let sites = &fragment.spread.sites;
        self.with_builder(&fragment.inputs, (position, sites.len()), sites[position], |builder| {
            builder.form(&fragment.root)?.materialize(fragment.root.id, wanted)
        })
    }

    pub fn run(&self, mut fragment: Fragment, wanted: usize) -> Result<Rows> {
        let mut usage = std::mem::take(&mut fragment.inflow);
        let mut later = Usage::default();
        let mut buffers = vec![];
        for (position, &site) in fragment.spread.sites.iter().enumerate() {
            let usage = if let Site::Node(_) = site { &mut later } else { &mut usage };
            buffers.push(self.charge(site, usage, || self.run_at(&fragment, position, wanted))?);
        }
        // A node's cores are busy with a flow while it lasts, so their own work follows it.
        if later.busiest().is_some() {
            self.end_stage(&std::mem::replace(&mut usage, later));
        }
        Ok(Rows {
            node: fragment.root.id,
            layout: fragment.root.output,
            spread: fragment.spread,
            buffers,
            usage,
        })
    }

    /// Runs `work` without adding to the rows that EXPLAIN shows for the nodes of a plan.
    pub fn unlisted<T>(&self, nodes: &[usize], work: impl FnOnce() -> T) -> T {
        let rows = |node: &usize| &self.runtime.metrics.nodes[*node].rows;
        let before: Vec<u64> = nodes.iter().map(|node| rows(node).load(Relaxed)).collect();
        let result = work();
        nodes.iter().zip(before).for_each(|(node, count)| rows(node).store(count, Relaxed));
        result
    }

    /// A fragment that starts from rows where they are.
    pub fn received(&self, rows: Rows) -> Fragment {
        let number = self.next_input.replace(self.next_input.get() + 1);
        let count = rows.count();
        let Rows { node, layout, spread, buffers, mut usage } = rows;
        if spread.sites.iter().all(|site| matches!(site, Site::Node(_))) {
            self.end_stage(&std::mem::take(&mut usage));
        }
        let op = Op::Received(number);
        let rows = (count / spread.sites.len()) as f64;
        Fragment {
            root: Node { id: node, op, inputs: Vec::new(), output: layout, rows, pruners: Vec::new() },
            spread,
            inputs: [(number, Input { buffers, stored: Vec::new() })].into(),
            inflow: usage,
            free_memory: 0.0,
        }
    }

    /// No rows, for a node that need not run.
    pub fn nothing(&self, node: &Node) -> Fragment {
        let spread = Spread { sites: vec![Site::Node(0)], hashes: Vec::new() };
        let layout = node.output.clone();
        let usage = Usage::default();
        self.received(Rows { node: node.id, layout, spread, buffers: vec![Vec::new()], usage })
    }

    /// Runs a fragment, and starts another where a flow has taken its rows.
    pub fn moved(&self, fragment: Fragment, route: Route) -> Result<Fragment> {
        Ok(self.received(self.send(self.run(fragment, usize::MAX)?, route, None)?))
    }

    /// Takes rows out of the switch, which runs joins and merges and nothing else.
    pub fn out_of_switch(&self, fragment: Fragment) -> Result<Fragment> {
        if fragment.spread.sites[0].is_switch() {
            self.moved(fragment, Route::Balanced)
        } else {
            Ok(fragment)
        }
    }

    /// Puts a fragment on the nodes themselves, and on all of them.
    pub fn on_nodes(&self, fragment: Fragment) -> Result<Fragment> {
        let fragment = self.out_of_switch(fragment)?;
        if fragment.spread.sites == self.nodes() { Ok(fragment) } else { self.moved(fragment, Route::Home) }
    }
}
