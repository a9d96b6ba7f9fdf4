//! Lower and upper case.

use offload_plan::{Error, Expr, Func, Result};
use offload_vector::Data;
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Domain, Invocation, Signature};
use super::call::{Call, check_length};
use super::descriptor::{Kernel, Notation, STRING, Scalar, Spread, never};
use crate::locale::{self, Case};

pub static FAMILY: &[&Scalar] = &[&CHANGE_CASE, &IS_ASCII];

static CHANGE_CASE: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!(
            "{}({})",
            if site.options::<Casing>().case == Case::Lower { "lower" } else { "upper" },
            args[0]
        )
    }),
    signatures: &[
        Signature { functions: "lower(text)", bind: |call| bind(call, Case::Lower) },
        Signature { functions: "upper(text)", bind: |call| bind(call, Case::Upper) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(change_case),
};

static IS_ASCII: Scalar = Scalar {
    notation: Notation::Call("isascii"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| call.answers(|row| Ok(call.text(0, row).is_ascii()))),
};

#[derive(Serialize, Deserialize)]
struct Casing {
    case: Case,
    /// Without one, it is given only ASCII.
    locale: Option<u8>,
    /// Whether ASCII needs no locale. In Turkish it does.
    is_ascii_plain: bool,
}

const ASCII: Domain =
    Domain { includes: |value| Expr::test(IS_ASCII.func(), vec![value]), can_fail_outside: false };

/// For any text in the call's collation, if the engine has its locale.
pub fn in_locale(call: &dyn Invocation, case: Case) -> Option<Func> {
    Some(CHANGE_CASE.with(Casing {
        case,
        locale: Some(call.casing_locale()?),
        is_ascii_plain: call.cases_ascii_plainly(),
    }))
}

fn bind(call: &dyn Invocation, case: Case) -> Option<Binding> {
    in_locale(call, case).map(Binding::call).or_else(|| {
        call.charset().filter(|_| call.cases_ascii_plainly())?;
        Some(
            Binding::call(CHANGE_CASE.with(Casing { case, locale: None, is_ascii_plain: true }))
                .within(0, ASCII),
        )
    })
}

fn change_case(call: &mut Call) -> Result<Data> {
    let Casing { case, locale, is_ascii_plain } = call.options();
    let mut out = Vec::new();
    call.strings(|row, pool| {
        let text = call.text(0, row);
        out.clear();
        match (locale.filter(|_| !(is_ascii_plain && text.is_ascii())), case) {
            (Some(handle), _) => locale::change_case(handle, case, text, &mut out)
                .ok_or(Error::Doubt("the case of a string cannot be changed"))?,
            (None, Case::Lower) => out.extend(text.iter().map(u8::to_ascii_lowercase)),
            (None, Case::Upper) => out.extend(text.iter().map(u8::to_ascii_uppercase)),
        }
        check_length(out.len())?;
        pool.extend(&out);
        Ok(())
    })
}
