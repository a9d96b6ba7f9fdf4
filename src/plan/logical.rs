//! What a query means, as the translator builds it and the compiler rewrites it.
//!
//! There is no projection: an operator sees every column below it, and the compiler drops the unused
//! ones. The right side of a join may use columns of its left side, which is how subqueries and
//! LATERAL are expressed until decorrelation removes such uses.

use crate::window::Window;
use crate::{
    Aggregate, ColumnId, ColumnInfo, ColumnSet, Expr, JoinKind, Recursion, ScanColumn, SortKey, TableRef,
    Type, Value, stack,
};

#[derive(Debug, Clone, Default)]
pub struct Query {
    pub tables: Vec<TableRef>,
    pub columns: Vec<ColumnInfo>,
    /// Plans that run once however many `Plan::Shared` read them. They use no outer column.
    pub shared: Vec<Plan>,
    /// The uncorrelated subqueries behind `Kind::Scalar`.
    pub scalars: Vec<(Plan, ColumnId)>,
    pub root: Plan,
    pub output: Vec<ColumnId>,
}

impl Query {
    pub fn new_column(&mut self, name: impl Into<String>, ty: Type) -> ColumnId {
        self.columns.push(ColumnInfo::new(name, ty));
        ColumnId(self.columns.len() as u32 - 1)
    }

    /// A new column with the name and type of `id`.
    pub fn twin(&mut self, id: ColumnId) -> ColumnId {
        let ColumnInfo { name, ty, .. } = self.columns[id.0 as usize].clone();
        self.new_column(name, ty)
    }

    pub fn plans_mut(&mut self) -> impl Iterator<Item = &mut Plan> {
        let scalars = self.scalars.iter_mut().map(|(plan, _)| plan);
        self.shared.iter_mut().chain(scalars).chain([&mut self.root])
    }

    pub fn column(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.columns[id.0 as usize].ty)
    }
}

#[derive(Debug, Default)]
pub enum Plan {
    /// One row of no columns.
    #[default]
    OneRow,
    Scan {
        table: usize,
        columns: Vec<(ColumnId, ScanColumn)>,
    },
    /// Each column comes with the column of the shared plan that it copies.
    Shared {
        plan: usize,
        columns: Vec<(ColumnId, ColumnId)>,
    },
    /// Each column with its value in every row.
    Values {
        rows: usize,
        columns: Vec<(ColumnId, Vec<Value>)>,
    },
    /// The rows of all inputs. Each column comes with its expression over each input.
    Union {
        inputs: Vec<Plan>,
        columns: Vec<(ColumnId, Vec<Expr>)>,
    },
    /// It uses no outer column.
    Recursive {
        inputs: Vec<Plan>,
        recursion: Box<Recursion>,
    },
    Window {
        input: Box<Plan>,
        window: Box<Window>,
    },
    Filter {
        input: Box<Plan>,
        predicates: Vec<Expr>,
    },
    /// Adds columns computed from those of the input.
    Map {
        input: Box<Plan>,
        columns: Vec<(ColumnId, Expr)>,
    },
    Join {
        kind: JoinKind,
        left: Box<Plan>,
        right: Box<Plan>,
        on: Vec<Expr>,
    },
    /// Repeats each row `count` times, or not at all for a null, and numbers its copies from 1.
    Expand {
        input: Box<Plan>,
        count: Expr,
        position: ColumnId,
    },
    /// Without keys it gives exactly one row.
    Group {
        input: Box<Plan>,
        keys: Vec<(ColumnId, Expr)>,
        aggregates: Vec<(ColumnId, Aggregate)>,
    },
    Sort {
        input: Box<Plan>,
        keys: Vec<SortKey>,
    },
    /// Counts rows separately for each value of `per`. A null count means no limit.
    Limit {
        input: Box<Plan>,
        count: Expr,
        offset: Expr,
        per: Vec<Expr>,
        /// Whether rows that tie with the last, in the sort that is the input, are kept too.
        ties: bool,
    },
    /// No condition that can tell equal values apart moves from above this node to below it. Those include all that can
    /// fail, and so all that can leak a row.
    Barrier {
        input: Box<Plan>,
        /// What is computed for every row, whether or not anything uses it. If there is any, no condition passes.
        evaluated: Vec<Expr>,
    },
}

impl Clone for Plan {
    fn clone(&self) -> Self {
        stack::check();
        match self {
            Self::OneRow => Self::OneRow,
            Self::Scan { table, columns } => Self::Scan { table: *table, columns: columns.clone() },
            Self::Shared { plan, columns } => Self::Shared { plan: *plan, columns: columns.clone() },
            Self::Values { rows, columns } => Self::Values { rows: *rows, columns: columns.clone() },
            Self::Union { inputs, columns } => {
                Self::Union { inputs: inputs.clone(), columns: columns.clone() }
            }
            Self::Recursive { inputs, recursion } => {
                Self::Recursive { inputs: inputs.clone(), recursion: recursion.clone() }
            }
            Self::Window { input, window } => Self::Window { input: input.clone(), window: window.clone() },
            Self::Filter { input, predicates } => {
                Self::Filter { input: input.clone(), predicates: predicates.clone() }
            }
            Self::Map { input, columns } => Self::Map { input: input.clone(), columns: columns.clone() },
            Self::Join { kind, left, right, on } => {
                (**left).clone().join(kind.clone(), (**right).clone(), on.clone())
            }
            Self::Group { input, keys, aggregates } => {
                (**input).clone().group(keys.clone(), aggregates.clone())
            }
            Self::Expand { input, count, position } => {
                Self::Expand { input: input.clone(), count: count.clone(), position: *position }
            }
            Self::Sort { input, keys } => Self::Sort { input: input.clone(), keys: keys.clone() },
            Self::Limit { input, count, offset, per, ties } => Self::Limit {
                input: input.clone(),
                count: count.clone(),
                offset: offset.clone(),
                per: per.clone(),
                ties: *ties,
            },
            Self::Barrier { input, evaluated } => {
                Self::Barrier { input: input.clone(), evaluated: evaluated.clone() }
            }
        }
    }
}

impl Plan {
    pub fn filter(self, mut predicates: Vec<Expr>) -> Self {
        match self {
            _ if predicates.is_empty() => self,
            Self::Filter { input, predicates: mut earlier } => {
                earlier.append(&mut predicates);
                Self::Filter { input, predicates: earlier }
            }
            _ => Self::Filter { input: Box::new(self), predicates },
        }
    }

    pub fn map(self, columns: Vec<(ColumnId, Expr)>) -> Self {
        if columns.is_empty() { self } else { Self::Map { input: Box::new(self), columns } }
    }

    pub fn join(self, kind: JoinKind, right: Self, on: Vec<Expr>) -> Self {
        Self::Join { kind, left: Box::new(self), right: Box::new(right), on }
    }

    pub fn group(self, keys: Vec<(ColumnId, Expr)>, aggregates: Vec<(ColumnId, Aggregate)>) -> Self {
        Self::Group { input: Box::new(self), keys, aggregates }
    }

    pub fn window(self, window: Window) -> Self {
        Self::Window { input: Box::new(self), window: Box::new(window) }
    }

    pub fn sort(self, keys: Vec<SortKey>) -> Self {
        if keys.is_empty() { self } else { Self::Sort { input: Box::new(self), keys } }
    }

    /// The first row for each value of `per`.
    pub fn first(self, per: Vec<Expr>) -> Self {
        let count = Expr::bigint(1);
        let offset = Expr::null(Type::Int8);
        Self::Limit { input: Box::new(self), count, offset, per, ties: false }
    }

    pub fn barrier(self) -> Self {
        Self::Barrier { input: Box::new(self), evaluated: Vec::new() }
    }

    pub fn inputs(&self) -> Vec<&Self> {
        stack::check();
        match self {
            Self::OneRow | Self::Scan { .. } | Self::Shared { .. } | Self::Values { .. } => Vec::new(),
            Self::Union { inputs, .. } | Self::Recursive { inputs, .. } => inputs.iter().collect(),
            Self::Join { left, right, .. } => vec![left, right],
            Self::Filter { input, .. }
            | Self::Map { input, .. }
            | Self::Expand { input, .. }
            | Self::Group { input, .. }
            | Self::Window { input, .. }
            | Self::Sort { input, .. }
            | Self::Limit { input, .. }
            | Self::Barrier { input, .. } => vec![input],
        }
    }

    pub fn inputs_mut(&mut self) -> Vec<&mut Self> {
        stack::check();
        match self {
            Self::OneRow | Self::Scan { .. } | Self::Shared { .. } | Self::Values { .. } => Vec::new(),
            Self::Union { inputs, .. } | Self::Recursive { inputs, .. } => inputs.iter_mut().collect(),
            Self::Join { left, right, .. } => vec![left, right],
            Self::Filter { input, .. }
            | Self::Map { input, .. }
            | Self::Expand { input, .. }
            | Self::Group { input, .. }
            | Self::Window { input, .. }
            | Self::Sort { input, .. }
            | Self::Limit { input, .. }
            | Self::Barrier { input, .. } => vec![input],
        }
    }

    pub fn map_inputs(mut self, mut rewrite: impl FnMut(Self) -> Self) -> Self {
        for input in self.inputs_mut() {
            *input = rewrite(std::mem::take(input));
        }
        self
    }

    // The expressions of this node alone.
    crate::expr::list_exprs!(self, exprs, exprs_mut, |list, each| {
        match self {
            Self::OneRow | Self::Scan { .. } | Self::Shared { .. } | Self::Values { .. } => {}
            Self::Expand { count, .. } => list.push(count),
            Self::Barrier { evaluated, .. } => list.extend(evaluated),
            Self::Union { columns, .. } => each!(columns).for_each(|(_, exprs)| list.extend(exprs)),
            Self::Recursive { recursion, .. } => list.extend(each!(in recursion)),
            Self::Window { window, .. } => list.extend(each!(in window)),
            Self::Filter { predicates, .. } => list.extend(predicates),
            Self::Map { columns, .. } => list.extend(each!(columns).map(|(_, expr)| expr)),
            Self::Join { kind: JoinKind::Mark { test, .. }, on, .. } => list.extend(each!(on).chain([test])),
            Self::Join { on, .. } => list.extend(on),
            Self::Group { keys, aggregates, .. } => {
                list.extend(each!(keys).map(|(_, key)| key));
                each!(aggregates).for_each(|(_, call)| list.extend(each!(in call)));
            }
            Self::Sort { keys, .. } => list.extend(each!(keys).map(|key| each!(&key.expr))),
            Self::Limit { count, offset, per, .. } => list.extend(each!(per).chain([count, offset])),
        }
    });

    /// Visits this node and all below it.
    pub fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Self)) {
        visitor(self);
        self.inputs().into_iter().for_each(|input| input.visit(visitor));
    }

    /// The columns that this node itself produces.
    pub fn defined(&self) -> Vec<ColumnId> {
        match self {
            Self::Scan { columns, .. } => columns.iter().map(|(id, _)| *id).collect(),
            Self::Shared { columns, .. } => columns.iter().map(|(id, _)| *id).collect(),
            Self::Map { columns, .. } => columns.iter().map(|(id, _)| *id).collect(),
            Self::Values { columns, .. } => columns.iter().map(|(id, _)| *id).collect(),
            Self::Union { columns, .. } => columns.iter().map(|(id, _)| *id).collect(),
            Self::Recursive { recursion, .. } => recursion.defined().collect(),
            Self::Window { window, .. } => window.defined().collect(),
            Self::Expand { position, .. } => vec![*position],
            Self::Join { kind, .. } => kind.mark().into_iter().collect(),
            Self::Group { keys, aggregates, .. } => {
                keys.iter().map(|(id, _)| *id).chain(aggregates.iter().map(|(id, _)| *id)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The columns that the node above can use.
    pub fn output(&self) -> ColumnSet {
        let mut columns = match self {
            Self::Group { .. } | Self::Union { .. } | Self::Recursive { .. } => ColumnSet::new(),
            Self::Join { kind, left, .. } if !kind.outputs_right() => left.output(),
            _ => self.inputs().into_iter().flat_map(Self::output).collect(),
        };
        columns.extend(self.defined());
        columns
    }

    /// The columns that the plan uses but does not produce: its correlation.
    pub fn outer_columns(&self) -> ColumnSet {
        let mut used = ColumnSet::new();
        let mut defined = ColumnSet::new();
        self.visit(&mut |node| {
            node.exprs().into_iter().for_each(|expr| expr.add_columns(&mut used));
            defined.extend(node.defined());
        });
        &used - &defined
    }

    /// Renames the columns that expressions use, here and below.
    pub fn rename(&mut self, new_id: &impl Fn(ColumnId) -> Option<ColumnId>) {
        self.exprs_mut().into_iter().for_each(|expr| expr.rename(new_id));
        self.inputs_mut().into_iter().for_each(|input| input.rename(new_id));
    }
}
