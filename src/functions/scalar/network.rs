//! Containment of networks. An inet is its family, the length of its mask, and its address.

use offload_plan::Result;
use offload_vector::Data;
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Signature};
use super::call::Absent::Null;
use super::call::Call;
use super::descriptor::{Kernel, Notation, STRING, Scalar, Spread, never};

pub static FAMILY: &[&Scalar] = &[&WITHIN];

static WITHIN: Scalar = Scalar {
    notation: Notation::Custom(show),
    signatures: &[
        Signature { functions: "network_sub", bind: |_| Some(Binding::call(WITHIN.with(Relation::Within))) },
        Signature {
            functions: "network_subeq",
            bind: |_| Some(Binding::call(WITHIN.with(Relation::WithinOrEqual))),
        },
        Signature {
            functions: "network_sup",
            bind: |_| Some(Binding::swapped(WITHIN.with(Relation::Within))),
        },
        Signature {
            functions: "network_supeq",
            bind: |_| Some(Binding::swapped(WITHIN.with(Relation::WithinOrEqual))),
        },
        Signature {
            functions: "network_overlap",
            bind: |_| Some(Binding::call(WITHIN.with(Relation::Overlaps))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(within),
};

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Relation {
    Within,
    WithinOrEqual,
    Overlaps,
}

fn show(site: &super::descriptor::CallSite, args: &[String]) -> String {
    let operator = match site.options() {
        Relation::Within => "<<",
        Relation::WithinOrEqual => "<<=",
        Relation::Overlaps => "&&",
    };
    format!("({} {operator} {})", args[0], args[1])
}

fn within(call: &mut Call) -> Result<Data> {
    let relation = call.options();
    call.answers(|row| {
        let ([family, bits, address @ ..], [other_family, other_bits, other @ ..]) =
            (call.text(0, row), call.text(1, row))
        else {
            return Err(Null);
        };
        let is_narrower = match relation {
            Relation::Within => bits > other_bits,
            Relation::WithinOrEqual => bits >= other_bits,
            Relation::Overlaps => true,
        };
        let differing = address.iter().zip(other).enumerate().find(|(_, (a, b))| a != b);
        let agreeing = differing.map_or(u32::MAX, |(at, (a, b))| 8 * at as u32 + (a ^ b).leading_zeros());
        Ok(family == other_family && is_narrower && agreeing >= u32::from(*bits.min(other_bits)))
    })
}
