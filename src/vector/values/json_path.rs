//! The simple paths of SQL/JSON in lax mode, where none can fail: keys, subscripts, and filters that compare.
//!
//! A `jsonpath` is a header and items. An item is a byte for its kind, and after padding the offset of the next item and
//! its own fields. Offsets count from the item.

use offload_plan::interrupt::{self, Pacer};
use offload_plan::{Compare, Form, Type};
use serde::{Deserialize, Serialize};

use super::jsonb::{Container, Json, number};
use super::{varlena, word};

/// The version, with the flag for lax mode.
const LAX: u32 = 0x8000_0001;
/// A path with more items is not simple, which bounds every recursion here.
const MAX_ITEMS: usize = 64;
/// Comparing each of many values with all elements of such an array can delay a cancel.
const LONG_ARRAY: usize = 256;

const NULL: u8 = 0;
const STRING: u8 = 1;
const NUMBER: u8 = 2;
const BOOL: u8 = 3;
const AND: u8 = 4;
const OR: u8 = 5;
const NOT: u8 = 6;
const IS_UNKNOWN: u8 = 7;
const EQUAL: u8 = 8;
/// From `EQUAL` on.
const COMPARISONS: [Compare; 6] =
    [Compare::Eq, Compare::Ne, Compare::Lt, Compare::Gt, Compare::Le, Compare::Ge];
const ANY_ELEMENT: u8 = 21;
const SUBSCRIPTS: u8 = 23;
const KEY: u8 = 25;
const CURRENT: u8 = 26;
const ROOT: u8 = 27;
const FILTER: u8 = 29;
const EXISTS: u8 = 30;

#[derive(Clone, Serialize, Deserialize)]
enum Step {
    Root,
    Current,
    /// As a document.
    Literal(Vec<u8>),
    Key(Vec<u8>),
    AnyElement,
    Element(i64),
    Filter(Predicate),
}

/// Gives a sequence of values.
#[derive(Clone, Serialize, Deserialize)]
pub struct Path(Vec<Step>);

#[derive(Clone, Serialize, Deserialize)]
pub enum Predicate {
    /// AND, or with the flag OR.
    Connect(bool, Box<[Predicate; 2]>),
    Not(Box<Predicate>),
    IsUnknown(Box<Predicate>),
    Exists(Path),
    Compare(Compare, [Path; 2]),
}

impl Path {
    /// Adds for each use of the document the key that it starts with, if it does.
    pub fn add_first_keys<'a>(&'a self, keys: &mut Vec<Option<&'a [u8]>>) {
        for (at, step) in self.0.iter().enumerate() {
            match (step, self.0.get(at + 1)) {
                (Step::Root, Some(Step::Key(key))) => keys.push(Some(key)),
                (Step::Root, _) => keys.push(None),
                (Step::Filter(test), _) => test.add_first_keys(keys),
                _ => {}
            }
        }
    }
}

impl Predicate {
    pub fn add_first_keys<'a>(&'a self, keys: &mut Vec<Option<&'a [u8]>>) {
        match self {
            Self::Connect(_, terms) => terms.iter().for_each(|term| term.add_first_keys(keys)),
            Self::Not(inner) | Self::IsUnknown(inner) => inner.add_first_keys(keys),
            Self::Exists(path) => path.add_first_keys(keys),
            Self::Compare(_, paths) => paths.iter().for_each(|path| path.add_first_keys(keys)),
        }
    }
}

struct Parser<'a> {
    items: &'a [u8],
    left: usize,
}

impl<'a> Parser<'a> {
    fn new(bytes: &'a [u8]) -> Option<Self> {
        (word(bytes, 0) == LAX).then(|| Self { items: &bytes[4..], left: MAX_ITEMS })
    }

    /// An item's kind, where the next is if there is one, and where its fields are.
    fn item(&mut self, at: usize) -> Option<(u8, Option<usize>, usize)> {
        self.left = self.left.checked_sub(1)?;
        let link = (at + 1).next_multiple_of(4);
        let next = word(self.items, link) as usize;
        Some((self.items[at], (next > 0).then_some(at + next), link + 4))
    }

    fn path(&mut self, first: usize) -> Option<Path> {
        let items = self.items;
        let mut steps = Vec::new();
        let mut next = Some(first);
        while let Some(at) = next {
            let (kind, after, fields) = self.item(at)?;
            let field = |index: usize| word(items, fields + 4 * index) as usize;
            let text = || &items[fields + 4..][..field(0)];
            let literal = |value: Json| {
                let mut document = Vec::new();
                value.write(Form::Document, &mut document).map(|()| Step::Literal(document))
            };
            steps.push(match kind {
                NULL => literal(Json::Null)?,
                STRING => literal(Json::String(text()))?,
                NUMBER => literal(Json::Number(&items[fields..][..varlena(&items[fields..]).1]))?,
                BOOL => literal(Json::Bool(items[fields] != 0))?,
                ROOT => Step::Root,
                CURRENT => Step::Current,
                KEY => Step::Key(text().into()),
                ANY_ELEMENT => Step::AnyElement,
                SUBSCRIPTS if field(0) == 1 && field(2) == 0 => {
                    let (NUMBER, None, index) = self.item(at + field(1))? else { return None };
                    let index =
                        Some(number(&items[index..])).filter(|it| it.scale() == 0 && it.sign() >= 0)?;
                    Step::Element(index.to_integer(Type::Int4).ok()?)
                }
                FILTER => Step::Filter(self.predicate(at + field(0))?),
                _ => return None,
            });
            next = after;
        }
        Some(Path(steps))
    }

    fn predicate(&mut self, at: usize) -> Option<Predicate> {
        let (kind, None, fields) = self.item(at)? else { return None };
        let items = self.items;
        let operand = |index: usize| at + word(items, fields + 4 * index) as usize;
        Some(match kind {
            AND | OR => Predicate::Connect(
                kind == OR,
                Box::new([self.predicate(operand(0))?, self.predicate(operand(1))?]),
            ),
            NOT => Predicate::Not(Box::new(self.predicate(operand(0))?)),
            IS_UNKNOWN => Predicate::IsUnknown(Box::new(self.predicate(operand(0))?)),
            EXISTS => Predicate::Exists(self.path(operand(0))?),
            _ => Predicate::Compare(
                *COMPARISONS.get(usize::from(kind.checked_sub(EQUAL)?))?,
                [self.path(operand(0))?, self.path(operand(1))?],
            ),
        })
    }
}

/// Takes a value, and tells whether to stop.
type Found<'a, 'f> = &'f mut dyn FnMut(Json<'a>) -> bool;

/// One document under a path. Strings are ordered by their bytes, which is right in UTF-8.
pub struct Search<'a, 'p> {
    pub root: Json<'a>,
    pub pacer: &'p mut Pacer,
}

fn as_array(value: Json) -> Option<Container> {
    if let Json::Container(array) = value { array.is_array().then_some(array) } else { None }
}

/// The elements of an array, or else the value itself.
fn unwrapped<'a>(value: Json<'a>, mut found: impl FnMut(Json<'a>) -> bool) -> bool {
    match as_array(value) {
        Some(array) => array.items().any(found),
        None => found(value),
    }
}

/// Nothing is unknown.
fn compare(op: Compare, a: Json, b: Json) -> Option<bool> {
    Some(op.holds(match (a, b) {
        (Json::Null, Json::Null) => std::cmp::Ordering::Equal,
        (Json::Null, _) | (_, Json::Null) => return Some(op == Compare::Ne),
        (Json::Bool(a), Json::Bool(b)) => a.cmp(&b),
        (Json::Number(a), Json::Number(b)) => number(a).compare(&number(b)),
        (Json::String(a), Json::String(b)) => a.cmp(b),
        _ => return None,
    }))
}

impl Path {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Parser::new(bytes)?.path(0)
    }
}

impl Predicate {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Parser::new(bytes)?.predicate(0)
    }
}

impl<'a> Search<'a, '_> {
    /// Tells whether `found` has stopped it.
    pub fn each(&mut self, path: &'a Path, current: Json<'a>, found: Found<'a, '_>) -> bool {
        self.follow(&path.0, current, found)
    }

    fn follow(&mut self, steps: &'a [Step], value: Json<'a>, found: Found<'a, '_>) -> bool {
        self.pacer.advance(16);
        let Some((step, rest)) = steps.split_first() else { return found(value) };
        match step {
            Step::Root => self.follow(rest, self.root, found),
            Step::Current => self.follow(rest, value, found),
            Step::Literal(bytes) => {
                Container::root(bytes).is_some_and(|it| self.follow(rest, it.value(), found))
            }
            Step::Key(key) => {
                unwrapped(value, |own| own.field(key).is_some_and(|it| self.follow(rest, it, found)))
            }
            Step::AnyElement => unwrapped(value, |own| self.follow(rest, own, found)),
            Step::Element(index) => {
                let element =
                    as_array(value).map_or((*index == 0).then_some(value), |array| array.element(*index));
                element.is_some_and(|element| self.follow(rest, element, found))
            }
            Step::Filter(test) => {
                unwrapped(value, |own| self.test(test, own) == Some(true) && self.follow(rest, own, found))
            }
        }
    }

    /// Nothing is unknown.
    pub fn test(&mut self, predicate: &'a Predicate, current: Json<'a>) -> Option<bool> {
        match predicate {
            Predicate::Connect(decisive, terms) => match self.test(&terms[0], current) {
                Some(first) if first == *decisive => Some(first),
                first => self.test(&terms[1], current).filter(|second| second == decisive || first.is_some()),
            },
            Predicate::Not(inner) => self.test(inner, current).map(|holds| !holds),
            Predicate::IsUnknown(inner) => Some(self.test(inner, current).is_none()),
            Predicate::Exists(path) => Some(self.each(path, current, &mut |_| true)),
            Predicate::Compare(op, [left, right]) => {
                let root = self.root;
                let mut pacer = Pacer::default();
                let mut is_unknown = false;
                let mut meets = |a| {
                    let mut holds = |b| {
                        let result = compare(*op, a, b);
                        is_unknown |= result.is_none();
                        result == Some(true)
                    };
                    Search { root, pacer: &mut pacer }.each(right, current, &mut |b| {
                        if as_array(b).is_some_and(|array| array.count() > LONG_ARRAY) {
                            interrupt::check();
                        }
                        unwrapped(b, &mut holds)
                    })
                };
                let holds = self.each(left, current, &mut |a| unwrapped(a, &mut meets));
                (holds || !is_unknown).then_some(holds)
            }
        }
    }
}
