//! Functions that search a jsonb by a constant, simple `jsonpath`.

use offload_plan::interrupt::Pacer;
use offload_plan::{Charset, Form, Func, Value};
use offload_vector::values::json_path::{Path, Predicate, Search};
use offload_vector::values::jsonb::{Container, ContainerWriter};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Null;
use super::call::Call;
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRUCTURE, Scalar, Spread, never};
use super::json_builders::check_size;

pub static FAMILY: &[&Scalar] = &[&SEARCH];

static SEARCH: Scalar = Scalar {
    notation: Notation::Call("jsonb_path"),
    signatures: &[
        Signature {
            functions: "jsonb_path_exists jsonb_path_exists_opr",
            bind: |call| bind(Question::Exists(Path::parse(&path(call)?)?)),
        },
        Signature {
            functions: "jsonb_path_match jsonb_path_match_opr",
            bind: |call| bind(Question::Holds(Predicate::parse(&path(call)?)?)),
        },
        Signature {
            functions: "jsonb_path_query_first",
            bind: |call| bind(Question::First(Path::parse(&path(call)?)?)),
        },
        Signature {
            functions: "jsonb_path_query_array",
            bind: |call| Some(Binding::of(0, all_matches(call)?)),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| 3.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare),
};

#[derive(Clone, Serialize, Deserialize)]
enum Question {
    Exists(Path),
    Holds(Predicate),
    First(Path),
    All(Path),
}

/// The keys of the document that a call looks at, if it is a search that looks at no others.
pub(super) fn searched_keys(site: &CallSite) -> Option<Vec<Vec<u8>>> {
    let question: Question = std::ptr::eq(Scalar::of(site.func), &SEARCH).then(|| site.options())?;
    let mut keys = Vec::new();
    match &question {
        Question::Exists(path) | Question::First(path) | Question::All(path) => {
            path.add_first_keys(&mut keys)
        }
        Question::Holds(test) => test.add_first_keys(&mut keys),
    }
    keys.into_iter().map(|key| key.map(Vec::from)).collect()
}

/// Its bytes, if no other argument can make the call null or raise an error.
fn path(call: &dyn Invocation) -> Option<Vec<u8>> {
    let has_variables =
        || call.constant_bytes(2).is_some_and(|it| Container::root(&it).is_some_and(Container::is_object));
    let is_plain = call.count() == 2 || (has_variables() && matches!(call.constant(3), Some(Value::Bool(_))));
    call.constant_bytes(1).filter(|_| is_plain && call.charset() == Some(Charset::Utf8))
}

fn bind(question: Question) -> Option<Binding> {
    Some(Binding::of(0, SEARCH.with(question)))
}

/// The function of the document alone that gives them as an array.
pub(super) fn all_matches(call: &dyn Invocation) -> Option<Func> {
    Some(SEARCH.with(Question::All(Path::parse(&path(call)?)?)))
}

fn prepare(site: &CallSite) -> Box<dyn Compute> {
    let question: Question = site.options();
    Box::new(move |call: &mut Call| {
        let call = &*call;
        let pacer = &mut Pacer::default();
        let root = |row| Container::root(call.text(0, row)).map(Container::value).ok_or(Null);
        match &question {
            Question::Exists(path) => call
                .answers(|row| root(row).map(|root| Search { root, pacer }.each(path, root, &mut |_| true))),
            Question::Holds(test) => call.answers(|row| {
                root(row).and_then(|root| Search { root, pacer }.test(test, root).ok_or(Null))
            }),
            Question::First(path) => call.written(|row, out| {
                let root = root(row)?;
                let is_found = Search { root, pacer }
                    .each(path, root, &mut |it| it.write(Form::Document, out).is_some());
                is_found.then_some(()).ok_or(Null)
            }),
            Question::All(path) => {
                let mut found = Vec::new();
                let mut out = Vec::new();
                call.strings(|row, pool| {
                    if let Ok(root) = root(row) {
                        Search { root, pacer }.each(path, root, &mut |value| {
                            found.push(value);
                            false
                        });
                    }
                    out.clear();
                    let mut array = ContainerWriter::array(found.len(), &mut out);
                    found.drain(..).for_each(|value| array.push(value, &mut out));
                    pool.extend(&out);
                    check_size(out.len())
                })
            }
        }
    })
}
