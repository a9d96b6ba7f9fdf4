//! Finds the groups of a simple pattern in short ASCII text, with the regex crate's result.
//!
//! Where a pattern can go two ways, the crate keeps a record for each byte. This backtracks over whole runs of a class
//! instead, and gives up before that takes long.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

const MAX_TEXT_BYTES: usize = 256;
/// It gives up after trying this many ways for each byte of the text.
const TRIES_FOR_BYTE: usize = 4;

/// The start and the end of each group that has matched, the whole match first.
pub type Groups = Vec<[Option<usize>; 2]>;

#[derive(Clone)]
enum Step {
    Literal(Box<[u8]>),
    /// As many bytes of a class as will do, between two counts.
    Run(Box<[bool; 256]>, usize, usize),
    /// Goes on with the next step, or else with this one.
    Either(usize),
    Jump(usize),
    /// A group, and which of its ends is here.
    Mark(usize, usize),
    Start,
    End,
}

#[derive(Clone)]
pub struct ShortMatcher(Vec<Step>);

fn class_of(pattern: &Hir) -> Option<Box<[bool; 256]>> {
    let ranges: Vec<(u32, u32)> = match pattern.kind() {
        HirKind::Class(Class::Bytes(class)) => {
            class.iter().map(|it| (it.start().into(), it.end().into())).collect()
        }
        HirKind::Class(Class::Unicode(class)) => {
            class.iter().map(|it| (it.start().into(), it.end().into())).collect()
        }
        HirKind::Literal(literal) if literal.0.len() == 1 => vec![(literal.0[0].into(), literal.0[0].into())],
        _ => return None,
    };
    Some(Box::new(std::array::from_fn(|byte| {
        ranges.iter().any(|(low, high)| (*low..=*high).contains(&(byte as u32)))
    })))
}

impl ShortMatcher {
    /// Nothing if the pattern repeats more than a class.
    pub fn new(pattern: &str) -> Option<Self> {
        let mut matcher = Self(Vec::new());
        matcher.add(&ParserBuilder::new().utf8(false).build().parse(pattern).ok()?)?;
        matcher.0.push(Step::Mark(0, 1));
        Some(matcher)
    }

    fn add(&mut self, pattern: &Hir) -> Option<()> {
        match pattern.kind() {
            HirKind::Empty => {}
            HirKind::Literal(literal) => self.0.push(Step::Literal(literal.0.clone())),
            HirKind::Class(_) => self.0.push(Step::Run(class_of(pattern)?, 1, 1)),
            HirKind::Look(Look::Start) => self.0.push(Step::Start),
            HirKind::Look(Look::End) => self.0.push(Step::End),
            HirKind::Look(_) => return None,
            HirKind::Repetition(repeated) => match (class_of(&repeated.sub), repeated.min, repeated.max) {
                _ if !repeated.greedy => return None,
                (Some(class), least, most) => {
                    self.0.push(Step::Run(class, least as usize, most.unwrap_or(u32::MAX) as usize))
                }
                (None, 0, Some(1)) => self.add_choice(&[(*repeated.sub).clone(), Hir::empty()])?,
                (None, ..) => return None,
            },
            HirKind::Capture(group) => {
                self.0.push(Step::Mark(group.index as usize, 0));
                self.add(&group.sub)?;
                self.0.push(Step::Mark(group.index as usize, 1));
            }
            HirKind::Concat(parts) => parts.iter().try_for_each(|part| self.add(part))?,
            HirKind::Alternation(choices) => self.add_choice(choices)?,
        }
        Some(())
    }

    fn add_choice(&mut self, choices: &[Hir]) -> Option<()> {
        let [first, rest @ ..] = choices else { return None };
        if rest.is_empty() {
            return self.add(first);
        }
        let either = self.0.len();
        self.0.push(Step::Either(0));
        self.add(first)?;
        let jump = self.0.len();
        self.0.push(Step::Jump(0));
        self.add_choice(rest)?;
        self.0[either] = Step::Either(jump + 1);
        self.0[jump] = Step::Jump(self.0.len());
        Some(())
    }

    /// Whether there is a match from `first` on, whose groups are then set. Nothing if it has given up.
    pub fn find(&self, text: &[u8], first: usize, groups: &mut Groups) -> Option<bool> {
        (text.len() <= MAX_TEXT_BYTES).then_some(())?;
        groups.fill([None; 2]);
        let mut tries = TRIES_FOR_BYTE * (text.len() + 1);
        let last = if let Step::Start = self.0[0] { first } else { text.len() };
        for start in first..=last {
            groups[0][0] = Some(start);
            if self.matches(0, text, start, groups, &mut tries)? {
                return Some(true);
            }
        }
        Some(false)
    }

    fn matches(
        &self,
        mut step: usize,
        text: &[u8],
        mut at: usize,
        groups: &mut Groups,
        tries: &mut usize,
    ) -> Option<bool> {
        while let Some(now) = self.0.get(step) {
            step += 1;
            match now {
                Step::Literal(literal) if text[at..].iter().take(literal.len()).eq(literal) => {
                    at += literal.len()
                }
                Step::Start if at == 0 => {}
                Step::End if at == text.len() => {}
                Step::Literal(_) | Step::Start | Step::End => return Some(false),
                Step::Jump(to) => step = *to,
                Step::Either(other) => {
                    *tries = tries.checked_sub(1)?;
                    if self.matches(step, text, at, groups, tries)? {
                        break;
                    }
                    step = *other;
                }
                Step::Run(class, least, most) => {
                    let count =
                        text[at..].iter().take(*most).take_while(|byte| class[usize::from(**byte)]).count();
                    for taken in (*least..=count).rev() {
                        *tries = tries.checked_sub(1)?;
                        if self.matches(step, text, at + taken, groups, tries)? {
                            return Some(true);
                        }
                    }
                    return Some(false);
                }
                Step::Mark(group, end) => {
                    let earlier = groups[*group][*end].replace(at);
                    let has_matched = self.matches(step, text, at, groups, tries)?;
                    groups[*group][*end] = if has_matched { Some(at) } else { earlier };
                    return Some(has_matched);
                }
            }
        }
        Some(true)
    }
}

#[cfg(test)]
mod tests {
    use regex::bytes::Regex;

    use super::*;

    #[test]
    fn it_finds_the_groups_that_the_crate_does() {
        let parts = [
            "a", "b", "ab", "a*", "[ab]+", "[^a]?", "(a+)", "(a|ab|)", "(?:ba)?", "((b)c)?", ".{1,2}", "^",
            "$", "(.*)",
        ];
        let (mut random, mut answered) = (fastrand::Rng::with_seed(5), 0);
        for _ in 0..1500 {
            let pattern: String =
                (0..random.usize(1..6)).map(|_| parts[random.usize(..parts.len())]).collect();
            let (regex, matcher) = (Regex::new(&pattern).unwrap(), ShortMatcher::new(&pattern).unwrap());
            for _ in 0..20 {
                let text: Vec<u8> = (0..random.usize(..9)).map(|_| random.u8(b'a'..=b'c')).collect();
                let (first, mut groups) =
                    (random.usize(..=text.len() / 4), vec![[None; 2]; regex.captures_len()]);
                let Some(is_found) = matcher.find(&text, first, &mut groups) else { continue };
                let ends = |group: Option<regex::bytes::Match>| {
                    [group.map(|it| it.start()), group.map(|it| it.end())]
                };
                let expected = regex.captures_at(&text, first).map(|all| all.iter().map(ends).collect());
                assert_eq!(is_found.then_some(groups), expected, "{pattern} in {text:?} from {first}");
                answered += 1;
            }
        }
        assert!(answered > 25_000);
    }
}
