//! Physical operators and expressions in words, for EXPLAIN.

use std::ffi::CStr;

use crate::physical::{Join, Limit, Node, Op, Query};
use crate::pruner::{Merging, Pruner, SwitchMode};
use crate::{
    Aggregate, AggregateFunc, Arith, ColumnId, Compare, Expr, Func, JoinKind, Kind, Listed, Rounding,
    SortKey, Source, TableRef, Value,
};

/// A longer IN list is cut short.
const LISTED_VALUES: usize = 10;

pub struct Described<'a> {
    pub name: String,
    pub table: Option<&'a TableRef>,
    pub details: Vec<(&'static CStr, String)>,
    pub output: String,
}

fn list<T>(items: impl IntoIterator<Item = T>, separator: &str, show: impl Fn(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(separator)
}

fn extreme(op: Compare, greatest: &'static str, least: &'static str) -> &'static str {
    if op == Compare::Gt { greatest } else { least }
}

fn infix(func: &Func) -> Option<&'static str> {
    Some(match func {
        Func::And => "AND",
        Func::Or => "OR",
        Func::Compare(Compare::Eq, _) => "=",
        Func::Compare(Compare::Ne, _) => "<>",
        Func::Compare(Compare::Lt, _) => "<",
        Func::Compare(Compare::Le, _) => "<=",
        Func::Compare(Compare::Gt, _) => ">",
        Func::Compare(Compare::Ge, _) => ">=",
        Func::NotDistinct => "IS NOT DISTINCT FROM",
        Func::Arith(Arith::Add) => "+",
        Func::Arith(Arith::Subtract) => "-",
        Func::Arith(Arith::Multiply) => "*",
        Func::Arith(Arith::Divide) => "/",
        Func::Arith(Arith::Modulo) => "%",
        Func::Like(_) => "LIKE",
        Func::Concat => "||",
        _ => return None,
    })
}

impl Query {
    fn column_name(&self, id: &ColumnId) -> String {
        self.columns[id.0 as usize].name.clone()
    }

    fn show(&self, expr: &Expr) -> String {
        crate::stack::check();
        let (func, args) = match &expr.kind {
            Kind::Column(id) => return self.column_name(id),
            Kind::Const(value) => return value.literal(expr.ty),
            Kind::Param(index) => return format!("(Parameter {})", index + 1),
            Kind::Scalar(index) => return format!("(Scalar {})", index + 1),
            Kind::Call(func, args) => (func, args),
        };
        let all = |separator: &str| list(args, separator, |arg| self.show(arg));
        let name = match func {
            _ if let Some(operator) = infix(func) => return format!("({})", all(&format!(" {operator} "))),
            Func::Not => return format!("(NOT {})", all("")),
            Func::Negate => return format!("(- {})", all("")),
            Func::IsNull => return format!("({} IS NULL)", all("")),
            Func::IsTrue => return format!("({} IS TRUE)", all("")),
            Func::Cast => return format!("{}::{}", all(""), expr.ty),
            Func::Fit { precision, scale } => return format!("{}::numeric({precision},{scale})", all("")),
            Func::In(values) => {
                let shown = list(values.iter().take(LISTED_VALUES), ", ", |value| value.literal(args[0].ty));
                return format!(
                    "({} IN ({shown}{}))",
                    all(""),
                    if values.len() > LISTED_VALUES { ", ..." } else { "" }
                );
            }
            Func::Case => {
                let arm = |arm: &[Expr]| match arm {
                    [condition, value] => format!("WHEN {} THEN {}", self.show(condition), self.show(value)),
                    _ => format!("ELSE {}", self.show(&arm[0])),
                };
                return format!("CASE {} END", list(args.chunks(2), " ", arm));
            }
            Func::AddInterval(by) => {
                return format!("({} + '{} mons {} days {} us')", all(""), by.months, by.days, by.micros);
            }
            Func::Extract(field) => return format!("extract({field:?} FROM {})", all("")),
            Func::Truncate(field) => return format!("date_trunc('{field:?}', {})", all("")),
            Func::Extreme(op, _) => extreme(*op, "greatest", "least").into(),
            Func::Round(Rounding::Nearest) => "round".into(),
            Func::Round(Rounding::Zero) => "trunc".into(),
            Func::Round(Rounding::Down) => "floor".into(),
            Func::Round(Rounding::Up) => "ceil".into(),
            Func::TrimBlanks => "rtrim".into(),
            Func::Member => return format!("({})", all(" = ANY ")),
            Func::Host { name, .. } => format!("postgres.{name}"),
            Func::Text(func, _) => format!("{func:?}").to_lowercase(),
            other => format!("{other:?}")
                .chars()
                .take_while(char::is_ascii_alphanumeric)
                .collect::<String>()
                .to_lowercase(),
        };
        format!("{name}({})", all(", "))
    }

    fn show_all<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, separator: &str) -> String {
        list(exprs, separator, |expr| self.show(expr))
    }

    fn show_aggregate(&self, call: &Aggregate) -> String {
        let name = match call.func {
            _ if *call == Aggregate::count_rows() => return "count(*)".into(),
            AggregateFunc::Count => "count",
            AggregateFunc::Sum | AggregateFunc::AverageSum | AggregateFunc::ExactSum { .. } => "sum",
            AggregateFunc::Extreme(op, _) => extreme(op, "max", "min"),
            AggregateFunc::Listed(Listed::Linear { .. }) => "linear_fold",
            AggregateFunc::Listed(listed) => {
                &format!("{listed:?}").to_lowercase().replace(['(', ')'], " ").trim().replace(' ', "_")
            }
        };
        let shown =
            if matches!(call.func, AggregateFunc::Listed(Listed::Linear { .. })) { 2 } else { usize::MAX };
        let args = if call.is_listed() {
            self.show_all(call.listed.iter().take(shown), ", ")
        } else {
            self.show(&call.arg)
        };
        let order = if call.order.is_empty() {
            String::new()
        } else {
            format!(" ORDER BY {}", self.show_order(&call.order))
        };
        format!("{name}({}{args}{order})", if call.distinct { "DISTINCT " } else { "" })
    }

    fn show_order(&self, keys: &[SortKey]) -> String {
        list(keys, ", ", |key| {
            let order = match (key.descending, key.nulls_first) {
                (false, false) => "",
                (false, true) => " NULLS FIRST",
                (true, true) => " DESC",
                (true, false) => " DESC NULLS LAST",
            };
            format!("{}{order}", self.show(&key.expr))
        })
    }

    fn show_limit(&self, limit: &Limit) -> [(&'static CStr, String); 2] {
        let given =
            |expr: &Expr| if expr.as_const() == Some(&Value::Null) { String::new() } else { self.show(expr) };
        [(c"Count", given(&limit.count)), (c"Offset", given(&limit.offset))]
    }
}

fn join_name(join: &Join) -> String {
    let kind = match join.kind {
        JoinKind::Inner => "",
        JoinKind::Left => " Left",
        JoinKind::Single => " Single",
        JoinKind::Full => " Full",
        JoinKind::Semi => " Semi",
        JoinKind::Anti => " Anti",
        JoinKind::Mark { .. } if join.null_aware => " Null-Aware Mark",
        JoinKind::Mark { .. } => " Mark",
    };
    let flipped = join.build_left && !matches!(join.kind, JoinKind::Inner | JoinKind::Full);
    let kind = match (flipped, kind) {
        (true, " Left") => " Right".into(),
        (true, _) => format!(" Right{kind}"),
        _ => kind.into(),
    };
    let method = match (&join.keys[..], &join.ranges[..]) {
        ([], []) => "Loop",
        ([], _) => "Merge",
        _ => "Hash",
    };
    format!("{method}{kind} Join")
}

pub fn describe<'a>(query: &'a Query, node: &Node) -> Described<'a> {
    let (mut table, mut details) = (None, Vec::new());
    let name = match &node.op {
        Op::OneRow | Op::Received(_) => "Result".into(),
        Op::Shared { plan, .. } => format!("Read Shared {}", plan + 1),
        Op::Scan(scan) => {
            table = Some(&query.tables[scan.table]);
            details.push((c"Filter", query.show_all(&scan.predicates, " AND ")));
            details.push((
                c"Join Filters",
                list(&scan.join_filters, ", ", |filter| query.column_name(&filter.column)),
            ));
            details
                .push((c"Top-N Filter", list(&scan.threshold, "", |(_, column)| query.column_name(column))));
            if matches!(query.tables[scan.table].source, Source::Heaps(_)) {
                "Column Scan"
            } else {
                "Function Scan"
            }
            .into()
        }
        Op::Values { .. } => "Values".into(),
        Op::Union(_) => "Append".into(),
        Op::Window(window) => {
            let functions = window
                .functions
                .iter()
                .map(|(id, _, args)| format!("{}({})", query.column_name(id), query.show_all(args, ", ")));
            let aggregates = window.aggregates.iter().map(|(_, call)| query.show_aggregate(call));
            details.push((c"Partition", query.show_all(window.partition.iter().map(|key| &key.expr), ", ")));
            details.push((c"Order", query.show_order(&window.order)));
            details.push((c"Functions", list(functions.chain(aggregates), ", ", |call| call)));
            "Window".into()
        }
        Op::Filter(predicates) => {
            details.push((c"Filter", query.show_all(predicates, " AND ")));
            "Filter".into()
        }
        Op::Map(columns) => {
            let definition =
                |(id, expr): &(ColumnId, Expr)| format!("{} = {}", query.column_name(id), query.show(expr));
            details.push((c"Computes", list(columns, ", ", definition)));
            "Project".into()
        }
        Op::Join(join) => {
            let pair = |key: &crate::physical::JoinKey| {
                format!("{} = {}", query.show(&key.probe), query.show(&key.build))
            };
            let test = join.kind.test().filter(|test| !join.null_aware && test.as_const().is_none());
            details.push((c"Keys", list(&join.keys, ", ", pair)));
            details.push((c"Condition", query.show_all(join.residual.iter().chain(test), " AND ")));
            join_name(join)
        }
        Op::Group { keys, aggregates } => {
            details.push((c"Keys", query.show_all(keys.iter().map(|(_, key)| key), ", ")));
            details.push((c"Aggregates", list(aggregates, ", ", |(_, call)| query.show_aggregate(call))));
            let class = |(id, call): &(ColumnId, Aggregate)| match (query.column_name(id), Merging::of(call))
            {
                (name, Merging::Associative) => format!("{name} is associative"),
                (name, Merging::LinearInState) => format!("{name} is linear in state"),
                (name, Merging::Impossible(why)) => {
                    format!("{name} is not mergeable and runs after the switch: {why}")
                }
            };
            details.extend(
                (query.switch == SwitchMode::On).then(|| (c"Merging", list(aggregates, "; ", class))),
            );
            if keys.is_empty() { "Aggregate" } else { "Group" }.into()
        }
        Op::Sort { keys, limit, per } => {
            details.push((c"For Each", query.show_all(keys[..*per].iter().map(|key| &key.expr), ", ")));
            details.push((c"Keys", query.show_order(&keys[*per..])));
            details.extend(limit.iter().flat_map(|limit| query.show_limit(limit)));
            if limit.is_some() { "Top" } else { "Sort" }.into()
        }
        Op::Limit(limit) => {
            details.extend(query.show_limit(limit));
            "Limit".into()
        }
        Op::Skyline { keys, dimensions } => {
            let dimension = |key: &SortKey| {
                format!("{} {}", query.show(&key.expr), if key.descending { "MAX" } else { "MIN" })
            };
            details.push((c"For Each", query.show_all(keys, ", ")));
            details.push((c"Dimensions", list(dimensions, ", ", dimension)));
            "Skyline".into()
        }
    };
    details.push((c"Pruners", list(node.pruners.iter().map(Pruner::name), ", ", String::from)));
    details.retain(|(_, text)| !text.is_empty());
    Described { name, table, details, output: list(&node.output, ", ", |id| query.column_name(id)) }
}
