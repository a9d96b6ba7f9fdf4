//! A FROM clause as a product of items, followed by left joins, and then by conditions.
//!
//! Any tree of joins has this form, since `(a LEFT JOIN b ON x) JOIN c ON y` is `(a, c) LEFT JOIN b ON x WHERE y`.

use pgrx::pg_sys::{FromExpr, JoinExpr, JoinType, RangeTblEntry, RangeTblRef};

use crate::pg::clauses::{Entries, entries_of, entries_used};
use crate::pg::node::{Node, Ptr};
use crate::pg::rewrite;

#[derive(Clone, Default)]
pub struct Region {
    pub items: Vec<Item>,
    pub steps: Vec<Step>,
    pub conditions: Vec<Ptr<Node>>,
}

#[derive(Clone)]
pub enum Item {
    Entry(usize),
    /// A local table whose rows that pass these conditions are sent to the shards.
    Sent(usize, Vec<Ptr<Node>>),
    Full(Box<[Region; 2]>, Vec<Ptr<Node>>),
}

#[derive(Clone)]
pub struct Step {
    /// Otherwise it is a lateral item, which must stay behind the steps that it may refer to.
    pub is_outer: bool,
    pub side: Region,
    pub on: Vec<Ptr<Node>>,
}

fn terms(condition: Option<Ptr<Node>>) -> Vec<Ptr<Node>> {
    condition.into_iter().flat_map(Ptr::conjuncts).collect()
}

impl Item {
    fn tree(&self) -> Ptr<Node> {
        match self {
            Self::Entry(index) => rewrite::reference(*index),
            Self::Sent(index, conditions) => {
                rewrite::from(vec![rewrite::reference(*index)], conditions.clone()).node()
            }
            Self::Full(sides, on) => {
                rewrite::join(JoinType::JOIN_FULL, sides.each_ref().map(Region::tree), on.clone())
            }
        }
    }
}

impl Region {
    pub fn of(node: Ptr<Node>, rtable: &[Ptr<RangeTblEntry>]) -> Self {
        let mut region = Self::default();
        region.add(node, rtable);
        region
    }

    fn add(&mut self, node: Ptr<Node>, rtable: &[Ptr<RangeTblEntry>]) {
        if let Some(from) = node.cast::<FromExpr>() {
            from.fromlist().into_iter().for_each(|item| self.add(item, rtable));
            return self.conditions.extend(terms(from.quals()));
        }
        let item = match node.cast::<JoinExpr>() {
            None => Item::Entry(
                node.cast::<RangeTblRef>().expect("a FROM item is a join or a reference").rtindex as usize,
            ),
            Some(join) => {
                let (mut sides, mut on) = ([join.larg(), join.rarg()], terms(join.quals()));
                match join.jointype {
                    JoinType::JOIN_FULL => Item::Full(Box::new(sides.map(|side| Self::of(side, rtable))), on),
                    JoinType::JOIN_INNER => {
                        sides.into_iter().for_each(|side| self.add(side, rtable));
                        return self.conditions.extend(on);
                    }
                    kind => {
                        sides.rotate_left(usize::from(kind == JoinType::JOIN_RIGHT));
                        self.add(sides[0], rtable);
                        let mut side = Self::of(sides[1], rtable);
                        let own = entries_of(sides[1]);
                        side.conditions.extend(on.extract_if(.., |term| entries_used(*term).is_subset(&own)));
                        return self.steps.push(Step { is_outer: true, side, on });
                    }
                }
            }
        };
        if !self.steps.is_empty()
            && entries_of(node).iter().any(|index| *index > 0 && rtable[index - 1].lateral)
        {
            self.steps.push(Step {
                is_outer: false,
                side: Self { items: vec![item], ..Self::default() },
                on: Vec::new(),
            });
        } else {
            self.items.push(item);
        }
    }

    pub fn tree(&self) -> Ptr<FromExpr> {
        let mut items: Vec<_> = self.items.iter().map(Item::tree).collect();
        for step in &self.steps {
            let kind = if step.is_outer { JoinType::JOIN_LEFT } else { JoinType::JOIN_INNER };
            items = vec![rewrite::join(
                kind,
                [rewrite::from(items, Vec::new()), step.side.tree()],
                step.on.clone(),
            )];
        }
        rewrite::from(items, self.conditions.clone())
    }

    pub fn entries(&self) -> Entries {
        let mut entries = entries_of(self.tree().node());
        entries.remove(&0);
        entries
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.steps.is_empty() && self.conditions.is_empty()
    }

    pub fn position(&self, index: usize) -> Option<usize> {
        self.items.iter().position(|item| matches!(item, Item::Entry(own) if *own == index))
    }

    /// This region or the one inside it that has the entry as an item.
    pub fn home_of(&mut self, index: usize) -> Option<&mut Self> {
        offload_plan::stack::check();
        if self.position(index).is_some() {
            return Some(self);
        }
        let sides = self.items.iter_mut().flat_map(|item| match item {
            Item::Full(sides, _) => &mut sides[..],
            Item::Entry(_) | Item::Sent(..) => &mut [],
        });
        sides.chain(self.steps.iter_mut().map(|step| &mut step.side)).find_map(|side| side.home_of(index))
    }

    /// The tables that are sent, at any depth, with their conditions.
    pub fn sent(&self) -> Vec<(usize, &[Ptr<Node>])> {
        let own = self.items.iter().filter_map(|item| match item {
            Item::Sent(index, conditions) => Some((*index, &conditions[..])),
            Item::Entry(_) | Item::Full(..) => None,
        });
        own.chain(self.steps.iter().flat_map(|step| step.side.sent())).collect()
    }
}
