//! Compiles the arguments of aggregates. The switch adds, compares and chooses among integers, and the workers do the rest.

use offload_plan::window::WindowFunc;
use offload_plan::{Arith, ColumnId, Compare, Expr, Func, Type, Value as Constant};

use crate::program::{Binary, Builder, Test, Value};

/// Each row of history takes a stage.
const MAX_LAG: i64 = 4;
const SIGN: u64 = 1 << 63;

/// A word in two's complement, and whether it is not null.
pub type Operand = (Value, Test);

#[derive(Default)]
pub struct Operands<'a> {
    /// Without this, the workers compute every argument.
    pub computes: bool,
    /// Those of a window without partitions, from which the rows come in their order.
    pub window: &'a [(ColumnId, WindowFunc, Vec<Expr>)],
    /// What the workers compute. Each takes a field of 64 bits, and a flag that is clear for a null.
    pub inputs: Vec<(Expr, Operand)>,
}

fn is_integer(expr: &Expr) -> bool {
    matches!(expr.ty, Type::Int2 | Type::Int4 | Type::Int8)
}

/// A word that is ordered as the signed one is.
pub fn unsigned(code: &mut Builder, value: Value) -> Value {
    let sign = code.constant(SIGN);
    code.apply(Binary::Add, value, sign)
}

impl Operands<'_> {
    pub fn operand(&mut self, code: &mut Builder, expr: &Expr) -> Operand {
        let computed = match expr.as_const() {
            Some(Constant::Null) => Some((code.constant(0), Test::FALSE)),
            Some(Constant::Int(value)) => Some((code.constant(*value as u64), Test::TRUE)),
            Some(Constant::Bool(value)) => Some((code.constant((*value).into()), Test::TRUE)),
            _ if self.computes => self.computed(code, expr),
            _ => None,
        };
        computed.or_else(|| Some(self.inputs.iter().find(|(known, _)| known == expr)?.1)).unwrap_or_else(
            || {
                let at = self.inputs.len();
                let operand = (code.field(format!("value{at}"), 64), code.flag(format!("has_value{at}")));
                self.inputs.push((expr.clone(), operand));
                operand
            },
        )
    }

    fn computed(&mut self, code: &mut Builder, expr: &Expr) -> Option<Operand> {
        if let Some(column) = expr.as_column() {
            return self.lagged(code, column);
        }
        Some(match expr.as_call()? {
            (Func::Cast, [narrow]) if is_integer(narrow) && expr.ty == Type::Int8 => {
                self.operand(code, narrow)
            }
            (Func::Arith(op @ (Arith::Add | Arith::Subtract)), [a, b])
                if [expr, a, b].into_iter().all(is_integer) =>
            {
                let ((a, has_a), (b, has_b)) = (self.operand(code, a), self.operand(code, b));
                (
                    code.apply(if *op == Arith::Add { Binary::Add } else { Binary::Subtract }, a, b),
                    code.all(&[has_a, has_b]),
                )
            }
            (Func::Case, [condition, then, otherwise]) => {
                let holds = self.holds(code, condition);
                let ((a, has_a), (b, has_b)) = (self.operand(code, then), self.operand(code, otherwise));
                let sides = [code.all(&[holds, has_a]), code.unless(has_b, holds)];
                (code.select(holds, a, b), code.any(&sides))
            }
            _ => return None,
        })
    }

    /// `lag`, from registers that hand each row's value on to the next.
    fn lagged(&mut self, code: &mut Builder, column: ColumnId) -> Option<Operand> {
        let (_, _, args) =
            self.window.iter().find(|(id, func, _)| (*id, *func) == (column, WindowFunc::Lag))?;
        let distance = match &args[1..] {
            [] => 1,
            [distance] if let Some(Constant::Int(distance @ 1..=MAX_LAG)) = distance.as_const() => *distance,
            _ => return None,
        };
        let (value, has_value) = self.operand(code, &args[0]);
        let (one, zero) = (code.constant(1), code.constant(0));
        let words = [value, code.select(has_value, one, zero)];
        let [value, flag] = words.map(|word| (0..distance).fold(word, |word, _| code.previous(word)));
        Some((value, code.is_set(flag)))
    }

    /// Whether a condition is true, rather than false or null.
    fn holds(&mut self, code: &mut Builder, condition: &Expr) -> Test {
        match condition.as_call() {
            Some((func @ (Func::And | Func::Or), terms)) => {
                let tests: Vec<_> = terms.iter().map(|term| self.holds(code, term)).collect();
                if *func == Func::And { code.all(&tests) } else { code.any(&tests) }
            }
            Some((Func::Compare(op, _), [a, b])) if is_integer(a) && is_integer(b) => {
                let ((a, has_a), (b, has_b)) = (self.operand(code, a), self.operand(code, b));
                let test = match op {
                    Compare::Eq | Compare::Ne => code.equal(a, b),
                    _ => {
                        let (a, b) = (unsigned(code, a), unsigned(code, b));
                        if matches!(op, Compare::Lt | Compare::Ge) {
                            code.less(a, b)
                        } else {
                            code.less(b, a)
                        }
                    }
                };
                let test =
                    if matches!(op, Compare::Ne | Compare::Ge | Compare::Le) { code.not(test) } else { test };
                code.all(&[has_a, has_b, test])
            }
            _ => {
                let (value, has_value) = self.operand(code, condition);
                let is_true = code.is_set(value);
                code.all(&[has_value, is_true])
            }
        }
    }
}
