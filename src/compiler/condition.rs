//! Takes a join's condition apart into keys, ranges and the rest.

use offload_functions::Properties;
use offload_plan::physical::{JoinKey, JoinRange};
use offload_plan::{Arith, ColumnSet, Compare, Expr, Func, JoinKind, Type};

use crate::skyline;

/// A join condition taken apart. In the keys, `probe` is the left side and `build` the right.
pub struct Condition {
    pub keys: Vec<JoinKey>,
    pub residual: Vec<Expr>,
    pub ranges: Vec<JoinRange>,
    /// Terms of `residual` that spare a left row its look-up.
    pub gate: Vec<Expr>,
    pub null_aware: bool,
    /// If the join asks only whether a right row dominates, the dimensions.
    pub dimensions: Option<Vec<JoinRange>>,
}

impl Condition {
    pub fn pairs(&self) -> Vec<(&Expr, &Expr)> {
        self.keys.iter().map(|key| (&key.probe, &key.build)).collect()
    }

    /// Whether the join asks only if a key is there, so that it never lists a row's matches.
    pub fn asks_for_keys(&self, kind: &JoinKind) -> bool {
        !kind.outputs_right()
            && self.residual.is_empty()
            && (self.null_aware || kind.test().is_none_or(|test| test.as_const().is_some()))
    }

    /// Makes a left row that fails the gate look for a null, which has no candidates.
    pub fn close_gate(&mut self) {
        if self.gate.is_empty() {
            return;
        }
        let gate = Expr::all(std::mem::take(&mut self.gate));
        let keys = self.keys.iter_mut().filter(|key| !key.nulls_match).map(|key| &mut key.probe);
        match keys.chain(self.ranges.iter_mut().map(|range| &mut range.probe)).next() {
            Some(sought) => *sought = sought.clone().only_if(gate),
            None => self.keys.push(JoinKey { probe: gate, build: Expr::boolean(true), nulls_match: false }),
        }
    }
}

pub fn split_condition(kind: &JoinKind, on: Vec<Expr>, right: &ColumnSet) -> Condition {
    let key = |predicate: &Expr| {
        let (a, b, nulls_match) = predicate.as_equality()?;
        let separate = |(left, other): &(&Expr, &Expr)| !left.uses_any(right) && other.uses_only(right);
        let (probe, build) = [(a, b), (b, a)].into_iter().find(separate)?;
        Some(JoinKey { probe: probe.clone(), build: build.clone(), nulls_match })
    };
    if let Some(key) = kind.test().and_then(key).filter(|key| on.is_empty() && !key.nulls_match) {
        return Condition {
            keys: vec![key],
            residual: on,
            ranges: Vec::new(),
            gate: Vec::new(),
            null_aware: true,
            dimensions: None,
        };
    }
    let mut keys = Vec::new();
    let mut residual = Vec::new();
    for predicate in on {
        match key(&predicate) {
            Some(key) => keys.push(key),
            None => residual.push(predicate),
        }
    }
    let ranges = match keys.is_empty() || kind.outputs_right() {
        true => implied_ranges(&Expr::all(residual.clone()), right),
        false => Vec::new(),
    };
    let gate =
        residual.iter().filter(|term| *kind != JoinKind::Inner && is_gate(term, right)).cloned().collect();
    let asks_existence = !kind.outputs_right() && kind.test().is_none_or(|test| *test == Expr::boolean(true));
    let dimensions = asks_existence.then(|| skyline::dimensions(&residual, right)).flatten();
    Condition { keys, residual, ranges, gate, null_aware: false, dimensions }
}

/// Whether a term of a join's condition can be tested on each left row alone, even on one that has no partner.
pub fn is_gate(term: &Expr, right: &ColumnSet) -> bool {
    !term.uses_any(right) && !term.can_fail()
}

/// The inequalities between the two sides that hold wherever `predicate` does.
pub fn implied_ranges(predicate: &Expr, right: &ColumnSet) -> Vec<JoinRange> {
    let each = || predicate.args().iter().map(|term| implied_ranges(term, right));
    match predicate.as_call() {
        Some((Func::And, _)) => each().flatten().fold(Vec::new(), |mut all, range| {
            all.extend((!all.contains(&range)).then_some(range));
            all
        }),
        Some((Func::Or, _)) => each()
            .reduce(|all, arm| all.into_iter().filter(|range| arm.contains(range)).collect())
            .unwrap_or_default(),
        _ => range(predicate, right).into_iter().collect(),
    }
}

/// `predicate` as an inequality of numbers between the two sides.
fn range(predicate: &Expr, right: &ColumnSet) -> Option<JoinRange> {
    let (Func::Compare(op, _), [a, b]) = predicate.as_call()? else { return None };
    let separate =
        |(left, _, other): &(&Expr, Compare, &Expr)| !left.uses_any(right) && other.uses_only(right);
    let (probe, op, build) = [(a, *op, b), (b, op.flipped(), a)].into_iter().find(separate)?;
    let is_sortable =
        !matches!(a.ty, Type::Text | Type::Bool) && (a.ty == Type::Date) == (b.ty == Type::Date);
    // Its sides are evaluated on every row, ahead of any condition that guards them.
    let is_guardable = predicate.contains(&mut |part| {
        matches!(
            part.as_call(),
            Some((Func::Arith(Arith::Divide) | Func::Host { .. } | Func::Partial { .. }, _))
        )
    });
    (is_sortable && !is_guardable && op != Compare::Ne).then(|| JoinRange {
        probe: probe.clone(),
        build: build.clone(),
        build_is_lower: matches!(op, Compare::Gt | Compare::Ge),
    })
}
