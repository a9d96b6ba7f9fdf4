//! Finds what can be joined to a sharded table where its rows are.

use std::cell::RefCell;
use std::collections::HashMap;

use offload_plan::Compare;
use pgrx::pg_sys::{NodeTag, OpExpr, RTEKind, RelabelType, TargetEntry, Var};

use super::region::{Item, Region, Step};
use super::spelling::Speller;
use super::tables::{Sharded, Tables};
use crate::context::Context;
use crate::pg::clauses::{Entries, columns_in, entries_used};
use crate::pg::datum::SqlType;
use crate::pg::entry::vacant_entry;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::relation::Opened;
use crate::pg::{catalog, rewrite};

/// A local table is sent along if PostgreSQL expects no more of its rows to pass its conditions.
const MAX_SENT_ROWS: f64 = 10_000.0;

/// Tables and conditions that each shard evaluates by itself. Every row of their join is made in exactly one place,
/// that of its row of `seed`.
pub struct Part<'a> {
    pub seed: &'a Sharded,
    pub tables: &'a Tables,
    pub region: Region,
    pub entries: Entries,
    /// The query's FROM clause, with the entry after its last in the place of the part.
    pub rest: Region,
    /// Whether an outer join above it can make its columns null.
    pub is_nullable: bool,
}

impl Part<'_> {
    pub fn is_whole(&self) -> bool {
        !self.is_nullable
            && self.rest.items.len() == 1
            && self.rest.steps.is_empty()
            && self.rest.conditions.is_empty()
    }
}

/// `SELECT targets FROM` some of the entries of `query`.
pub fn select_from(query: Ptr<Query>, targets: Vec<Ptr<TargetEntry>>, region: &Region) -> Ptr<Query> {
    let own = region.entries();
    let rtable = query
        .rtable()
        .into_iter()
        .zip(1..)
        .map(|(entry, index)| if own.contains(&index) { entry } else { vacant_entry() });
    rewrite::select(targets, rtable.collect(), region.tree()).with_privileges_of(query)
}

/// The operands of a condition that is an equality by their type's default order.
fn equated(condition: Ptr<Node>) -> Option<[Ptr<Node>; 2]> {
    let call = condition.cast::<OpExpr>().filter(|_| condition.type_ == NodeTag::T_OpExpr)?;
    let operands: [_; 2] = call.args().try_into().ok()?;
    (catalog::comparison(call.opno, SqlType::of(operands[0].ty())) == Some(Compare::Eq)).then_some(operands)
}

/// The entry and the number of the column that an operand is, and is compared as.
fn column_of(operand: Ptr<Node>) -> Option<(usize, i16)> {
    let bare = operand.cast::<RelabelType>().map_or(operand, |cast| cast.arg());
    let var =
        bare.cast::<Var>().filter(|_| SqlType::of(bare.ty()).logical == SqlType::of(operand.ty()).logical)?;
    Some((var.varno as usize, var.varattno))
}

pub struct Gatherer<'a> {
    context: &'a Context<'a>,
    tables: &'a Tables,
    /// By entry, since telling takes a planning.
    is_small: RefCell<HashMap<usize, bool>>,
}

impl<'a> Gatherer<'a> {
    pub fn new(context: &'a Context<'a>, tables: &'a Tables) -> Self {
        Self { context, tables, is_small: RefCell::default() }
    }

    /// One for each sharded table that the query still has.
    pub fn parts(&self, query: Ptr<Query>) -> Vec<Part<'a>> {
        let whole = Region::of(query.jointree().node(), &query.rtable());
        let part = |seed: &'a Sharded| {
            let mut rest = whole.clone();
            let home = rest.home_of(seed.index)?;
            let item = home.items.remove(home.position(seed.index)?);
            let mut region = self.take(query, seed, home, [seed.index].into());
            region.items.insert(0, item);
            home.items.insert(0, Item::Entry(query.rtable().len() + 1));
            let is_nullable = whole.position(seed.index).is_none();
            Some(Part { seed, tables: self.tables, entries: region.entries(), region, rest, is_nullable })
        };
        self.tables.values().filter_map(part).collect()
    }

    /// Takes all out of `from` that can be evaluated beside the entries `known`.
    fn take(&self, query: Ptr<Query>, seed: &Sharded, from: &mut Region, mut known: Entries) -> Region {
        let mut taken = Region::default();
        loop {
            crate::pg::error::check_interrupts();
            let joinable = |(at, item): (usize, &Item)| {
                let Item::Entry(index) = item else { return None };
                Some((at, self.joined(query, seed, *index, &known, &from.conditions)?))
            };
            let step = |(at, step): (usize, &Step)| {
                let mut side = step.is_outer.then(|| step.side.clone())?;
                side.conditions.extend(&step.on);
                let mut inner = self.take(query, seed, &mut side, known.clone());
                let on = std::mem::take(&mut inner.conditions);
                side.is_empty().then_some((at, Step { is_outer: true, side: inner, on }))
            };
            if let Some((at, item)) = from.items.iter().enumerate().find_map(joinable) {
                if let Item::Sent(_, own) = &item {
                    from.conditions.retain(|condition| !own.iter().any(|it| it.is(*condition)));
                }
                from.items.remove(at);
                taken.items.push(item);
            } else if let Some((at, step)) = from.steps.iter().enumerate().find_map(step) {
                from.steps.remove(at);
                taken.steps.push(step);
            } else {
                break;
            }
            known.extend(taken.entries());
        }
        let mut speller = Speller::new(self.context, seed, &known);
        taken.conditions =
            from.conditions.extract_if(.., |condition| speller.expr(*condition).is_some()).collect();
        taken
    }

    /// The item by which entry `index` joins those that are `known`, if it can.
    fn joined(
        &self,
        query: Ptr<Query>,
        seed: &Sharded,
        index: usize,
        known: &Entries,
        conditions: &[Ptr<Node>],
    ) -> Option<Item> {
        let all = known | &[index].into();
        let mut speller = Speller::new(self.context, seed, &all);
        let is_link = |condition: &Ptr<Node>| {
            let used = entries_used(*condition);
            used.len() > 1 && used.contains(&index) && speller.expr(*condition).is_some()
        };
        let links: Vec<_> = conditions.iter().copied().filter(is_link).filter_map(equated).collect();
        if let Some(table) = self.tables.get(&index) {
            let pairs: Vec<_> =
                links.iter().filter_map(|[a, b]| Some([column_of(*a)?, column_of(*b)?])).collect();
            let meets = |other: &Sharded| {
                table.meets(other, |own, theirs| {
                    pairs
                        .iter()
                        .any(|pair| pair.contains(&(index, own)) && pair.contains(&(other.index, theirs)))
                })
            };
            return known
                .iter()
                .filter_map(|it| self.tables.get(it))
                .any(meets)
                .then_some(Item::Entry(index));
        }
        let is_foreign_to_it = &mut |node: Ptr<Node>| {
            node.type_ == NodeTag::T_SubLink
                || node.cast::<Var>().is_some_and(|var| var.varlevelsup > 0 || var.varno as usize != index)
        };
        let own = conditions
            .iter()
            .copied()
            .filter(|it| !it.contains(is_foreign_to_it) && !entries_used(*it).is_empty());
        let item = Item::Sent(index, own.collect());
        let is_small =
            || *self.is_small.borrow_mut().entry(index).or_insert_with(|| self.can_send(query, index, &item));
        (!links.is_empty() && is_small()).then_some(item)
    }

    /// Each column travels as an array.
    fn can_send(&self, query: Ptr<Query>, index: usize, item: &Item) -> bool {
        let entry = query.rtable()[index - 1];
        let has_array = |var: &Ptr<Var>| {
            let (ty, _) = catalog::base_type(var.vartype, -1);
            var.varattno > 0
                && catalog::element_type(ty).is_none()
                && catalog::array_type(ty).is_some()
                && !catalog::is_row_type(ty)
        };
        let rows = || {
            let alone =
                select_from(query, Vec::new(), &Region { items: vec![item.clone()], ..Region::default() });
            self.context.request.plan_part(alone, false).planTree().plan_rows
        };
        entry.rtekind == RTEKind::RTE_RELATION
            && entry.tablesample().is_none()
            && self
                .context
                .members(entry)
                .into_iter()
                .filter_map(Opened::locked)
                .all(|member| member.is_heap())
            && columns_in(query.node()).iter().filter(|var| var.varno as usize == index).all(has_array)
            && rows() <= MAX_SENT_ROWS
    }
}
