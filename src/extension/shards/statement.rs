//! The statement that reduces a part: as SQL for each shard, and as a query for the local partitions.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{self as sys, PlannedStmt, SortGroupClause, Var};

use super::columns::Column;
use super::gathering::{Part, select_from};
use super::merging::count_of_rows;
use super::region::{Item, Region};
use super::spelling::{Speller, remote_type};
use super::tables::Sharded;
use crate::context::Context;
use crate::pg::clauses::columns_in;
use crate::pg::groupings::bigint;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::remote_scan::RemoteQuery;
use crate::pg::{Oid, catalog, rewrite, sql_text};
use crate::scan::shards::ShardQuery;

/// Where no option says otherwise. postgres_fdw's own default of 100 would make most of the time that of round trips.
const FETCH_SIZE: i32 = 10_000;

/// Which of its rows or groups a shard sends.
pub struct Order {
    pub distinct: Vec<Ptr<Node>>,
    pub keys: Vec<(Ptr<Node>, Ptr<SortGroupClause>)>,
    pub count: Option<Ptr<Node>>,
    pub has_ties: bool,
}

#[derive(Clone, Copy)]
pub struct Statement<'a> {
    pub query: Ptr<Query>,
    pub part: &'a Part<'a>,
    /// The select list of each query of a union.
    pub selections: &'a [Vec<Column>],
    pub is_grouped: bool,
    /// These two only save traffic: the merge applies them again.
    pub having: Option<Ptr<Node>>,
    pub order: Option<&'a Order>,
}

/// By entry and number, the columns that a statement reads.
type Read = BTreeMap<(usize, i16), Ptr<Var>>;

fn columns_of(read: &Read, index: usize) -> impl Iterator<Item = Ptr<Var>> {
    read.range((index, 0)..(index + 1, 0)).map(|(_, var)| *var)
}

fn clause(keyword: &str, terms: Vec<String>, separator: &str) -> String {
    if terms.is_empty() { String::new() } else { format!(" {keyword} {}", terms.join(separator)) }
}

/// Spells the FROM clause for one server.
struct Tables<'a, 'b> {
    context: &'a Context<'a>,
    statement: &'a Statement<'a>,
    speller: &'a mut Speller<'b>,
    read: &'a Read,
    /// The entry and the number of the column that each of the first parameters holds.
    sent: &'a [(usize, i16)],
    server: Oid,
}

impl Tables<'_, '_> {
    /// Its partitions on the server. The casts give each column its type here, as postgres_fdw's reading would.
    fn sharded(&mut self, table: &Sharded) -> Option<String> {
        let columns: Vec<_> = columns_of(self.read, table.index).collect();
        let list = |value: &dyn Fn(i16) -> Option<String>| {
            let column = |var: &Ptr<Var>| {
                Some(format!(
                    "{}::{} AS c{}",
                    value(var.varattno)?,
                    remote_type(var.vartype, var.vartypmod),
                    var.varattno
                ))
            };
            Some(columns.iter().map(column).collect::<Option<Vec<_>>>()?.join(", "))
        };
        let mut leaves = Vec::new();
        for (leaf, remote) in table.leaves_on(self.server) {
            let name = |attnum| {
                Some(leaf.remote_column(&leaf.attribute_named(&table.table.attribute(attnum)?.name)?))
            };
            leaves.push(format!("SELECT {} FROM {}", list(&name)?, remote.name));
        }
        if leaves.is_empty() {
            leaves.push(format!("SELECT {} WHERE false", list(&|_| Some("NULL".into()))?));
        }
        let mut sql = format!("({}) t{}", leaves.join(" UNION ALL "), table.index);
        // The offset keeps other conditions, whose errors can quote a value, away from the rows that a policy hides.
        for policy in self.statement.query.rtable()[table.index - 1].securityQuals() {
            let policy = self.speller.expr(self.context.request.simplify(self.statement.query, policy))?;
            sql = format!("(SELECT * FROM {sql} WHERE {policy} OFFSET 0) t{}", table.index);
        }
        Some(sql)
    }

    fn sent(&self, index: usize) -> String {
        let own = self.sent.iter().zip(1..).filter(|((own, _), _)| *own == index);
        let column = |(key, number): (&(usize, i16), usize)| {
            let var = self.read[key];
            (
                format!("pg_catalog.unnest(${number}::{}[])", remote_type(var.vartype, var.vartypmod)),
                format!("c{}", key.1),
            )
        };
        let (arrays, names): (Vec<_>, Vec<_>) = own.map(column).unzip();
        format!("ROWS FROM ({}) t{index}({})", arrays.join(", "), names.join(", "))
    }

    /// Without its conditions.
    fn region(&mut self, region: &Region) -> Option<String> {
        let item = |item: &Item| match item {
            Item::Entry(index) => self.sharded(&self.statement.part.tables[index]),
            Item::Sent(index, _) => Some(self.sent(*index)),
            Item::Full(..) => None,
        };
        let mut sql = region.items.iter().map(item).collect::<Option<Vec<_>>>()?.join(" CROSS JOIN ");
        for step in &region.steps {
            let side = self.region(&step.side)?;
            let side =
                if step.side.items.len() + step.side.steps.len() > 1 { format!("({side})") } else { side };
            let on = Some(self.speller.all(&step.on)?.join(" AND ")).filter(|on| !on.is_empty());
            sql += &format!(" LEFT JOIN {side} ON {}", on.as_deref().unwrap_or("true"));
        }
        Some(sql)
    }
}

impl Statement<'_> {
    fn is_key(&self, column: &Column) -> bool {
        self.is_grouped && column.is_grouped_by()
    }

    /// Without keys, a grouping gives a row even where the part has none, and a join or a DISTINCT would find it.
    fn guard(&self, columns: &[Column]) -> Option<Ptr<Node>> {
        let is_found = !self.part.is_whole() || self.selections.len() > 1;
        (self.is_grouped && is_found && !columns.iter().any(Column::is_grouped_by)).then(|| {
            rewrite::call(sys::F_INT8GT, &[count_of_rows().node(), bigint(0)], sys::BOOLOID, Oid::INVALID)
        })
    }

    pub fn local(&self) -> Vec<Ptr<Query>> {
        let target = |(column, number): (&Column, usize)| {
            rewrite::target(column.value, number, if self.is_key(column) { number as u32 } else { 0 })
        };
        let text = |(column, number): (&Column, usize)| {
            let text = rewrite::call(sys::F_CONCAT, &[column.value], sys::TEXTOID, sys::C_COLLATION_OID);
            rewrite::target(text, number, number as u32).hidden()
        };
        let select = |columns: &Vec<Column>| {
            let varying = columns.iter().filter(|column| self.is_key(column) && column.needs_text());
            let targets =
                columns.iter().zip(1..).map(target).chain(varying.zip(columns.len() + 1..).map(text));
            let query = select_from(self.query, targets.collect(), &self.part.region);
            if self.is_grouped { query.grouped().with_having(self.guard(columns)) } else { query }
        };
        self.selections.iter().map(select).collect()
    }

    fn read(&self) -> Read {
        let sent = self.part.region.sent();
        let unsent: Vec<_> =
            sent.iter().flat_map(|(_, conditions)| conditions.iter().copied().flat_map(columns_in)).collect();
        let order = self
            .order
            .iter()
            .flat_map(|order| order.keys.iter().map(|(key, _)| *key).chain(order.distinct.iter().copied()));
        let nodes = self.local().into_iter().map(Ptr::node).chain(self.having).chain(order);
        let used = nodes.flat_map(columns_in).filter(|var| !unsent.iter().any(|other| other.is(*var)));
        used.filter(|var| var.varattno > 0).map(|var| ((var.varno as usize, var.varattno), var)).collect()
    }

    /// One row, with an array for each column of a table that is sent.
    fn arrays(
        &self,
        context: &Context,
        read: &Read,
        index: usize,
        conditions: &[Ptr<Node>],
    ) -> Option<Ptr<PlannedStmt>> {
        let array = |(var, number): (Ptr<Var>, usize)| {
            let value = var
                .node()
                .column_like(index, var.varattno as usize, 0)
                .coerced(catalog::base_type(var.vartype, -1).0);
            let call = rewrite::aggregate_call(
                sys::F_ARRAY_AGG_ANYNONARRAY.into(),
                catalog::array_type(value.ty())?,
                value.collation(),
                &[value],
                None,
            );
            Some(rewrite::target(call.cast::<sys::Aggref>()?.with_input(&[value], None).node(), number, 0))
        };
        let targets = columns_of(read, index).zip(1..).map(array).collect::<Option<_>>()?;
        let alone = Region { items: vec![Item::Sent(index, conditions.into())], ..Region::default() };
        Some(context.request.plan_part(select_from(self.query, targets, &alone).grouped(), false))
    }

    /// The SQL before and after the FROM clause.
    fn clauses(&self, columns: &[Column], speller: &mut Speller) -> Option<[String; 2]> {
        let values: Vec<_> =
            columns.iter().map(|column| speller.value(column.value)).collect::<Option<_>>()?;
        let mut keys = Vec::new();
        for (column, value) in columns.iter().zip(&values).filter(|(column, _)| self.is_key(column)) {
            keys.push(value.clone());
            keys.extend(
                column.needs_text().then(|| format!("pg_catalog.concat({value}) COLLATE pg_catalog.\"C\"")),
            );
        }
        let mut head = String::from("SELECT ");
        let mut tail = clause("WHERE", speller.all(&self.part.region.conditions)?, " AND ")
            + &clause("GROUP BY", keys, ", ");
        tail += &clause("HAVING", speller.all(self.having.or(self.guard(columns)).as_slice())?, "");
        if let Some(order) = self.order {
            if !order.distinct.is_empty() {
                let distinct =
                    order.distinct.iter().map(|value| speller.ordered(*value)).collect::<Option<Vec<_>>>()?;
                head += &format!("DISTINCT ON ({}) ", distinct.join(", "));
            }
            let keys = order.keys.iter().map(|(value, clause)| speller.sort_key(*value, *clause));
            tail += &clause("ORDER BY", keys.collect::<Option<_>>()?, ", ");
            if let Some(count) = order.count {
                tail += &format!(
                    " FETCH FIRST ({}) ROWS {}",
                    speller.expr(count)?,
                    if order.has_ties { "WITH TIES" } else { "ONLY" }
                );
            }
        }
        Some([head + &if values.is_empty() { "NULL".into() } else { values.join(", ") }, tail])
    }

    /// The statements that give the parameters, and a query for each server. Nothing if something has no spelling.
    pub fn queries(&self, context: &Context) -> Option<(Vec<Ptr<PlannedStmt>>, Vec<ShardQuery>)> {
        let (seed, read, sent_tables) = (self.part.seed, self.read(), self.part.region.sent());
        let sent: Vec<_> = sent_tables
            .iter()
            .flat_map(|(index, _)| columns_of(&read, *index).map(|var| (*index, var.varattno)))
            .collect();
        let mut speller = Speller::new(context, seed, &self.part.entries);
        speller.reserved = sent.len();
        let clauses: Vec<_> = self
            .selections
            .iter()
            .map(|columns| self.clauses(columns, &mut speller))
            .collect::<Option<_>>()?;
        let mut queries = Vec::new();
        for server in seed.servers() {
            let mut tables =
                Tables { context, statement: self, speller: &mut speller, read: &read, sent: &sent, server };
            let from = tables.region(&self.part.region)?;
            let selects: Vec<_> =
                clauses.iter().map(|[head, tail]| format!("{head} FROM {from}{tail}")).collect();
            let sql = sql_text::encoded(&selects.join(" UNION ALL "));
            let leaves: BTreeSet<u32> = seed.leaves_on(server).map(|(leaf, _)| leaf.oid().to_u32()).collect();
            let fetch_size =
                seed.leaves_on(server).find_map(|(_, remote)| remote.fetch_size).unwrap_or(FETCH_SIZE);
            let remote = RemoteQuery {
                server: server.to_u32(),
                table: *leaves.first()?,
                user: seed.user.to_u32(),
                sql,
                fetch_size,
            };
            queries.push(ShardQuery { remote, leaves });
        }
        let arrays =
            sent_tables.iter().map(|(index, conditions)| self.arrays(context, &read, *index, conditions));
        let mut inputs = arrays.collect::<Option<Vec<_>>>()?;
        if !speller.inputs.is_empty() {
            let targets =
                speller.inputs.iter().zip(1..).map(|(value, number)| rewrite::target(*value, number, 0));
            inputs.push(
                context
                    .request
                    .plan_part(select_from(self.query, targets.collect(), &Region::default()), false),
            );
        }
        Some((inputs, queries))
    }
}
