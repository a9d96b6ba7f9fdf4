//! Recursive WITH queries.

use std::collections::BTreeSet;

use offload_plan::logical::Plan;
use offload_plan::{ColumnId, Expr, Recursion};
use pgrx::pg_sys::CommonTableExpr;

use super::Translator;
use super::expr::Operand;
use super::usage::Wanted;
use crate::pg::datum::SqlType;
use crate::pg::node::Ptr;

impl Translator<'_> {
    fn share(
        &mut self,
        owner: usize,
        definition: Ptr<CommonTableExpr>,
        plan: Plan,
        columns: Vec<Option<ColumnId>>,
    ) -> usize {
        let index = self.out.query.shared.len();
        self.out.query.shared.push(plan);
        self.levels[owner].shared.insert(definition.ctename().into(), (index, columns));
        index
    }

    /// Makes a shared plan of a WITH query of the current level. Within itself, its name stands for the last round.
    pub(super) fn share_recursion(&mut self, definition: Ptr<CommonTableExpr>) {
        let owner = self.levels.len() - 1;
        let (plan, output) = self.select_with(definition.ctequery(), &Wanted::All, |this, query, _| {
            let union = query.setOperations().expect("a recursive query is a union");
            let all: BTreeSet<i16> = (1..=union.columns().len() as i16).collect();
            let (first, starts) = this.set_operand(union.larg(), union, &all);
            let ids: Vec<ColumnId> =
                starts.iter().map(|value| this.new_column(this.name_of(value), value.ty)).collect();
            let output: Vec<_> = ids.iter().copied().map(Some).collect();
            let last_round =
                Plan::Values { rows: 0, columns: ids.iter().map(|id| (*id, Vec::new())).collect() };
            let working = this.share(owner, definition, last_round, output.clone());
            let (step, steps) = this.set_operand(union.rarg(), union, &all);

            let mut keys = Vec::from_iter((!union.all && ids.is_empty()).then(|| Expr::boolean(true)));
            for (((ty, typmod, collation), clause), id) in
                union.columns().into_iter().zip(union.groupClauses()).zip(&ids)
            {
                keys.push(this.group_key(
                    &Operand { expr: this.column(*id), sql: SqlType::of(ty), typmod, collation },
                    clause,
                ));
            }
            let columns = ids.into_iter().zip(starts.into_iter().zip(steps).map(Into::into)).collect();
            (
                Plan::Recursive {
                    inputs: vec![first, step],
                    recursion: Box::new(Recursion { working, columns, keys }),
                },
                output,
            )
        });
        if !plan.outer_columns().is_empty() {
            self.decline("a recursive WITH query depends on an outer row");
        }
        self.share(owner, definition, plan, output);
    }
}
