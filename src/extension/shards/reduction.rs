//! Chooses how far the shards reduce a part, and rewrites the query over what they send.

use pgrx::pg_sys::{self as sys, Aggref, Const, SortGroupClause, TargetEntry, Var};

use super::columns::Columns;
use super::gathering::Part;
use super::merging::merged;
use super::statement::{Order, Statement};
use super::{Reach, Shipment};
use crate::context::Context;
use crate::pg::clauses::{as_query, entry_of};
use crate::pg::datum::SqlType;
use crate::pg::entry::{numbered_entry, vacant_entry};
use crate::pg::groupings::{bigint, coalesce, default_operators};
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::{Oid, catalog, rewrite};

/// A grouping is taken to leave no more rows than this. The executor corrects a misjudged join.
const GUESSED_GROUPS: f64 = 1000.0;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// Each of the query's groups is in one place, which finishes it.
    Complete,
    /// Like `Partial`, with the shards counting the distinct values of their key.
    Counted,
    /// The shards group by all that the rest of the query uses.
    Partial,
    Rows,
}

/// In the order in which they are tried, each with whether it has branches: groupings of their own for the arguments
/// of DISTINCT aggregates, whose combinations could be as many as the rows.
const ATTEMPTS: [(Mode, bool); 6] = [
    (Mode::Complete, false),
    (Mode::Counted, false),
    (Mode::Counted, true),
    (Mode::Partial, true),
    (Mode::Partial, false),
    (Mode::Rows, false),
];

struct Reduction<'a> {
    query: Ptr<Query>,
    part: &'a Part<'a>,
    mode: Mode,
    columns: Columns<'a>,
    /// Those of GROUP BY, or else of DISTINCT.
    keys: Vec<Ptr<Node>>,
    has_branches: bool,
    /// The arguments for each branch but the first, which has all other aggregates.
    distinct: Vec<Ptr<Node>>,
    has_counted: bool,
}

fn key_clauses(query: Ptr<Query>) -> Vec<Ptr<SortGroupClause>> {
    match query.is_grouped() {
        true => query.groupClause(),
        false => query.distinctClause().into_iter().filter(|_| !query.hasDistinctOn).collect(),
    }
}

/// Whether rows that agree in `values` are in one place.
fn are_together(part: &Part, values: &[Ptr<Node>]) -> bool {
    let has = |index: usize, attnum| {
        values
            .iter()
            .filter_map(|value| value.cast::<Var>())
            .any(|var| (var.varlevelsup, var.varno as usize, var.varattno) == (0, index, attnum))
    };
    // The other tables are behind a left join, whose nulls are everywhere.
    let mut preserved = part.tables.values().filter(|table| part.region.position(table.index).is_some());
    let is_spread = part.seed.servers().count() + usize::from(part.seed.has_local_rows()) > 1;
    !is_spread || preserved.any(|table| table.keeps_apart(|attnum| has(table.index, attnum)))
}

impl Reduction<'_> {
    fn is_possible(&self, counts_repeats: bool) -> bool {
        let query = self.query;
        let is_simple = query.is_grouped()
            && query.groupingSets().is_empty()
            && !query.hasTargetSRFs
            && self.part.is_whole();
        let is_cut = query.limitCount().or(query.limitOffset()).is_some();
        match self.mode {
            Mode::Complete => is_simple && are_together(self.part, &self.keys),
            Mode::Counted => is_simple,
            Mode::Partial if self.has_branches => !self.part.is_nullable && query.is_grouped(),
            Mode::Partial => {
                query.is_grouped()
                    || (!query.hasWindowFuncs && (!self.keys.is_empty() || (!counts_repeats && !is_cut)))
            }
            Mode::Rows => true,
        }
    }

    fn aggregate(&mut self, call: Ptr<Aggref>) -> Option<Ptr<Node>> {
        let (part, mode) = (self.part, self.mode);
        let adds_up = |value| mode == Mode::Counted && are_together(part, &[value]);
        match mode {
            Mode::Complete => self.columns.speller.expr(call.node()).map(|_| self.columns.aggregate(call)),
            Mode::Counted | Mode::Partial if self.has_branches => {
                let branch = self.branch_of(call, &adds_up);
                self.columns.in_branch(branch, |columns| merged(columns, call, &adds_up))
            }
            Mode::Counted | Mode::Partial => merged(&mut self.columns, call, &adds_up),
            Mode::Rows => Some(self.columns.lowered(call.node())),
        }
    }

    fn branch_of(&mut self, call: Ptr<Aggref>, adds_up: &dyn Fn(Ptr<Node>) -> bool) -> usize {
        if call.aggdistinct().is_empty() {
            return 0;
        }
        let value = call.args()[0].expr();
        if call.aggfnoid.to_u32() == sys::F_COUNT_ANY && adds_up(value) {
            self.has_counted = true;
            return 0;
        }
        1 + self.distinct.iter().position(|known| known.equals(value)).unwrap_or_else(|| {
            self.distinct.push(value);
            self.distinct.len() - 1
        })
    }

    /// An expression over groups. It keeps its keys whole, since the translator knows them by their form.
    fn over_groups(&mut self, node: Ptr<Node>) -> Option<Ptr<Node>> {
        let mut is_possible = true;
        let rewritten = node.replace(0, &mut |node, depth| {
            if depth == 0 && self.keys.iter().any(|key| key.equals(node)) {
                return Some(self.columns.key(node));
            }
            let Some(call) = node.cast::<Aggref>().filter(|call| depth == 0 && call.agglevelsup == 0) else {
                return self.columns.variable(node, depth);
            };
            let value = self.aggregate(call);
            is_possible &= value.is_some();
            value.or(Some(node))
        });
        is_possible.then_some(rewritten)
    }

    fn target(&mut self, entry: Ptr<TargetEntry>) -> Option<Ptr<TargetEntry>> {
        let value = entry.expr();
        Some(entry.with_value(match self.query.is_grouped() {
            true => self.over_groups(value)?,
            false if self.keys.is_empty() => self.columns.lowered(value),
            false => self.columns.key(value),
        }))
    }

    /// The query over the part's columns, without the entry for them.
    fn rest(&mut self) -> Option<Ptr<Query>> {
        let query = self.query;
        let targets =
            query.targetList().into_iter().map(|entry| self.target(entry)).collect::<Option<_>>()?;
        let having = match query.havingQual() {
            Some(having) => Some(self.over_groups(having)?),
            None => None,
        };
        let kept = |(entry, index)| if self.part.entries.contains(&index) { vacant_entry() } else { entry };
        let rows = rewrite::select(
            Vec::new(),
            query.rtable().into_iter().zip(1..).map(kept).collect(),
            self.part.rest.tree(),
        );
        let rows = as_query(rows.node().map_children(&mut |node| self.columns.lowered(node)));
        let rest = query.with_targets(targets);
        Some(match self.mode {
            Mode::Complete => {
                let from = rewrite::from(rows.jointree().fromlist(), having.into_iter().collect());
                rest.with_grouping_of(None).with_rows(rows.rtable(), from)
            }
            _ => rest.with_having(having).with_rows(rows.rtable(), rows.jointree()),
        })
    }

    /// Whether the columns that the rest has asked for bear out what the mode assumes.
    fn is_sound(&self) -> bool {
        let mut keys = self.columns.list.iter().filter(|column| column.is_grouped_by());
        let can_group = keys.clone().all(|column| default_operators(column.value.ty())[1] != Oid::INVALID);
        match self.mode {
            Mode::Complete => {
                keys.clone().next().is_some() && keys.all(|column| column.is_key && !column.needs_text())
            }
            Mode::Counted => {
                can_group && self.columns.are_keys_alone() && (self.has_counted || !self.has_branches)
            }
            Mode::Partial => can_group && (self.distinct.len() > 1 || !self.has_branches),
            Mode::Rows => true,
        }
    }

    /// The first rows of each shard, if they are sure to include all that the query returns.
    fn order(&self, context: &Context) -> Option<Order> {
        let query = self.query;
        (self.part.is_whole() && !self.has_branches && !query.hasWindowFuncs && !query.hasTargetSRFs)
            .then_some(())?;
        let keys: Vec<_> =
            query.sortClause().into_iter().map(|clause| (entry_of(query, clause), clause)).collect();
        let is_distinct = !query.distinctClause().is_empty();
        let mut has_ties = query.limitOption == sys::LimitOption::LIMIT_OPTION_WITH_TIES;
        let mut distinct = Vec::new();
        match self.mode {
            Mode::Rows if query.hasDistinctOn && !query.is_grouped() => {
                distinct.extend(query.distinctClause().into_iter().map(|clause| entry_of(query, clause)));
            }
            Mode::Rows => (!query.is_grouped() && !is_distinct).then_some(())?,
            Mode::Complete => (!is_distinct).then_some(())?,
            Mode::Counted | Mode::Partial => {
                let by_keys = keys.iter().all(|(value, _)| self.keys.iter().any(|key| key.equals(*value)));
                let is_plain = query.havingQual().is_none()
                    && query.groupingSets().is_empty()
                    && !(query.is_grouped() && is_distinct);
                (by_keys && is_plain && self.columns.are_keys_alone()).then_some(())?;
                // A shard must send its share of every group that another may send.
                has_ties |= self.columns.list.iter().any(|column| column.is_aggregate());
                (!has_ties || !keys.is_empty()).then_some(())?;
            }
        }
        let count = query.limitCount().map(|count| {
            let end = |offset| {
                rewrite::call(
                    sys::F_INT8PL,
                    &[count, coalesce(offset, bigint(0))],
                    sys::INT8OID,
                    Oid::INVALID,
                )
            };
            context.request.simplify(query, query.limitOffset().map_or(count, end))
        });
        let count = count.filter(|count| !count.cast::<Const>().is_some_and(|it| it.constisnull));
        (count.is_some() || !distinct.is_empty()).then_some(Order { distinct, keys, count, has_ties })
    }

    fn shipment(&self, context: &Context) -> Option<Shipment> {
        let is_grouped = self.mode != Mode::Rows && !self.columns.list.is_empty();
        let selections = self.columns.selections();
        let plain = Statement {
            query: self.query,
            part: self.part,
            selections: &selections,
            is_grouped,
            having: None,
            order: None,
        };
        let having = self.query.havingQual().filter(|_| self.mode == Mode::Complete);
        // Where nothing is asked of the rows, and repeats do not count, one row says all.
        let any_row = (self.mode != Mode::Rows && !is_grouped).then(|| Order {
            distinct: Vec::new(),
            keys: Vec::new(),
            count: Some(bigint(1)),
            has_ties: false,
        });
        let order = any_row.or_else(|| self.order(context));
        let attempts =
            [Statement { having, order: order.as_ref(), ..plain }, Statement { having, ..plain }, plain];
        attempts.into_iter().find_map(|statement| {
            let (inputs, queries) = statement.queries(context)?;
            let is_reduced = is_grouped || statement.order.is_some();
            let rows = self.part.seed.rows();
            Some(Shipment {
                table: self.part.seed.table.name(),
                columns: self.columns.list.iter().map(|column| SqlType::of(column.value.ty())).collect(),
                inputs,
                queries,
                local: if self.part.seed.has_local_rows() { statement.local() } else { Vec::new() },
                reach: Reach {
                    is_reduced,
                    has_join: self.part.entries.len() > 1,
                    is_whole: self.part.is_whole(),
                },
                rows: if is_reduced { rows.min(GUESSED_GROUPS) } else { rows },
            })
        })
    }

    /// For EXPLAIN.
    fn names(&self) -> Vec<std::ffi::CString> {
        let rtable = self.query.rtable();
        let name = |value: Ptr<Node>| match (value.cast::<Var>(), value.cast::<Aggref>()) {
            (Some(var), _) => {
                rtable[var.varno as usize - 1].eref().colnames()[var.varattno as usize - 1].sval().into()
            }
            (_, Some(call)) => {
                std::ffi::CString::new(catalog::plain_function_name(call.aggfnoid)).unwrap_or_default()
            }
            _ => c"key".into(),
        };
        self.columns.list.iter().map(|column| name(column.value)).collect()
    }
}

/// `query` with the entry of the given number in the place of `part`, and what that entry stands for.
pub fn reduce(
    context: &Context,
    query: Ptr<Query>,
    part: &Part,
    counts_repeats: bool,
    number: usize,
) -> Result<(Ptr<Query>, Shipment), String> {
    let keys: Vec<_> = key_clauses(query).into_iter().map(|clause| entry_of(query, clause)).collect();
    let attempt = |(mode, has_branches)| {
        let columns = Columns::new(context, part, query.rtable().len() + 1);
        let mut reduction = Reduction {
            query,
            part,
            mode,
            columns,
            keys: keys.clone(),
            has_branches,
            distinct: Vec::new(),
            has_counted: false,
        };
        let rest = reduction.is_possible(counts_repeats).then(|| reduction.rest())??;
        let shipment = reduction.is_sound().then(|| reduction.shipment(context))??;
        let alias = query.rtable()[part.seed.index - 1].eref().aliasname().to_string_lossy().into_owned();
        let rtable = rest.rtable().into_iter().chain([numbered_entry(number, &alias, reduction.names())]);
        Some((rest.with_rows(rtable.collect(), rest.jointree()), shipment))
    };
    let name = || part.seed.table.name();
    ATTEMPTS
        .into_iter()
        .find_map(attempt)
        .ok_or_else(|| format!("a policy of the sharded table \"{}\" cannot be sent to its shards", name()))
}
