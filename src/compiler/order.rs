//! Join ordering: dynamic programming over connected sets for small graphs, greedy for the rest.
//!
//! Precondition: `a = b` and `b = c` imply `a = c`, since a join may be made on any two expressions of a class.

use std::collections::HashMap;

use offload_functions::Properties;
use offload_plan::physical::Node;
use offload_plan::{ColumnSet, Compare, Error, Expr, JoinKind, Result};

use crate::condition::split_condition;
use crate::cost;
use crate::estimate::Domains;
use crate::graph::Attachment;
use crate::planned::Planned;

/// A bit for each relation.
type Set = u128;

/// Dynamic programming takes `3^n` steps.
const MAX_EXHAUSTIVE: usize = 10;
/// The greedy search takes `n^3`.
const MAX_RELATIONS: usize = 100;

pub struct Relation {
    pub planned: Planned,
    pub columns: ColumnSet,
    pub attachment: Option<Attachment>,
}

/// Expressions that are all equal in the result, each over a different relation.
type Class = Vec<(usize, Expr)>;

#[derive(Clone, Copy)]
struct Choice {
    rows: f64,
    cost: f64,
    /// The relations on the right side of the top join; none for a single relation.
    right: Set,
}

#[derive(Clone, Copy)]
struct Attached {
    requires: Set,
    fan_out: f64,
    /// Right rows with the keys of one left row.
    pairs: f64,
    asks_for_keys: bool,
}

struct Search<'a> {
    domains: &'a Domains,
    relations: Vec<Option<Relation>>,
    attached: Vec<Option<Attached>>,
    classes: Vec<Class>,
    /// For each class its relations, and their distinct values in ascending order.
    class_sizes: Vec<(Set, Vec<(usize, f64)>)>,
    /// With the relations that each uses, and its selectivity.
    predicates: Vec<(Set, f64, Expr)>,
    /// Factors on the rows of any set that includes the given one.
    factors: Vec<(Set, f64)>,
    best: HashMap<Set, Choice>,
}

fn members(set: Set) -> impl Iterator<Item = usize> {
    let rest = std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)));
    rest.take_while(|&rest| rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

pub fn join_all(mut relations: Vec<Relation>, predicates: Vec<Expr>, domains: &Domains) -> Result<Planned> {
    let count = relations.len();
    if count > MAX_RELATIONS {
        return Err(Error::Unsupported(format!("it joins more than {MAX_RELATIONS} relations at one level")));
    }
    if count == 1 {
        return Ok(relations.remove(0).planned.filter(predicates, domains));
    }
    let mut search = Search::new(relations, predicates, domains);
    let all = (1 << count) - 1;
    if count <= MAX_EXHAUSTIVE {
        search.exhaustive(all);
    }
    if !search.best.contains_key(&all) {
        search.greedy(count);
    }
    Ok(search.build(all))
}

impl<'a> Search<'a> {
    fn new(relations: Vec<Relation>, predicates: Vec<Expr>, domains: &'a Domains) -> Self {
        let uses = |expr: &Expr| -> Set {
            let used = |relation: &Relation| {
                let mark = relation.attachment.as_ref().and_then(|attachment| attachment.kind.mark());
                expr.uses_any(&relation.columns) || mark.is_some_and(|mark| expr.columns().contains(&mark))
            };
            relations.iter().enumerate().map(|(i, relation)| Set::from(used(relation)) << i).sum()
        };
        let attach = |(i, relation): (usize, &Relation)| {
            let Attachment { kind, on } = relation.attachment.as_ref()?;
            let condition = split_condition(kind, on.clone(), &relation.columns);
            let keys = condition.pairs();
            let rows = relation.planned.rows;
            Some(Attached {
                requires: on.iter().chain(kind.test()).fold(0, |set, expr| set | uses(expr)) & !(1 << i),
                fan_out: domains.fan_out(kind, &keys, &condition.residual, rows),
                pairs: rows * domains.joint_selectivity(&condition.gate) / domains.key_values(&keys),
                asks_for_keys: condition.asks_for_keys(kind),
            })
        };
        let attached: Vec<Option<Attached>> = relations.iter().enumerate().map(attach).collect();

        let member = |expr: &Expr| {
            let relation = Some(uses(expr)).filter(|set| set.is_power_of_two())?.trailing_zeros() as usize;
            (attached[relation].is_none() && !expr.can_fail()).then(|| (relation, expr.clone()))
        };
        let mut classes = Vec::new();
        let mut others = Vec::new();
        for predicate in predicates {
            let sides = predicate.as_equality().filter(|(.., nulls_match)| !nulls_match);
            if !sides
                .and_then(|(a, b, _)| member(a).zip(member(b)))
                .is_some_and(|(a, b)| unite(&mut classes, a, b))
            {
                others.push((uses(&predicate), domains.selectivity(&predicate), predicate));
            }
        }

        let size = |class: &Class| {
            let mut sizes: Vec<(usize, f64)> =
                class.iter().map(|(i, expr)| (*i, domains.of(expr).distinct)).collect();
            sizes.sort_by(|a, b| a.1.total_cmp(&b.1));
            (class.iter().map(|(i, _)| 1 << i).sum(), sizes)
        };
        let mut search = Self {
            domains,
            class_sizes: classes.iter().map(size).collect(),
            factors: others.iter().map(|(set, selectivity, _)| (*set, *selectivity)).collect(),
            best: HashMap::new(),
            relations: Vec::new(),
            attached,
            classes,
            predicates: others,
        };
        for (i, relation) in relations.iter().enumerate() {
            let rows = relation.planned.rows;
            search.factors.push((1 << i, search.attached[i].map_or(rows, |attached| attached.fan_out)));
            search.best.insert(1 << i, Choice { rows, cost: 0.0, right: 0 });
            for j in 0..i {
                let keys = search.keys(1 << i, 1 << j);
                if keys.len() > 1 {
                    let independent: f64 = keys.iter().map(|key| domains.key_values(&[*key])).product();
                    search.factors.push((1 << i | 1 << j, independent / domains.key_values(&keys)));
                }
            }
        }
        search.relations = relations.into_iter().map(Some).collect();
        search
    }

    /// One pair for each class that has a member on both sides.
    fn keys(&self, left: Set, right: Set) -> Vec<(&Expr, &Expr)> {
        let within = |set: Set| move |(i, _): &&(usize, Expr)| set >> i & 1 == 1;
        self.classes
            .iter()
            .filter_map(|class| {
                Some((&class.iter().find(within(left))?.1, &class.iter().find(within(right))?.1))
            })
            .collect()
    }

    fn rows(&self, set: Set) -> f64 {
        // Logarithms, because the cross product of a large join overflows.
        let factors =
            self.factors.iter().filter(|(needed, _)| needed & !set == 0).map(|(_, factor)| factor.ln());
        let larger_sides = self
            .class_sizes
            .iter()
            .flat_map(|(_, sizes)| sizes.iter().filter(|(i, _)| set >> i & 1 == 1).skip(1));
        (factors.sum::<f64>() - larger_sides.map(|(_, distinct)| distinct.ln()).sum::<f64>())
            .clamp(0.0, 230.0)
            .exp()
    }

    fn attached(&self, set: Set) -> Option<Attached> {
        if set.is_power_of_two() { self.attached[set.trailing_zeros() as usize] } else { None }
    }

    /// The predicates that can first be tested where `left` meets `right`.
    fn arriving(&self, left: Set, right: Set) -> impl Iterator<Item = &(Set, f64, Expr)> {
        let tested_below = move |set: Set, side: Set| set & !side == 0 && !side.is_power_of_two();
        let all = self.relations.len() == (left | right).count_ones() as usize;
        self.predicates.iter().filter(move |(set, ..)| match *set {
            0 => all,
            set => set & !(left | right) == 0 && !tested_below(set, left) && !tested_below(set, right),
        })
    }

    /// The join of the best plans of two sets, if it is allowed, and whether a condition connects them.
    fn combine(&self, left: Set, right: Set, cross: bool) -> Option<Choice> {
        let left_plan = self.best.get(&left)?;
        let right_plan = self.best.get(&right)?;
        let attached = self.attached(right);
        if self.attached(left).is_some() || attached.is_some_and(|attached| attached.requires & !left != 0) {
            return None;
        }
        let spans = |set: &Set| set & left != 0 && set & right != 0;
        let keyed = self.class_sizes.iter().any(|(set, _)| spans(set));
        if !(cross || keyed || attached.is_some() || self.arriving(left, right).any(|(set, ..)| spans(set))) {
            return None;
        }
        let rows = self.best.get(&(left | right)).map_or_else(|| self.rows(left | right), |known| known.rows);
        let (kind, pairs) = match attached {
            Some(attached) => (self.kind(right), left_plan.rows * attached.pairs),
            None => {
                let unkeyed =
                    self.arriving(left, right).filter(|(.., predicate)| predicate.as_equality().is_none());
                (
                    &JoinKind::Inner,
                    rows / unkeyed.map(|(_, selectivity, _)| selectivity.max(1e-9)).product::<f64>(),
                )
            }
        };
        let asks_for_keys = attached.is_some_and(|attached| attached.asks_for_keys);
        let (cost, _) = cost::join(kind, [left_plan.rows, right_plan.rows], pairs, asks_for_keys);
        Some(Choice { rows, cost: left_plan.cost + right_plan.cost + cost, right })
    }

    fn kind(&self, single: Set) -> &JoinKind {
        let relation = self.relations[single.trailing_zeros() as usize].as_ref();
        relation
            .and_then(|relation| relation.attachment.as_ref())
            .map_or(&JoinKind::Inner, |attachment| &attachment.kind)
    }

    fn exhaustive(&mut self, all: Set) {
        let mut planned = vec![false; all as usize + 1];
        for set in 1..=all {
            let mut right = (set - 1) & set;
            while right != 0 {
                let left = set & !right;
                // An inner join is symmetric, so one of its two spellings is enough.
                if planned[left as usize]
                    && planned[right as usize]
                    && (right < left || self.attached(right).is_some())
                    && let Some(choice) = self.combine(left, right, false)
                    && self.best.get(&set).is_none_or(|best| choice.cost < best.cost)
                {
                    self.best.insert(set, choice);
                }
                right = (right - 1) & set;
            }
            planned[set as usize] = self.best.contains_key(&set);
        }
    }

    /// Joins the pair with the smallest result, again and again. A cross product is the last resort.
    fn greedy(&mut self, count: usize) {
        let mut parts: Vec<Set> = (0..count).map(|i| 1 << i).collect();
        while parts.len() > 1 {
            let smallest = |cross| {
                let pairs = parts.iter().flat_map(|&left| parts.iter().map(move |&right| (left, right)));
                let joins = pairs.filter(|&(left, right)| {
                    right < left || (right > left && self.attached(right).is_some())
                });
                joins
                    .filter_map(|(left, right)| Some((left, self.combine(left, right, cross)?)))
                    .min_by(|a, b| a.1.rows.total_cmp(&b.1.rows))
            };
            let (left, choice) =
                smallest(false).or_else(|| smallest(true)).expect("the written order is always allowed");
            let set = left | choice.right;
            if self.best.get(&set).is_none_or(|best| choice.cost < best.cost) {
                self.best.insert(set, choice);
            }
            parts.retain(|part| part & set == 0);
            parts.push(set);
        }
    }

    fn build(&mut self, set: Set) -> Planned {
        offload_plan::stack::check();
        let Choice { rows, right, .. } = self.best[&set];
        if right == 0 {
            let only = members(set).next().expect("a set is not empty");
            return self.relations[only].take().expect("a relation is used once").planned;
        }
        let left = set & !right;
        let mut predicates: Vec<Expr> =
            self.arriving(left, right).map(|(.., predicate)| predicate.clone()).collect();
        let relations = || members(right).filter_map(|i| self.relations[i].as_ref());
        let marks = relations().filter_map(|relation| relation.attachment.as_ref()?.kind.mark());
        let right_columns: ColumnSet =
            relations().flat_map(|relation| relation.columns.iter().copied()).chain(marks).collect();
        let (kind, on) = match relations().next().and_then(|relation| relation.attachment.clone()) {
            Some(Attachment { kind, on }) if right.is_power_of_two() => (kind, on),
            _ => {
                let keys = self
                    .keys(left, right)
                    .into_iter()
                    .map(|(a, b)| a.clone().compare(Compare::Eq, b.clone()));
                (JoinKind::Inner, keys.chain(predicates.drain(..)).collect())
            }
        };
        let condition = split_condition(&kind, on, &right_columns);
        let joined = self.build(left).join(kind, self.build(right), condition, self.domains);
        let joined = joined.filter(predicates, self.domains);
        Planned { rows, node: Node { rows, ..joined.node }, ..joined }
    }
}

/// Records that `a` equals `b`, unless that would put two members of one relation in a class.
fn unite(classes: &mut Vec<Class>, a: (usize, Expr), b: (usize, Expr)) -> bool {
    let class_of = |member| {
        classes.iter().find(|class| class.contains(&member)).cloned().unwrap_or_else(|| vec![member])
    };
    let a = class_of(a);
    let b = class_of(b);
    if a.iter().any(|(relation, _)| b.iter().any(|(other, _)| relation == other)) {
        return a == b && a.len() > 1;
    }
    classes.retain(|class| *class != a && *class != b);
    classes.push([a, b].concat());
    true
}
