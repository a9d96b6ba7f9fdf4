//! Runs a plan on the simulated rack, with the operators of every other query.
//!
//! The plan is cut into *fragments* wherever rows must meet. Each site forms and runs a fragment on the rows that
//! it has, with tables of its own, and only a flow takes its results to another site. Sites take turns on this
//! process's threads, and the work that each one does is counted for the model.

mod accelerated;
mod exchange;
mod joins;
mod operators;
mod pruning;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;

use offload_fabric::{Configuration, Model, Network, Site, Usage, Work};
use offload_plan::physical::{Node, Op, Query};
use offload_plan::{ColumnId, Expr, Result, Value};
use offload_switch::Pipeline;

use crate::former::{Former, only_value};
use crate::parcel::{Parcel, rows_in};
use crate::scheduler::Worker;
use crate::switch::Prune;
use crate::task::Task;
use crate::{StoredChunk, SwitchReport, Tables};
use exchange::Route;

/// What a query has done on the rack.
#[derive(Debug, Clone)]
pub struct Simulation {
    pub model: Model,
    /// What was decided for a node of the plan.
    pub notes: BTreeMap<(usize, &'static CStr), String>,
    /// The most that a task has kept in one core's scratchpad.
    pub peak_scratchpad: usize,
}

/// The rows of a leaf of a fragment.
#[derive(Default)]
pub struct Input {
    /// For each of the fragment's sites.
    pub parcels: Vec<Vec<Parcel>>,
    /// Of a scan. Each node holds an equal part of every chunk.
    pub stored: Vec<StoredChunk>,
}

/// How rows lie in the rack.
#[derive(Clone, Default)]
struct Spread {
    sites: Vec<Site>,
    /// Lists of expressions, each of whose hash gives a row's node.
    hashes: Vec<Vec<Expr>>,
}

/// A part of the plan that each of its sites can run on its own.
struct Fragment {
    root: Node,
    spread: Spread,
    /// By the id of a scan, or the number in `Op::Received`.
    inputs: HashMap<usize, Input>,
    /// The flows that a switch or a card works on while they arrive.
    inflow: Usage,
    /// The most that one accelerator has left of its memory.
    free_memory: f64,
}

/// The output of a plan's node, at rest.
#[derive(Clone)]
struct Rows {
    node: usize,
    layout: Vec<ColumnId>,
    spread: Spread,
    parcels: Vec<Vec<Parcel>>,
    /// Of the stage that has made them, which the next flow may still overlap.
    usage: Usage,
}

/// What a `Former` needs to work for one site.
pub struct Station<'a> {
    pub rack: &'a Rack<'a>,
    pub inputs: &'a HashMap<usize, Input>,
    /// The site's position among those of the fragment, and their count.
    pub share: (usize, usize),
    pub pipeline: Pipeline,
    /// At a switch, takes the pruners that would be added to a task.
    pub pruners: Option<Vec<Prune>>,
}

pub struct Rack<'a> {
    query: &'a Query,
    params: &'a [Value],
    tables: &'a dyn Tables,
    worker: &'a Worker<'a>,
    configuration: Configuration,
    network: RefCell<Network>,
    simulation: RefCell<Simulation>,
    report: RefCell<SwitchReport>,
    scalars: RefCell<HashMap<usize, Value>>,
    shared: RefCell<HashMap<usize, Rows>>,
    /// The next number for `Op::Received`. Lower ones are ids of nodes.
    next_input: Cell<usize>,
}

impl Rows {
    fn count(&self) -> usize {
        self.parcels.iter().map(|parcels| rows_in(parcels)).sum()
    }
}

impl Fragment {
    fn is_at_one_node(&self) -> bool {
        matches!(self.spread.sites[..], [Site::Node(_)])
    }

    /// Puts an operator on top. Its pruners are for a switch, and there is none inside a site.
    fn under(mut self, node: &Node, op: Op) -> Self {
        let (inputs, output) = (vec![self.root], node.output.clone());
        self.root = Node { id: node.id, op, inputs, output, rows: node.rows, pruners: Vec::new() };
        self
    }

    /// Makes another fragment at the same sites the next input of the top operator.
    fn beside(mut self, other: Self) -> Self {
        self.root.inputs.push(other.root);
        self.inputs.extend(other.inputs);
        self.inflow.absorb(other.inflow);
        self
    }
}

impl<'a> Rack<'a> {
    /// The rows of the query's root, once they have reached the host.
    pub fn execute(
        (query, params): (&'a Query, &'a [Value]),
        tables: &'a dyn Tables,
        worker: &'a Worker<'a>,
        configuration: Configuration,
    ) -> Result<(Vec<Parcel>, Simulation, SwitchReport)> {
        let simulation =
            Simulation { model: Model::new(configuration), notes: BTreeMap::new(), peak_scratchpad: 0 };
        let rack = Self {
            query,
            params,
            tables,
            worker,
            configuration,
            network: Network::new(configuration).into(),
            simulation: simulation.into(),
            report: RefCell::default(),
            scalars: RefCell::default(),
            shared: RefCell::default(),
            next_input: query.nodes.into(),
        };
        let parcels = rack.at_host(&query.root, usize::MAX)?;
        let mut simulation = rack.simulation.into_inner();
        simulation.model.traffic = rack.network.into_inner().traffic;
        simulation.peak_scratchpad = worker.control.totals.peak_scratchpad.load(Relaxed);
        Ok((parcels, simulation, rack.report.into_inner()))
    }

    fn at_host(&self, node: &Node, wanted: usize) -> Result<Vec<Parcel>> {
        let mut rows = self.send(self.run(self.prepare(node)?, wanted)?, Route::To(Site::Host), None)?;
        self.end_stage(&rows.usage);
        Ok(rows.parcels.remove(0))
    }

    /// The host gets the value, and hands it out with the plan.
    pub fn scalar(&self, index: usize) -> Result<Value> {
        if !self.scalars.borrow().contains_key(&index) {
            let value = only_value(&self.worker.load_all(self.at_host(&self.query.scalars[index], 2)?)?)?;
            self.scalars.borrow_mut().insert(index, value);
        }
        Ok(self.scalars.borrow()[&index].clone())
    }

    fn nodes(&self) -> Vec<Site> {
        (0..self.configuration.nodes).map(Site::Node).collect()
    }

    fn end_stage(&self, usage: &Usage) {
        self.simulation.borrow_mut().model.add_stage(usage);
    }

    fn note(&self, node: usize, label: &'static CStr, text: String) {
        self.simulation.borrow_mut().notes.insert((node, label), text);
    }

    /// Calls `work` with a former for one of the sites that share `inputs`.
    fn with_former<T>(
        &self,
        inputs: &HashMap<usize, Input>,
        share: (usize, usize),
        work: impl FnOnce(&mut Former) -> Result<T>,
    ) -> Result<T> {
        let mut report = SwitchReport::default();
        let mut former = Former::new(self.query, self.params, self.tables, self.worker, &mut report);
        former.station =
            Some(Station { rack: self, inputs, share, pipeline: Pipeline::EMPTY, pruners: None });
        work(&mut former)
    }

    /// For what needs no rows: binding expressions, and opening tables.
    fn with_idle_former<T>(&self, work: impl FnOnce(&mut Former) -> Result<T>) -> Result<T> {
        self.with_former(&HashMap::new(), (0, 1), work)
    }

    /// Does `work`, and returns what was counted for it alone.
    fn measure<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Work)> {
        let totals = &self.worker.control.totals;
        let outer = totals.replace_work(&Work::default());
        Ok((work()?, totals.replace_work(&outer)))
    }

    fn charge<T>(&self, site: Site, usage: &mut Usage, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (result, work) = self.measure(work)?;
        work.charge(site, &self.configuration, usage);
        self.simulation.borrow_mut().model.work.absorb(&work);
        Ok(result)
    }

    /// At least `wanted` of the rows that one site gives, if it has as many.
    fn run_at(&self, fragment: &Fragment, position: usize, wanted: usize) -> Result<Vec<Parcel>> {
        self.with_former(&fragment.inputs, (position, fragment.spread.sites.len()), |former| {
            let mut task: Task = former.form(&fragment.root)?;
            task.parcels(self.worker, fragment.root.id, wanted)
        })
    }

    fn run(&self, mut fragment: Fragment, wanted: usize) -> Result<Rows> {
        let (mut usage, mut later, mut parcels) =
            (std::mem::take(&mut fragment.inflow), Usage::default(), vec![]);
        for (position, &site) in fragment.spread.sites.iter().enumerate() {
            let usage = if let Site::Node(_) = site { &mut later } else { &mut usage };
            parcels.push(self.charge(site, usage, || self.run_at(&fragment, position, wanted))?);
        }
        // A node's cores are busy with a flow while it lasts, so their own work follows it.
        if later.busiest().is_some() {
            self.end_stage(&std::mem::replace(&mut usage, later));
        }
        Ok(Rows {
            node: fragment.root.id,
            layout: fragment.root.output,
            spread: fragment.spread,
            parcels,
            usage,
        })
    }

    /// Runs `work` without adding to the rows that EXPLAIN shows for the nodes of a plan.
    fn unlisted<T>(&self, nodes: &[usize], work: impl FnOnce() -> T) -> T {
        let rows = |node: &usize| &self.worker.control.metrics[*node].rows;
        let before: Vec<u64> = nodes.iter().map(|node| rows(node).load(Relaxed)).collect();
        let result = work();
        nodes.iter().zip(before).for_each(|(node, count)| rows(node).store(count, Relaxed));
        result
    }

    /// A fragment that starts from rows where they are.
    fn received(&self, rows: Rows) -> Fragment {
        let (number, count) = (self.next_input.replace(self.next_input.get() + 1), rows.count());
        let Rows { node, layout, spread, parcels, mut usage } = rows;
        if spread.sites.iter().all(|site| matches!(site, Site::Node(_))) {
            self.end_stage(&std::mem::take(&mut usage));
        }
        let (op, rows) = (Op::Received(number), (count / spread.sites.len()) as f64);
        Fragment {
            root: Node { id: node, op, inputs: Vec::new(), output: layout, rows, pruners: Vec::new() },
            spread,
            inputs: [(number, Input { parcels, stored: Vec::new() })].into(),
            inflow: usage,
            free_memory: 0.0,
        }
    }

    /// No rows, for a node that need not run.
    fn nothing(&self, node: &Node) -> Fragment {
        let spread = Spread { sites: vec![Site::Node(0)], hashes: Vec::new() };
        let (layout, usage) = (node.output.clone(), Usage::default());
        self.received(Rows { node: node.id, layout, spread, parcels: vec![Vec::new()], usage })
    }

    /// Runs a fragment, and starts another where a flow has taken its rows.
    fn moved(&self, fragment: Fragment, route: Route) -> Result<Fragment> {
        Ok(self.received(self.send(self.run(fragment, usize::MAX)?, route, None)?))
    }

    /// Takes rows out of the switch, which runs joins and merges and nothing else.
    fn out_of_switch(&self, fragment: Fragment) -> Result<Fragment> {
        if fragment.spread.sites[0].is_switch() {
            self.moved(fragment, Route::Balanced)
        } else {
            Ok(fragment)
        }
    }

    /// Puts a fragment on the nodes themselves, and on all of them.
    fn on_nodes(&self, fragment: Fragment) -> Result<Fragment> {
        let fragment = self.out_of_switch(fragment)?;
        if fragment.spread.sites == self.nodes() { Ok(fragment) } else { self.moved(fragment, Route::Home) }
    }
}
