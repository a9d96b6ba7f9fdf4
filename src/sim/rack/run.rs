//! One run of a plan: fragments, the rows between them, and the sites that take turns.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;

use offload_dpu::operators::scan::{Share, StoredChunk, WHOLE};
use offload_dpu::pipeline::{Exchange, Job, TaskBuilder, only_value};
use offload_dpu::runtime::{Buffered, Runtime, rows_in};
use offload_fabric::{Configuration, Model, Network, Site, Stage, Usage, Work};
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
    /// The flows that it works on while they arrive, each with its count of rows.
    pub inflows: Vec<(Stage, usize)>,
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
    /// The stage that has made or moved them, which what comes next may still overlap.
    pub stage: Stage,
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

impl Input {
    fn rows(&self) -> usize {
        let stored = self.stored.iter().map(|it| it.chunk.rows());
        self.buffers.iter().map(|buffers| rows_in(buffers)).chain(stored).sum()
    }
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
        self.inflows.extend(other.inflows);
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
        simulation.peak_scratchpad = counter.peak_scratchpad();
        Ok((buffers, simulation))
    }

    /// A fragment's rows, at the host.
    fn delivered(&self, fragment: Fragment, wanted: usize) -> Result<Vec<Buffered>> {
        let mut rows = self.send(self.run(fragment, wanted)?, Route::To(Site::Host), None)?;
        self.end_stage(rows.stage)?;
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

    pub fn schedule(&self, stage: Stage) -> Result<Usage> {
        stage.schedule(&|| self.runtime.cancel.check())
    }

    pub fn end_stage(&self, stage: impl Into<Stage>) -> Result<()> {
        let usage = self.schedule(stage.into())?;
        self.simulation.borrow_mut().model.add_stage(&usage);
        Ok(())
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
        let outer = self.counter.replace(Work::default())?;
        Ok((work()?, self.counter.replace(outer)?))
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

    /// The work is divided among the inputs by their rows. Each flow's part is done while that flow lasts, and the
    /// part of the stored rows while the result leaves. A switch or a card keeps no rows, so they leave at once.
    pub fn run(&self, fragment: Fragment, wanted: usize) -> Result<Rows> {
        let mut work = Usage::default();
        let mut buffers = vec![];
        for (position, &site) in fragment.spread.sites.iter().enumerate() {
            buffers.push(self.charge(site, &mut work, || self.run_at(&fragment, position, wanted))?);
        }
        let all = fragment.inputs.values().map(Input::rows).sum::<usize>().max(1) as f64;
        let arriving: usize = fragment.inflows.iter().map(|(_, rows)| rows).sum();
        let mut rest = work.scaled(1.0 - arriving as f64 / all);
        for (position, (mut stage, rows)) in fragment.inflows.into_iter().enumerate() {
            stage.targets.absorb(work.scaled(rows as f64 / all));
            match fragment.spread.sites[0] {
                Site::Accelerator(_) | Site::Leaf(_) | Site::Root if position == 0 => {
                    rest.absorb(self.schedule(stage)?)
                }
                _ => self.end_stage(stage)?,
            }
        }
        let Fragment { root, spread, .. } = fragment;
        Ok(Rows { node: root.id, layout: root.output, spread, buffers, stage: rest.into() })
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
        let Rows { node, layout, spread, buffers, stage } = rows;
        let op = Op::Received(number);
        let rows = (count / spread.sites.len()) as f64;
        Fragment {
            root: Node { id: node, op, inputs: Vec::new(), output: layout, rows, pruners: Vec::new() },
            spread,
            inputs: [(number, Input { buffers, stored: Vec::new() })].into(),
            inflows: vec![(stage, count)],
            free_memory: 0.0,
        }
    }

    /// No rows, for a node that need not run.
    pub fn nothing(&self, node: &Node) -> Fragment {
        let spread = Spread { sites: vec![Site::Node(0)], hashes: Vec::new() };
        let layout = node.output.clone();
        self.received(Rows {
            node: node.id,
            layout,
            spread,
            buffers: vec![Vec::new()],
            stage: Stage::default(),
        })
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
