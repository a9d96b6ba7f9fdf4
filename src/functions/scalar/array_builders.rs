//! Functions that make arrays of one dimension.

use offload_plan::Result;
use offload_plan::interrupt::Paced;
use offload_vector::Data;
use offload_vector::values::array::{Array, ArrayWriter, Element};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::{Null, Unsure};
use super::call::{Call, check_length};
use super::descriptor::{Kernel, Notation, STRUCTURE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&LIST, &CONCATENATE];

/// Its option is the `Element`.
pub static LIST: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("ARRAY[{}]", args.join(", "))),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(list),
};

/// Its second option says which of the arguments are arrays.
static CONCATENATE: Scalar = Scalar {
    notation: Notation::Infix("||"),
    signatures: &[
        Signature { functions: "array_append", bind: |call| bind(call, [true, false]) },
        Signature { functions: "array_prepend", bind: |call| bind(call, [false, true]) },
        Signature { functions: "array_cat", bind: |call| bind(call, [true, true]) },
    ],
    is_strict: false,
    can_fail: always,
    is_serial: never,
    shows_variants: true,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(concatenate),
};

/// PostgreSQL makes a longer array, since it knows its own limits.
const MAX_BYTES: usize = 1 << 24;

fn list(call: &mut Call) -> Result<Data> {
    let mut writer = ArrayWriter::new(call.options());
    let mut out = Vec::new();
    call.strings(|row, pool| {
        call.args
            .iter()
            .enumerate()
            .try_for_each(|(arg, it)| check_length(writer.push_row(it, call.at(arg, row))))?;
        out.clear();
        writer.finish(&mut out);
        pool.extend(&out);
        Ok(())
    })
}

fn bind(call: &dyn Invocation, are_arrays: [bool; 2]) -> Option<Binding> {
    Some(Binding::partial(CONCATENATE.with((call.element(usize::from(!are_arrays[0]))?, are_arrays))))
}

/// A null array counts as an empty one, unless both are null.
fn concatenate(call: &mut Call) -> Result<Data> {
    let (element, are_arrays): (Element, [bool; 2]) = call.options();
    let mut writer = ArrayWriter::new(element);
    call.written(|row, out| {
        let arrays = [0, 1]
            .map(|arg| (are_arrays[arg] && call.has(arg, row)).then(|| Array::new(call.text(arg, row)))?);
        let is_plain =
            |array: &Array| array.dimensions() <= 1 && array.extent(0).is_none_or(|(lower, _)| lower == 1);
        let bytes: usize = [0, 1].iter().map(|&arg| call.args[arg].width(call.at(arg, row))).sum();
        (arrays.iter().flatten().all(is_plain) && bytes <= MAX_BYTES).then_some(()).ok_or(Unsure)?;
        (are_arrays != [true; 2] || arrays.iter().any(Option::is_some)).then_some(()).ok_or(Null)?;
        for (arg, array) in arrays.into_iter().enumerate() {
            match array {
                Some(array) => array.elements(element).paced().for_each(|bytes| writer.push(bytes)),
                None if are_arrays[arg] => {}
                None => _ = writer.push_row(&call.args[arg], call.at(arg, row)),
            }
        }
        writer.finish(out);
        Ok(())
    })
}
