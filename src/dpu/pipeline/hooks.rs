//! Where something outside the executor, such as a simulator, can take part in an execution.

use std::rc::Rc;

use offload_plan::physical::Node;
use offload_plan::{Result, Value};

use super::builder::{Job, TaskBuilder};
use super::services::Services;
use super::task::Task;
use crate::filters::Filters;
use crate::operators::group::Group;
use crate::operators::join::JoinTable;
use crate::operators::scan::{Share, StoredChunk};
use crate::runtime::{Buffered, Observation};

#[derive(Default)]
pub struct Hooks {
    /// In place of `CpuFilters`.
    pub filters: Option<Rc<dyn Filters>>,
    pub stages: Option<Rc<dyn Stages>>,
    pub observer: Observation,
    pub driver: Option<Rc<dyn Driver>>,
}

/// Puts stages that drop or merge rows in front of the operators whose nodes have pruners.
pub trait Stages {
    /// `task` gives the input of a filter or of a grouping.
    fn before_input(&self, builder: &mut TaskBuilder, node: &Node, task: &mut Task) -> Result<()>;

    fn before_build(&self, builder: &mut TaskBuilder, node: &Node, task: &mut Task) -> Result<()>;

    fn before_probe(
        &self,
        builder: &mut TaskBuilder,
        node: &Node,
        table: &JoinTable,
        task: &mut Task,
    ) -> Result<()>;

    fn before_grouping(&self, services: &Services, node: &Node, group: &mut Group);
}

/// Runs a whole plan in its own way, with a `TaskBuilder` for each of the parts that it cuts the plan into.
pub trait Driver {
    /// The rows of the plan's root.
    fn run(&self, job: Job) -> Result<Vec<Buffered>>;
}

/// What one such part gets from the others.
pub trait Exchange {
    fn scalar(&self, index: usize) -> Result<Value>;

    /// The chunks of the scan with this id, and the share of each that the part reads.
    fn stored(&self, scan: usize) -> (Vec<StoredChunk>, Share);

    /// The rows of an `Op::Received`, or those that the scan with this id gives beside its chunks.
    fn received(&self, number: usize) -> Vec<Buffered>;
}
