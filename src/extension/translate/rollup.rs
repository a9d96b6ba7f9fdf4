//! Grouping sets, each computed from the groups of the smallest set that has its keys.
//!
//! Precondition: the aggregates merge exactly in any order, and the rows depend on no outer column.

use offload_functions::AggregateProperties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{Aggregate, ColumnId, Expr, Type, Value};

/// Each set takes a task, so more of them are quicker in one grouping.
pub const MAX_SETS: usize = 32;

/// The groups of one set, as a shared plan.
struct Level {
    plan: usize,
    /// For each key of GROUP BY that it has, and then for each aggregate.
    columns: Vec<Option<ColumnId>>,
}

impl Level {
    fn new(query: &mut Query, plan: Plan, columns: Vec<Option<ColumnId>>) -> Self {
        query.shared.push(plan);
        Self { plan: query.shared.len() - 1, columns }
    }

    fn read(&self, query: &mut Query) -> (Plan, Vec<Option<ColumnId>>) {
        let own: Vec<_> = self.columns.iter().map(|column| column.map(|it| query.twin(it))).collect();
        let columns = own.iter().zip(&self.columns).filter_map(|(own, source)| own.zip(*source)).collect();
        (Plan::Shared { plan: self.plan, columns }, own)
    }

    fn width(&self) -> usize {
        self.columns.iter().flatten().count()
    }
}

/// `number` tells a group's set, and each of `sets` whether it has each key.
pub fn cascade(
    query: &mut Query,
    rows: Plan,
    keys: &[(ColumnId, Expr)],
    aggregates: &[(ColumnId, Aggregate)],
    (number, sets): (ColumnId, &[Vec<bool>]),
) -> Plan {
    let outputs: Vec<ColumnId> = keys.iter().map(|it| it.0).chain(aggregates.iter().map(|it| it.0)).collect();
    let finest: Vec<ColumnId> = outputs.iter().map(|id| query.twin(*id)).collect();
    for (own, (id, _)) in finest.iter().zip(keys) {
        query.columns[own.0 as usize].padded_to = query.columns[id.0 as usize].padded_to.take();
    }
    let fine_keys = finest.iter().copied().zip(keys.iter().map(|it| it.1.clone())).collect();
    let partial =
        finest[keys.len()..].iter().copied().zip(aggregates.iter().map(|it| it.1.clone())).collect();
    let mut levels =
        vec![Level::new(query, rows.group(fine_keys, partial), finest.into_iter().map(Some).collect())];

    let mut columns: Vec<_> = [number].iter().chain(&outputs).map(|id| (*id, Vec::new())).collect();
    let mut inputs = Vec::new();
    let mut order: Vec<_> = sets.iter().zip(0..).collect();
    order.sort_by_key(|(set, _)| set.iter().filter(|has| !**has).count());
    for (set, place) in order {
        let has = |at: usize| set.get(at).is_none_or(|has| *has);
        let covers = |level: &&Level| {
            level.columns.iter().enumerate().all(|(at, column)| column.is_some() || !has(at))
        };
        let source =
            levels.iter().filter(covers).min_by_key(|level| level.width()).expect("the finest has all keys");
        let (mut plan, mut own) = source.read(query);
        if source.width() > (0..outputs.len()).filter(|at| has(*at)).count() {
            let merged: Vec<_> =
                (0..outputs.len()).map(|at| has(at).then(|| query.twin(outputs[at]))).collect();
            let pairs = |at: usize| Some((merged[at]?, query.column(own[at]?)));
            let calls = aggregates
                .iter()
                .zip(keys.len()..)
                .filter_map(|((_, call), at)| pairs(at).map(|(id, part)| (id, call.merged_by(part))));
            let grouped = plan.group((0..keys.len()).filter_map(pairs).collect(), calls.collect());
            levels.push(Level::new(query, grouped, merged));
            (plan, own) = levels[levels.len() - 1].read(query);
        }
        let values = own
            .iter()
            .zip(&outputs)
            .map(|(own, id)| own.map_or(Expr::null(query.column(*id).ty), |it| query.column(it)));
        let values = [Expr::constant(Value::Int(place), Type::Int4)].into_iter().chain(values);
        columns.iter_mut().zip(values).for_each(|((_, each), value)| each.push(value));
        inputs.push(plan);
    }
    Plan::Union { inputs, columns }
}
