//! Splits an aggregate into those that the shards compute, and one that merges their results.
//!
//! A row from a shard stands for a group of the part's rows. Where the shard cannot compute an argument, the argument
//! is the same for that whole group, and so counts as often as the group has rows.

use offload_functions::aggregate::pooled;
use pgrx::pg_sys::{self as sys, Aggref, BoolExprType};

use super::columns::Columns;
use crate::pg::groupings::{aggregate, bigint, coalesce, is_not_null};
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, rewrite, sql_text};

/// Those that merge their own results, and do not care how often a value comes.
const IDEMPOTENT: [&str; 7] = ["min", "max", "bool_and", "bool_or", "every", "bit_and", "bit_or"];

/// A function whose result has the type of its first argument.
fn apply(function: u32, a: Ptr<Node>, b: Ptr<Node>) -> Ptr<Node> {
    rewrite::call(function, &[a, b], a.ty(), Oid::INVALID)
}

fn as_bigint(total: Ptr<Node>) -> Ptr<Node> {
    rewrite::call(sys::F_INT8_NUMERIC, &[total], sys::INT8OID, Oid::INVALID)
}

fn sum_of(value: Ptr<Node>, filter: Option<Ptr<Node>>) -> Option<Ptr<Aggref>> {
    let function = match value.ty() {
        sys::INT2OID => sys::F_SUM_INT2,
        sys::INT4OID => sys::F_SUM_INT4,
        sys::INT8OID => sys::F_SUM_INT8,
        sys::NUMERICOID => sys::F_SUM_NUMERIC,
        sys::FLOAT4OID => sys::F_SUM_FLOAT4,
        sys::FLOAT8OID => sys::F_SUM_FLOAT8,
        sys::INTERVALOID => sys::F_SUM_INTERVAL,
        _ => return None,
    };
    Some(aggregate(function, &[value], filter))
}

pub fn count_of_rows() -> Ptr<Aggref> {
    aggregate(sys::F_COUNT_, &[], None)
}

/// The totals of one row of the part, for one call.
struct Totals<'a, 'b> {
    columns: &'a mut Columns<'b>,
    /// Whether the shards evaluate the arguments.
    is_shipped: bool,
    /// The conditions on the rows that count, for the shards and for the merge.
    there: Vec<Ptr<Node>>,
    here: Vec<Ptr<Node>>,
}

impl Totals<'_, '_> {
    fn require(&mut self, value: Ptr<Node>) {
        if self.is_shipped {
            self.there.push(is_not_null(value))
        } else {
            self.here.push(is_not_null(self.columns.lowered(value)))
        }
    }

    fn shipped(&mut self, call: Ptr<Aggref>) -> Ptr<Node> {
        self.columns.aggregate(call.with_filter(rewrite::connect(BoolExprType::AND_EXPR, self.there.clone())))
    }

    fn filter(&self) -> Option<Ptr<Node>> {
        rewrite::connect(BoolExprType::AND_EXPR, self.here.clone())
    }

    /// A row that an outer join has made up counts once.
    fn weight(&mut self) -> Ptr<Node> {
        let rows = self.columns.aggregate(count_of_rows());
        if self.columns.is_nullable() { coalesce(rows, bigint(1)) } else { rows }
    }

    fn count(&mut self, value: Option<Ptr<Node>>) -> Ptr<Node> {
        if self.is_shipped {
            return self.shipped(
                value.map_or_else(count_of_rows, |value| aggregate(sys::F_COUNT_ANY, &[value], None)),
            );
        }
        value.into_iter().for_each(|value| self.require(value));
        self.weight()
    }

    fn sum(&mut self, value: Ptr<Node>) -> Option<Ptr<Node>> {
        if self.is_shipped {
            return Some(self.shipped(sum_of(value, None)?));
        }
        let (multiply, ty) = match value.ty() {
            sys::INT2OID | sys::INT4OID => (sys::F_INT8MUL, sys::INT8OID),
            sys::INT8OID | sys::NUMERICOID => (sys::F_NUMERIC_MUL, sys::NUMERICOID),
            sys::FLOAT4OID => (sys::F_FLOAT4MUL, sys::FLOAT4OID),
            sys::FLOAT8OID => (sys::F_FLOAT8MUL, sys::FLOAT8OID),
            _ => return None,
        };
        Some(apply(multiply, self.columns.lowered(value).coerced(ty), self.weight().coerced(ty)))
    }

    /// The variance of a float, or the covariance of two.
    fn spread(&mut self, values: &[Ptr<Node>]) -> Ptr<Node> {
        if self.is_shipped {
            return self.shipped(aggregate(
                if values.len() == 1 { sys::F_VAR_POP_FLOAT8 } else { sys::F_COVAR_POP },
                values,
                None,
            ));
        }
        // Zero, unless a value is not finite.
        let zeros = values
            .iter()
            .map(|value| self.columns.lowered(*value))
            .map(|value| apply(sys::F_FLOAT8MI, value, value));
        zeros.reduce(|a, b| apply(sys::F_FLOAT8PL, a, b)).expect("there is a value")
    }

    fn merged(&self, totals: Ptr<Node>) -> Option<Ptr<Node>> {
        Some(sum_of(totals, self.filter())?.node())
    }

    fn merged_count(&self, counts: Ptr<Node>) -> Option<Ptr<Node>> {
        Some(coalesce(as_bigint(self.merged(counts)?), bigint(0)))
    }

    fn average(&mut self, value: Ptr<Node>, result: Oid) -> Option<Ptr<Node>> {
        let value = if result == sys::FLOAT8OID { value.coerced(result) } else { value };
        let (count, sum) = (self.count(Some(value)), self.sum(value)?);
        let (count, sum) = (self.merged(count)?, self.merged(sum)?);
        // Over no rows the sum is null, which spares the division.
        Some(match result {
            sys::NUMERICOID => apply(sys::F_NUMERIC_DIV, sum, count),
            sys::INTERVALOID => apply(sys::F_INTERVAL_DIV, sum, count.coerced(sys::FLOAT8OID)),
            // PostgreSQL's average starts from +0.
            _ => apply(
                sys::F_FLOAT8DIV,
                apply(sys::F_FLOAT8PL, sum, bigint(0).coerced(result)),
                count.coerced(result),
            ),
        })
    }

    /// The arguments of `pooled`.
    fn moments(&mut self, args: &[Ptr<Node>], result: Oid) -> Option<Vec<Ptr<Node>>> {
        let (x, y) = (args[args.len() - 1].coerced(result), args[0].coerced(result));
        let count = self.count(Some(args[0]));
        if result == sys::NUMERICOID {
            return Some(vec![count, self.sum(x)?, self.sum(apply(sys::F_NUMERIC_MUL, x, x))?]);
        }
        let both = if args.len() == 1 { &[x][..] } else { &[y, x] };
        Some(vec![count, self.sum(x)?, self.sum(y)?, self.spread(&[x]), self.spread(&[y]), self.spread(both)])
    }
}

/// The value of a call over the part's columns, unless it needs every row. `adds_up` tells of a value whether no two
/// places have it, so that their counts of distinct values can be added.
pub fn merged(
    columns: &mut Columns,
    call: Ptr<Aggref>,
    adds_up: &dyn Fn(Ptr<Node>) -> bool,
) -> Option<Ptr<Node>> {
    let name = if sql_text::is_built_in(call.aggfnoid) {
        catalog::plain_function_name(call.aggfnoid)
    } else {
        String::new()
    };
    let args: Vec<_> = call.args().into_iter().map(|entry| entry.expr()).collect();
    let is_shipped = columns.speller.expr(call.with_filter(None).node()).is_some()
        && if args.is_empty() {
            !columns.is_nullable()
        } else {
            args.iter().all(|arg| columns.can_sink(*arg))
        };
    let is_idempotent = IDEMPOTENT.contains(&&*name);
    let is_distinct = !call.aggdistinct().is_empty();
    let is_plain = call.aggorder().is_empty() && !call.is_merging();
    if is_idempotent && !(is_shipped && is_plain)
        || !is_idempotent && is_distinct && !(is_shipped && name == "count" && adds_up(args[0]))
    {
        return Some(columns.lowered(call.node()));
    }
    is_plain.then_some(())?;
    let mut totals = Totals { columns, is_shipped, there: Vec::new(), here: Vec::new() };
    if let Some(filter) = call.aggfilter() {
        match is_shipped && totals.columns.speller.expr(filter).is_some() {
            true => totals.there.push(filter),
            false => totals.here.push(totals.columns.lowered(filter)),
        }
    }
    if args.len() == 2 {
        args.iter().for_each(|arg| totals.require(*arg));
    }
    match &*name {
        _ if is_idempotent || (name == "bit_xor" && is_shipped) => {
            let own = totals.shipped(call.with_input(&args, None));
            Some(call.with_input(&[own], totals.filter()).node())
        }
        "count" | "regr_count" => {
            let counts = if is_distinct { totals.shipped(call) } else { totals.count(args.first().copied()) };
            totals.merged_count(counts)
        }
        "sum" => {
            let sums = totals.sum(args[0])?;
            totals.merged(sums).map(|sum| if call.aggtype == sys::INT8OID { as_bigint(sum) } else { sum })
        }
        "avg" => totals.average(args[0], call.aggtype),
        _ => {
            pooled::binding(&name, false)?;
            let moments = totals.moments(&args, call.aggtype)?;
            Some(call.with_input(&moments, totals.filter()).merging().node())
        }
    }
}
