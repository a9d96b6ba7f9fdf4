//! Every scalar function and aggregate that the engine computes, and the evaluator of expressions.
//!
//! Each has one *descriptor*, which the translator, the compiler and the executor all read. No field of a descriptor
//! has a default, so one that leaves a question open does not compile.

pub mod aggregate;
mod environment;
mod evaluator;
pub mod locale;
mod registry;
pub mod scalar;
mod width;

pub use aggregate::AggregateProperties;
pub use environment::{Collator, Environment, Span};
pub use evaluator::{Evaluator, Evaluators, fold_constants, only_integral_column, only_text_column};
pub use registry::symbols_of;
pub use scalar::{Properties, plan_can_fail};
pub use width::COMPUTED_BYTES;
