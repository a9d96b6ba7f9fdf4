//! How a call of one of PostgreSQL's functions becomes an expression of the engine.

use offload_plan::{Charset, Expr, Func, LogicalType, Type, Value};
use serde::{Deserialize, Serialize};

use offload_vector::values::array::Element;

pub struct Signature {
    /// Functions of `pg_catalog`, apart by blanks, such as `int4pl substr(text,int4)`. An operator is its function.
    pub functions: &'static str,
    /// Gives nothing where the engine might not agree with PostgreSQL, which then evaluates the call.
    pub bind: fn(&dyn Invocation) -> Option<Binding>,
}

/// What the translator knows about a call.
pub trait Invocation {
    fn constant(&self, position: usize) -> Option<Value>;

    fn count(&self) -> usize;

    fn logical(&self, position: usize) -> Option<LogicalType>;

    /// The OID of an argument's type, or of its base type if that is a domain.
    fn type_oid(&self, position: usize) -> Option<u32>;

    /// If the argument is an array.
    fn element(&self, position: usize) -> Option<Element>;

    /// The database's, if the engine knows it.
    fn charset(&self) -> Option<Charset>;

    /// Whether the call's collation holds strings equal only if their bytes are.
    fn is_deterministic(&self) -> bool;

    /// Whether that collation changes the case of ASCII letters as C does.
    fn cases_ascii_plainly(&self) -> bool;

    /// The engine's handle on how that collation changes the case of any text, if it has one.
    fn casing_locale(&self) -> Option<u8>;

    /// Whether the rules of that time zone can be listed.
    fn knows_zone(&self, name: &[u8]) -> bool;

    fn has_infinite_intervals(&self) -> bool;

    fn constant_bytes(&self, position: usize) -> Option<Vec<u8>> {
        if let Value::Text(bytes) = self.constant(position)? { Some(bytes) } else { None }
    }

    /// The charset, if the call may search strings by their bytes.
    fn searchable_charset(&self) -> Option<Charset> {
        self.charset().filter(|_| self.is_deterministic())
    }
}

/// The values of one argument for which a kernel is exact. PostgreSQL evaluates the call for any other.
#[derive(Clone, Copy)]
pub struct Domain {
    pub includes: fn(Expr) -> Expr,
    pub can_fail_outside: bool,
}

/// A function of PostgreSQL's that an argument passes through first, in the engine if it can.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Conversion {
    ToJson,
    ToJsonb,
}

type Build = Box<dyn Fn(&[Expr], Type) -> Expr>;

pub struct Binding {
    build: Build,
    /// With the position of its argument. The other arguments must be constants.
    pub domain: Option<(usize, Domain)>,
    /// Whether the engine may fail on a value for which PostgreSQL has an answer, so that no row may be returned before
    /// all are known.
    pub is_speculative: bool,
    /// Whether it is one call of all arguments, which may leave rows to PostgreSQL.
    pub is_partial: bool,
    /// For each argument, if there are any. They must then be written one by one, and not as a VARIADIC array.
    pub conversions: Vec<Option<Conversion>>,
}

fn apply(func: &Func, mut args: Vec<Expr>, ty: Type) -> Expr {
    match func {
        Func::Cast => args.remove(0).cast(ty),
        Func::Not => args.remove(0).negated(),
        _ => Expr::call(func.clone(), args, ty),
    }
}

impl Binding {
    /// Any expression of the arguments, in the type of the result.
    pub fn formula(build: impl Fn(&[Expr], Type) -> Expr + 'static) -> Self {
        Self {
            build: Box::new(build),
            domain: None,
            is_speculative: false,
            is_partial: false,
            conversions: Vec::new(),
        }
    }

    /// A function of all arguments.
    pub fn call(func: Func) -> Self {
        Self::formula(move |args, ty| apply(&func, args.into(), ty))
    }

    /// A function of the two arguments, in the other order.
    pub fn swapped(func: Func) -> Self {
        Self::formula(move |args, ty| apply(&func, vec![args[1].clone(), args[0].clone()], ty))
    }

    /// A function of all arguments, whose kernel may be unsure of a row.
    pub fn partial(func: Func) -> Self {
        Self { is_partial: true, ..Self::call(func) }
    }

    /// A function of the argument at one position.
    pub fn of(position: usize, func: Func) -> Self {
        Self::formula(move |args, ty| apply(&func, vec![args[position].clone()], ty))
    }

    /// Passes the result, which has the type `between`, through another function.
    pub fn then(self, between: Type, func: Func) -> Self {
        let first = self.build;
        Self { build: Box::new(move |args, ty| apply(&func, vec![first(args, between)], ty)), ..self }
    }

    pub fn negated(self) -> Self {
        self.then(Type::Bool, Func::Not)
    }

    pub fn within(self, position: usize, domain: Domain) -> Self {
        Self { domain: Some((position, domain)), ..self }
    }

    pub fn apply(&self, args: &[Expr], ty: Type) -> Expr {
        (self.build)(args, ty)
    }
}
