//! The built-in functions and operators that the engine evaluates. To add one, add its OID to `signature`;
//! PostgreSQL evaluates any other for the engine.

use offload_plan::calendar::{DAY, Field, Interval};
use offload_plan::zone::{self, Zoned};
use offload_plan::{Arith, Charset, Compare, Expr, Func, Numeric, Rounding, TextFunc, Type, Value};
use pgrx::pg_sys::{self as sys, Const, ParamKind};

use super::expr::Operand;
use super::{Translator, regex};
use crate::pg::datum::{Class, SqlType};
use crate::pg::node::{Node, Ptr};
use crate::pg::version::HAS_INFINITE_INTERVALS;
use crate::pg::{Oid, catalog, rewrite};

/// From 1970, where an epoch counts from, to 2000.
const EPOCH: i64 = 10_957 * DAY;

/// How a call becomes an expression of the engine. Arguments that it does not use are constants.
enum Operation {
    Plain(Func),
    /// Of the arguments at these positions.
    Of(&'static [usize], Func),
    /// The result of another operation, which has the given type, passed through a function.
    Then(Box<Operation>, Type, Func),
    /// Any other expression of the one argument at this position.
    Formula(usize, fn(Expr) -> Expr),
    /// An operation that holds only for some values of the one argument at this position.
    Covering(usize, Values, Box<Operation>),
}

#[derive(Clone, Copy)]
enum Values {
    /// Dates and times within `zone::NATIVE`.
    Modern,
    Ascii,
    /// Intervals far from those that PostgreSQL 17 takes for infinite.
    Finite,
}

impl Operation {
    fn apply(&self, args: &[Expr], ty: Type) -> Expr {
        let call = |func: &Func, mut args: Vec<Expr>| match func {
            Func::Cast => args.remove(0).cast(ty),
            Func::Not => args.remove(0).negated(),
            _ => Expr::call(func.clone(), args, ty),
        };
        match self {
            Self::Plain(func) => call(func, args.into()),
            Self::Of(positions, func) => call(func, positions.iter().map(|at| args[*at].clone()).collect()),
            Self::Then(first, between, func) => call(func, vec![first.apply(args, *between)]),
            Self::Formula(at, formula) => formula(args[*at].clone()),
            Self::Covering(.., operation) => operation.apply(args, ty),
        }
    }

    fn then(self, between: Type, func: Func) -> Self {
        Self::Then(Box::new(self), between, func)
    }

    fn covering(self, position: usize, values: Values) -> Self {
        Self::Covering(position, values, Box::new(self))
    }
}

impl Values {
    fn include(self, value: Expr) -> Expr {
        let (ty, unit) = (value.ty, if value.ty == Type::Date { DAY } else { 1 });
        let bound = |op, limit: i64| value.clone().compare(op, Expr::constant(Value::Int(limit / unit), ty));
        match self {
            Self::Modern => {
                Expr::all(vec![bound(Compare::Ge, zone::NATIVE.start), bound(Compare::Lt, zone::NATIVE.end)])
            }
            Self::Finite => {
                let months = Expr::call(Func::IntervalPart(0), vec![value], Type::Int8);
                let bound = |op, limit: i32| months.clone().compare(op, Expr::bigint(limit.into()));
                Expr::all(vec![bound(Compare::Gt, i32::MIN), bound(Compare::Lt, i32::MAX)])
            }
            Self::Ascii => Expr::test(Func::Text(TextFunc::IsAscii, Charset::SingleByte), vec![value]),
        }
    }
}

/// A count of microseconds as seconds with six decimals.
fn seconds(micros: Expr) -> Expr {
    micros
        .cast(Type::Numeric)
        .arith(Arith::Multiply, Expr::constant(Value::Numeric(Numeric::new(1, 6)), Type::Numeric))
}

fn since_epoch(timestamp: Expr) -> Expr {
    Expr::call(Func::Arith(Arith::Add), vec![timestamp, Expr::bigint(EPOCH)], Type::Int8)
}

/// The LIKE that a function stands for, and whether it is not negated.
pub fn like(function: u32, collation: Oid) -> Option<(Func, bool)> {
    let matches = match function {
        sys::F_TEXTLIKE | sys::F_BPCHARLIKE | sys::F_LIKE_TEXT_TEXT => true,
        sys::F_TEXTNLIKE | sys::F_BPCHARNLIKE | sys::F_NOTLIKE_TEXT_TEXT => false,
        _ => return None,
    };
    Some((Func::Like(catalog::charset().filter(|_| catalog::is_deterministic(collation))?), matches))
}

/// The engine's form of a function, if it has one for these arguments. `constant` gives those that are known.
#[rustfmt::skip]
fn signature(function: u32, collation: Oid, constant: &dyn Fn(usize) -> Option<Value>) -> Option<Operation> {
    use Operation::{Formula, Of, Plain};
    use Values::{Ascii, Modern};
    let bytes = |position| if let Value::Text(bytes) = constant(position)? { Some(bytes) } else { None };
    let field = || Field::parse(&bytes(0)?);
    let is_epoch = || bytes(0).is_some_and(|name| name.eq_ignore_ascii_case(b"epoch"));
    // Seconds as a float are not the nearest one to their decimal.
    let whole_field = || field().filter(|field| *field != Field::Second);
    let interval = |forward: bool| {
        let interval = Interval::from_bytes(&bytes(1)?).filter(|interval| !interval.is_extreme())?;
        if forward { Some(interval) } else { interval.negated() }
    };
    let zoned_step = |by: Interval| match by {
        Interval { months: 0, days: 0, .. } => Some(Of(&[0], Func::AddInterval(by))),
        _ if (i64::from(by.months).abs() * 31 + i64::from(by.days).abs() + (by.micros / DAY).abs()) < zone::MAX_STEP / DAY => {
            Some(Of(&[0], Func::Zoned(Zoned::Add(by), None)).covering(0, Modern))
        }
        _ => None,
    };
    let local = |position| Of(position, Func::Zoned(Zoned::ToLocal, None));
    // Any other name may be an abbreviation, which takes precedence.
    let zone = |position| bytes(position).filter(|name| name.contains(&b'/') && crate::pg::evaluate::zone(Some(name)).is_some());
    let text = |func| Some(Func::Text(func, catalog::charset()?));
    let search = |func| text(func).filter(|_| catalog::is_deterministic(collation));
    let matches = || {
        let charset = catalog::charset().filter(|_| catalog::is_deterministic(collation))?;
        Some(Of(&[0], Func::Regex(regex::translate(&bytes(1)?, charset)?)))
    };
    Some(match function {
        sys::F_INT2PL | sys::F_INT4PL | sys::F_INT8PL | sys::F_INT24PL | sys::F_INT42PL | sys::F_INT28PL
        | sys::F_INT82PL | sys::F_INT48PL | sys::F_INT84PL | sys::F_FLOAT4PL | sys::F_FLOAT8PL | sys::F_FLOAT48PL
        | sys::F_FLOAT84PL | sys::F_NUMERIC_ADD | sys::F_DATE_PLI => Plain(Func::Arith(Arith::Add)),
        sys::F_INTEGER_PL_DATE => Of(&[1, 0], Func::Arith(Arith::Add)),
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
            Of(&[0], Func::Fit { precision: packed >> 16, scale: packed << 21 >> 21 })
        }

        sys::F_DSQRT | sys::F_SQRT_FLOAT8 => Plain(Func::Sqrt),

        sys::F_TIMESTAMP_PL_INTERVAL => Of(&[0], Func::AddInterval(interval(true)?)),
        sys::F_TIMESTAMP_MI_INTERVAL => Of(&[0], Func::AddInterval(interval(false)?)),
        sys::F_DATE_PL_INTERVAL => Of(&[0], Func::Cast).then(Type::Timestamp, Func::AddInterval(interval(true)?)),
        sys::F_DATE_MI_INTERVAL => Of(&[0], Func::Cast).then(Type::Timestamp, Func::AddInterval(interval(false)?)),
        sys::F_TIMESTAMP_MI | sys::F_TIMESTAMPTZ_MI => Plain(Func::Elapsed),
        sys::F_EXTRACT_TEXT_TIMESTAMP | sys::F_EXTRACT_TEXT_TIMESTAMPTZ if is_epoch() => {
            Formula(1, |timestamp| seconds(since_epoch(timestamp))).covering(1, Modern)
        }
        sys::F_EXTRACT_TEXT_INTERVAL if is_epoch() => Formula(1, |interval| {
            seconds(Expr::call(Func::IntervalPart(4), vec![interval], Type::Numeric))
        }).covering(1, Values::Finite),
        sys::F_EXTRACT_TEXT_TIMESTAMP => Of(&[1], Func::Extract(field()?)),
        sys::F_EXTRACT_TEXT_DATE => Of(&[1], Func::Extract(field().filter(|field| !field.is_time_of_day())?)),
        sys::F_DATE_PART_TEXT_TIMESTAMP => Of(&[1], Func::Extract(whole_field()?)).then(Type::Numeric, Func::Cast),
        sys::F_DATE_TRUNC_TEXT_TIMESTAMP => Of(&[1], Func::Truncate(field().filter(|field| field.truncates())?)),

        sys::F_TIMESTAMP_TIMESTAMPTZ => local(&[0]).covering(0, Modern),
        sys::F_DATE_TIMESTAMPTZ => local(&[0]).then(Type::Timestamp, Func::Cast).covering(0, Modern),
        sys::F_TIMESTAMPTZ_TIMESTAMP | sys::F_TIMESTAMPTZ_DATE => {
            Plain(Func::Cast).then(Type::Timestamp, Func::Zoned(Zoned::ToInstant, None)).covering(0, Modern)
        }
        sys::F_TIMEZONE_TEXT_TIMESTAMPTZ => Of(&[1], Func::Zoned(Zoned::ToLocal, Some(zone(0)?))).covering(1, Modern),
        sys::F_TIMEZONE_TEXT_TIMESTAMP => Of(&[1], Func::Zoned(Zoned::ToInstant, Some(zone(0)?))).covering(1, Modern),
        sys::F_TIMESTAMPTZ_PL_INTERVAL => zoned_step(interval(true)?)?,
        sys::F_TIMESTAMPTZ_MI_INTERVAL => zoned_step(interval(false)?)?,
        sys::F_EXTRACT_TEXT_TIMESTAMPTZ => local(&[1]).then(Type::Timestamp, Func::Extract(field()?)).covering(1, Modern),
        sys::F_DATE_PART_TEXT_TIMESTAMPTZ => {
            local(&[1]).then(Type::Timestamp, Func::Extract(whole_field()?)).then(Type::Numeric, Func::Cast).covering(1, Modern)
        }
        sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ | sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT => {
            let name = if function == sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ { None } else { Some(zone(2)?) };
            Of(&[1], Func::Zoned(Zoned::Truncate(field().filter(|field| field.truncates())?), name)).covering(1, Modern)
        }

        _ if let Some((like, true)) = like(function, collation) => Plain(like),
        _ if let Some((like, false)) = like(function, collation) => Plain(like).then(Type::Bool, Func::Not),
        sys::F_TEXTREGEXEQ | sys::F_BPCHARREGEXEQ => matches()?,
        sys::F_TEXTREGEXNE | sys::F_BPCHARREGEXNE => matches()?.then(Type::Bool, Func::Not),
        sys::F_SUBSTR_TEXT_INT4 | sys::F_SUBSTR_TEXT_INT4_INT4 | sys::F_SUBSTRING_TEXT_INT4
        | sys::F_SUBSTRING_TEXT_INT4_INT4 => Plain(Func::Substring(catalog::charset()?)),
        sys::F_TEXTLEN | sys::F_LENGTH_TEXT | sys::F_CHAR_LENGTH_TEXT
        | sys::F_CHARACTER_LENGTH_TEXT => Plain(Func::Length(catalog::charset()?)),
        sys::F_LENGTH_BPCHAR | sys::F_CHAR_LENGTH_BPCHAR
        | sys::F_CHARACTER_LENGTH_BPCHAR => Plain(Func::TrimBlanks).then(Type::Text, Func::Length(catalog::charset()?)),
        sys::F_OCTET_LENGTH_TEXT | sys::F_OCTET_LENGTH_BPCHAR | sys::F_OCTET_LENGTH_BYTEA
        | sys::F_LENGTH_BYTEA => Plain(Func::Length(Charset::SingleByte)),
        sys::F_TEXT_BPCHAR | sys::F_RTRIM_TEXT => Plain(Func::TrimBlanks),
        sys::F_TEXTCAT => Plain(Func::Concat),
        sys::F_LEFT => Plain(text(TextFunc::Left)?),
        // What the least integer means here differs between minor releases.
        sys::F_RIGHT if constant(1)? != Value::Int(i32::MIN.into()) => Plain(text(TextFunc::Right)?),
        sys::F_LTRIM_TEXT => Plain(text(TextFunc::TrimStart)?),
        sys::F_BTRIM_TEXT => Plain(text(TextFunc::TrimBoth)?),
        sys::F_STRPOS | sys::F_POSITION_TEXT_TEXT => Plain(search(TextFunc::Position)?),
        sys::F_STARTS_WITH => Plain(search(TextFunc::StartsWith)?),
        sys::F_REPLACE => Plain(search(TextFunc::Replace)?),
        sys::F_SPLIT_PART => Plain(search(TextFunc::SplitPart)?),
        sys::F_LOWER_TEXT if catalog::cases_ascii_plainly(collation) => Plain(text(TextFunc::AsciiLower)?).covering(0, Ascii),
        sys::F_UPPER_TEXT if catalog::cases_ascii_plainly(collation) => Plain(text(TextFunc::AsciiUpper)?).covering(0, Ascii),
        _ => return None,
    })
}

impl Translator<'_> {
    pub(super) fn call(
        &mut self,
        function: Oid,
        nodes: &[Ptr<Node>],
        collation: Oid,
        result: Oid,
    ) -> Option<Expr> {
        let (function, ty) = (function.to_u32(), SqlType::of(result).ty);
        if let Some(like) = self.ignoring_case(function, nodes, collation) {
            return Some(like);
        }
        let constant = |position: usize| nodes.get(position)?.cast::<Const>().map(Ptr::value);
        let operation = signature(function, collation, &constant)?;
        // Where there are infinite intervals, the engine's error on an infinite timestamp is not PostgreSQL's.
        self.has_doubts |= HAS_INFINITE_INTERVALS && matches!(operation, Operation::Plain(Func::Elapsed));
        let Operation::Covering(at, values, _) = operation else {
            return Some(operation.apply(&nodes.iter().map(|node| self.expr(*node)).collect::<Vec<_>>(), ty));
        };
        // As a parameter it is computed once, and a scan can compare with it.
        (!self.is_invariant(nodes[at])).then_some(())?;
        let (args, mut nodes) =
            (nodes.iter().map(|node| self.expr(*node)).collect::<Vec<_>>(), nodes.to_vec());
        let value = self.duplicate(&Operand {
            expr: args[at].clone(),
            sql: SqlType::of(nodes[at].ty()),
            typmod: -1,
            collation,
        });
        nodes[at] = nodes[at].placeholder(ParamKind::PARAM_EXEC, 0);
        let body = rewrite::call(function, &nodes, result, collation);
        let elsewhere =
            self.host_call(body, vec![(value.sql, value.expr.clone())], !matches!(values, Values::Ascii));
        Some(Expr::choice(values.include(value.expr), operation.apply(&args, ty), elsewhere))
    }

    /// ILIKE is LIKE of both sides in lower case.
    fn ignoring_case(&mut self, function: u32, nodes: &[Ptr<Node>], collation: Oid) -> Option<Expr> {
        let plain = match function {
            sys::F_TEXTICLIKE | sys::F_BPCHARICLIKE => sys::F_TEXTLIKE,
            sys::F_TEXTICNLIKE | sys::F_BPCHARICNLIKE => sys::F_TEXTNLIKE,
            _ => return None,
        };
        like(plain, collation)?;
        let lower = |node: &Ptr<Node>| {
            let lowered = rewrite::call(sys::F_LOWER_TEXT, &[*node], sys::TEXTOID, collation);
            if node.cast::<Const>().is_some() { self.prepare(lowered) } else { lowered }
        };
        let lowered: Vec<_> = nodes.iter().map(lower).collect();
        self.call(plain.into(), &lowered, collation, sys::BOOLOID)
    }

    /// A cast through text.
    pub(super) fn textual_cast(&mut self, cast: Ptr<sys::CoerceViaIO>) -> Option<Expr> {
        let classes = [cast.arg().ty(), cast.resulttype].map(|ty| SqlType::of(ty).class);
        let digits = Func::Text(TextFunc::Digits, Charset::SingleByte);
        (classes == [Class::Integer, Class::Text])
            .then(|| Expr::call(digits, vec![self.expr(cast.arg())], Type::Text))
    }
}
