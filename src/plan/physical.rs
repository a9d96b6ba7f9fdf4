//! How a query runs: the compiler's output and the executor's input.

use serde::{Deserialize, Serialize};

use crate::pruner::{Pruner, SwitchMode};
use crate::window::Window;
use crate::{
    Aggregate, ColumnId, ColumnInfo, Expr, JoinKind, Recursion, ScanColumn, SortKey, TableRef, Value, stack,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Query {
    pub tables: Vec<TableRef>,
    pub columns: Vec<ColumnInfo>,
    pub shared: Vec<Node>,
    /// Each gives one column and at most one row.
    pub scalars: Vec<Node>,
    pub root: Node,
    /// The root's columns in the order of the select list.
    pub output: Vec<ColumnId>,
    /// Node ids are below this.
    pub nodes: usize,
    pub switch: SwitchMode,
    /// Whether it runs on one thread, so that floats are added in the order of the rows.
    pub is_serial: bool,
    /// Whether a limit takes the first rows of a stream, whose order must then be the same in every run.
    pub keeps_order: bool,
}

impl Query {
    /// Visits every node of every plan.
    pub fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Node)) {
        self.shared.iter().chain(&self.scalars).chain([&self.root]).for_each(|node| node.visit(visitor));
    }

    /// Whether a plan reads a shared one, by itself or through others.
    pub fn depends_on(&self, node: &Node, shared: usize) -> bool {
        let mut read = Vec::new();
        let mut pending = vec![node];
        while let Some(next) = pending.pop() {
            next.visit(&mut |node| {
                if let Op::Shared { plan, .. } = node.op
                    && !read.contains(&plan)
                {
                    read.push(plan);
                    pending.push(&self.shared[plan]);
                }
            });
        }
        read.contains(&shared)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    pub id: usize,
    pub op: Op,
    /// A join has its probe side first and its build side second.
    #[serde(with = "stack")]
    pub inputs: Vec<Node>,
    pub output: Vec<ColumnId>,
    /// An estimate.
    pub rows: f64,
    pub pruners: Vec<Pruner>,
}

impl Clone for Node {
    fn clone(&self) -> Self {
        stack::check();
        let Self { id, op, inputs, output, rows, pruners } = self;
        Self {
            id: *id,
            op: op.clone(),
            inputs: inputs.clone(),
            output: output.clone(),
            rows: *rows,
            pruners: pruners.clone(),
        }
    }
}

impl Node {
    pub fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Self)) {
        stack::check();
        visitor(self);
        self.inputs.iter().for_each(|input| input.visit(visitor));
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Op {
    OneRow,
    Scan(Scan),
    Shared {
        plan: usize,
        columns: Vec<(ColumnId, ColumnId)>,
    },
    /// Rows that a flow has brought to a site of the simulated rack. Only the executor makes this.
    Received(usize),
    Values {
        rows: usize,
        columns: Vec<(ColumnId, Vec<Value>)>,
    },
    /// Each column with its expression over each input.
    Union(Vec<(ColumnId, Vec<Expr>)>),
    Recursive(Box<Recursion>),
    Window(Box<Window>),
    Filter(Vec<Expr>),
    Map(Vec<(ColumnId, Expr)>),
    /// As `logical::Plan::Expand`.
    Expand {
        count: Expr,
        position: ColumnId,
    },
    Join(Join),
    Group {
        keys: Vec<(ColumnId, Expr)>,
        aggregates: Vec<(ColumnId, Aggregate)>,
    },
    /// With a limit and no `per`, this is top-K.
    Sort {
        keys: Vec<SortKey>,
        limit: Option<Limit>,
        per: usize,
    },
    Limit(Limit),
    /// Keeps at least one of the rows with the same keys that come first in all `dimensions` together.
    Skyline {
        keys: Vec<Expr>,
        dimensions: Vec<SortKey>,
    },
}

/// Both are constant for one execution. In a sort they count rows for each value of the first `per` keys.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Limit {
    pub count: Expr,
    pub offset: Expr,
    /// In a sort, whether rows that tie with the last are kept too.
    pub ties: bool,
    /// In a sort, whether rows that tie are ordered by their other columns rather than as they came.
    pub ties_by_value: bool,
}

impl Limit {
    /// How many rows of its input it needs, if that is known before the query runs.
    pub fn end(&self) -> Option<i64> {
        match (self.count.as_const()?, self.offset.as_const()?) {
            (Value::Int(count @ 0..), Value::Null) => Some(*count),
            (Value::Int(count @ 0..), Value::Int(offset @ 0..)) => count.checked_add(*offset),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Scan {
    pub table: usize,
    pub columns: Vec<(ColumnId, ScanColumn)>,
    /// Those that can fail run last, in this order; the executor reorders the others.
    pub predicates: Vec<Expr>,
    pub join_filters: Vec<JoinFilter>,
    /// The id of a sort with a top-N pruner, and the column that is its first key.
    pub threshold: Option<(usize, ColumnId)>,
}

/// Drops rows whose `column` is not among the values of one key on a join's build side.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct JoinFilter {
    /// The id of the join's node.
    pub join: usize,
    pub key: usize,
    pub column: ColumnId,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Join {
    pub kind: JoinKind,
    /// Whether the hash table holds the left side, in the sense of `kind`, rather than the right.
    pub build_left: bool,
    pub keys: Vec<JoinKey>,
    pub residual: Vec<Expr>,
    /// Inequalities that `residual` implies. The build rows of each key are sorted on the first.
    pub ranges: Vec<JoinRange>,
    /// Present if only a probe row's first matches in that order matter.
    pub nearest: Option<Nearest>,
    /// A mark join whose test is the equality of its only key: a null on either side makes a miss unknown.
    pub null_aware: bool,
}

impl Join {
    /// The others stream their left side: the executor has no other form of them.
    pub fn can_swap(&self) -> bool {
        !self.null_aware && self.kind != JoinKind::Single && self.nearest.is_none()
    }

    /// Whether what becomes of a probe row depends on all of its matches.
    pub fn settles_probe(&self) -> bool {
        self.kind.settles(!self.build_left)
    }

    pub fn settles_build(&self) -> bool {
        self.kind.settles(self.build_left)
    }

    pub fn drops_unmatched_probe(&self) -> bool {
        self.kind != JoinKind::Full && (self.build_left || !self.kind.keeps_unmatched_left())
    }

    /// The same join with the build side and the probe side exchanged.
    pub fn swapped(mut self) -> Self {
        self.keys.iter_mut().for_each(|key| std::mem::swap(&mut key.probe, &mut key.build));
        for range in &mut self.ranges {
            std::mem::swap(&mut range.probe, &mut range.build);
            range.build_is_lower ^= true;
        }
        Self { build_left: !self.build_left, ..self }
    }
}

/// The join gives at least this many matches of a probe row, and all that tie with them. It may give more.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Nearest {
    pub count: usize,
    pub descending: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JoinKey {
    pub probe: Expr,
    pub build: Expr,
    pub nulls_match: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct JoinRange {
    pub probe: Expr,
    pub build: Expr,
    /// Whether `build` is at most `probe`, rather than at least.
    pub build_is_lower: bool,
}
