//! Takes a condition apart into comparisons for the switch, bits that the workers compute, and what is left out.
//!
//! Each bit is set wherever its part of the condition is true, and perhaps elsewhere.

use offload_dpu::filters::Projection;
use offload_functions::Properties;
use offload_functions::scalar::is_true;
use offload_plan::{Collation, Compare, Expr, Func, Numeric, SortKey, Type};
use offload_vector::{Column, Data, simd};

use crate::fields::{narrowed, width_of};
use crate::filter::{Bit, Formula, MAX_BITS};

/// What the workers put into one field.
pub struct Input {
    /// A column to compare, or a condition.
    pub expr: Expr,
    projection: Option<Projection>,
}

impl Input {
    pub fn width(&self) -> u32 {
        self.projection.as_ref().map_or(1, width_of)
    }

    pub fn fields(&self, values: &Column) -> Vec<u64> {
        let Some(projection) = &self.projection else { return simd::map(&is_true(values), u64::from) };
        let bits = self.width();
        simd::map(&projection.fields(values), |field| narrowed(field, bits))
    }
}

pub struct Decomposition {
    pub bits: Vec<Bit>,
    pub inputs: Vec<Input>,
    /// The header bits that are left for columns.
    room: u64,
}

impl Decomposition {
    pub fn of(predicate: &Expr, header_bits: u64) -> (Formula, Self) {
        let room = header_bits.saturating_sub(predicate.size().min(MAX_BITS) as u64);
        let mut parts = Self { bits: Vec::new(), inputs: Vec::new(), room };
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
            _ if part.can_fail() || self.bits.len() == MAX_BITS => Formula::TRUE,
            _ => {
                let bit = self.comparison(part, is_negated).unwrap_or_else(|| {
                    let expr = if is_negated { part.clone().negated() } else { part.clone() };
                    self.inputs.push(Input { expr, projection: None });
                    Bit { field: self.inputs.len() - 1, comparison: None }
                });
                self.bits.push(bit);
                Formula::Bit(self.bits.len() - 1)
            }
        }
    }

    fn field_of(&mut self, column: &Expr) -> Option<usize> {
        let known = self.inputs.iter().position(|input| input.expr == *column && input.projection.is_some());
        known.or_else(|| {
            let projection =
                Projection::new(&SortKey { descending: true, ..SortKey::any_order(column.clone()) }).ok()?;
            // Its first numerics set its units, and a constant's could be far too coarse for the column.
            projection.fields(&Data::Numeric(vec![Numeric::ZERO].into()).into());
            self.room = self.room.checked_sub(width_of(&projection).into())?;
            self.inputs.push(Input { expr: column.clone(), projection: Some(projection) });
            Some(self.inputs.len() - 1)
        })
    }

    fn comparison(&mut self, part: &Expr, is_negated: bool) -> Option<Bit> {
        let (&Func::Compare(op, Collation::BYTES), [a, b]) = part.as_call()? else { return None };
        let (column, op, constant) = if a.as_column().is_some() { (a, op, b) } else { (b, op.flipped(), a) };
        let op = if is_negated { op.negated() } else { op };
        let is_alike = column.ty != Type::Text && (column.ty == Type::Date) == (constant.ty == Type::Date);
        let constant = Column::single(constant.as_const()?, constant.ty);
        (is_alike && op != Compare::Ne && column.as_column().is_some()).then_some(())?;
        let field = self.field_of(column)?;
        let input = &self.inputs[field];
        let op = match op {
            _ if input.projection.as_ref().is_some_and(Projection::is_exact) => op,
            Compare::Lt => Compare::Le,
            Compare::Gt => Compare::Ge,
            other => other,
        };
        Some(Bit { field, comparison: Some((op, input.fields(&constant)[0])) })
    }
}
