//! Scalar functions, in a file for each family. To add one, add its descriptor to the `FAMILY` of its file.

pub mod arithmetic;
pub mod array;
pub mod array_builders;
mod binding;
mod bits;
mod call;
pub mod casing;
pub mod cast;
pub mod comparison;
pub mod conditional;
mod date_arithmetic;
mod date_format;
mod datetime;
mod descriptor;
pub mod float_total;
pub mod host_rows;
pub mod interval;
mod json;
pub mod json_builders;
mod json_path;
pub mod jsonb;
mod known_texts;
mod like;
pub mod math;
pub mod moments;
mod network;
pub mod parse;
mod pattern;
pub mod print;
mod properties;
mod range;
mod regexp;
pub mod series;
mod short_match;
mod strings;
pub mod text;
mod time_zone;
mod transcendental;

use offload_plan::{Arith, Func};
use serde::Serialize;

use crate::registry::Registry;
pub use binding::{Binding, Conversion, Domain, Invocation, Signature};
pub(crate) use call::{Absences, check_length};
pub use call::{Arguments, Call, is_true};
pub use descriptor::{CallSite, Compute, Kernel, Notation, Scalar, Spread};
use descriptor::{HOST_CALL, never};
pub use like::like_automaton;
pub use properties::{Properties, plan_can_fail};

static REGISTRY: Registry<Scalar> = Registry(&[
    arithmetic::FAMILY,
    cast::FAMILY,
    comparison::FAMILY,
    conditional::FAMILY,
    datetime::FAMILY,
    float_total::FAMILY,
    interval::FAMILY,
    like::FAMILY,
    math::FAMILY,
    regexp::FAMILY,
    text::FAMILY,
    time_zone::FAMILY,
    array::FAMILY,
    bits::FAMILY,
    date_arithmetic::FAMILY,
    date_format::FAMILY,
    json::FAMILY,
    jsonb::FAMILY,
    network::FAMILY,
    parse::FAMILY,
    print::FAMILY,
    range::FAMILY,
    series::FAMILY,
    strings::FAMILY,
    transcendental::FAMILY,
    array_builders::FAMILY,
    casing::FAMILY,
    host_rows::FAMILY,
    json_builders::FAMILY,
    json_path::FAMILY,
    moments::FAMILY,
]);

pub fn signatures() -> impl Iterator<Item = &'static Signature> {
    REGISTRY.all().flat_map(|scalar| scalar.signatures)
}

impl Scalar {
    pub fn of(func: &Func) -> &'static Self {
        match func {
            Func::And => &conditional::AND,
            Func::Or => &conditional::OR,
            Func::Not => &conditional::NOT,
            Func::IsNull => &conditional::IS_NULL,
            Func::IsTrue => &conditional::IS_TRUE,
            Func::Case => &conditional::CASE,
            Func::Coalesce => &conditional::COALESCE,
            Func::Extreme(..) => &comparison::EXTREME,
            Func::Compare(..) => &comparison::COMPARE,
            Func::NotDistinct => &comparison::NOT_DISTINCT,
            Func::In(_) => &comparison::IN,
            Func::Member => &comparison::MEMBER,
            Func::Arith(Arith::Add) => &arithmetic::ADD,
            Func::Arith(Arith::Subtract) => &arithmetic::SUBTRACT,
            Func::Arith(Arith::Multiply) => &arithmetic::MULTIPLY,
            Func::Arith(Arith::Divide) => &arithmetic::DIVIDE,
            Func::Arith(Arith::Modulo) => &arithmetic::MODULO,
            Func::Negate => &arithmetic::NEGATE,
            Func::Cast => &cast::CAST,
            Func::Named(id, _) => REGISTRY.get(*id),
            Func::Partial { native, .. } => Self::of(native),
            Func::Host { .. } => &HOST,
        }
    }

    /// The function with options, which its descriptor gets back from `CallSite::options` and `Call::options`.
    pub fn with(&self, options: impl Serialize) -> Func {
        Func::Named(REGISTRY.id_of(self), postcard::to_stdvec(&options).expect("plain data serializes"))
    }

    pub fn func(&self) -> Func {
        self.with(())
    }
}

/// Whatever PostgreSQL evaluates for the engine.
static HOST: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        let Func::Host { name, .. } = site.func else { unreachable!("the call is PostgreSQL's") };
        format!("postgres.{name}({})", args.join(", "))
    }),
    signatures: &[],
    is_strict: false,
    can_fail: |site| matches!(site.func, Func::Host { can_fail: true, .. }),
    // A helper sends its arguments to the backend.
    is_serial: never,
    shows_variants: false,
    cost: |_| HOST_CALL,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Host,
};
