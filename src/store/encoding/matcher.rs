//! Runs an automaton on FSST's codes, a whole symbol at a step.

use fsst::{ESCAPE_CODE, Symbol};
use offload_vector::{Automaton, simd};

/// After the escape code, the state is one of the automaton's plus this, and the next code is a plain byte.
const ESCAPED: usize = Automaton::MAX_STATES;
const STATES: usize = 2 * ESCAPED;
/// A step waits for the load of the last. So this many stretches of strings take turns.
const STRETCHES: usize = 6;
/// Added to the place of a string's first code, whose step is the same from any state.
const FIRST: u16 = 256 * STATES as u16;
/// So many that no place and state need a check.
const STEPS: usize = (1 << 16) + 256;

/// For the strings of one vector.
pub struct Matcher {
    /// The next state, at the place of a code plus a state.
    steps: Box<[u8; STEPS]>,
    accepting: u64,
    /// A bit for each state that no byte leads out of.
    decided: u64,
    /// Whether nearly any first code decides a string, as for a prefix.
    is_anchored: bool,
}

impl Matcher {
    pub(super) fn new(automaton: &Automaton, symbols: &[Symbol], lengths: &[u8]) -> Self {
        let mut steps: Box<[u8; STEPS]> = vec![0; STEPS].try_into().expect("it is that long");
        let (by_code, firsts) = steps.as_chunks_mut::<STATES>().0.split_at_mut(256);
        for state in 0..automaton.steps.len() {
            for ((own, symbol), length) in by_code.iter_mut().zip(symbols).zip(lengths) {
                own[state] =
                    automaton.run(state as u8, &symbol.to_u64().to_le_bytes()[..usize::from(*length)]);
            }
            by_code[usize::from(ESCAPE_CODE)][state] = (ESCAPED + state) as u8;
            by_code
                .iter_mut()
                .zip(automaton.steps[state])
                .for_each(|(own, next)| own[ESCAPED + state] = next);
        }
        let stays = |(state, next): (usize, &[u8; 256])| u64::from(*next == [state as u8; 256]) << state;
        let decided: u64 = automaton.steps.iter().enumerate().map(stays).sum();
        let is_anchored = by_code.iter().filter(|own| decided >> own[0] & 1 == 0).count() < 32;
        firsts.iter_mut().zip(by_code).for_each(|(first, own)| first.fill(own[0]));
        Self { steps, accepting: automaton.accepting.into(), decided, is_anchored }
    }

    /// Takes the code that has this place, and leaves the new state there.
    #[inline(always)]
    fn step(&self, state: &mut usize, place: &mut u16) {
        *state = self.steps[usize::from(*place) + *state % 256].into();
        *place = *state as u16;
    }

    /// A flag for each string, whose codes lie between two of the `offsets`.
    pub(super) fn test(&self, codes: &[u8], offsets: &[u32]) -> Vec<u8> {
        if self.is_anchored { self.test_each(codes, offsets) } else { self.test_all(codes, offsets) }
    }

    /// Reads each string until it is decided.
    fn test_each(&self, codes: &[u8], offsets: &[u32]) -> Vec<u8> {
        simd::map_pairs(offsets, |start, end| {
            let mut state = 0;
            for code in &codes[start as usize..end as usize] {
                state = self.steps[usize::from(*code) * STATES + usize::from(state)];
                if self.decided.wrapping_shr(state.into()) & 1 != 0 {
                    break;
                }
            }
            self.accepting.wrapping_shr(state.into()) as u8 & 1
        })
    }

    fn test_all(&self, codes: &[u8], offsets: &[u32]) -> Vec<u8> {
        let mut all = Vec::with_capacity(codes.len() + 1);
        simd::extend(&mut all, codes, |code| u16::from(code) * STATES as u16);
        all.push(0);
        offsets.iter().for_each(|&start| all[start as usize] |= FIRST);
        let start = |stretch: usize| offsets[(offsets.len() - 1) * stretch / STRETCHES] as usize;
        let ranges: [_; STRETCHES] = std::array::from_fn(|stretch| start(stretch)..start(stretch + 1));
        let shortest = ranges.iter().map(|range| range.len()).min().unwrap_or(0);
        let shared = ranges.each_ref().map(|range| range.start..range.start + shortest);
        let states = self.take_turns(all.get_disjoint_mut(shared).expect("the offsets ascend"));
        for (range, mut state) in ranges.into_iter().zip(states) {
            all[range.start + shortest..range.end].iter_mut().for_each(|place| self.step(&mut state, place));
        }
        simd::map_pairs(offsets, |start, end| {
            let last = all[end.saturating_sub(1) as usize];
            self.accepting.wrapping_shr(u32::from(last) * u32::from(start < end)) as u8 & 1
        })
    }

    /// Goes over stretches of one length, and gives the last state of each.
    #[inline(never)]
    fn take_turns(&self, stretches: [&mut [u16]; STRETCHES]) -> [usize; STRETCHES] {
        let len = stretches[0].len();
        assert!(stretches.iter().all(|stretch| stretch.len() == len));
        let mut states = [0; STRETCHES];
        #[expect(clippy::needless_range_loop, reason = "each stretch is indexed")]
        for at in 0..len {
            for stretch in 0..STRETCHES {
                self.step(&mut states[stretch], &mut stretches[stretch][at]);
            }
        }
        states
    }
}

#[cfg(test)]
mod tests {
    use fsst::Compressor;

    use super::*;

    #[test]
    fn any_automaton_gives_the_same_on_codes_as_on_bytes() {
        let mut random = fastrand::Rng::with_seed(9);
        for round in 0..60 {
            let states = random.u8(1..=Automaton::MAX_STATES as u8);
            let steps = (0..states)
                .map(|state| std::array::from_fn(|_| if state == 9 { state } else { random.u8(..states) }))
                .collect();
            let automaton = Automaton { steps, accepting: random.u32(..) };
            let mut word = || match random.u8(..8) {
                0 => vec![random.u8(250..)],
                _ => [&b"order "[..], b"or", b"derived", b""][random.usize(..4)].to_vec(),
            };
            let texts: Vec<Vec<u8>> =
                (0..1 + round * round).map(|row| (0..row % 7).flat_map(|_| word()).collect()).collect();
            let compressor = Compressor::train(&vec![&b"order or derived order orderived"[..]; 99]);
            let (mut codes, mut offsets) = (Vec::new(), vec![0]);
            for text in &texts {
                codes.extend(compressor.compress(text));
                offsets.push(codes.len() as u32);
            }
            let matcher = Matcher::new(&automaton, compressor.symbol_table(), compressor.symbol_lengths());
            let expected: Vec<u8> = texts.iter().map(|text| automaton.accepts(text).into()).collect();
            assert_eq!(matcher.test_each(&codes, &offsets), expected);
            assert_eq!(matcher.test_all(&codes, &offsets), expected);
        }
    }
}
