//! The FROM clause: tables, subqueries, WITH queries and joins.

use std::collections::BTreeSet;

use offload_functions::AggregateProperties;
use offload_plan::logical::Plan;
use offload_plan::{ColumnId, ColumnSet, Expr, Field, JoinKind, ScanColumn, Source, TableRef};
use pgrx::pg_sys::{CTEMaterialize, FromExpr, JoinExpr, JoinType, RTEKind, RangeTblEntry, RangeTblRef, Var};

use super::Translator;
use super::select::Selected;
use super::sublink::Condition;
use super::usage::{Usage, Wanted};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::relation::Opened;
use crate::pg::version::without_join_columns;
use crate::pg::{catalog, rewrite};

pub fn name_of(entry: Ptr<RangeTblEntry>, attnum: i16) -> String {
    let alias = entry.eref();
    let names = entry.eref().colnames();
    let column = names.get(attnum as usize - 1).map(|name| name.sval().to_string_lossy().into_owned());
    format!("{}.{}", alias.aliasname().to_string_lossy(), column.unwrap_or_default())
}

/// Whether two runs of a plan can differ, because it looks at an order that may have ties.
fn makes_choices(plan: &Plan) -> bool {
    let mut found = false;
    plan.visit(&mut |node| {
        found |= match node {
            Plan::Group { aggregates, .. } => aggregates.iter().any(|(_, call)| call.is_holistic()),
            _ => matches!(node, Plan::Limit { .. } | Plan::Window { .. }),
        };
    });
    found
}

impl Translator<'_> {
    pub(super) fn join_tree(&mut self, node: Ptr<Node>, usage: &Usage) -> Plan {
        if let Some(from) = node.cast::<FromExpr>() {
            let items: Vec<Plan> =
                from.fromlist().into_iter().map(|item| self.join_tree(item, usage)).collect();
            let product =
                items.into_iter().reduce(|left, right| left.join(JoinKind::Inner, right, Vec::new()));
            return self.filter(product.unwrap_or_default(), from.quals());
        }
        match node.cast::<JoinExpr>() {
            Some(join) => self.deeper(1, |this| this.join(join, usage)).unwrap_or_default(),
            None => {
                let index = node.cast::<RangeTblRef>().expect("a FROM item is a join or a reference").rtindex;
                self.item(index, usage.get(&index).cloned().unwrap_or_default())
            }
        }
    }

    fn filter(&mut self, plan: Plan, condition: Option<Ptr<Node>>) -> Plan {
        condition.into_iter().fold(plan, |plan, condition| self.condition(condition).apply(plan))
    }

    fn join(&mut self, join: Ptr<JoinExpr>, usage: &Usage) -> Plan {
        let left = self.join_tree(join.larg(), usage);
        let right = self.join_tree(join.rarg(), usage);
        let (kind, mut left, mut right) = match join.jointype {
            JoinType::JOIN_LEFT => (JoinKind::Left, left, right),
            JoinType::JOIN_RIGHT => (JoinKind::Left, right, left),
            JoinType::JOIN_FULL => (JoinKind::Full, left, right),
            kind => {
                if kind != JoinType::JOIN_INNER {
                    self.decline("it has a kind of join that the engine does not know");
                }
                return self.filter(left.join(JoinKind::Inner, right, Vec::new()), join.quals());
            }
        };
        let Condition { mut plain, subqueries, mut dependent } =
            join.quals().map(|condition| self.condition(condition)).unwrap_or_default();
        // A subquery is joined to the side that it depends on. With both, the right side comes to depend on the left.
        let mut is_lateral = false;
        for (subquery_kind, subquery) in subqueries {
            let mut used: ColumnSet = subquery.outer_columns();
            subquery_kind.test().into_iter().for_each(|test| test.add_columns(&mut used));
            let [on_left, on_right] = [&left, &right].map(|side| !used.is_disjoint(&side.output()));
            let side = if on_right { &mut right } else { &mut left };
            *side = std::mem::take(side).join(subquery_kind, subquery, Vec::new());
            is_lateral |= on_left && on_right;
        }
        if is_lateral && kind == JoinKind::Full {
            self.decline("a subquery in the condition of a full join depends on both sides");
        }
        plain.append(&mut dependent);
        if is_lateral {
            left.join(kind, right.filter(plain), Vec::new())
        } else {
            left.join(kind, right, plain)
        }
    }

    fn item(&mut self, index: i32, mut used: BTreeSet<i16>) -> Plan {
        let query = self.level().query;
        let entry = query.rtable()[index as usize - 1];
        let name = entry.eref().aliasname().to_string_lossy().into_owned();
        if used.first().is_some_and(|first| *first < 0) {
            self.decline(format!("it uses a system column of \"{name}\""));
        }
        let row = used.contains(&0).then(|| rewrite::whole_row(entry, index));
        used.retain(|&attnum| attnum > 0);
        used.extend(row.iter().flat_map(|_| 1..=entry.eref().colnames().len() as i16));
        let (plan, output) = match entry.rtekind {
            _ if let Some(number) = entry.number() => self.sharded_rows(number, entry),
            RTEKind::RTE_RELATION => (self.table(index, entry, &used), Vec::new()),
            RTEKind::RTE_SUBQUERY => {
                let subquery = if entry.lateral {
                    without_join_columns(query, entry.subquery())
                } else {
                    entry.subquery()
                };
                let (plan, output) = self.select(subquery, &Wanted::Only(used));
                (if entry.security_barrier { plan.barrier() } else { plan }, output)
            }
            RTEKind::RTE_CTE => self.with_query(entry, used),
            RTEKind::RTE_VALUES if entry.values_lists().is_empty() => {
                self.decline("it has a VALUES list without columns");
                return Plan::OneRow;
            }
            RTEKind::RTE_VALUES => self.values(entry, used),
            RTEKind::RTE_FUNCTION
                if entry.functions().into_iter().all(|call| self.is_independent(call)) && row.is_none() =>
            {
                (self.function_scan(index, entry, &used), Vec::new())
            }
            RTEKind::RTE_FUNCTION if row.is_none() => self.lateral_functions(entry, &used),
            kind => {
                self.decline(match kind {
                    RTEKind::RTE_FUNCTION => {
                        format!("it uses the whole row of the function \"{name}\" in FROM")
                    }
                    _ => format!("\"{name}\" is not a table, a subquery or a function"),
                });
                return Plan::OneRow;
            }
        };
        self.define(index, output);
        // As a column of its own, the row can be made null by an outer join.
        let Some(row) = row.map(|row| self.expr(row)) else { return plan };
        let id = self.new_column(name, row.ty);
        self.level().columns.insert((index, 0), Expr::column(id, row.ty));
        plan.map(vec![(id, row)])
    }

    /// Says where the columns of a range table entry are.
    pub(super) fn define(&mut self, index: i32, output: Vec<Option<ColumnId>>) {
        for (id, attnum) in output.into_iter().zip(1..) {
            let column = id.map(|id| ((index, attnum), self.column(id)));
            self.level().columns.extend(column);
        }
    }

    fn scan(
        &mut self,
        index: i32,
        entry: Ptr<RangeTblEntry>,
        name: String,
        source: Source,
        columns: Vec<(i16, SqlType)>,
    ) -> Plan {
        let mut define = |(attnum, sql): (i16, SqlType)| {
            let id = self.new_column(name_of(entry, attnum), sql.ty);
            self.level().columns.insert((index, attnum), Expr::column(id, sql.ty));
            (id, ScanColumn { attnum, field: sql.is_jsonb().then_some(Field::DOCUMENT) })
        };
        let columns = columns.into_iter().map(&mut define).collect();
        let alias = entry.eref().aliasname().to_string_lossy().into();
        self.out.query.tables.push(TableRef { oid: entry.relid.to_u32(), name, alias, source });
        Plan::Scan { table: self.out.query.tables.len() - 1, columns }
    }

    /// The rows of a query that PostgreSQL runs for the engine.
    pub(super) fn statement(&mut self, query: Ptr<Query>) -> Source {
        if query.node().is_volatile() {
            self.decline_volatile(query.node());
        }
        self.out.nodes.push(self.context.request.plan_part(query, false).node());
        Source::Statement(self.out.nodes.len() - 1)
    }

    /// PostgreSQL runs the function, as a statement of its own.
    fn function_scan(&mut self, index: i32, entry: Ptr<RangeTblEntry>, used: &BTreeSet<i16>) -> Plan {
        let all = entry.columns(1);
        let targets =
            all.iter().zip(1..).map(|(column, number)| rewrite::target(*column, number, 0)).collect();
        let query =
            rewrite::select(targets, vec![entry], rewrite::from(vec![rewrite::reference(1)], Vec::new()));
        let source = self.statement(query);
        let columns =
            used.iter().map(|attnum| (*attnum, SqlType::of(all[*attnum as usize - 1].ty()))).collect();
        let name = entry.eref().aliasname().to_string_lossy().into();
        self.scan(index, entry, name, source, columns)
    }

    fn table(&mut self, index: i32, entry: Ptr<RangeTblEntry>, used: &BTreeSet<i16>) -> Plan {
        let Some(table) = Opened::locked(entry.relid).filter(|_| self.admits_relation()) else {
            return Plan::OneRow;
        };
        let name = table.name();
        let alias = entry.eref().aliasname().to_string_lossy().into_owned();
        let mut members = self.context.members(entry);
        if self.is_beside_shards {
            members.retain(|member| Opened::locked(*member).is_some_and(|member| !member.is_foreign()));
        }
        for member in members.iter().copied().chain([entry.relid]).filter_map(Opened::locked) {
            let is_elsewhere = self.is_beside_shards && member.is_foreign();
            let obstacles = [
                (!member.is_heap() && !member.is_partitioned() && !is_elsewhere, "is not an ordinary table"),
                (!member.is_populated(), "has not been populated"),
                (member.is_temporary_elsewhere(), "belongs to another session"),
                (
                    [&member.name(), &alias].iter().any(|name| self.context.excluded.contains(name)),
                    "is named in a NO_OFFLOAD hint",
                ),
                (entry.tablesample().is_some(), "is read with TABLESAMPLE"),
                (catalog::snapshots_expire(), "is subject to old_snapshot_threshold"),
            ];
            for (_, obstacle) in obstacles.into_iter().filter(|(applies, _)| *applies) {
                self.decline(format!("\"{}\" {obstacle}", member.name()));
            }
        }
        let mut stored = used.clone();
        let mut generated = Vec::new();
        for (attnum, expression) in
            used.iter().filter_map(|it| Some((*it, table.virtual_column(*it, index)?)))
        {
            stored.remove(&attnum);
            expression.contains(&mut |node| {
                stored.extend(node.cast::<Var>().map(|var| var.varattno));
                false
            });
            generated.push((attnum, expression));
        }
        if stored.first().is_some_and(|first| *first < 0) {
            self.decline(format!("it uses a system column of \"{name}\""));
        }
        let columns =
            stored.iter().filter_map(|attnum| Some((*attnum, table.attribute(*attnum)?.sql))).collect();
        let source = Source::Heaps(members.iter().map(|member| member.to_u32()).collect());
        let mut scan = self.scan(index, entry, name, source, columns);
        for (attnum, expression) in generated {
            let expression = self.prepare(expression);
            let value = self.expr(expression);
            let id = self.new_column(name_of(entry, attnum), value.ty);
            self.level().columns.insert((index, attnum), Expr::column(id, value.ty));
            scan = scan.map(vec![(id, value)]);
        }
        entry.securityQuals().into_iter().fold(scan, |plan, policy| self.filter(plan, Some(policy)).barrier())
    }

    /// A WITH query that is read more than once runs once, unless it depends on an outer query.
    fn with_query(&mut self, entry: Ptr<RangeTblEntry>, used: BTreeSet<i16>) -> Selected {
        let name = entry.ctename();
        let owner = self.levels.len().checked_sub(1 + entry.ctelevelsup as usize);
        let definition = owner.and_then(|owner| {
            self.levels[owner].query.cteList().into_iter().find(|cte| cte.ctename() == name)
        });
        let Some((owner, definition)) = owner.zip(definition) else {
            self.decline(format!(
                "it reads the WITH query \"{}\", which is outside it",
                name.to_string_lossy()
            ));
            return (Plan::OneRow, Vec::new());
        };
        if definition.cterecursive && !self.levels[owner].shared.contains_key(name) {
            let inner = self.levels.split_off(owner + 1);
            self.share_recursion(definition);
            self.levels.extend(inner);
        }
        if !self.levels[owner].shared.contains_key(name) {
            let is_shared = definition.cterefcount > 1;
            let is_materialized = match definition.ctematerialized {
                CTEMaterialize::CTEMaterializeDefault => is_shared,
                choice => choice == CTEMaterialize::CTEMaterializeAlways,
            };
            let wanted = if is_shared || is_materialized { Wanted::All } else { Wanted::Only(used.clone()) };
            // It is written as a subquery of the query that defines it.
            let inner = self.levels.split_off(owner + 1);
            let selected = self.select(definition.ctequery(), &wanted);
            let (plan, output) = if is_materialized { self.fully_evaluated(selected) } else { selected };
            self.levels.extend(inner);
            if !is_shared || !plan.outer_columns().is_empty() {
                if is_shared && is_materialized && makes_choices(&plan) {
                    self.decline("a WITH query that is read twice depends on an outer row, and on the order of its own");
                }
                return (if is_materialized || is_shared { plan.barrier() } else { plan }, output);
            }
            self.out.query.shared.push(plan);
            self.levels[owner].shared.insert(name.into(), (self.out.query.shared.len() - 1, output));
        }
        let (plan, source) = self.levels[owner].shared[name].clone();
        let mut columns: Vec<(ColumnId, ColumnId)> = Vec::new();
        let read = |(source, attnum): (Option<ColumnId>, i16)| {
            let source = source.filter(|_| used.contains(&attnum))?;
            columns.push((self.new_column(name_of(entry, attnum), self.column(source).ty), source));
            columns.last().map(|(own, _)| *own)
        };
        let output = source.into_iter().zip(1..).map(read).collect();
        (Plan::Shared { plan, columns }, output)
    }
}
