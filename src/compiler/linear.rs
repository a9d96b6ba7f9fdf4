//! Rewrites an aggregate's transition as `A*S + B`, with A and B free of the state S, where it is linear.
//!
//! Precondition: `A*S + B` has the very value of the transition. For integers and numerics that is algebra. A float
//! rounds at each step and has two zeros, so its transition must already be one product and one sum, in that order.

use offload_functions::scalar::math::ABS;
use offload_plan::{Arith, Collation, ColumnId, Compare, Expr, Fold, Func, Numeric, Type, Value};

/// Nested COALESCEs would multiply the size of the result each time.
const MAX_SIZE: usize = 2000;

/// A and B of the transition `body`, for a state that is not null. Either is null where the new state is.
///
/// For an integer state they are floats, and are followed by two more, G and H, such that no step of `body`
/// exceeds `G*|S| + H` in magnitude.
pub fn linear_form(body: &Expr, state: ColumnId) -> Option<(Fold, Vec<Expr>)> {
    let (fold, ty) = match body.ty {
        Type::Float8 => (Fold::Float, Type::Float8),
        Type::Numeric => (Fold::Numeric, Type::Numeric),
        Type::Int2 | Type::Int4 | Type::Int8 => (Fold::Integer(body.ty), Type::Float8),
        _ => return None,
    };
    let mut body = body.clone();
    body.replace(&mut |part| {
        matches!(part.as_call(), Some((Func::IsNull, [it])) if it.as_column() == Some(state))
            .then(|| Expr::boolean(false))
    });
    let form = |is_bound| Splitter { state, state_type: body.ty, ty, is_bound }.split(&body);
    let bounds = if ty == body.ty { Vec::new() } else { form(true)?.into() };
    Some((fold, form(false)?.into_iter().chain(bounds).collect()))
}

struct Splitter {
    state: ColumnId,
    state_type: Type,
    /// Of A and B.
    ty: Type,
    /// Whether to give G and H.
    is_bound: bool,
}

impl Splitter {
    /// Zero is negative, which as a float leaves the sign of any other zero that it is added to.
    fn number(&self, is_one: bool) -> Expr {
        let value = match self.ty {
            Type::Numeric => Value::Numeric(Numeric::from(i64::from(is_one))),
            _ => Value::Float(if is_one { 1.0 } else { -0.0 }),
        };
        Expr::constant(value, self.ty)
    }

    fn has_state(&self, expr: &Expr) -> bool {
        expr.columns().contains(&self.state)
    }

    fn operand(&self, expr: &Expr) -> Expr {
        let value = expr.clone().cast(self.ty);
        if self.is_bound { Expr::call(ABS.func(), vec![value], self.ty) } else { value }
    }

    fn scaled(&self, form: &Expr, factor: &Expr) -> Option<[Expr; 2]> {
        let mut factor = self.operand(factor);
        if self.is_bound {
            factor = Expr::call(
                Func::Extreme(Compare::Gt, Collation::BYTES),
                vec![factor, self.number(true)],
                self.ty,
            );
        }
        Some(self.split(form)?.map(|part| part.arith(Arith::Multiply, factor.clone())))
    }

    /// One of several results. Zero times the state leaves a trace in one that lacks the state: the scale of a
    /// numeric, and the sign of a negative zero.
    fn alternative(&self, expr: &Expr) -> Option<[Expr; 2]> {
        let is_exact = match self.state_type {
            _ if self.has_state(expr) => true,
            Type::Numeric => false,
            Type::Float8 => expr.as_const().is_some() && *expr != self.number(false),
            _ => true,
        };
        is_exact.then(|| self.split(expr))?
    }

    /// Arithmetic on a float state.
    fn float_step(&self, func: &Func, args: &[Expr]) -> Option<[Expr; 2]> {
        let one = self.number(true);
        let zero = self.number(false);
        let negated = |part: Expr| Expr::call(Func::Negate, vec![part], self.ty);
        let factor = |expr: &Expr| self.split(expr).filter(|[_, b]| *b == zero).map(|[a, _]| a);
        let is_free = |expr: &Expr| !self.has_state(expr);
        Some(match (func, args) {
            (Func::Arith(Arith::Add), [x, y] | [y, x]) if is_free(y) => [factor(x)?, self.operand(y)],
            (Func::Arith(Arith::Subtract), [x, y]) if is_free(y) => [factor(x)?, negated(self.operand(y))],
            (Func::Arith(Arith::Subtract), [y, x]) if is_free(y) => [negated(factor(x)?), self.operand(y)],
            (Func::Negate, [x]) => [negated(factor(x)?), zero],
            (&Func::Arith(op @ Arith::Multiply), [x, y] | [y, x])
            | (&Func::Arith(op @ Arith::Divide), [x, y])
                if is_power_of_two(y) =>
            {
                let scale = |part: Expr| if part == zero { part } else { part.arith(op, self.operand(y)) };
                self.split(x)?.map(scale)
            }
            (Func::Arith(Arith::Multiply), [x, y] | [y, x]) if is_free(y) && factor(x)? == one => {
                [self.operand(y), zero]
            }
            _ => return None,
        })
    }

    fn split(&self, expr: &Expr) -> Option<[Expr; 2]> {
        if !self.has_state(expr) {
            return Some([self.number(false), self.operand(expr)]);
        }
        (expr.ty == self.state_type).then_some(())?;
        let Some((func, args)) = expr.as_call() else { return Some([self.number(true), self.number(false)]) };
        let choose = |condition: &Expr, [a, b]: [Expr; 2], [other_a, other_b]: [Expr; 2]| {
            [Expr::choice(condition.clone(), a, other_a), Expr::choice(condition.clone(), b, other_b)]
        };
        let form = match (func, args) {
            (Func::Arith(_) | Func::Negate, _) if self.state_type == Type::Float8 => {
                self.float_step(func, args)?
            }
            (&Func::Arith(op @ (Arith::Add | Arith::Subtract)), [x, y]) => {
                let ([a, b], [other_a, other_b]) = (self.split(x)?, self.split(y)?);
                let op = if self.is_bound { Arith::Add } else { op };
                [a.arith(op, other_a), b.arith(op, other_b)]
            }
            (Func::Arith(Arith::Multiply), [x, y] | [y, x]) if !self.has_state(y) => self.scaled(x, y)?,

            (Func::Negate, [x]) if self.is_bound => self.split(x)?,
            (Func::Negate, [x]) => self.split(x)?.map(|part| Expr::call(Func::Negate, vec![part], self.ty)),
            (Func::Case, [condition, _, rest @ ..]) if *condition == Expr::boolean(false) => {
                self.alternative(&later_arms(rest))?
            }
            (Func::Case, [condition, then, rest @ ..]) if !self.has_state(condition) => {
                let otherwise = later_arms(rest);
                choose(condition, self.alternative(then)?, self.alternative(&otherwise)?)
            }
            (Func::Coalesce, [first, rest @ ..])
                if rest.is_empty() || first.as_column() == Some(self.state) =>
            {
                self.split(first)?
            }
            // A bound must cover the steps of the first argument even where a null discards them.
            (Func::Coalesce, [first, rest @ ..]) if self.ty == self.state_type => {
                let form = self.alternative(first)?;
                let otherwise = Expr::call(Func::Coalesce, rest.into(), expr.ty);
                let is_null = Expr::any(form.iter().cloned().map(Expr::is_null).collect());
                choose(&is_null, self.alternative(&otherwise)?, form)
            }
            _ => return None,
        };
        form.iter().all(|part| part.size() <= MAX_SIZE).then_some(form)
    }
}

/// Scaling by such a number neither rounds nor changes a sign.
fn is_power_of_two(expr: &Expr) -> bool {
    let has_no_fraction = |value: f64| value.to_bits().trailing_zeros() >= f64::MANTISSA_DIGITS - 1;
    matches!(expr.as_const(), Some(&Value::Float(value)) if (1e-30..1e30).contains(&value) && has_no_fraction(value))
}

/// A CASE of these arguments, or its ELSE if that is all.
fn later_arms(args: &[Expr]) -> Expr {
    let otherwise = args[args.len() - 1].clone();
    if args.len() == 1 { otherwise } else { Expr::call(Func::Case, args.into(), otherwise.ty) }
}
