//! The built-in functions and operators that the engine evaluates. To add one, add its OID to `signature`.

use offload_plan::calendar::{Field, Interval};
use offload_plan::{Arith, Collation, Compare, Expr, Func, Rounding, Type, Value};
use pgrx::pg_sys::{self as sys, Const, FuncExpr};

use super::Translator;
use super::expr::Operand;
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog};

/// How a call becomes an expression of the engine.
pub enum Operation {
    Plain(Func),
    Negated(Func),
    /// With its two arguments the other way round.
    Swapped(Func),
    /// Of one argument alone, by position; the others are constants that the function has absorbed.
    Of(usize, Func),
    /// The result of another operation, passed through a function.
    Then(Box<Operation>, Type, Func),
    Comparison(Compare, Collation),
}

impl Operation {
    pub fn apply(&self, mut args: Vec<Operand>, ty: Type) -> Expr {
        let exprs = |args: Vec<Operand>| args.into_iter().map(|arg| arg.expr).collect::<Vec<_>>();
        match self {
            Self::Plain(Func::Cast) | Self::Of(_, Func::Cast) if args.len() == 1 => {
                args.remove(0).expr.cast(ty)
            }
            Self::Plain(func) => Expr::call(func.clone(), exprs(args), ty),
            Self::Negated(func) => Expr::call(func.clone(), exprs(args), ty).negated(),
            Self::Swapped(func) => Expr::call(func.clone(), exprs(args).into_iter().rev().collect(), ty),
            Self::Of(position, func) => Expr::call(func.clone(), vec![args.swap_remove(*position).expr], ty),
            Self::Then(first, between, func) => {
                Expr::call(func.clone(), vec![first.apply(args, *between)], ty)
            }
            Self::Comparison(op, order) => {
                let (b, a) = (args.remove(1), args.remove(0));
                Expr::test(Func::Compare(*op, *order), Translator::comparands(*op, a, b))
            }
        }
    }

    fn then(self, between: Type, func: Func) -> Self {
        Self::Then(Box::new(self), between, func)
    }
}

fn interval(bytes: &[u8]) -> Option<Interval> {
    let (micros, rest) = bytes.split_first_chunk()?;
    let (days, months) = rest.split_first_chunk()?;
    Some(Interval {
        micros: i64::from_ne_bytes(*micros),
        days: i32::from_ne_bytes(*days),
        months: i32::from_ne_bytes(*months.first_chunk()?),
    })
}

/// The engine's form of a function, if it has one for these arguments. `constant` gives those that are known.
#[rustfmt::skip]
fn signature(function: u32, collation: Oid, constant: &dyn Fn(usize) -> Option<Value>) -> Option<Operation> {
    use Operation::{Negated, Of, Plain, Swapped};
    let bytes = |position| if let Value::Text(bytes) = constant(position)? { Some(bytes) } else { None };
    let field = || Field::parse(&bytes(0)?);
    let step = |position, forward: bool| {
        let interval = interval(&bytes(position)?)?;
        Some(Func::AddInterval(if forward { interval } else { interval.negated()? }))
    };
    let like = || catalog::charset().filter(|_| catalog::is_deterministic(collation)).map(Func::Like);
    Some(match function {
        sys::F_INT2PL | sys::F_INT4PL | sys::F_INT8PL | sys::F_INT24PL | sys::F_INT42PL | sys::F_INT28PL
        | sys::F_INT82PL | sys::F_INT48PL | sys::F_INT84PL | sys::F_FLOAT4PL | sys::F_FLOAT8PL | sys::F_FLOAT48PL
        | sys::F_FLOAT84PL | sys::F_NUMERIC_ADD | sys::F_DATE_PLI => Plain(Func::Arith(Arith::Add)),
        sys::F_INTEGER_PL_DATE => Swapped(Func::Arith(Arith::Add)),
        sys::F_INT2MI | sys::F_INT4MI | sys::F_INT8MI | sys::F_INT24MI | sys::F_INT42MI | sys::F_INT28MI
        | sys::F_INT82MI | sys::F_INT48MI | sys::F_INT84MI | sys::F_FLOAT4MI | sys::F_FLOAT8MI | sys::F_FLOAT48MI
        | sys::F_FLOAT84MI | sys::F_NUMERIC_SUB | sys::F_DATE_MI | sys::F_DATE_MII => Plain(Func::Arith(Arith::Subtract)),
        sys::F_INT2MUL | sys::F_INT4MUL | sys::F_INT8MUL | sys::F_INT24MUL | sys::F_INT42MUL | sys::F_INT28MUL
        | sys::F_INT82MUL | sys::F_INT48MUL | sys::F_INT84MUL | sys::F_FLOAT4MUL | sys::F_FLOAT8MUL
        | sys::F_FLOAT48MUL | sys::F_FLOAT84MUL | sys::F_NUMERIC_MUL => Plain(Func::Arith(Arith::Multiply)),
        sys::F_INT2DIV | sys::F_INT4DIV | sys::F_INT8DIV | sys::F_INT24DIV | sys::F_INT42DIV | sys::F_INT28DIV
        | sys::F_INT82DIV | sys::F_INT48DIV | sys::F_INT84DIV | sys::F_FLOAT4DIV | sys::F_FLOAT8DIV
        | sys::F_FLOAT48DIV | sys::F_FLOAT84DIV | sys::F_NUMERIC_DIV => Plain(Func::Arith(Arith::Divide)),
        sys::F_INT2MOD | sys::F_INT4MOD | sys::F_INT8MOD | sys::F_NUMERIC_MOD | sys::F_MOD_INT2_INT2
        | sys::F_MOD_INT4_INT4 | sys::F_MOD_INT8_INT8 | sys::F_MOD_NUMERIC_NUMERIC => Plain(Func::Arith(Arith::Modulo)),
        sys::F_INT2UM | sys::F_INT4UM | sys::F_INT8UM | sys::F_FLOAT4UM | sys::F_FLOAT8UM
        | sys::F_NUMERIC_UMINUS => Plain(Func::Negate),
        sys::F_INT2ABS | sys::F_INT4ABS | sys::F_INT8ABS | sys::F_FLOAT4ABS | sys::F_FLOAT8ABS | sys::F_NUMERIC_ABS
        | sys::F_ABS_INT2 | sys::F_ABS_INT4 | sys::F_ABS_INT8 | sys::F_ABS_FLOAT4 | sys::F_ABS_FLOAT8
        | sys::F_ABS_NUMERIC => Plain(Func::Abs),
        sys::F_ROUND_FLOAT8 | sys::F_ROUND_NUMERIC | sys::F_ROUND_NUMERIC_INT4 => Plain(Func::Round(Rounding::Nearest)),
        sys::F_TRUNC_FLOAT8 | sys::F_TRUNC_NUMERIC | sys::F_TRUNC_NUMERIC_INT4 => Plain(Func::Round(Rounding::Zero)),
        sys::F_FLOOR_FLOAT8 | sys::F_FLOOR_NUMERIC => Plain(Func::Round(Rounding::Down)),
        sys::F_CEIL_FLOAT8 | sys::F_CEIL_NUMERIC | sys::F_CEILING_FLOAT8
        | sys::F_CEILING_NUMERIC => Plain(Func::Round(Rounding::Up)),

        sys::F_INT2UP | sys::F_INT4UP | sys::F_INT8UP | sys::F_FLOAT4UP | sys::F_FLOAT8UP | sys::F_NUMERIC_UPLUS
        | sys::F_INT2_INT4 | sys::F_INT2_INT8 | sys::F_INT2_FLOAT4 | sys::F_INT2_FLOAT8 | sys::F_INT2_NUMERIC
        | sys::F_INT4_INT2 | sys::F_INT4_INT8 | sys::F_INT4_FLOAT4 | sys::F_INT4_FLOAT8 | sys::F_INT4_NUMERIC
        | sys::F_INT8_INT2 | sys::F_INT8_INT4 | sys::F_INT8_FLOAT4 | sys::F_INT8_FLOAT8 | sys::F_INT8_NUMERIC
        | sys::F_FLOAT4_INT2 | sys::F_FLOAT4_INT4 | sys::F_FLOAT4_INT8 | sys::F_FLOAT4_FLOAT8 | sys::F_FLOAT4_NUMERIC
        | sys::F_FLOAT8_INT2 | sys::F_FLOAT8_INT4 | sys::F_FLOAT8_INT8 | sys::F_FLOAT8_FLOAT4 | sys::F_FLOAT8_NUMERIC
        | sys::F_NUMERIC_INT2 | sys::F_NUMERIC_INT4 | sys::F_NUMERIC_INT8 | sys::F_NUMERIC_FLOAT4
        | sys::F_NUMERIC_FLOAT8 | sys::F_BOOL_INT4 | sys::F_INT4_BOOL | sys::F_DATE_TIMESTAMP
        | sys::F_TIMESTAMP_DATE => Plain(Func::Cast),
        sys::F_NUMERIC_NUMERIC_INT4 => {
            // Past a header of 4, the precision is in the high half and the scale in 11 signed bits.
            let Value::Int(typmod @ 4..) = constant(1)? else { return None };
            let packed = typmod as i32 - 4;
            Of(0, Func::Fit { precision: packed >> 16, scale: packed << 21 >> 21 })
        }

        sys::F_TIMESTAMP_PL_INTERVAL => Of(0, step(1, true)?),
        sys::F_TIMESTAMP_MI_INTERVAL => Of(0, step(1, false)?),
        sys::F_DATE_PL_INTERVAL => Of(0, Func::Cast).then(Type::Timestamp, step(1, true)?),
        sys::F_DATE_MI_INTERVAL => Of(0, Func::Cast).then(Type::Timestamp, step(1, false)?),
        sys::F_EXTRACT_TEXT_TIMESTAMP => Of(1, Func::Extract(field()?)),
        sys::F_EXTRACT_TEXT_DATE => Of(1, Func::Extract(field().filter(|field| !field.is_time_of_day())?)),
        // Seconds as a float are not the nearest one to their decimal.
        sys::F_DATE_PART_TEXT_TIMESTAMP => {
            Of(1, Func::Extract(field().filter(|field| *field != Field::Second)?)).then(Type::Numeric, Func::Cast)
        }
        sys::F_DATE_TRUNC_TEXT_TIMESTAMP => Of(1, Func::Truncate(field().filter(|field| field.truncates())?)),

        sys::F_TEXTLIKE | sys::F_BPCHARLIKE | sys::F_LIKE_TEXT_TEXT => Plain(like()?),
        sys::F_TEXTNLIKE | sys::F_BPCHARNLIKE | sys::F_NOTLIKE_TEXT_TEXT => Negated(like()?),
        sys::F_SUBSTR_TEXT_INT4 | sys::F_SUBSTR_TEXT_INT4_INT4 | sys::F_SUBSTRING_TEXT_INT4
        | sys::F_SUBSTRING_TEXT_INT4_INT4 => Plain(Func::Substring(catalog::charset()?)),
        sys::F_TEXTLEN | sys::F_LENGTH_TEXT | sys::F_CHAR_LENGTH_TEXT
        | sys::F_CHARACTER_LENGTH_TEXT => Plain(Func::Length(catalog::charset()?)),
        sys::F_LENGTH_BPCHAR | sys::F_CHAR_LENGTH_BPCHAR
        | sys::F_CHARACTER_LENGTH_BPCHAR => Plain(Func::TrimBlanks).then(Type::Text, Func::Length(catalog::charset()?)),
        sys::F_TEXT_BPCHAR => Plain(Func::TrimBlanks),
        sys::F_TEXTCAT => Plain(Func::Concat),
        _ => return None,
    })
}

impl Translator<'_> {
    /// The engine's form of a binary operator, whatever its operands' values.
    pub(super) fn operation(
        &mut self,
        operator: Oid,
        [a, b]: [SqlType; 2],
        collation: Oid,
    ) -> Option<Operation> {
        let function = catalog::operator_function(operator).to_u32();
        let comparison =
            self.comparison(operator, a, b, collation).map(|(op, order)| Operation::Comparison(op, order));
        let operation = comparison.or_else(|| signature(function, collation, &|_| None))?;
        self.functions.insert(function);
        Some(operation)
    }

    pub(super) fn function(&mut self, call: Ptr<FuncExpr>, ty: Type) -> Option<Expr> {
        self.call(call.funcid, &call.args(), call.inputcollid, ty)
    }

    pub(super) fn call(
        &mut self,
        function: Oid,
        args: &[Ptr<Node>],
        collation: Oid,
        ty: Type,
    ) -> Option<Expr> {
        let constant = |position: usize| args.get(position)?.cast::<Const>().map(Ptr::value);
        let operation = signature(function.to_u32(), collation, &constant)?;
        self.functions.insert(function.to_u32());
        Some(operation.apply(args.iter().map(|arg| self.operand(*arg)).collect(), ty))
    }
}
