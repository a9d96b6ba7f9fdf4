//! Finds the descriptor of one of PostgreSQL's own functions by its OID.
//!
//! Descriptors name functions, and the names are resolved in the header that the server was built with. So nothing
//! that a user creates or renames is ever taken for one of them.

use std::collections::HashMap;
use std::sync::LazyLock;

use offload_functions::aggregate::{self, AggregateSignature};
use offload_functions::scalar::series::{SETS, SetSignature};
use offload_functions::scalar::{self, Signature};
use offload_functions::symbols_of;

use crate::pg::Oid;

include!(concat!(env!("OUT_DIR"), "/function_oids.rs"));

fn oid_of(signature: &str) -> Option<u32> {
    let find = |symbol: &String| {
        let at = FUNCTION_OIDS.binary_search_by_key(&symbol.as_str(), |(known, _)| known).ok()?;
        Some(FUNCTION_OIDS[at].1)
    };
    symbols_of(signature).iter().find_map(find)
}

/// A function that this version lacks is left out.
fn by_oid<T>(
    signatures: impl Iterator<Item = &'static T>,
    functions: fn(&T) -> &str,
) -> HashMap<u32, &'static T> {
    let entries = |signature| {
        functions(signature).split_whitespace().filter_map(oid_of).map(move |oid| (oid, signature))
    };
    signatures.flat_map(entries).collect()
}

pub fn scalar_signature(function: Oid) -> Option<&'static Signature> {
    static ALL: LazyLock<HashMap<u32, &Signature>> =
        LazyLock::new(|| by_oid(scalar::signatures(), |it| it.functions));
    ALL.get(&function.to_u32()).copied()
}

pub fn set_signature(function: Oid) -> Option<&'static SetSignature> {
    static ALL: LazyLock<HashMap<u32, &SetSignature>> =
        LazyLock::new(|| by_oid(SETS.iter(), |it| it.functions));
    ALL.get(&function.to_u32()).copied()
}

pub fn aggregate_signature(function: Oid) -> Option<&'static AggregateSignature> {
    static ALL: LazyLock<HashMap<u32, &AggregateSignature>> =
        LazyLock::new(|| by_oid(aggregate::signatures(), |it| it.functions));
    ALL.get(&function.to_u32()).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_signature_names_a_function_that_no_other_does() {
        let lists = scalar::signatures()
            .map(|it| it.functions)
            .chain(aggregate::signatures().map(|it| it.functions))
            .chain(SETS.iter().map(|it| it.functions));
        let mut known = HashMap::new();
        for signature in lists.flat_map(str::split_whitespace) {
            let oid = oid_of(signature).unwrap_or_else(|| panic!("PostgreSQL has no {signature}"));
            assert_eq!(known.insert(oid, signature), None, "{signature} is named twice");
        }
        assert_eq!(known[&pgrx::pg_sys::F_SUBSTR_TEXT_INT4], "substr(text,int4)");
    }
}
