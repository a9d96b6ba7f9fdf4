//! The vocabulary that the other crates share: types, values, expressions and plans.
//!
//! Plans are plain data. They hold no pointer into PostgreSQL and no run-time state, so a plan is
//! serialized into the custom scan, cached with it, and run any number of times.

pub mod calendar;

mod error;
mod expr;
pub mod faults;
mod field;
mod func;
pub mod interrupt;
pub mod logical;
mod logical_type;
mod numeric;
pub mod pairs;
pub mod physical;
pub mod pruner;
mod relational;
mod small_numeric;
pub mod stack;
mod types;
pub mod window;
pub mod zone;

pub use error::{DataError, Error, Result, Shortage, catch, unwind};
pub use expr::{ColumnId, ColumnSet, Expr, Kind};
pub use field::{Field, Form, Reading, ScanColumn, attnums_of};
pub use func::{Arith, COSTLY_OPERATORS, Charset, Collation, Compare, Func, FunctionId, HostOrder, Rounding};
pub use logical_type::{Comparison, LogicalType};
pub use numeric::Numeric;
pub use relational::{
    Aggregate, AggregateFunc, ColumnInfo, Fold, JoinKind, Recursion, SortKey, Source, TableRef,
};
pub use small_numeric::{SmallNumeric, pow10};
pub use types::{Type, Value};
