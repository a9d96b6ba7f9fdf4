//! What the kernels of functions get from the execution that they run in.

use std::cmp::Ordering;
use std::sync::Arc;

use offload_functions::{Collator, Environment, Span};
use offload_plan::zone::Zone;
use offload_plan::{Collation, ColumnId, Expr, HostOrder, Result, Type, Value};
use offload_vector::{Batch, Column};

use super::ranking::Sorter;
use crate::runtime::{Cancellation, HostCalls, Memory, Observation, Work};

pub struct Evaluation {
    pub cancel: Arc<Cancellation>,
    pub memory: Arc<Memory>,
    pub host: Arc<HostCalls>,
    pub sorter: Sorter,
    pub observer: Observation,
}

impl Collator for Evaluation {
    fn host_compare(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        self.host.host_compare(order, a, b)
    }
}

impl Environment for Evaluation {
    fn check(&self) -> Result<()> {
        self.cancel.check()
    }

    fn spare_bytes(&self) -> usize {
        self.memory.allowance() / 32
    }

    fn ranks(&self, column: &Column, collation: Collation) -> Result<Vec<i64>> {
        self.sorter.ordinals(column, collation)
    }

    fn host_call(&self, call: usize, args: Batch, may_stop: bool) -> Result<Vec<Value>> {
        self.observer.report(|| Work::HostCalls(args.rows));
        self.host.call(move |host| host.call(call, &args, may_stop))
    }

    fn host_aggregate(&self, call: usize, args: Batch, spans: Vec<Span>) -> Result<Column> {
        self.observer.report(|| Work::HostCalls(args.rows));
        self.host.call(move |host| host.aggregate(call, &args, &spans))
    }

    fn zone(&self, name: Option<Vec<u8>>) -> Result<Arc<Zone>> {
        self.host.call(move |host| host.zone(name.as_deref()))
    }

    fn observe(&self, ty: Type, rows: usize) {
        self.observer.report(|| Work::Computed(ty, rows));
    }
}

/// A reference to the place of `expr` in a list of expressions to compute, to which it is added if need be.
pub fn computed(list: &mut Vec<Expr>, expr: &Expr) -> Expr {
    let position = list.iter().position(|known| known == expr).unwrap_or_else(|| {
        list.push(expr.clone());
        list.len() - 1
    });
    Expr::column(ColumnId(position as u32), expr.ty)
}
