//! Physical operators and expressions in words, for EXPLAIN.

use std::ffi::CStr;

use offload_functions::AggregateProperties;
use offload_functions::aggregate::Merging;
use offload_functions::scalar::{CallSite, Notation, Scalar};
use offload_plan::physical::Query;
use offload_plan::physical::{Join, JoinKey, Limit, Nearest, Node, Op};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{
    Aggregate, AggregateFunc, ColumnId, Expr, JoinKind, Kind, SortKey, Source, TableRef, Value, stack,
};

pub struct Described<'a> {
    pub name: String,
    pub table: Option<&'a TableRef>,
    pub details: Vec<(&'static CStr, String)>,
    pub output: String,
}

fn list<T>(items: impl IntoIterator<Item = T>, separator: &str, show: impl Fn(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(separator)
}

struct Printer<'a>(&'a Query);

impl Printer<'_> {
    fn column_name(&self, id: &ColumnId) -> String {
        self.0.columns[id.0 as usize].name.clone()
    }

    fn show(&self, expr: &Expr) -> String {
        stack::check();
        let (func, args) = match &expr.kind {
            Kind::Column(id) => return self.column_name(id),
            Kind::Const(value) => return value.literal(expr.ty),
            Kind::Param(index) => return format!("(Parameter {})", index + 1),
            Kind::Scalar(index) => return format!("(Scalar {})", index + 1),
            Kind::Call(func, args) => (func, args),
        };
        let shown: Vec<String> = args.iter().map(|arg| self.show(arg)).collect();
        match Scalar::of(func).notation {
            Notation::Call(name) => format!("{name}({})", shown.join(", ")),
            Notation::Infix(operator) => format!("({})", shown.join(&format!(" {operator} "))),
            Notation::Custom(show) => show(&CallSite { func, args, ty: expr.ty }, &shown),
        }
    }

    fn show_all<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, separator: &str) -> String {
        list(exprs, separator, |expr| self.show(expr))
    }

    fn show_aggregate(&self, call: &Aggregate) -> String {
        if *call == Aggregate::count_rows() {
            return "count(*)".into();
        }
        let name = call.descriptor().name;
        let shown = if matches!(call.func, AggregateFunc::Linear { .. }) { 2 } else { usize::MAX };
        let args = if call.is_holistic() {
            self.show_all(call.arguments.iter().take(shown), ", ")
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
        (_, []) => "Hash",
        _ => "Hash Merge",
    };
    format!("{method}{kind} Join")
}

pub fn describe<'a>(query: &'a Query, node: &Node) -> Described<'a> {
    let printer = Printer(query);
    let mut table = None;
    let mut details = Vec::new();
    let name = match &node.op {
        Op::OneRow | Op::Received(_) => "Result".into(),
        Op::Shared { plan, .. } => format!("Read Shared {}", plan + 1),
        Op::Scan(scan) => {
            table = Some(&query.tables[scan.table]);
            details.push((c"Filter", printer.show_all(&scan.predicates, " AND ")));
            details.push((
                c"Join Filters",
                list(&scan.join_filters, ", ", |filter| printer.column_name(&filter.column)),
            ));
            details.push((
                c"Top-N Filter",
                list(&scan.threshold, "", |(_, column)| printer.column_name(column)),
            ));
            match query.tables[scan.table].source {
                Source::Heaps(_) => "Column Scan",
                Source::Statement(_) => "Function Scan",
                Source::Shards { .. } => "Shard Scan",
            }
            .into()
        }
        Op::Values { .. } => "Values".into(),
        Op::Union(_) => "Append".into(),
        Op::Recursive(recursion) => {
            details.push((c"Last Round", format!("Shared {}", recursion.working + 1)));
            details.push((c"Distinct", printer.show_all(&recursion.keys, ", ")));
            "Recursive Union".into()
        }
        Op::Window(window) => {
            let functions = window.functions.iter().map(|(id, _, args)| {
                format!("{}({})", printer.column_name(id), printer.show_all(args, ", "))
            });
            let aggregates = window.aggregates.iter().map(|(_, call)| printer.show_aggregate(call));
            details
                .push((c"Partition", printer.show_all(window.partition.iter().map(|key| &key.expr), ", ")));
            details.push((c"Order", printer.show_order(&window.order)));
            details.push((c"Functions", list(functions.chain(aggregates), ", ", |call| call)));
            "Window".into()
        }
        Op::Filter(predicates) => {
            details.push((c"Filter", printer.show_all(predicates, " AND ")));
            "Filter".into()
        }
        Op::Expand { count, .. } => {
            details.push((c"Count", printer.show(count)));
            "Expand".into()
        }
        Op::Map(columns) => {
            let definition = |(id, expr): &(ColumnId, Expr)| {
                format!("{} = {}", printer.column_name(id), printer.show(expr))
            };
            details.push((c"Computes", list(columns, ", ", definition)));
            "Project".into()
        }
        Op::Join(join) => {
            let pair = |key: &JoinKey| format!("{} = {}", printer.show(&key.probe), printer.show(&key.build));
            let test = join.kind.test().filter(|test| !join.null_aware && test.as_const().is_none());
            details.push((c"Keys", list(&join.keys, ", ", pair)));
            details.push((c"Condition", printer.show_all(join.residual.iter().chain(test), " AND ")));
            if let Some(Nearest { count, descending }) = join.nearest {
                let order = if descending { " DESC" } else { "" };
                details
                    .push((c"Nearest", format!("{count} by {}{order}", printer.show(&join.ranges[0].build))));
            }
            join_name(join)
        }
        Op::Group { keys, aggregates } => {
            details.push((c"Keys", printer.show_all(keys.iter().map(|(_, key)| key), ", ")));
            details.push((c"Aggregates", list(aggregates, ", ", |(_, call)| printer.show_aggregate(call))));
            let class = |(id, call): &(ColumnId, Aggregate)| match (printer.column_name(id), call.merging()) {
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
            details.push((c"For Each", printer.show_all(keys[..*per].iter().map(|key| &key.expr), ", ")));
            details.push((c"Keys", printer.show_order(&keys[*per..])));
            details.extend(limit.iter().flat_map(|limit| printer.show_limit(limit)));
            if limit.is_some() { "Top" } else { "Sort" }.into()
        }
        Op::Limit(limit) => {
            details.extend(printer.show_limit(limit));
            "Limit".into()
        }
        Op::Skyline { keys, dimensions } => {
            let dimension = |key: &SortKey| {
                format!("{} {}", printer.show(&key.expr), if key.descending { "MAX" } else { "MIN" })
            };
            details.push((c"For Each", printer.show_all(keys, ", ")));
            details.push((c"Dimensions", list(dimensions, ", ", dimension)));
            "Skyline".into()
        }
    };
    details.push((c"Pruners", list(node.pruners.iter().map(Pruner::name), ", ", String::from)));
    details.retain(|(_, text)| !text.is_empty());
    Described { name, table, details, output: list(&node.output, ", ", |id| printer.column_name(id)) }
}
