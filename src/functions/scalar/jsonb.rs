//! Operators and functions of jsonb.

use offload_plan::interrupt::Pacer;
use offload_plan::{Error, Expr, Form, Func, Result, Type, Value};
use offload_vector::Data;

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::{Null, Unsure};
use super::call::{Answer, Call};
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRUCTURE, Scalar, Spread, always, never};
use offload_vector::values::array::{Array, Element};
use offload_vector::values::jsonb::{Container, Json, number};

pub static FAMILY: &[&Scalar] = &[
    &GET,
    &GET_PATH,
    &HAS,
    &HAS_SEVERAL,
    &CONTAINS,
    &TYPE_OF,
    &ARRAY_LENGTH,
    &SCALAR,
    &TEXT,
    &KEY,
    &MEMBERS,
    &FOR_KEYS,
    &MEMBER,
];

/// A field by its key, or an element by its index.
static GET: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], site.options::<Form>().arrow(), args[1])
    }),
    signatures: &[
        Signature {
            functions: "jsonb_object_field jsonb_array_element",
            bind: |_| Some(Binding::call(GET.with(Form::Document))),
        },
        Signature {
            functions: "jsonb_object_field_text jsonb_array_element_text",
            bind: |_| Some(Binding::call(GET.with(Form::Text))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(get),
};

static GET_PATH: Scalar = Scalar {
    notation: Notation::Custom(show_path),
    signatures: &[
        Signature {
            functions: "jsonb_extract_path",
            bind: |call| Some(Binding::of(0, at_path(Form::Document, path(call)?))),
        },
        Signature {
            functions: "jsonb_extract_path_text",
            bind: |call| Some(Binding::of(0, at_path(Form::Text, path(call)?))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_path),
};

static HAS: Scalar = Scalar {
    notation: Notation::Infix("?"),
    signatures: &[Signature { functions: "jsonb_exists", bind: |_| Some(Binding::call(HAS.func())) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| call.answers(|row| Ok(root(call, 0, row)?.has(call.text(1, row))))),
};

/// Any of the keys, or with its option all.
static HAS_SEVERAL: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], if site.options() { "?&" } else { "?|" }, args[1])
    }),
    signatures: &[
        Signature { functions: "jsonb_exists_any", bind: |_| Some(Binding::call(HAS_SEVERAL.with(false))) },
        Signature { functions: "jsonb_exists_all", bind: |_| Some(Binding::call(HAS_SEVERAL.with(true))) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(has_several),
};

pub static CONTAINS: Scalar = Scalar {
    notation: Notation::Infix("@>"),
    signatures: &[
        Signature { functions: "jsonb_contains", bind: |_| Some(Binding::call(CONTAINS.func())) },
        Signature { functions: "jsonb_contained", bind: |_| Some(Binding::swapped(CONTAINS.func())) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(contains),
};

static TYPE_OF: Scalar = Scalar {
    notation: Notation::Call("jsonb_typeof"),
    signatures: &[Signature { functions: "jsonb_typeof", bind: |_| Some(Binding::call(TYPE_OF.func())) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Values(6.0),
    kernel: Kernel::Plain(type_of),
};

static ARRAY_LENGTH: Scalar = Scalar {
    notation: Notation::Call("jsonb_array_length"),
    signatures: &[Signature {
        functions: "jsonb_array_length",
        bind: |_| Some(Binding::partial(ARRAY_LENGTH.func())),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Values(10.0),
    kernel: Kernel::Plain(array_length),
};

static SCALAR: Scalar = Scalar {
    notation: Notation::Custom(|site, args| format!("{}::{}", args[0], site.ty)),
    signatures: &[Signature {
        functions: "bool(jsonb) int2(jsonb) int4(jsonb) int8(jsonb) float4(jsonb) float8(jsonb) numeric(jsonb)",
        bind: |_| Some(Binding::partial(SCALAR.func())),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(scalar),
};

pub(super) static TEXT: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("{}::text", args[0])),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| 8.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| each_value(call, |value, out, pacer| value.write_text(out, pacer))),
};

/// Bytes that are equal exactly where the documents are.
pub static KEY: Scalar = Scalar {
    notation: Notation::Call("jsonb_key"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| each_value(call, |value, out, pacer| value.write_key(out, pacer))),
};

/// How many elements an array has, or with its option how many pairs an object has. For another value only PostgreSQL's
/// own plan raises the right error.
pub(super) static MEMBERS: Scalar = Scalar {
    notation: Notation::Call("members"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Values(10.0),
    kernel: Kernel::Plain(members),
};

/// A document of which only the keys will be read, so that a scan may leave out its values.
pub(super) static FOR_KEYS: Scalar = Scalar {
    notation: Notation::Call("keys"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 0.0,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(call.args[0].data.clone())),
};

/// The element or the key at a position from 1, or with its second option the value of that key.
pub(super) static MEMBER: Scalar = Scalar {
    notation: Notation::Call("member"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(member),
};

pub const JSONB: u32 = 3802;

/// What a call does with the document that is its first argument, where a scan might do it instead.
pub enum Operation {
    /// Follows keys, of which none can stand for an index.
    Get(Path, Form),
    /// Tests for any of the keys, or with the flag for all.
    Has(Path, bool),
    /// Tests whether it contains this document.
    Contains(Vec<u8>),
    TypeOf,
    Keys,
    /// Looks at no keys but these.
    Search(Vec<Vec<u8>>),
    /// Casts a scalar.
    Cast,
}

impl Operation {
    pub fn of(expr: &Expr) -> Option<Self> {
        let site = CallSite::of(expr)?;
        let is = |scalar: &Scalar| std::ptr::eq(Scalar::of(site.func), scalar);
        let constant =
            || if let Value::Text(bytes) = site.last_constant()? { Some(bytes.clone()) } else { None };
        if is(&GET) {
            Some(Self::Get(vec![constant()?], site.options()))
        } else if is(&GET_PATH) {
            let (form, path): (Form, Path) = site.options();
            path.iter().all(|step| index_of(step).is_none()).then_some(Self::Get(path, form))
        } else if is(&HAS) {
            Some(Self::Has(vec![constant()?], false))
        } else if is(&HAS_SEVERAL) {
            let keys = Array::new(&constant()?)?.elements(Element::TEXT).flatten().map(Vec::from).collect();
            Some(Self::Has(keys, site.options()))
        } else if let Some(keys) = super::json_path::searched_keys(&site) {
            Some(Self::Search(keys))
        } else if is(&FOR_KEYS) {
            Some(Self::Keys)
        } else if is(&CONTAINS) {
            constant().map(Self::Contains)
        } else {
            is(&TYPE_OF).then_some(Self::TypeOf).or(is(&SCALAR).then_some(Self::Cast))
        }
    }
}

#[inline]
fn root<'a>(call: &'a Call, arg: usize, row: usize) -> Answer<Container<'a>> {
    Container::root(call.text(arg, row)).ok_or(Null)
}

fn get(call: &mut Call) -> Result<Data> {
    let form: Form = call.options();
    call.written(|row, out| {
        let root = root(call, 0, row)?;
        let found = if call.types[1] == Type::Text {
            root.field(call.text(1, row))
        } else {
            root.element(call.integer(1, row))
        };
        found.and_then(|found| found.write(form, out)).ok_or(Null)
    })
}

pub type Path = Vec<Vec<u8>>;

/// The second argument, if it is a constant without nulls.
pub(super) fn path(call: &dyn Invocation) -> Option<Path> {
    Array::new(&call.constant_bytes(1)?)?.elements(Element::TEXT).map(|step| Some(step?.to_vec())).collect()
}

/// The index that a step stands for in an array. PostgreSQL reads it with `strtol`.
pub(super) fn index_of(step: &[u8]) -> Option<i64> {
    let digits = str::from_utf8(step).ok()?.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    digits.parse::<i32>().ok().map(i64::from)
}

pub fn at_path(form: Form, path: Path) -> Func {
    GET_PATH.with((form, path))
}

fn show_path(site: &CallSite, args: &[String]) -> String {
    let (form, path): (Form, Path) = site.options();
    format!("({} #{} '{{{}}}')", args[0], &form.arrow()[1..], String::from_utf8_lossy(&path.join(&b',')))
}

fn prepare_path(site: &CallSite) -> Box<dyn Compute> {
    let (form, path): (Form, Path) = site.options();
    let steps: Vec<_> = path.into_iter().map(|key| (index_of(&key), key)).collect();
    Box::new(move |call: &mut Call| {
        call.written(|row, out| {
            let found =
                steps.iter().try_fold(root(call, 0, row)?.value(), |value, (index, key)| match value {
                    Json::Container(object) if object.is_object() => object.field(key),
                    Json::Container(array) => array.element((*index)?),
                    _ => None,
                });
            found.and_then(|found| found.write(form, out)).ok_or(Null)
        })
    })
}

fn has_several(call: &mut Call) -> Result<Data> {
    let wants_all: bool = call.options();
    let mut pacer = Pacer::default();
    call.answers(|row| {
        let root = root(call, 0, row)?;
        let keys = Array::new(call.text(1, row)).ok_or(Null)?.elements(Element::TEXT).flatten();
        let is_decided = keys.inspect(|_| pacer.advance(root.count())).any(|key| root.has(key) != wants_all);
        Ok(is_decided != wants_all)
    })
}

fn contains(call: &mut Call) -> Result<Data> {
    let mut pacer = Pacer::default();
    call.answers(|row| Ok(root(call, 0, row)?.contains(root(call, 1, row)?, &mut pacer)))
}

fn type_of(call: &mut Call) -> Result<Data> {
    call.written(|row, out| {
        out.extend(root(call, 0, row)?.value().type_name().as_bytes());
        Ok(())
    })
}

fn array_length(call: &mut Call) -> Result<Data> {
    call.answers(|row| {
        Some(root(call, 0, row)?).filter(|root| root.is_array()).map(|root| root.count() as i64).ok_or(Unsure)
    })
}

fn scalar(call: &mut Call) -> Result<Data> {
    let value = |row| root(call, 0, row).map(Container::value);
    let numeric = |row| if let Json::Number(bytes) = value(row)? { Ok(number(bytes)) } else { Err(Unsure) };
    match call.ty {
        Type::Bool => {
            call.answers(|row| if let Json::Bool(flag) = value(row)? { Ok(flag) } else { Err(Unsure) })
        }
        Type::Numeric => call.answers(numeric),
        ty if ty.is_float() => call.answers(|row| numeric(row)?.to_float(ty).or(Err(Unsure))),
        ty => call.answers(|row| numeric(row)?.to_integer(ty).or(Err(Unsure))),
    }
}

fn each_value(call: &Call, write: impl Fn(Json, &mut Vec<u8>, &mut Pacer)) -> Result<Data> {
    let mut pacer = Pacer::default();
    call.written(|row, out| root(call, 0, row).map(|root| write(root.value(), out, &mut pacer)))
}

fn members(call: &mut Call) -> Result<Data> {
    let of_object: bool = call.options();
    let count = |row| {
        let suits = |root: &Container| if of_object { root.is_object() } else { root.is_array() };
        let root = root(call, 0, row).ok().filter(suits);
        root.map(|root| root.count() as i64)
            .ok_or(Error::Doubt("a jsonb value is not of the kind that is taken apart"))
    };
    Ok(Data::Int(call.each(0, count)?.into()))
}

fn member(call: &mut Call) -> Result<Data> {
    let (form, is_value): (Form, bool) = call.options();
    call.written(|row, out| {
        let root = root(call, 0, row)?;
        let index =
            Some(call.integer(1, row) as usize - 1).filter(|index| *index < root.count()).ok_or(Null)?;
        root.at(if is_value { root.count() + index } else { index }).write(form, out).ok_or(Null)
    })
}
