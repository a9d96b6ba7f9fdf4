//! Takes a condition apart into comparisons for the switch, bits that the workers compute, and what is left out.
//!
//! Each bit is set wherever its part of the condition is true, and perhaps elsewhere.

use offload_dpu::filters::{Projection, bits_of};
use offload_functions::Properties;
use offload_functions::scalar::is_true;
use offload_plan::{Collation, Compare, Expr, Func, SortKey, Type};
use offload_vector::{Column, simd};

use crate::filter::{Formula, TruthTable};

pub struct Bit {
    /// A column to compare, or a condition.
    pub input: Expr,
    comparison: Option<(Projection, Compare, Column)>,
}

impl Bit {
    pub fn flags(&self, input: &Column) -> Vec<u8> {
        let Some((projection, op, constant)) = &self.comparison else { return is_true(input).to_vec() };
        let fields = projection.fields(input);
        let bound = projection.fields(constant)[0];
        let step = i64::from(projection.is_exact());
        let (low, high) = match op {
            Compare::Lt => (i64::MIN, bound - step),
            Compare::Le => (i64::MIN, bound),
            Compare::Gt => (bound + step, i64::MAX),
            Compare::Ge => (bound, i64::MAX),
            _ => (bound, bound),
        };
        let test = |field, valid: u8| u8::from((low <= field) & (field <= high)) & valid;
        simd::zip(&fields, input.valid.as_deref().unwrap_or(&[1]), test)
    }
}

pub struct Decomposition {
    pub bits: Vec<Bit>,
    /// For each bit, the header bits that it adds and the comparisons that the switch makes for it.
    pub costs: Vec<(u64, usize)>,
    /// The header bits that are left for columns.
    room: u64,
}

impl Decomposition {
    pub fn of(predicate: &Expr, header_bits: u64) -> (Formula, Self) {
        let room = header_bits.saturating_sub(predicate.size().min(TruthTable::MAX_BITS) as u64);
        let mut parts = Self { bits: Vec::new(), costs: Vec::new(), room };
        (parts.formula(predicate, false), parts)
    }

    fn formula(&mut self, part: &Expr, is_negated: bool) -> Formula {
        match part.as_call() {
            Some((Func::Not, [inner])) => self.formula(inner, !is_negated),
            Some((func @ (Func::And | Func::Or), terms)) => {
                let terms = terms.iter().map(|term| self.formula(term, is_negated)).collect();
                if (*func == Func::And) != is_negated { Formula::All(terms) } else { Formula::Any(terms) }
            }
            // What can fail must wait for the conditions that guard it.
            _ if part.can_fail() || self.bits.len() == TruthTable::MAX_BITS => Formula::TRUE,
            _ => {
                let from_workers = || Bit {
                    input: if is_negated { part.clone().negated() } else { part.clone() },
                    comparison: None,
                };
                let (bit, cost) =
                    self.comparison(part, is_negated).unwrap_or_else(|| (from_workers(), (1, 0)));
                self.bits.push(bit);
                self.costs.push(cost);
                Formula::Bit(self.bits.len() - 1)
            }
        }
    }

    fn comparison(&mut self, part: &Expr, is_negated: bool) -> Option<(Bit, (u64, usize))> {
        let (&Func::Compare(op, Collation::BYTES), [a, b]) = part.as_call()? else { return None };
        let (column, op, constant) = if a.as_column().is_some() { (a, op, b) } else { (b, op.flipped(), a) };
        let op = if is_negated { op.negated() } else { op };
        let is_alike = column.ty != Type::Text && (column.ty == Type::Date) == (constant.ty == Type::Date);
        let constant = Column::single(constant.as_const()?, constant.ty);
        let bits = if self.bits.iter().any(|bit| bit.input == *column) { 0 } else { bits_of(column.ty) };
        (is_alike && op != Compare::Ne && column.as_column().is_some() && bits <= self.room).then_some(())?;
        // An integer constant may be wider than its column.
        let ty = if constant.is_valid(0) && part.args().iter().all(|arg| bits_of(arg.ty) < 64) {
            column.ty
        } else {
            Type::Int8
        };
        let key = SortKey { descending: true, ..SortKey::any_order(Expr::null(ty)) };
        self.room -= bits;
        Some((
            Bit { input: column.clone(), comparison: Some((Projection::new(&key).ok()?, op, constant)) },
            (bits, 1),
        ))
    }
}
