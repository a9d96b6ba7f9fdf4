//! The shapes of compiled plans. Their results are tested against PostgreSQL in `pg_test`.

use offload_plan::logical::{Plan, Query};
use offload_plan::physical::{Node, Op};
use offload_plan::*;

use crate::{Statistics, compile};

/// Table `i` has `self.0[i]` rows. Attribute 1 is its key, and attribute 2 has 100 values.
struct Sizes(Vec<f64>);

impl Statistics for Sizes {
    fn rows(&self, table: usize) -> f64 {
        self.0[table]
    }

    fn distinct(&self, table: usize, &ScanColumn { attnum, .. }: &ScanColumn) -> Option<f64> {
        Some(if attnum == 1 { self.0[table] } else { 100.0 })
    }

    fn selectivity(&self, _: usize, _: &[(ColumnId, ScanColumn)], _: &[Expr]) -> Option<f64> {
        None
    }
}

fn table(query: &mut Query, table: usize) -> (Plan, Expr, Expr) {
    let [key, other] = ["key", "other"].map(|name| query.new_column(name, Type::Int8));
    query.tables.push(TableRef {
        oid: 0,
        name: "t".into(),
        alias: "t".into(),
        source: Source::Heaps(Vec::new()),
    });
    (
        Plan::Scan { table, columns: vec![(key, 1.into()), (other, 2.into())] },
        query.column(key),
        query.column(other),
    )
}

fn equal(a: &Expr, b: &Expr) -> Expr {
    a.clone().compare(Compare::Eq, b.clone())
}

/// Scans show their table, `p` for each predicate and `f` for each join filter. Joins list the probe side first.
fn shape(node: &Node) -> String {
    let inputs = node.inputs.iter().map(shape).collect::<Vec<_>>().join(", ");
    match &node.op {
        Op::Scan(scan) => format!(
            "{}{}{}",
            scan.table,
            "p".repeat(scan.predicates.len()),
            "f".repeat(scan.join_filters.len())
        ),
        Op::Join(join) => format!("{:?}({inputs})", join.kind),
        Op::Group { .. } => format!("Group({inputs})"),
        Op::Filter(_) => format!("Filter({inputs})"),
        Op::Shared { .. } => "Shared".into(),
        _ => inputs,
    }
}

fn compiled(mut query: Query, root: Plan, sizes: &[f64]) -> String {
    query.root = root;
    shape(&compile(query, &Sizes(sizes.to_vec()), pruner::SwitchMode::Auto).unwrap().query.root)
}

#[test]
fn a_cross_product_in_the_text_becomes_joins_built_on_the_small_sides() {
    let mut query = Query::default();
    let [(small, small_key, small_other), (middle, middle_key, _), (fact, fact_key, fact_other)] =
        [0, 1, 2].map(|i| table(&mut query, i));
    let predicates = vec![
        equal(&fact_other, &small_key),
        equal(&fact_key, &middle_key),
        equal(&small_other, &Expr::bigint(1)),
    ];
    let root =
        small.join(JoinKind::Inner, middle, vec![]).join(JoinKind::Inner, fact, vec![]).filter(predicates);
    assert_eq!(compiled(query, root, &[100.0, 1e6, 1e6]), "Inner(1f, Inner(2f, 0p))");
}

#[test]
fn a_correlated_aggregate_is_grouped_and_filtered_by_the_outer_keys() {
    let mut query = Query::default();
    let [(outer, outer_key, outer_other), (inner, inner_key, inner_other)] =
        [0, 1].map(|i| table(&mut query, i));
    let total = query.new_column("total", Type::Int8);
    let sum = Aggregate::new(AggregateFunc::Sum, inner_other, Type::Int8);
    let subquery = inner.filter(vec![equal(&inner_key, &outer_key)]).group(vec![], vec![(total, sum)]);
    let root = outer
        .join(JoinKind::Single, subquery, vec![])
        .filter(vec![outer_other.compare(Compare::Lt, query.column(total))]);
    assert_eq!(compiled(query, root, &[100.0, 1e6]), "Inner(Group(1f), 0)");
}

#[test]
fn a_correlation_that_is_no_equality_goes_through_the_domain() {
    let mut query = Query::default();
    let [(outer, outer_key, _), (inner, inner_key, _)] = [0, 1].map(|i| table(&mut query, i));
    let count = query.new_column("count", Type::Int8);
    let subquery = inner
        .filter(vec![inner_key.compare(Compare::Lt, outer_key)])
        .group(vec![], vec![(count, Aggregate::count_rows())]);
    let shape = compiled(query, outer.join(JoinKind::Single, subquery, vec![]), &[100.0, 1e4]);
    assert_eq!(shape, "Single(Shared, Left(Shared, Group(Inner(1, Shared))))");
}

#[test]
fn only_predicates_that_cannot_fail_cross_a_barrier() {
    let mut query = Query::default();
    let (scan, key, other) = table(&mut query, 0);
    let quotient = Expr::call(Func::Arith(Arith::Divide), vec![Expr::bigint(1), other], Type::Int8);
    let root = scan.barrier().filter(vec![equal(&quotient, &key), equal(&key, &Expr::bigint(1))]);
    assert_eq!(compiled(query, root, &[100.0]), "Filter(0p)");
}

#[test]
fn a_long_chain_is_ordered_without_a_cross_product() {
    let mut query = Query::default();
    let tables: Vec<_> = (0..40).map(|i| table(&mut query, i)).collect();
    let predicates = tables.windows(2).map(|pair| equal(&pair[0].2, &pair[1].1)).collect();
    let scans = tables.into_iter().map(|(scan, ..)| scan);
    query.root = scans.reduce(|a, b| a.join(JoinKind::Inner, b, vec![])).unwrap().filter(predicates);
    let mut keys = Vec::new();
    compile(query, &Sizes(vec![100.0; 40]), pruner::SwitchMode::Auto).unwrap().query.visit(&mut |node| {
        if let Op::Join(join) = &node.op {
            keys.push(join.keys.len());
        }
    });
    assert_eq!(keys, [1; 39]);
}
