//! What a collation does to text, and whether the engine can do the same.

use offload_functions::locale::{self, Name};
use offload_plan::Charset;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::datum::{DatumWriter, SqlType};
use super::{catalog, string, version};

/// Whether strings under a collation are equal only if their bytes are.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    collation != Oid::INVALID && unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

/// A libc collation may name another locale for each.
#[derive(Clone, Copy)]
pub enum Purpose {
    Order,
    Case,
}

/// The locale behind a collation, unless that is the server's own, or ICU's in another encoding than UTF-8.
fn locale_name(collation: Oid, purpose: Purpose) -> Option<Name> {
    use SysCacheIdentifier::{COLLOID, DATABASEOID};
    use pg_sys::{
        Anum_pg_collation_collcollate, Anum_pg_collation_collctype, Anum_pg_database_datcollate,
        Anum_pg_database_datctype,
    };
    let (cache, key, provider, names) = match collation {
        pg_sys::DEFAULT_COLLATION_OID => (
            DATABASEOID,
            super::process::database().into(),
            pg_sys::Anum_pg_database_datlocprovider,
            [Anum_pg_database_datcollate, Anum_pg_database_datctype],
        ),
        _ => (
            COLLOID,
            collation,
            pg_sys::Anum_pg_collation_collprovider,
            [Anum_pg_collation_collcollate, Anum_pg_collation_collctype],
        ),
    };
    // SAFETY: the two columns are a "char" and a text, read before the row is released.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache as i32, key.into());
        (!row.is_null()).then_some(())?;
        let field = |column: u32| pg_sys::SysCacheGetAttr(cache as i32, row, column as i16, &mut false);
        let provider = field(provider).value() as u8;
        let name = || string(pg_sys::text_to_cstring(field(names[purpose as usize]).cast_mut_ptr()));
        let of_libc = (provider == pg_sys::COLLPROVIDER_LIBC).then(name);
        pg_sys::ReleaseSysCache(row);
        let is_icu = provider == pg_sys::COLLPROVIDER_ICU && catalog::charset() == Some(Charset::Utf8);
        of_libc.map(Name::Libc).or_else(|| is_icu.then(|| Name::Icu(version::icu_collator(collation))))
    }
}

/// The engine's handle on a collation, by which any thread can serve that purpose.
pub fn own_locale(collation: Oid, purpose: Purpose) -> Option<u8> {
    let suits = match purpose {
        Purpose::Order => is_deterministic(collation),
        Purpose::Case => catalog::charset() == Some(Charset::Utf8),
    };
    locale::open(suits.then(|| locale_name(collation, purpose))??)
}

/// Since glibc 2.35, C.UTF-8 orders by code point, which is the order of the bytes.
fn is_code_point_order(locale: &str) -> bool {
    #[cfg(target_env = "gnu")]
    // SAFETY: returns a constant string.
    let release = unsafe { string(libc::gnu_get_libc_version()) };
    #[cfg(not(target_env = "gnu"))]
    let release = String::new();
    let release: Vec<u32> = release.split('.').map_while(|part| part.parse().ok()).collect();
    ["C.UTF-8", "C.utf8"].iter().any(|name| name.eq_ignore_ascii_case(locale)) && release >= vec![2, 35]
}

pub fn orders_by_bytes(collation: Oid) -> bool {
    version::is_c_collation(collation)
        || matches!(locale_name(collation, Purpose::Order), Some(Name::Libc(name)) if is_code_point_order(&name))
}

/// Whether a collation changes the case of ASCII letters as ASCII does. A Turkish one does not.
pub fn cases_ascii_plainly(collation: Oid) -> bool {
    let letters: Vec<u8> = (b'A'..=b'Z').chain(b'a'..=b'z').collect();
    let text = SqlType::of(pg_sys::TEXTOID);
    let mut writer = DatumWriter::new(SqlType::of(pg_sys::TEXTOID));
    let mut gives = |function: u32, expected: Vec<u8>| {
        // SAFETY: both functions take a text and return one.
        let cased = unsafe {
            text.value(Some(pg_sys::OidFunctionCall1Coll(
                function.into(),
                collation,
                writer.write_bytes(&letters),
            )))
        };
        cased == offload_plan::Value::Text(expected)
    };
    collation != Oid::INVALID
        && gives(pg_sys::F_LOWER_TEXT, letters.to_ascii_lowercase())
        && gives(pg_sys::F_UPPER_TEXT, letters.to_ascii_uppercase())
}
