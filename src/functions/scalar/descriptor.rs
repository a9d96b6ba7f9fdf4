//! What must be said of a scalar function.

use offload_plan::{Expr, Func, Result, Type, Value};
use offload_vector::{Column, Data};
use serde::de::DeserializeOwned;

use super::binding::Signature;
use super::call::{Arguments, Call, options_of};

/// Nanoseconds for each row: of a loop that vectorizes, of a pass over a short string, and of a division of numerics.
pub const SIMPLE: f64 = 0.3;
pub const CALENDAR: f64 = 6.0;
pub const STRING: f64 = 8.0;
/// Of a look-up in a document or an array, a call of libm, or a value that is printed.
pub const STRUCTURE: f64 = 20.0;
pub const LONG_DIVISION: f64 = 30.0;
/// Of handing a row to PostgreSQL. The call's own time is left out, as in PostgreSQL's costs.
pub const HOST_CALL: f64 = 25.0;

pub struct Scalar {
    /// How EXPLAIN writes a call.
    pub notation: Notation,
    /// The functions of PostgreSQL's that it computes. Syntax, such as CASE, is the translator's business.
    pub signatures: &'static [Signature],
    /// Whether a null in any argument makes the result null. The evaluator then sees to that.
    pub is_strict: bool,
    /// Whether some value makes a call raise an error. A call that can is kept behind the conditions that guard it, so
    /// `true` is the safe answer.
    pub can_fail: fn(&CallSite) -> bool,
    /// Whether only the backend's thread can evaluate a call.
    pub is_serial: fn(&CallSite) -> bool,
    /// Whether it can give different results for values that are equal, as a cast to text does for 1.0 and 1.00. Any
    /// function that can fail is taken to.
    pub shows_variants: bool,
    /// In nanoseconds for each row.
    pub cost: fn(&CallSite) -> f64,
    pub spread: fn(&CallSite) -> Spread,
    pub kernel: Kernel,
}

pub enum Notation {
    Call(&'static str),
    Infix(&'static str),
    /// From the texts of the arguments.
    Custom(fn(&CallSite, &[String]) -> String),
}

/// A guess at the results of a call, for estimates.
pub enum Spread {
    /// They may be as varied as its arguments.
    Unknown,
    /// There are about this many different ones.
    Values(f64),
    /// It is a condition that this share of the rows pass.
    HoldsFor(f64),
}

/// A kernel gives a value for each row, or one that stands for all.
pub enum Kernel {
    /// Computes from the values of all arguments.
    Plain(fn(&mut Call) -> Result<Data>),
    /// Likewise, once it has prepared what depends only on constants.
    Prepared(fn(&CallSite) -> Box<dyn Compute>),
    /// Decides itself on which rows each argument is evaluated.
    Lazy(fn(&mut dyn Arguments, Type) -> Result<Column>),
    Host,
}

/// A prepared kernel: any closure that can be cloned for each thread.
pub trait Compute: Send + Sync {
    fn compute(&mut self, call: &mut Call) -> Result<Data>;
    fn boxed(&self) -> Box<dyn Compute>;
}

impl<F: FnMut(&mut Call) -> Result<Data> + Clone + Send + Sync + 'static> Compute for F {
    fn compute(&mut self, call: &mut Call) -> Result<Data> {
        self(call)
    }

    fn boxed(&self) -> Box<dyn Compute> {
        Box::new(self.clone())
    }
}

impl Clone for Box<dyn Compute> {
    fn clone(&self) -> Self {
        self.boxed()
    }
}

/// One call in an expression.
pub struct CallSite<'a> {
    pub func: &'a Func,
    pub args: &'a [Expr],
    pub ty: Type,
}

impl<'a> CallSite<'a> {
    pub fn of(expr: &'a Expr) -> Option<Self> {
        expr.as_call().map(|(func, args)| Self { func, args, ty: expr.ty })
    }

    pub fn options<T: DeserializeOwned>(&self) -> T {
        options_of(self.func)
    }

    /// The last argument, if it is a constant.
    pub fn last_constant(&self) -> Option<&'a Value> {
        self.args.last()?.as_const()
    }
}

pub fn never(_: &CallSite) -> bool {
    false
}

pub fn always(_: &CallSite) -> bool {
    true
}
