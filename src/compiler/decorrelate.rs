//! Rewrites each join whose right side uses columns of its left into joins whose sides are independent.
//!
//! Two cheap rewrites cover most queries: correlated predicates rise into the join condition, and a
//! correlated aggregate becomes a grouped one. The general one (Neumann and Kemper, "Unnesting Arbitrary
//! Queries") runs the right side once over the *domain*, the distinct outer values, and joins back on them.
//!
//! Joins are taken from the top, so the right side never uses columns from further out than its own left.
//!
//! Precondition of the cheap rewrites: nothing between the predicate and the join counts or pads the rows that the
//! predicate drops. A limit, a window and the null side of a join do, and so does a grouping unless the predicate
//! fixes a key. Precondition of the general one: outer values that the domain holds equal give the same rows.

use offload_functions::AggregateProperties;
use offload_functions::aggregate::Empty;
use offload_functions::scalar::cast::VARIANT;
use offload_plan::logical::{Plan, Query};
use offload_plan::{Aggregate, ColumnId, ColumnSet, Error, Expr, Func, JoinKind, Result, SortKey, Type};

use crate::condition::is_gate;
use crate::eager::column_for;

pub fn run(query: &mut Query) -> Result<()> {
    query.root = decorrelate(std::mem::take(&mut query.root), query)?;
    for scalar in 0..query.scalars.len() {
        query.scalars[scalar].0 = decorrelate(std::mem::take(&mut query.scalars[scalar].0), query)?;
    }
    // The list grows as domains are added.
    let mut shared = 0;
    while shared < query.shared.len() {
        query.shared[shared] = decorrelate(std::mem::take(&mut query.shared[shared]), query)?;
        shared += 1;
    }
    Ok(())
}

fn decorrelate(plan: Plan, query: &mut Query) -> Result<Plan> {
    let mut plan = match plan {
        Plan::Join { kind, left, right, on } if !right.outer_columns().is_empty() => {
            unnest(kind, *left, *right, on, query)?
        }
        independent => independent,
    };
    for input in plan.inputs_mut() {
        *input = decorrelate(std::mem::take(input), query)?;
    }
    Ok(plan)
}

fn unnest(kind: JoinKind, left: Plan, right: Plan, mut on: Vec<Expr>, query: &mut Query) -> Result<Plan> {
    if kind == JoinKind::Inner && is_from_one_row(&right) {
        return Ok(starting_from(right, left).filter(on));
    }
    let outer = right.outer_columns();
    let mut raised = Vec::new();
    let rest = raise(right.clone(), &outer, &mut raised, query);
    if rest.outer_columns().is_empty() {
        raised.append(&mut on);
        return Ok(left.join(kind, rest, raised));
    }
    let columns = right.output();
    let gate: Vec<Expr> = on.iter().filter(|term| is_gate(term, &columns)).cloned().collect();
    // The condition of a single join is a guard: nothing looks at the value where it fails.
    let keeps_every_row = kind == JoinKind::Single || (kind == JoinKind::Left && on.is_empty());
    if (keeps_every_row || kind == JoinKind::Inner || kind.mark().is_some())
        && let Some(attached) = attach_aggregate(&left, right.clone(), &outer, &gate, query)
    {
        return Ok(match kind {
            JoinKind::Mark { mark, test } if on.is_empty() => attached.map(vec![(mark, test)]),
            JoinKind::Mark { mark, test } => attached
                .map(vec![(mark, Expr::test(Func::Case, vec![Expr::all(on), test, Expr::boolean(false)]))]),
            JoinKind::Single => attached,
            _ => attached.filter(on),
        });
    }
    let (left, domain) = Domain::of(left, &outer, gate, query);
    let (right, copies) = domain.push(right, query)?;
    let mut conditions = same_values(&domain.outer, &copies, query);
    conditions.append(&mut on);
    Ok(left.join(kind, right, conditions))
}

/// Whether it computes its rows from the outer columns alone, as a set-returning function does.
fn is_from_one_row(plan: &Plan) -> bool {
    offload_plan::stack::check();
    match plan {
        Plan::Expand { input, .. } if matches!(**input, Plan::OneRow) => true,
        Plan::Expand { input, .. } if matches!(&**input, Plan::Map { input, .. } if matches!(**input, Plan::OneRow)) => {
            true
        }
        Plan::Expand { input, .. } | Plan::Map { input, .. } | Plan::Filter { input, .. } => {
            is_from_one_row(input)
        }
        _ => false,
    }
}

fn starting_from(mut plan: Plan, rows: Plan) -> Plan {
    let mut leaf = &mut plan;
    while !matches!(leaf, Plan::OneRow) {
        leaf = leaf.inputs_mut().remove(0);
    }
    *leaf = rows;
    plan
}

/// Moves the predicates that use `outer` out of `plan`, as far as they can come.
fn raise(plan: Plan, outer: &ColumnSet, raised: &mut Vec<Expr>, query: &mut Query) -> Plan {
    offload_plan::stack::check();
    let split = |predicates: Vec<Expr>, raised: &mut Vec<Expr>| {
        let (correlated, local): (Vec<_>, Vec<_>) =
            predicates.into_iter().partition(|expr| expr.uses_any(outer));
        raised.extend(correlated);
        local
    };
    match plan {
        Plan::Filter { input, predicates } => {
            raise(*input, outer, raised, query).filter(split(predicates, raised))
        }
        Plan::Map { .. } | Plan::Sort { .. } => plan.map_inputs(|input| raise(input, outer, raised, query)),
        Plan::Join { kind: JoinKind::Inner, left, right, on } => {
            let left = raise(*left, outer, raised, query);
            let right = raise(*right, outer, raised, query);
            left.join(JoinKind::Inner, right, split(on, raised))
        }
        Plan::Join { kind, left, right, on } if kind != JoinKind::Full => {
            raise(*left, outer, raised, query).join(kind, *right, on)
        }
        Plan::Group { input, mut keys, aggregates } if !keys.is_empty() => {
            raise_into_keys(&input, outer, &mut keys, raised, query).unwrap_or(*input).group(keys, aggregates)
        }
        other => other,
    }
}

/// Raises predicates past a grouping, which works when each fixes one inner value: it becomes a key.
fn raise_into_keys(
    input: &Plan,
    outer: &ColumnSet,
    keys: &mut Vec<(ColumnId, Expr)>,
    raised: &mut Vec<Expr>,
    query: &mut Query,
) -> Option<Plan> {
    let mut predicates = Vec::new();
    let input = raise(input.clone(), outer, &mut predicates, query);
    let mut added = Vec::new();
    for predicate in predicates.iter_mut().filter(|predicate| !predicate.uses_only(outer)) {
        let (a, b, _) = predicate.as_equality()?;
        let fixes = |(inner, fixed): &(&Expr, &Expr)| !inner.uses_any(outer) && fixed.uses_only(outer);
        let inner = [(a, b), (b, a)].into_iter().find(fixes)?.0.clone();
        let key = column_for(&inner, "key", query);
        predicate.replace(&mut |expr| (*expr == inner).then(|| Expr::column(key, inner.ty)));
        added.push((key, inner));
    }
    keys.append(&mut added);
    raised.append(&mut predicates);
    Some(input)
}

/// Adds the one row of a correlated aggregate without keys to each row of `left`. It need be right only where
/// `gate` holds.
fn attach_aggregate(
    left: &Plan,
    right: Plan,
    outer: &ColumnSet,
    gate: &[Expr],
    query: &mut Query,
) -> Option<Plan> {
    offload_plan::stack::check();
    match right {
        Plan::Map { input, columns } => {
            Some(attach_aggregate(left, *input, outer, gate, query)?.map(columns))
        }
        Plan::Group { input, mut keys, mut aggregates }
            if keys.is_empty() && !aggregates.iter().any(|(_, call)| has_own_empty_value(call)) =>
        {
            let mut on = Vec::new();
            let input = raise_into_keys(&input, outer, &mut keys, &mut on, query)?;
            on.extend_from_slice(gate);
            let counts = zero_missing_counts(&mut aggregates, query);
            let grouped = input.group(keys, aggregates);
            grouped
                .outer_columns()
                .is_empty()
                .then(|| left.clone().join(JoinKind::Left, grouped, on).map(counts))
        }
        Plan::OneRow => Some(left.clone()),
        _ => None,
    }
}

/// Whether only PostgreSQL knows what the aggregate gives for no rows.
fn has_own_empty_value(call: &Aggregate) -> bool {
    call.descriptor().empty == Empty::Unknown
}

/// Over no rows a count is 0, but an outer join gives null. Returns the columns that correct this.
fn zero_missing_counts(aggregates: &mut [(ColumnId, Aggregate)], query: &mut Query) -> Vec<(ColumnId, Expr)> {
    let counts = aggregates.iter_mut().filter(|(_, call)| call.descriptor().empty == Empty::Zero);
    let correct = |(id, _): &mut (ColumnId, Aggregate)| {
        let shown = std::mem::replace(id, query.twin(*id));
        (shown, query.column(*id).or_else(Expr::bigint(0)))
    };
    counts.map(correct).collect()
}

fn same_values(a: &[ColumnId], b: &[ColumnId], query: &Query) -> Vec<Expr> {
    a.iter()
        .zip(b)
        .map(|(a, b)| Expr::test(Func::NotDistinct, vec![query.column(*a), query.column(*b)]))
        .collect()
}

/// Makes `plan` a shared one.
fn share(plan: Plan, query: &mut Query) -> usize {
    query.shared.push(plan);
    query.shared.len() - 1
}

/// The distinct combinations of the outer values that a subquery uses.
struct Domain {
    outer: Vec<ColumnId>,
    plan: usize,
    columns: Vec<ColumnId>,
}

impl Domain {
    /// Returns the plan to read in place of `left`, which now runs once for both uses. The domain has only the
    /// values of the rows that pass `gate`.
    fn of(left: Plan, used: &ColumnSet, mut gate: Vec<Expr>, query: &mut Query) -> (Plan, Self) {
        // A subquery can tell 1.0 from 1.00, so the domain must too.
        let ambiguous: Vec<Expr> = used
            .iter()
            .map(|id| query.column(*id))
            .filter(|column| column.ty == Type::Numeric || column.ty.is_float())
            .collect();
        let variant = |column| {
            (query.new_column("variant", Type::Int8), Expr::call(VARIANT.func(), vec![column], Type::Int8))
        };
        let variants: Vec<(ColumnId, Expr)> = ambiguous.into_iter().map(variant).collect();
        let outer: Vec<ColumnId> = used.iter().copied().chain(variants.iter().map(|(id, _)| *id)).collect();

        let left = left.map(variants);
        let all = left.output().into_iter().map(|id| (id, id)).collect();
        let rows = share(left, query);
        let mut read: Vec<(ColumnId, ColumnId)> = outer.iter().map(|id| (query.twin(*id), *id)).collect();
        let keys: Vec<(ColumnId, Expr)> =
            read.iter().map(|(id, _)| (query.twin(*id), query.column(*id))).collect();
        let columns = keys.iter().map(|(id, _)| *id).collect();
        let tested: ColumnSet = gate.iter().flat_map(Expr::columns).collect();
        read.extend(tested.into_iter().filter(|id| !outer.contains(id)).map(|id| (query.twin(id), id)));
        gate.iter_mut().for_each(|term| term.rename(&|id| Some(read.iter().find(|(_, own)| *own == id)?.0)));
        let plan =
            share(Plan::Shared { plan: rows, columns: read }.filter(gate).group(keys, Vec::new()), query);
        (Plan::Shared { plan: rows, columns: all }, Self { outer, plan, columns })
    }

    fn read(&self, query: &mut Query) -> (Plan, Vec<ColumnId>) {
        let copies: Vec<ColumnId> = self.columns.iter().map(|id| query.twin(*id)).collect();
        let columns = copies.iter().copied().zip(self.columns.iter().copied()).collect();
        (Plan::Shared { plan: self.plan, columns }, copies)
    }

    fn reaches(&self, plan: &Plan) -> bool {
        plan.outer_columns().iter().any(|id| self.outer.contains(id))
    }

    /// Returns a plan that gives the rows of `plan` for every value of the domain, and the columns that
    /// say which value each row is for.
    fn push(&self, plan: Plan, query: &mut Query) -> Result<(Plan, Vec<ColumnId>)> {
        if !self.reaches(&plan) {
            let (domain, copies) = self.read(query);
            return Ok((domain.join(JoinKind::Inner, plan, Vec::new()), copies));
        }
        if let Plan::Union { inputs, columns } = plan {
            return self.push_into_union(inputs, columns, query);
        }
        let mut plan = plan;
        let side = match &plan {
            Plan::Join { kind: JoinKind::Full, .. } => return Err(unsupported("a full join")),
            Plan::Limit { count, offset, .. }
                if !(count.columns().is_empty() && offset.columns().is_empty()) =>
            {
                return Err(unsupported("a LIMIT or OFFSET"));
            }
            Plan::Join { kind: JoinKind::Inner, left, right, .. } => {
                usize::from(!self.reaches(left) && right.outer_columns().is_disjoint(&left.output()))
            }
            _ => 0,
        };
        let (input, copies) = self.push(std::mem::take(plan.inputs_mut()[side]), query)?;
        *plan.inputs_mut()[side] = input;
        // This may leave the right side of a join dependent on its left, for `decorrelate` to reach later.
        plan.rename(&|id| self.copy_of(id, &copies));

        match plan {
            Plan::Group { input, mut keys, mut aggregates } => {
                let global = keys.is_empty();
                let grouped: Vec<ColumnId> = copies.iter().map(|id| query.twin(*id)).collect();
                keys.extend(grouped.iter().zip(&copies).map(|(key, copy)| (*key, query.column(*copy))));
                if !global {
                    return Ok((input.group(keys, aggregates), grouped));
                }
                if aggregates.iter().any(|(_, call)| has_own_empty_value(call)) {
                    // Every value of the domain gets a group, through a row that the aggregates pass over.
                    let present = query.new_column("present", Type::Bool);
                    let (domain, all) = self.read(query);
                    let rows = domain.join(
                        JoinKind::Left,
                        input.map(vec![(present, Expr::boolean(true))]),
                        same_values(&all, &copies, query),
                    );
                    aggregates
                        .iter_mut()
                        .for_each(|(_, call)| call.arg = call.arg.clone().only_if(query.column(present)));
                    let keys =
                        grouped.iter().zip(&all).map(|(key, value)| (*key, query.column(*value))).collect();
                    return Ok((rows.group(keys, aggregates), grouped));
                }
                let counts = zero_missing_counts(&mut aggregates, query);
                let (domain, copies) = self.read(query);
                let on = same_values(&copies, &grouped, query);
                Ok((domain.join(JoinKind::Left, input.group(keys, aggregates), on).map(counts), copies))
            }
            Plan::Window { input, mut window } => {
                window.partition.extend(copies.iter().map(|id| SortKey::any_order(query.column(*id))));
                Ok((Plan::Window { input, window }, copies))
            }
            Plan::Limit { input, count, offset, mut per, ties } => {
                per.extend(copies.iter().map(|id| query.column(*id)));
                Ok((Plan::Limit { input, count, offset, per, ties }, copies))
            }
            other => Ok((other, copies)),
        }
    }

    fn copy_of(&self, id: ColumnId, copies: &[ColumnId]) -> Option<ColumnId> {
        Some(copies[self.outer.iter().position(|outer| *outer == id)?])
    }

    fn push_into_union(
        &self,
        inputs: Vec<Plan>,
        mut columns: Vec<(ColumnId, Vec<Expr>)>,
        query: &mut Query,
    ) -> Result<(Plan, Vec<ColumnId>)> {
        let united: Vec<ColumnId> = self.columns.iter().map(|id| query.twin(*id)).collect();
        let mut added: Vec<(ColumnId, Vec<Expr>)> = united.iter().map(|id| (*id, Vec::new())).collect();
        let mut pushed = Vec::new();
        for (branch, input) in inputs.into_iter().enumerate() {
            let (input, copies) = self.push(input, query)?;
            columns.iter_mut().for_each(|(_, exprs)| exprs[branch].rename(&|id| self.copy_of(id, &copies)));
            added.iter_mut().zip(&copies).for_each(|((_, exprs), copy)| exprs.push(query.column(*copy)));
            pushed.push(input);
        }
        columns.append(&mut added);
        Ok((Plan::Union { inputs: pushed, columns }, united))
    }
}

fn unsupported(what: &str) -> Error {
    Error::Unsupported(format!("{what} in a subquery depends on the outer query"))
}
